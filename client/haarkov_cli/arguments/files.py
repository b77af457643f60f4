"""The files that commands read and write."""

import csv
import errno
import io
import os
import sys
from collections.abc import Iterable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from haarkov.errors import InputError
from haarkov.io.reading import Reading
from haarkov_cli.arguments.flags import Choices
from haarkov_cli.output.symbols import Spelling, saved_reading
from haarkov_cli.output.terminal import counted, note, safe
from haarkov_cli.output.waiting import progress_bar

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from haarkov.io.batch import Sequences
    from haarkov.markov.vlmc import VLMC

ModelFile = Annotated[Path, typer.Argument(metavar="MODEL", help="A model file from haarkov fit.")]
ModelOutput = Annotated[
    Path, typer.Option("--output", "-o", metavar="MODEL", help="The model file to write.")
]


def read_file(file: str | list[str], choices: Choices, like: Reading | None = None) -> "Sequences":
    """Read sequences with a progress bar, and say how they were read."""
    from haarkov.io.sequences import read_sequences

    files = [file] if isinstance(file, str) else file
    note_if_typed(files[0])
    with progress_bar(f"Reading {files[0] if len(files) == 1 else counted(len(files), 'file')}"):
        sequences = read_sequences(files, like=like, **choices)
    note(f"Read {safe(sequences.describe())}.")
    return sequences


def read_for(spelling: Spelling, file: str | list[str], choices: Choices) -> "Sequences":
    """Read a file as a model's own was, with the symbols as that model holds them."""
    sequences = read_file(file, choices, like=spelling.reading)
    return replace(sequences, alphabet=spelling.own(sequences.alphabet))


def read_context(
    typed: list[str] | None,
    file: str | None,
    choices: Choices,
    spelling: Spelling,
    each: bool = False,
) -> Any:
    """The typed symbols, or a file's last sequence with its attributes and times, or `each`."""
    if file is not None and typed:
        raise InputError("give a context or --file, not both")
    if file is None:
        if choices or each:
            raise InputError("--each and the flags that say how to read a file need --file")
        return spelling.parse(typed or [])
    sequences = read_for(spelling, file, choices)
    if each or len(sequences) == 1:
        return sequences
    note(f"Continuing the sequence {sequences.keys[-1]!r}.")
    last = slice(sequences.starts[-2], None)
    return replace(
        sequences,
        codes=sequences.codes[last],
        starts=sequences.starts[-2:] - last.start,
        keys=sequences.keys[-1:],
        attribute_columns={name: v[last] for name, v in sequences.attribute_columns.items()},
        times=None if sequences.times is None else sequences.times[last],
    )


def note_if_typed(file: str) -> None:
    if file == "-" and sys.stdin.isatty():
        note("Reading what you type; Ctrl-D ends it.")


def load_model(path: Path) -> tuple["VLMC", Spelling]:
    from haarkov.markov.vlmc import VLMC
    from haarkov.storage import model_file

    model = model_file.read(path, VLMC.from_bytes)
    return model, Spelling(saved_reading(model.metadata, model.alphabet_), model.alphabet_)


def load_regression(path: Path) -> Any:
    """The regression that the file holds, or None for a model of another kind."""
    import haarkov
    from haarkov.storage import model_file

    kind = model_file.read(path, model_file.loads)[0]
    is_linear = kind in haarkov.__all__ and ".linear." in getattr(haarkov, kind).__module__
    model = haarkov.load(path) if is_linear else None
    return model if hasattr(model, "coef_") else None


def check_output(path: Path | None, *inputs: str | Path | None) -> None:
    """Refuse, before any slow work, an output that cannot be written or is an input."""
    if path is None:
        return
    if str(path) == "-":
        raise InputError("this output needs a file's name; standard output has the results")
    if not path.parent.is_dir():
        raise FileNotFoundError(errno.ENOENT, "there is no such folder", str(path.parent))
    if path.is_dir():
        raise InputError(f"{path} is a folder; name a file to write")
    if not os.access(path if path.exists() else path.parent, os.W_OK):
        raise PermissionError(errno.EACCES, os.strerror(errno.EACCES), str(path))
    if path.is_file() and any(f and os.path.exists(f) and path.samefile(f) for f in inputs):
        raise InputError(f"{path} is also an input; name another file to write")


def write_file(path: Path, content: bytes) -> None:
    from haarkov.storage.model_file import write_atomically

    write_atomically(path, content)


def write_csv(path: Path, headers: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """Write a table in which no text is a formula to a spreadsheet, or a code to a terminal."""
    text = io.StringIO()
    csv.writer(text).writerows(map(_as_text, row) for part in ([headers], rows) for row in part)
    write_file(path, text.getvalue().encode())


def _as_text(cell: object) -> object:
    if not isinstance(cell, str):
        return cell
    return f"'{safe(cell)}" if cell.lstrip().startswith(("=", "+", "-", "@")) else safe(cell)


def check_picture(path: Path | None, *inputs: str | Path | None) -> None:
    if path is not None and path.suffix.lower() not in (".png", ".svg", ".pdf"):
        raise InputError(f"--plot writes a .png, .svg or .pdf file, not {path.name!r}")
    check_output(path, *inputs)


def write_picture(path: Path, figure: "Figure") -> None:
    picture = io.BytesIO()
    figure.savefig(picture, format=path.suffix[1:].lower(), dpi=150, bbox_inches="tight")
    write_file(path, picture.getvalue())
    note(f"Wrote {path}.")
