"""`haarkov show`."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from haarkov.errors import InputError
from haarkov_cli.arguments.files import (
    ModelFile,
    check_picture,
    load_model,
    read_for,
    write_picture,
)
from haarkov_cli.arguments.flags import Choices
from haarkov_cli.arguments.reading import reads_sequences
from haarkov_cli.output import reports
from haarkov_cli.output.symbols import READING, Spelling
from haarkov_cli.output.terminal import AsJson, say, say_json, say_table

if TYPE_CHECKING:
    from haarkov.markov.vlmc import VLMC


@reads_sequences
def show(
    model_file: ModelFile,
    choices: Choices,
    limit: Annotated[int, typer.Option(min=1, help="How many of the strongest contexts.")] = 30,
    selection: Annotated[
        bool, typer.Option("--selection", help="Also list each alpha that was tried.")
    ] = False,
    plot: Annotated[
        Path | None,
        typer.Option(metavar="PICTURE", help="Draw the tree and the selection: png, svg or pdf."),
    ] = None,
    file: Annotated[
        str | None,
        typer.Option(
            "--file", metavar="FILE", help="Also plot the surprisal of its first sequence."
        ),
    ] = None,
    graphviz: Annotated[
        bool, typer.Option("--graphviz", help="Print the tree in Graphviz's language.")
    ] = False,
    as_json: AsJson = False,
) -> None:
    """Show what a model has learned: its contexts and what follows them.

    Examples:

        haarkov show log.model --limit 50
        haarkov show log.model --plot tree.png
        haarkov show log.model --graphviz | dot -Tsvg > tree.svg
    """
    if graphviz and as_json:
        raise InputError("give --graphviz or --json, not both")
    if (file is not None and plot is None) or (file is None and choices):
        raise InputError("--file needs --plot, and the flags that say how to read it need --file")
    check_picture(plot, model_file, file)
    model, spelling = load_model(model_file)
    if plot is not None:
        _draw(model, spelling, plot, limit, None if file is None else (file, choices))
    if graphviz:
        from haarkov.plots import to_graphviz

        say(to_graphviz(model, limit).replace("\t", "  ").rstrip())
    elif as_json:
        say_json(_described(model, spelling, limit))
    elif plot is None or selection:
        reports.say_summary(model)
        say()
        rows = reports.tree_rows(model.contexts(limit), model.alphabet_, spelling)
        say_table(["context, oldest first", "count", "next"], [(a + b, *c) for a, b, *c in rows])
        if selection:
            _say_selection(model)
    reports.note_if_endless(model, spelling.reading)


def _draw(
    model: "VLMC", spelling: Spelling, path: Path, limit: int, data: tuple[str, Choices] | None
) -> None:
    from haarkov.plots import plot_model

    along: dict[str, Any] = {}
    if data is not None:
        sequences = read_for(spelling, *data)
        end = sequences.starts[1]
        along["sequence"] = sequences.symbols(0, end)
        if sequences.covariates:
            along["covariates"] = {name: v[:end] for name, v in sequences.covariates.items()}
    write_picture(path, plot_model(model, limit, **along))


def _described(model: "VLMC", spelling: Spelling, limit: int) -> dict[str, Any]:
    contexts = [
        {
            "symbols": context.symbols,
            "at_start": context.at_start,
            "count": context.count,
            "strength": context.strength,
            "probabilities": context.probabilities,
        }
        for context in model.contexts(limit)
    ]
    return reports.summary(model) | {
        "alphabet": model.alphabet_,
        READING: spelling.reading.to_dict(),
        "contexts": contexts,
        "selection": _selection(model),
    }


def _selection(model: "VLMC") -> dict[str, Any] | None:
    if (chosen := model.selection_).criterion == "none":
        return None
    return {
        "criterion": chosen.criterion,
        "alphas": chosen.alphas,
        "scores": chosen.scores,
        "terms": chosen.n_terms,
        "best": chosen.best,
    }


def _say_selection(model: "VLMC") -> None:
    say()
    if (chosen := _selection(model)) is None:
        say("Alpha was fixed, not selected.")
        return
    steps = enumerate(zip(chosen["alphas"], chosen["terms"], chosen["scores"], strict=True))
    say_table(
        ["alpha", "terms", chosen["criterion"], ""],
        [(float(a), int(n), float(s), "chosen" * (i == chosen["best"])) for i, (a, n, s) in steps],
    )
