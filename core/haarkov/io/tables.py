"""Tables for regression: anything with rows and columns, libsvm text, and npz."""

import re
from collections.abc import Mapping, Sequence, Set
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from haarkov._types import Array, Codes, Floats
from haarkov.errors import InputError
from haarkov.io.batch import sorted_alphabet
from haarkov.io.formats.detect import find_format, head_lines, open_rows, prepare
from haarkov.io.formats.frames import frame_rows, is_frame
from haarkov.io.formats.matrices import is_libsvm_line, read_libsvm, read_npz
from haarkov.io.formats.source import ZIP_MARK, PathOrFile, Source, open_source
from haarkov.io.meaning.columns import Columns
from haarkov.io.meaning.numbers import MISSING
from haarkov.io.meaning.order import Kind, kind_of
from haarkov.io.meaning.shapes import filtered
from haarkov.io.meaning.totals import drop_sums, without_total
from haarkov.io.reading import TABLE_FORMATS, Choices, Reading, option, warn
from haarkov.io.rows import Rows, folded

MAX_LEVELS = 200
_USUAL_TARGETS = ["y", "target", "label", "response", "outcome", "class"]
_NO_LABEL = MISSING - {"none", "-", "."}  # those may be classes
_TIMES = {Kind.CLOCK: "clock times", Kind.STAMP: "times", Kind.DATE: "dates"}


@dataclass(frozen=True, eq=False)
class Table:
    """A design and a response, as `read_table` returns them.

    Attributes
    ----------
    X, y, targets
        The design, dense or sparse; the response, with a column per target if several; their names.
    features, origins
        The name of each feature, and of the column that it came from. A text column gives a 0/1
        feature `column=level` for each level but its first.
    first_number
        Features of libsvm and npz files have no names, and are numbered from this.
    extras, lines
        The columns that were set aside; and the line of each row, if the file has lines.
    layout
        The columns, levels and reading, fit for JSON. `like=` reads another table alike.

    Examples
    --------
    >>> import io
    >>> first = read_table(io.BytesIO(b"city,y\\nKiel,1\\nUlm,2\\nKiel,3"))
    >>> read_table(io.BytesIO(b"y,city\\n5,Ulm"), like=first.layout).X.tolist()
    [[1.0]]
    """

    X: Any
    y: Array
    targets: list[str]
    features: list[str] | None = None
    origins: list[str] | None = None
    first_number: int = 0
    extras: dict[str, Floats] = field(default_factory=dict)
    lines: Sequence[int] = ()
    layout: dict[str, Any] = field(default_factory=dict)

    def feature_name(self, index: int) -> str:
        return self.features[index] if self.features else str(index + self.first_number)


@dataclass(frozen=True)
class _Wanted:
    targets: list[str]
    drop: list[str]
    extras: list[str]
    drop_missing: bool
    like: Mapping[str, Any]


def read_table(
    source: Any,
    target: str | Sequence[str] = (),
    *,
    drop: Sequence[str] = (),
    extras: Sequence[str] = (),
    drop_missing: bool = False,
    like: Mapping[str, Any] | None = None,
    **choices: Any,
) -> Table:
    """Read a path, "-", a binary file, or a table of pandas, polars or Arrow.

    Parameters
    ----------
    target, drop
        The columns to predict and to leave out, as names or as patterns such as "Y*".
    extras
        Numeric columns to set aside, such as weights.
    drop_missing
        Leave out the rows with a missing value, and warn of how many.
    like
        The `layout` of an earlier table, whose features this one then has. With its "targets"
        emptied, the table needs none.
    **choices
        Fields of `Reading`.

    Examples
    --------
    >>> import io
    >>> read_table(io.BytesIO(b"rooms,price\\n2,90\\n3,120"), "price").features
    ['rooms']
    """
    like = like or {}
    settled = Choices(Reading.of(choices), Reading.from_dict(like.get("reading", {})))
    targets, drop, extras = ([n] if isinstance(n, str) else list(n) for n in (target, drop, extras))
    wanted = _Wanted(targets or list(like.get("targets", [])), drop, extras, drop_missing, like)
    if is_frame(source):
        return _from_rows(frame_rows(source)[0], settled, wanted)
    with open_source(source) as opened:
        if opened.head.startswith(ZIP_MARK) and b".npy" in opened.head[:300]:
            if drop:
                raise InputError("an npz file has no named columns to drop")
            return _numbered(_from_npz(opened, wanted), like)
        prepare(opened, settled)
        lines = [line for line in head_lines(opened, settled.reading) if not line.startswith("#")]
        if settled.reading.format is None and any(map(is_libsvm_line, lines[:20])):
            if targets or drop or extras:
                raise InputError("a libsvm file has no named columns; its label is the target")
            X, y, first = read_libsvm(opened, settled.reading.encoding, like)
            return _numbered(Table(X, y, ["label"], first_number=first), like)
        names = [*wanted.targets, *like.get("columns", ())]
        expected = {
            *_USUAL_TARGETS,
            *(folded(name) for name in names if not name.lstrip("#").isdigit()),
        }
        return _from_rows(_open_table(opened, settled, expected), settled, wanted)


def _open_table(source: Source, choices: Choices, expected: set[str]) -> Rows:
    kind = find_format(source, choices.reading, expected)
    if kind == "binary":
        raise InputError("it is no table: expected CSV, xlsx, JSON, Parquet, libsvm or npz")
    choices.record("format", kind if kind in TABLE_FORMATS else "csv")
    return open_rows(source, choices, expected)


def _from_npz(source: Source, wanted: _Wanted) -> Table:
    targets = wanted.targets or ([] if "targets" in wanted.like else ["y"])
    X, y, extras = read_npz(source, targets, wanted.extras)
    width = y.shape[1]
    names = targets if width == len(targets) else [f"y{i}" for i in range(width)]
    return Table(X, y[:, 0] if width == 1 else y, names, extras=extras, layout={"targets": targets})


def _numbered(table: Table, like: Mapping[str, Any]) -> Table:
    """A table whose features are known by their numbers."""
    width = table.X.shape[1]
    if like.get("columns") or like.get("features", width) != width:
        needed = len(like["columns"]) if like.get("columns") else like["features"]
        raise InputError(f"it has {width:,} numbered features, unlike the {needed:,} of the fit")
    layout = table.layout | {"features": width, "first_number": table.first_number}
    return replace(table, layout=layout)


def read_groups(source: PathOrFile) -> dict[str, str]:
    """Read a table whose first column names columns, and whose second gives each one's group."""
    expected = {"column", "feature", "variable", "name", "group"}
    with open_source(source) as opened:
        rows = _open_table(opened, Choices(Reading()), expected)
        if len(rows.names) < 2:
            raise InputError("it needs two columns: a column's name, and its group")
        groups: dict[str, str] = {}
        for line, (column, group, *_) in rows.rows:
            if groups.setdefault(column.strip(), group.strip()) != group.strip():
                raise InputError(
                    f"line {line} puts {column!r} in a second group; they cannot overlap"
                )
        # What looked like a header may have been the first pair.
        return {rows.names[0]: rows.names[1]} | groups


def _from_rows(rows: Rows, choices: Choices, wanted: _Wanted) -> Table:
    reading, like = choices.reading, wanted.like
    reading = replace(
        reading,
        where=reading.where or choices.like.where,
        categories=reading.categories
        or tuple(n for n in choices.like.categories if n in rows.names),
    )
    for condition in reading.where:
        rows = filtered(rows, condition)
    responses = rows.matching(wanted.targets, "target")
    if not responses and "targets" not in like:
        responses = [_guess_target(rows)]
    elif not responses and "features" in like:
        wanted.drop.extend(name for name in rows.names if folded(name) in _USUAL_TARGETS)
    aside = {name: rows.require(name, "extras") for name in wanted.extras}
    inputs = _inputs(rows, wanted, {*responses, *aside.values()})
    labelled = rows.matching(reading.categories, "categories")
    columns = Columns(rows, [*responses, *aside.values(), *inputs], reading.decimal)
    for line, cells in without_total(rows):
        columns.add(line, cells)
    if not len(columns) or not any(any(columns.cells(column)) for column in inputs):
        raise InputError("a table needs a row of data, and a column besides the target")

    if "columns" in like:
        known = dict(zip(inputs, like["columns"].values(), strict=True))
        texts = {column for column in inputs if known[column] is not None}
    else:
        _refuse_late_fields(rows, wanted.drop)
        for i in [i for i in inputs if not any(columns.cells(i))]:
            warn(f"column {rows.names[i]!r} is empty, and was left out")
            inputs.remove(i)
        known, texts = {}, {i for i in inputs if i in labelled or not columns.is_numeric(i)}
    if len(responses) == 1 and (responses[0] in labelled or not columns.is_numeric(responses[0])):
        texts.add(responses[0])
    used = [*responses, *aside.values(), *inputs]
    drop_sums(columns, [column for column in used if column not in texts], _as_labels())
    missing = {i: {""} if i in labelled else _NO_LABEL if i in texts else MISSING for i in used}
    if wanted.drop_missing:
        _drop_missing(columns, missing)

    levels = {i: _levels(columns, i, known.get(i)) for i in inputs if i in texts}
    for i in levels.keys() - known.keys():
        if lacking := [level for level in levels[i][0] if level.lower() in missing[i]]:
            warn(
                f"{lacking[0]!r} is a level of {rows.names[i]!r}; if it means that the value is "
                f"missing, {option('drop_missing', True)} leaves out such rows"
            )
    features, origins = [], []
    for i in inputs:
        name = rows.names[i]
        made = [f"{name}={level}" for level in levels[i][0][1:]] if i in levels else [name]
        features += made
        origins += [name] * len(made)
    if like.get("features", len(features)) != len(features):
        raise InputError(
            f"the model knows its {like['features']:,} features by their order only, and this "
            f"table gives {len(features):,}; {option('target')} names a column that is none"
        )
    if "features" in like:
        warn("the model does not know its columns' names, so they were taken in their order")
    X = np.empty((len(columns), len(features)), order="F")
    start = 0
    for i in inputs:
        block = _indicators(*levels[i]) if i in levels else _complete(columns, i)[:, None]
        X[:, start : start + block.shape[1]] = block
        start += block.shape[1]
    y = _response(columns, responses, missing if texts.intersection(responses) else {})
    set_aside = {name: _complete(columns, i) for name, i in aside.items()}
    layout = {
        "targets": [rows.label([i]) for i in responses],
        "columns": {rows.label([i]): levels[i][0] if i in levels else None for i in inputs},
        "width": len(rows.names),
        "reading": replace(reading, categories=tuple(rows.names[i] for i in labelled)).to_dict(),
    }
    targets = [rows.names[i] for i in responses]
    return Table(X, y, targets, features, origins, 0, set_aside, columns.lines, layout)


def _inputs(rows: Rows, wanted: _Wanted, taken: set[int]) -> list[int]:
    like = wanted.like
    if "columns" in like:
        if not rows.has_header and len(rows.names) != like.get("width", len(like["columns"])):
            raise InputError("it has no header, and not as many columns as the table of the fit")
        for name in like["columns"]:
            if rows.find(name) is None:
                raise InputError(f"it lacks the fit's column {name!r}; it has {rows.listed()}")
        return [rows.require(name, "like") for name in like["columns"]]
    # A field of JSON may be dropped before any record has shown it.
    drop = wanted.drop
    if rows.is_open_ended:
        drop = [name for name in drop if re.search(r"[*?]", name) or rows.find(name) is not None]
    left_out = {*taken, *rows.matching(drop, "drop")}
    if any(row[i] for i, name in enumerate(rows.names) if not name for row in rows.sample):
        warn("a column with no name was taken for row labels, and left out")
    return [i for i, name in enumerate(rows.names) if name and i not in left_out]


def _refuse_late_fields(rows: Rows, drop: list[str]) -> None:
    dropped = set(map(folded, drop))
    for name, line in rows.late.items():
        if folded(name) not in dropped:
            raise InputError(
                f"the field {name!r} first occurs at {rows.place(line)}, so the rows above lack "
                f"it; give every record the field, or leave it out with {option('drop', name)}"
            )
    if unknown := [n for n in drop if rows.is_open_ended and not re.search(r"[*?]", n)]:
        late = set(map(folded, rows.late))
        rows.matching([name for name in unknown if folded(name) not in late], "drop")


def _drop_missing(columns: Columns, missing: Mapping[int, Set[str]]) -> None:
    lacking = np.zeros(len(columns), dtype=bool)
    counts = []
    for column, marks in missing.items():
        gaps = np.fromiter((cell.lower() in marks for cell in columns.cells(column)), bool)
        lacking |= gaps
        counts += [f"{columns.table.names[column]!r} {gaps.sum():,}"] if gaps.any() else []
    if lacking.all():
        raise InputError(f"every row has a missing value ({', '.join(counts[:10])})")
    if lacking.any():
        warn(
            f"rows with a missing value were left out: {lacking.sum():,} of {len(lacking):,} "
            f"({', '.join(counts[:10])})"
        )
        columns.keep(~lacking)


def _guess_target(rows: Rows) -> int:
    for name in _USUAL_TARGETS:
        if name in map(folded, rows.names):
            return rows.require(name, "target")
    message = f"name the column to predict with {option('target')}; the columns are {rows.listed()}"
    for column, name in enumerate(rows.names[:100]):
        if (what := _TIMES.get(kind_of(rows, column))) and not rows.cells(column)[0].isdecimal():
            message += f". Column {name!r} holds {what}, which {option('drop', name)} leaves out"
            break
    raise InputError(message)


def _as_labels() -> str:
    return f"; {option('categories')} reads the column as labels"


def _complete(columns: Columns, column: int) -> Floats:
    values = columns.numbers(column, _as_labels())
    if (missing := np.isnan(values)).any():
        why = f"is a missing number ({missing.sum():,} in all); fill it in{_or_drop()}"
        columns.refuse(int(missing.argmax()), column, why)
    return values


def _or_drop() -> str:
    return f", or leave out such rows with {option('drop_missing', True)}"


def _levels(columns: Columns, column: int, known: list[str] | None) -> tuple[list[str], Codes]:
    """The column's labels in sorted order, or those `known`, and each row's place among them."""
    name = columns.table.names[column]
    levels, codes = columns.categories(column, _or_drop())
    if known is not None:
        for code, level in enumerate(levels):
            if level not in known:
                why = f"is no level of the fit, which had {', '.join(map(repr, known[:10]))}"
                columns.refuse(int(np.argmax(codes == code)), column, why)
        return known, np.array([known.index(level) for level in levels], np.int32)[codes]
    if len(levels) > MAX_LEVELS or len(levels) == len(columns) > 10:
        what = _TIMES.get(kind_of(columns.table, column), "texts")
        raise InputError(
            f"column {name!r} holds {len(levels):,} different {what}, such as {levels[0][:40]!r}, "
            f"too many for categories; leave it out with {option('drop', name)}"
        )
    if len(levels) == 1:
        warn(f"column {name!r} is the same in every row")
    return sorted_alphabet(levels, codes)


def _indicators(levels: list[str], codes: Codes) -> Array:
    return np.equal.outer(codes, np.arange(1, len(levels)))


def _response(columns: Columns, responses: list[int], missing: Mapping[int, Set[str]]) -> Array:
    """Numbers, or labels if `missing` says which texts are none."""
    if not missing:
        values = np.array([_complete(columns, i) for i in responses]).reshape(-1, len(columns))
        return values[0] if len(responses) == 1 else np.ascontiguousarray(values.T)
    [column] = responses
    labels, codes = columns.categories(column, _or_drop())
    for code, label in enumerate(labels):
        if label.lower() in missing[column]:
            keep = option("categories", columns.table.names[column])
            why = f"is a missing label; fill it in{_or_drop()}. {keep} keeps it as a class"
            columns.refuse(int(np.argmax(codes == code)), column, why)
    if len(labels) > MAX_LEVELS or len(labels) == len(columns) > 10:
        columns.refuse(0, column, f"is one of {len(labels):,} texts, too many for classes")
    return np.array(labels)[codes]
