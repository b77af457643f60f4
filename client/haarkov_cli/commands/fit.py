"""`haarkov fit`."""

from enum import StrEnum
from typing import Annotated

import typer

from haarkov.errors import InputError
from haarkov_cli.arguments.files import ModelOutput, check_output, read_file
from haarkov_cli.arguments.flags import Choices, InputFiles, Settings, made, model_options
from haarkov_cli.arguments.reading import reads_sequences
from haarkov_cli.output import reports
from haarkov_cli.output.symbols import READING
from haarkov_cli.output.terminal import AsJson, note, say_json
from haarkov_cli.output.waiting import progress_bar

Criterion = StrEnum("Criterion", "cv bic aic")


@reads_sequences
def fit(
    files: InputFiles,
    output: ModelOutput,
    choices: Choices,
    criterion: Annotated[
        Criterion,
        typer.Option(help="How alpha is chosen: cv predicts best, bic gives a small tree."),
    ] = Criterion.cv,
    alpha: Annotated[float | None, typer.Option(help="Fix the penalty's strength.")] = None,
    max_depth: Annotated[int | None, typer.Option(min=0, help="The longest context.")] = None,
    max_terms: Annotated[int | None, typer.Option(min=0, help="The most terms to keep.")] = None,
    end: Annotated[
        str | None,
        typer.Option(metavar="SYMBOL", help="The sequences are complete: learn this as their end."),
    ] = None,
    settings: Settings = None,
    as_json: AsJson = False,
) -> None:
    """Fit a context model to text, FASTA or an event log.

    The model remembers how the file was read, so score and predict read alike.

    Examples:

        haarkov fit genome.fasta.gz -o genome.model --set period=3
        haarkov fit log.csv -o log.model --symbol page --key user --time when
        haarkov fit cases.csv -o cases.model --end END --attribute resource --timing
        haarkov fit meter.xlsx -o meter.model --symbol watts --covariate hour
        cat story.txt | haarkov fit - -o story.model --tokens words
    """
    check_output(output, *files)
    arguments = made(criterion=criterion.value, alpha=alpha, max_depth=max_depth, end=end)
    arguments |= made(max_terms=max_terms) | model_options(settings)
    sequences = read_file(files, choices)

    from haarkov.markov.data.alphabet import Alphabet
    from haarkov.markov.inputs import training_corpus
    from haarkov.markov.vlmc import VLMC

    known = VLMC().get_params()
    if unknown := sorted(set(arguments) - set(known)):
        raise InputError(f"the model has no argument {unknown[0]!r}; it has {', '.join(known)}")
    as_bytes = sequences.reading.tokens == "bytes"
    if as_bytes and arguments.pop("alphabet", None):
        note("Warning: a model of bytes knows all 256, so the alphabet is not used; see --tokens.")
    model = VLMC(**arguments)
    closed = range(256) if as_bytes else arguments.get("alphabet")
    if not isinstance(closed, range | str | list | None):
        raise InputError(
            """--set alphabet takes letters such as ACGT, or a list such as ["a","b"]"""
        )
    alphabet = Alphabet(closed or sequences.alphabet, closed=bool(closed))
    model.check_params()
    with progress_bar("Fitting"):
        model.fit_corpus(*training_corpus(sequences, alphabet, model.end))
    model.metadata[READING] = sequences.reading.to_dict()
    model.save(output)

    if as_json:
        read = {
            "symbols": len(sequences.codes),
            "sequences": len(sequences),
            READING: model.metadata[READING],
        }
        say_json({"model": str(output)} | read | reports.summary(model))
    else:
        reports.say_summary(model)
    if len(sequences) > 1:
        reports.note_if_endless(model, sequences.reading)
    note(f"Wrote {output}.")
