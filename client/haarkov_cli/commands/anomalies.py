"""`haarkov anomalies`."""

from pathlib import Path
from typing import Annotated, Any

import typer

from haarkov_cli.arguments.files import ModelOutput, check_output, read_file, read_for, write_csv
from haarkov_cli.arguments.flags import Choices, InputFiles
from haarkov_cli.arguments.reading import reads_sequences
from haarkov_cli.output.symbols import READING, Spelling, saved_reading
from haarkov_cli.output.terminal import AsJson, counted, note, say, say_facts, say_json, say_table
from haarkov_cli.output.waiting import progress_bar

app = typer.Typer(
    name="anomalies",
    help="Learn what normal sequences are like, and flag others.",
    no_args_is_help=True,
)

_RATE = typer.Option(metavar="SHARE", help="The share of normal sequences that may be flagged.")


@app.command()
@reads_sequences
def fit(
    files: InputFiles,
    output: ModelOutput,
    choices: Choices,
    false_alarm_rate: Annotated[float, _RATE] = 0.001,
    as_json: AsJson = False,
) -> None:
    """Fit a detector to complete, normal sequences.

    Examples:

        haarkov anomalies fit normal.csv -o normal.model --false-alarm-rate 0.01
    """
    from haarkov.markov.detector import AnomalyDetector

    check_output(output, *files)
    sequences = read_file(files, choices)
    with progress_bar("Fitting"):
        detector = AnomalyDetector(false_alarm_rate).fit(sequences)
    detector.metadata[READING] = sequences.reading.to_dict()
    detector.save(output)
    if as_json:
        facts = {"sequences": len(sequences), "false_alarm_rate": false_alarm_rate}
        say_json({"model": str(output)} | facts)
    else:
        say_facts({"sequences": len(sequences), "false-alarm rate": f"{false_alarm_rate:g}"})
    note(f"Wrote {output}.")


@app.command()
@reads_sequences
def check(
    model_file: Annotated[Path, typer.Argument(metavar="MODEL", help="From anomalies fit.")],
    files: InputFiles,
    choices: Choices,
    false_alarm_rate: Annotated[float | None, _RATE] = None,
    limit: Annotated[int, typer.Option(min=0, help="How many to list and explain.")] = 20,
    output: Annotated[
        Path | None,
        typer.Option("--output", "-o", metavar="CSV", help="Write every sequence's p-value."),
    ] = None,
    as_json: AsJson = False,
) -> None:
    """List the abnormal sequences of a file, and say what is wrong with each.

    Examples:

        haarkov anomalies check normal.model today.csv -o judged.csv
    """
    from haarkov.markov.detector import AnomalyDetector
    from haarkov.storage.model_file import read

    check_output(output, *files, model_file)
    detector = read(model_file, AnomalyDetector.from_bytes)
    if false_alarm_rate is not None:
        detector.set_params(false_alarm_rate=false_alarm_rate)
    alphabet = detector.alphabet_
    sequences = read_for(
        Spelling(saved_reading(detector.metadata, alphabet), alphabet), files, choices
    )
    flags, p_values = detector.predict(sequences).tolist(), detector.p_values(sequences).tolist()
    flagged = sorted((i for i, flag in enumerate(flags) if flag), key=p_values.__getitem__)
    listed: list[dict[str, Any]] = [
        {
            "key": sequences.keys[i],
            "p_value": p_values[i],
            "findings": list(
                map(str, detector.explain(sequences.symbols(*sequences.starts[i : i + 2])))
            ),
        }
        for i in flagged[:limit]
    ]
    if output:
        write_csv(
            output,
            ["key", "p_value", "abnormal"],
            zip(sequences.keys, p_values, flags, strict=True),
        )
        note(f"Wrote {output}.")
    by_chance = detector.false_alarm_rate * len(sequences)
    if as_json:
        counts = {"sequences": len(sequences), "abnormal": len(flagged), "by_chance": by_chance}
        say_json(counts | {"listed": listed})
        return
    say(f"{len(flagged):,} of {counted(len(sequences), 'sequence')} flagged.")
    say(f"If all were normal, about {by_chance:,.1f} would be.")
    rows = [
        (*(("", None) if line else (each["key"], each["p_value"])), finding)
        for each in listed
        for line, finding in enumerate(each["findings"][:3] or [""])
    ]
    if rows:
        say()
        say_table(["key", "p-value", "what is unusual"], rows)
