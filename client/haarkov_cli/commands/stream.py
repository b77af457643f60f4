"""`haarkov stream`: streams on a server."""

import dataclasses
from typing import TYPE_CHECKING, Annotated, Any

import typer

from haarkov.errors import InputError
from haarkov_cli.arguments.connection import Connect, on_server
from haarkov_cli.arguments.files import (
    ModelOutput,
    check_output,
    note_if_typed,
    read_file,
    write_file,
)
from haarkov_cli.arguments.flags import (
    Candidates,
    Choices,
    Context,
    Excluded,
    ExcludeSeen,
    Given,
    Settings,
    Top,
    made,
    model_options,
    pairs,
)
from haarkov_cli.arguments.reading import reads_sequences
from haarkov_cli.output import reports
from haarkov_cli.output.symbols import Spelling, covariate_values, saved_reading
from haarkov_cli.output.terminal import AsJson, counted, note, say, say_facts, say_json, say_table
from haarkov_cli.output.waiting import progress_bar

if TYPE_CHECKING:
    from haarkov_client import Stream

app = typer.Typer(
    name="stream",
    no_args_is_help=True,
    help="""Create, feed and query the streams of a running server.

    Examples:

        haarkov stream create clicks
        haarkov stream feed clicks clicks.csv
        haarkov stream predict clicks --key visitor-7
    """,
)

Data = Annotated[str, typer.Argument(metavar="FILE", help="The data; by default, standard input.")]
Each = Annotated[
    bool, typer.Option("--each", help="Print each symbol's surprisal, as a line of JSON.")
]
Name = Annotated[str, typer.Argument(metavar="NAME", help="The stream.")]
Key = Annotated[
    str | None, typer.Option("--key", help="Continue this sequence of the stream instead.")
]


def question(
    stream: "Stream", context: list[str] | None, key: str | None, given: list[str] | None
) -> tuple[Spelling, dict[str, Any]]:
    """The stream's spelling, and the arguments that ask about a typed context or a key."""
    if context and key is not None:
        raise InputError("give a context or --key, not both")
    info, alphabet = stream.info(), stream.alphabet()
    usual = [symbol for symbol in alphabet if symbol != info.end]
    spelling = Spelling(saved_reading(info.labels, usual), alphabet)
    after: dict[str, Any] = {"context": spelling.parse(context)} if context else {"key": key or ""}
    return spelling, after | {
        "covariates": covariate_values(pairs(given, "--given"), info.covariates)
    }


@app.command()
@on_server
def create(
    name: Name,
    connect: Connect,
    alphabet: Annotated[
        str | None,
        typer.Option(metavar="A,B,...", help="The only symbols allowed, or the word bytes."),
    ] = None,
    window: Annotated[
        int | None, typer.Option(min=1, metavar="N", help="Learn from the last N symbols only.")
    ] = None,
    covariates: Annotated[
        list[str] | None,
        typer.Option("--covariate", metavar="NAME", help="A numeric covariate. Repeatable."),
    ] = None,
    categories: Annotated[
        list[str] | None,
        typer.Option("--category", metavar="NAME", help="A categorical covariate. Repeatable."),
    ] = None,
    end: Annotated[
        str | None, typer.Option(metavar="SYMBOL", help="The symbol that ends a sequence.")
    ] = None,
    attributes: Annotated[
        list[str] | None,
        typer.Option("--attribute", metavar="NAME", help="Known with each event. Repeatable."),
    ] = None,
    timing: Annotated[bool, typer.Option("--timing", help="Events come with their times.")] = False,
    false_alarm_rate: Annotated[
        float | None,
        typer.Option(metavar="SHARE", help="Raise alerts, and for this share of normal sequences."),
    ] = None,
    settings: Settings = None,
    exist_ok: Annotated[
        bool, typer.Option("--exist-ok", help="Do not fail if the stream is there already.")
    ] = False,
    as_json: AsJson = False,
) -> None:
    """Create a stream.

    Examples:

        haarkov stream create clicks --window 1000000
        haarkov stream create dna --alphabet A,C,G,T,N --set max_depth=12
        haarkov stream create cases --end END --attribute resource --false-alarm-rate 0.001
    """
    from haarkov_client import AlertPolicy

    kinds = dict.fromkeys(covariates or [], "numeric") | dict.fromkeys(
        categories or [], "categorical"
    )
    symbols: list[Any] | None = None
    if alphabet is not None:
        symbols = [*range(256)] if alphabet == "bytes" else [s.strip() for s in alphabet.split(",")]
        if len(symbols) < 2 or "" in symbols:
            raise InputError("--alphabet takes two or more symbols parted by commas, such as a,b,c")
    options = made(window=window, covariates=kinds, model_options=model_options(settings))
    policy = None if false_alarm_rate is None else AlertPolicy(false_alarm_rate)
    options |= made(end=end, attributes=attributes, timing=timing, alerts=policy)
    with connect() as client:
        info = client.create_stream(name, symbols, exist_ok=exist_ok, **options).info()
    if as_json:
        say_json(dataclasses.asdict(info))
    else:
        say(f"The stream {name} is ready.")


@app.command()
@on_server
@reads_sequences
def feed(
    name: Name,
    connect: Connect,
    choices: Choices,
    file: Data = "-",
    as_key: Annotated[
        str | None,
        typer.Option("--as-key", metavar="KEY", help="Append all of it to this one sequence."),
    ] = None,
    end: Annotated[
        bool, typer.Option("--end", help="The sequences are complete: end each.")
    ] = False,
    each: Each = False,
    as_json: AsJson = False,
) -> None:
    """Append a file, or what a pipe brings as it comes, to a stream.

    The stream remembers how its first file was read, and reads later ones alike.

    Examples:

        haarkov stream feed clicks clicks.csv --symbol page --key visitor
        tail -f events.jsonl | haarkov stream feed clicks --each
        echo home search | haarkov stream feed clicks --as-key visitor-7
    """
    from haarkov_cli.tasks.feeding import Feeder

    with connect() as client:
        feeder = Feeder(client.stream(name), as_key, each, end)
        note_if_typed(file)
        with progress_bar(f"Feeding {name}"):
            totals = feeder.feed(file, choices)
    if as_json:
        say_json(totals)
    else:
        (note if each else say)(
            f"Appended {counted(totals['symbols'], 'symbol')} at {totals['bits_per_symbol']:.4f} "
            f"bits each. The stream now has {totals['position']:,}."
        )


@app.command()
@on_server
@reads_sequences
def score(
    name: Name,
    connect: Connect,
    choices: Choices,
    file: Data = "-",
    each: Each = False,
    as_json: AsJson = False,
) -> None:
    """Measure how well a stream predicts a file, which it does not learn.

    The file is read as feed would read it, and each sequence is scored from its beginning.

    Examples:

        haarkov stream score clicks next-week.csv
        haarkov stream score clicks next-week.csv --each | jq 'select(.surprisal > 10)'
    """
    from haarkov_cli.tasks.feeding import say_surprisals, stream_reading

    with connect() as client:
        stream = client.stream(name)
        info, alphabet = stream.info(), stream.alphabet()
        read = read_file(file, choices, like=stream_reading(info, alphabet))
        symbols = Spelling(read.reading, alphabet).own(read.alphabet)
        sequences = dataclasses.replace(read, alphabet=symbols)
        with progress_bar(f"Scoring with {name}"):
            scores = stream.score_many(sequences)
    for key, sequence, scored in zip(read.keys, sequences, scores, strict=True) if each else ():
        say_surprisals(key, sequence, scored.surprisals, step=1)
    result = {
        "bits_per_symbol": sum(scored.bits for scored in scores) / len(read.codes),
        "symbols": len(read.codes),
        "sequences": len(read),
        "position": scores[-1].position,
        "model_version": scores[-1].model_version,
    }
    if as_json:
        say_json(result)
    elif not each:
        say_facts({fact.replace("_", " "): value for fact, value in result.items()})


@app.command()
@on_server
def predict(
    name: Name,
    connect: Connect,
    context: Context = None,
    key: Key = None,
    given: Given = None,
    top: Top = 10,
    candidates: Candidates = None,
    exclude: Excluded = None,
    exclude_seen: ExcludeSeen = False,
    as_json: AsJson = False,
) -> None:
    """Give the next symbol's probabilities, for a key or after a context.

    With neither, it continues the sequence that has no key.

    Examples:

        haarkov stream predict clicks --key visitor-7 --top 3
        haarkov stream predict clicks home search
    """
    with connect() as client:
        stream = client.stream(name)
        spelling, asked = question(stream, context, key, given)
        allowed, barred = spelling.listed(candidates), spelling.listed(exclude)
        prediction = stream.predict(
            **asked, top_k=top, candidates=allowed, exclude=barred, exclude_seen=exclude_seen
        )
    if as_json:
        say_json(
            {
                "next": reports.prediction_json(prediction.probabilities),
                "unseen_probability": prediction.unseen_probability,
                "position": prediction.position,
                "model_version": prediction.model_version,
            }
        )
    elif prediction.probabilities or candidates or exclude or exclude_seen:
        reports.say_prediction(prediction.probabilities, spelling)
    else:
        say(f"The stream {name} has seen no symbols yet.")


@app.command()
@on_server
def export(
    name: Name,
    connect: Connect,
    output: ModelOutput,
    refit: Annotated[
        bool, typer.Option("--refit", help="Fit a version to the latest symbols first.")
    ] = False,
    as_json: AsJson = False,
) -> None:
    """Save a stream's fitted model as a file, for show, score and predict.

    Examples:

        haarkov stream export clicks -o clicks.model --refit
    """
    check_output(output)
    with connect() as client, progress_bar(f"Exporting {name}"):
        stream = client.stream(name)
        version = (stream.refit() if refit else stream.model(contexts=0)).version
        write_file(output, stream.export_model(version))
    if as_json:
        say_json({"model": str(output), "model_version": version})
    else:
        say(f"Wrote version {version} of {name} to {output}.")


@app.command()
@on_server
def pin(
    name: Name,
    connect: Connect,
    version: Annotated[
        int | None,
        typer.Argument(min=1, metavar="VERSION", help="The version; by default, the one in use."),
    ] = None,
    as_json: AsJson = False,
) -> None:
    """Keep a model version stored, however many refits follow.

    Examples:

        haarkov stream pin clicks 7
    """
    with connect() as client:
        version = client.stream(name).pin(version or 0).version
    if as_json:
        say_json({"pinned": version})
    else:
        say(f"Pinned version {version} of {name}.")


@app.command()
@on_server
def unpin(
    name: Name,
    version: Annotated[int, typer.Argument(min=1, metavar="VERSION", help="The version.")],
    connect: Connect,
    as_json: AsJson = False,
) -> None:
    """Let later refits delete a model version. What it has primed cannot be read after that.

    Examples:

        haarkov stream unpin clicks 7
    """
    with connect() as client:
        client.stream(name).unpin(version)
    if as_json:
        say_json({"unpinned": version})
    else:
        say(f"Unpinned version {version} of {name}.")


@app.command()
@on_server
def forget(
    name: Name,
    keys: Annotated[list[str], typer.Argument(metavar="KEY...", help="The keys to erase.")],
    connect: Connect,
    unpin: Annotated[
        bool, typer.Option("--unpin", help="Also delete pinned versions that may know them.")
    ] = False,
    as_json: AsJson = False,
) -> None:
    """Erase some keys' symbols, and all that was learned from them. This cannot be undone.

    It rebuilds the stream from the rest of its window, so give many keys at once.

    Examples:

        haarkov stream forget clicks visitor-7 visitor-12
    """
    with connect() as client, progress_bar(f"Rebuilding {name}"):
        done = client.stream(name).forget(keys, unpin=unpin)
    if as_json:
        say_json(dataclasses.asdict(done))
    else:
        versions = counted(len(done.deleted_versions), "model version")
        say(f"Erased {counted(done.count, 'stored symbol')} and {versions} from {name}.")


@app.command("list")
@on_server
def list_streams(
    connect: Connect,
    prefix: Annotated[
        str, typer.Argument(metavar="PREFIX", help="Only names that start with this.")
    ] = "",
    as_json: AsJson = False,
) -> None:
    """List the streams.

    Examples:

        haarkov stream list
        haarkov stream list shop- --json
    """
    with connect() as client:
        streams = list(client.list_streams(prefix))
    if as_json:
        say_json({"streams": [dataclasses.asdict(info) for info in streams]})
    elif streams:
        say_table(
            ["name", "symbols", "alphabet", "keys", "model version"],
            [(s.name, s.length, s.alphabet_size, s.key_count, s.model_version) for s in streams],
        )
    else:
        say(f"No stream's name starts with {prefix!r}." if prefix else "There are no streams.")


@app.command()
@on_server
def delete(name: Name, connect: Connect, as_json: AsJson = False) -> None:
    """Delete a stream with its symbols and models. This cannot be undone.

    Examples:

        haarkov stream delete clicks
    """
    with connect() as client:
        client.delete_stream(name)
    if as_json:
        say_json({"deleted": name})
    else:
        say(f"Deleted the stream {name}.")
