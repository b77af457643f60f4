"""Every guess held against the data.

A guess that the file contradicts is a question. One with a rival that would change the result is a
warning. Both name the option that settles it, and neither is raised for what the caller chose.

The checks cover a header that recurs as data; symbols that are lists, or occur at both start and
end; a key that counts steps or starts again for each user, or a column that may be one; and a time
that may be a duration, is coarser than another column, or goes against the order of the rows.
"""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from haarkov._types import Codes, Floats, Indices
from haarkov.errors import InputError
from haarkov.io.batch import Sequences
from haarkov.io.meaning.numbers import MISSING, is_number
from haarkov.io.meaning.order import ABSOLUTE, Kind, kind_of, rough_times, steps_within
from haarkov.io.meaning.roles import (
    KEYS,
    Roles,
    is_id_name,
    is_time_name,
    may_be_numbered,
    owner_of,
    wide_columns,
    within_owner,
)
from haarkov.io.meaning.times import parse_time
from haarkov.io.reading import NO_COLUMN, Reading, option, warn
from haarkov.io.rows import Rows, folded, leaf, words

CHECKED_ROWS = 2000

_STEP_WORDS = {"step", "seq", "sequence", "position", "order", "index", "offset"}
_LIST_MARKS = ("->", ">", "|", ";", ",", " ", "-")  # the last two also stand inside names


@dataclass
class Log:
    """The first rows of an event log, with each one's key and its place in the result."""

    table: Rows
    roles: Roles
    rows: list[list[str]]
    cases: Codes
    places: Indices

    def name(self, *columns: int) -> str:
        return self.table.label(columns)

    def cells(self, column: int) -> list[str]:
        return [row[column].strip() for row in self.rows]

    @cached_property
    def kinds(self) -> dict[int, Kind]:
        return {i: kind_of(self.table, i) for i in (*self.roles.time, *self.roles.unused)}

    @cached_property
    def moved(self) -> float:
        """The share of the rows that sorting moved within their key."""
        return float(np.mean(np.argsort(self.places) != np.argsort(self.cases, kind="stable")))

    def steps(self, column: int, as_sorted: bool = False) -> Floats:
        """The column's changes from row to row of a key, in the file or in the result."""
        if (values := rough_times(self.cells(column))) is None:
            return np.empty(0)
        order = np.argsort(self.places) if as_sorted else slice(None)
        return steps_within(values[order], self.cases[order])

    def would_reorder(self, column: int) -> bool:
        return bool((self.steps(column, as_sorted=True) < 0).any())


def check_log(log: Log, reading: Reading, like: Reading) -> None:
    if "symbol" in log.roles.guessed:
        _check_shape(log, reading)
    if like.symbol is None:
        _check_symbols(log, reading)
    if "key" in log.roles.guessed:
        (_check_key if log.roles.key else _check_no_key)(log)
    if "time" in log.roles.guessed and log.table.unit != "event":
        (_check_time if log.roles.time else _check_no_time)(log)


def check_result(sequences: Sequences) -> None:
    if len(sequences) == len(sequences.codes) > 1:
        reading = sequences.reading
        advice = option("lines", False) if reading.format == "text" else option("key")
        warn(f"every sequence has one symbol, so there is no past to learn from; see {advice}")


# Headers and shapes


def recurs_below(header: Sequence[str], rows: Sequence[Sequence[str]]) -> bool:
    """Whether most of a row's cells are also data, which the names of columns are not."""
    below = {cell.strip() for row in rows if list(row) != list(header) for cell in row}
    return 2 * sum(cell.strip() in below for cell in header if cell.strip()) > len(header) > 1


def numbers_the_columns(row: list[str], below: list[list[str]]) -> bool:
    """Whether a first row of 0, 1, 2 is a header, as pandas writes for columns with no names."""
    numbers = row[1:] if not row[0] else row
    counts = [[str(first + i) for i in range(len(numbers))] for first in (0, 1)]
    if len(numbers) < 2 or numbers not in counts or not below:
        return False
    columns = list(zip(*(r[-len(numbers) :] for r in below[:30]), strict=False))
    is_header = any(not any(cell.isdecimal() and len(cell) < 7 for cell in c) for c in columns)
    first = f"the first row, {', '.join(numbers[:3])}{', ...' * (len(numbers) > 3)}, was taken for"
    if is_header:
        warn(f"{first} the names of the columns; {option('header', False)} reads it as data")
    else:
        warn(f"{first} data; {option('header', True)} reads it as the names of the columns")
    return is_header


def _check_shape(log: Log, reading: Reading) -> None:
    table = log.table
    if table.inner:
        return
    is_guessed = reading.format in ("csv", "xlsx") and reading.header is None
    if is_guessed and table.has_header and recurs_below(table.names, log.rows):
        raise InputError(
            f"the names in the first row, {table.listed()}, recur as data. If each row is a "
            f"sequence, give {option('wide', 'all')} and {option('header', False)}; "
            f"else give {option('symbol')}"
        )
    steps = wide_columns(table, sorted([*log.roles.symbol, *log.roles.unused]))
    if log.roles.symbol[0] in steps and log.cases.max() + 1 in (1, len(log.rows)):
        ends = f"{log.name(steps[0])}:{log.name(steps[-1])}"
        warn(
            f"only {log.name(*log.roles.symbol)!r} was read, of columns that hold the same "
            f"symbols; if each row is a sequence, give {option('wide', ends)}"
        )


def _check_symbols(log: Log, reading: Reading) -> None:
    name, cells = log.name(*log.roles.symbol), log.cells(log.roles.symbol[0])
    for column in log.roles.unused:
        stages = sorted(set(log.cells(column))) if "lifecycle" in words(log.name(column)) else []
        if {"start", "complete"} <= {stage.lower() for stage in stages} and not reading.where:
            warn(
                f"an activity is a symbol at each of its stages; "
                f"{option('where', f'{log.name(column)}=complete')} keeps one, and "
                f"{option('symbol', f'{name}+{log.name(column)}')} tells them apart"
            )
    is_alone = bool(log.roles.key) and log.cases.max() + 1 == len(cells) > 1
    if reading.split is None and (mark := _list_mark(cells, is_alone)):
        example = next(cell for cell in cells if mark[0] in cell)
        message = (
            f"the symbols of {name!r} look like lists, such as {example[:60]!r}; "
            f"{option('split', mark)} parts them, and {option('split', 'none')} keeps them whole"
        )
        if is_alone and len(cells) < CHECKED_ROWS:
            raise InputError(message)
        warn(message)


def _list_mark(cells: list[str], is_alone: bool) -> str | None:
    """What parts the items of these cells, if many cells are made of few items."""
    distinct = set(cells)
    if all(cell[:1] + cell[-1:] == "[]" for cell in distinct) and "," in "".join(distinct):
        return "[]"
    for mark in _LIST_MARKS:
        lists = [[item.strip() for item in cell.split(mark)] for cell in distinct]
        items = [item for one in lists for item in one]
        is_name_mark = mark in " -"
        if len(items) < 2 * len(lists) or (is_name_mark and 2 * len(distinct) < len(cells)):
            continue
        varies, reuse = len(set(map(len, lists))) > 1, len(items) / len(set(items))
        if (varies or reuse >= 1.5) if is_alone else (varies and reuse >= 2.5):
            return mark
    return None


# Keys


def _check_key(log: Log) -> None:
    key, name = log.roles.key[-1], log.name(*log.roles.key)
    if key == log.table.row_number:
        return
    if len(log.roles.key) > 1:
        warn(
            f"{log.name(key)!r} starts again for each {log.name(log.roles.key[0])!r}, so the two "
            f"together were taken for the key; {option('key')} chooses another"
        )
    elif leaf(name) not in (*KEYS, "id") and log.cases.any():
        warn(
            f"{name!r} was taken for the key; {option('key')} chooses another, "
            f"and {option('key', NO_COLUMN)} reads one sequence"
        )
    elif may_be_numbered(name) and (owner := owner_of(log.table, key, log.roles.unused)):
        pairs = zip(log.cells(key), log.cells(owner[0]), strict=True)
        owned = {pair for pair in pairs if pair[1].lower() not in MISSING}
        if len(owned) >= 1.5 * len({session for session, _ in owned}) > 0:
            warn(
                f"one {name!r} has rows of several {log.name(*owner)!r}; "
                f"{option('key', log.name(*owner, key))} keeps them apart"
            )
    elif not leaf(name).endswith("id") and (
        (rival := within_owner(log.table, key, log.roles.unused)[0]) != (key,)
    ):
        warn(
            f"the key {name!r} starts again for each {log.name(rival[0])!r}; "
            f"give {option('key', log.name(*rival))}, or {option('key', name)}"
        )
    elif may_be_numbered(name) and _counts_steps(log.cells(key)):
        warn(f"the key {name!r} counts up like the number of a step; {option('key')} names another")


def _counts_steps(cells: list[str]) -> bool:
    if len(cells) < 3 or not all(cell.isdecimal() and len(cell) < 10 for cell in cells):
        return False
    numbers = np.array(cells, dtype=np.int64)
    return bool(((np.diff(numbers) == 1) | (numbers[1:] == numbers.min())).all())


def _check_no_key(log: Log) -> None:
    if log.table.files:
        return
    symbols = log.cells(log.roles.symbol[0])
    found = []
    for column in log.roles.unused:
        cells = log.cells(column)
        distinct = set(cells)
        if not all(cells) or not 1 < len(distinct) < len(cells):
            continue
        describes_symbol = len(set(zip(symbols, cells, strict=True))) == len(set(symbols))
        if describes_symbol and 2 * len(set(symbols)) <= len(symbols):
            continue
        is_text = log.kinds[column] is Kind.NONE and not any(map(is_number, cells[:20]))
        is_text &= not {cell.lower() for cell in distinct} <= {"true", "false", "yes", "no"}
        is_code = len({len(cell) for cell in distinct}) == 1 and len(cells[0]) > 2
        is_code &= log.kinds[column] is Kind.NUMBER and all(map(str.isdecimal, distinct))
        if is_id_name(log.name(column)) or is_text or is_code or _restarts_time(log, cells):
            found.append(column)
    if found:
        names = ", ".join(repr(log.name(column)) for column in found[:5])
        warn(
            f"all rows were read as one sequence, but {names} may tell several apart; "
            f"give {option('key', log.name(found[0]))}, or {option('key', NO_COLUMN)}"
        )


def _restarts_time(log: Log, cells: list[str]) -> bool:
    """Whether equal cells stand together, and time goes back only where they change."""
    changes = np.array(cells[1:]) != np.array(cells[:-1])
    falls = np.diff(log.places) < 0
    is_grouped = changes.sum() + 1 == len(set(cells))
    return bool(is_grouped and falls.any() and not (falls & ~changes).any())


# Times


def _check_no_time(log: Log) -> None:
    for column in log.roles.unused:
        kind, name = log.kinds[column], log.name(column)
        is_step = kind is Kind.NUMBER and (is_time_name(name) or words(name)[0] in _STEP_WORDS)
        if (is_step or kind in (*ABSOLUTE, Kind.CLOCK)) and log.would_reorder(column):
            warn(
                f"the rows keep their order, but {name!r} looks like a time and would change it; "
                f"give {option('time', name)}, or {option('time', NO_COLUMN)}"
            )
            return


def _check_time(log: Log) -> None:
    time, name = log.roles.time, log.name(*log.roles.time)
    kinds = [log.kinds[column] for column in time]
    is_vague = kinds[-1] is Kind.NUMBER or kinds[0] in (Kind.CLOCK, Kind.NUMBER, Kind.DAY)
    dates = [column for column in log.roles.unused if log.kinds[column] in ABSOLUTE]
    keep = f"{option('time', NO_COLUMN)} keeps the order of the rows"

    for column in dates if is_vague and len(time) == 1 else ():
        if log.would_reorder(column):
            other = log.name(column)
            message = (
                f"{name!r} may be no time, and {other!r} gives the events another order; "
                f"give {option('time', other)} or {option('time', name)}"
            )
            if log.moved and is_time_name(other) and folded(name) not in _STEP_WORDS:
                raise InputError(message)
            return warn(message)
    if _check_ties(log, is_coarse=kinds[-1] is Kind.DATE) or not log.moved:
        return None
    if log.moved > 0.5:
        counters = [column for column in log.roles.unused if _counts_steps(log.cells(column))]
        for column in (*time[:-1][:is_vague], *dates, *counters):
            if (steps := log.steps(column)).any() and (steps >= 0).all():
                if column in time and kinds[0] is Kind.DATE:
                    raise InputError(
                        f"the rows are in the order of {log.name(column)!r}, but not of {name!r}; "
                        f"give {option('time', log.name(column))} or {option('time', name)}"
                    )
                return warn(
                    f"sorting by {name!r} moved most rows, which were in the order of "
                    f"{log.name(column)!r}; {keep}"
                )
        falls = steps_within(log.places.astype(float), log.cases) < 0
        if is_vague and 20 * falls.sum() < len(falls):
            return warn(f"{name!r} starts again now and then, so sorting moved most rows; {keep}")
        if kinds == [Kind.NUMBER] and _may_be_durations(log):
            return warn(f"sorting by {name!r} moved most rows, and it may be a duration; {keep}")
    if len(time) == 1 and not is_vague and not is_time_name(name) and not name.isdecimal():
        warn(f"the events were sorted by {name!r}, the only column of dates; {keep}")
    return None


def _may_be_durations(log: Log) -> bool:
    """Whether each key's rows stand together, as if in order, with times that count no steps."""
    gaps = set(log.steps(log.roles.time[0], as_sorted=True).tolist())
    is_grouped = bool((np.diff(log.cases) >= 0).all())
    return is_grouped and len(gaps) > 2 and folded(log.name(*log.roles.time)) == "time"


def _check_ties(log: Log, is_coarse: bool) -> bool:
    """Look for a column that would order the events of equal times otherwise than the rows do."""
    time = log.roles.time
    moments: dict[tuple[object, ...], int] = {}
    tied = np.array(
        [
            moments.setdefault((case, *(row[i] for i in time)), len(moments))
            for case, row in zip(log.cases.tolist(), log.rows, strict=True)
        ]
    )
    for column in log.roles.unused if len(moments) < len(tied) else ():
        name, kind = log.name(column), log.kinds[column]
        is_finer = kind in (Kind.NUMBER, Kind.CLOCK) or (is_coarse and kind in ABSOLUTE)
        if not is_finer or not (is_time_name(name) or words(name)[0] in _STEP_WORDS):
            continue
        values = rough_times(log.cells(column))
        if values is not None and (steps_within(values, tied) < 0).any():
            message = (
                f"events with the same {log.name(*time)!r} are not in the order of {name!r}; "
                f"give {option('time', log.name(*time, column))} "
                f"or {option('time', log.name(*time))}"
            )
            if is_coarse and is_time_name(name):
                raise InputError(message)
            warn(message)
            return True
    return False


# Text


def are_names(lines: list[str]) -> bool:
    """Whether each line is one symbol of several words, such as `Create Order`."""
    names = [line.split() for line in set(lines)]
    parts = [word for name in names for word in name]
    if len(names) < 2 or not len(names) < len(parts) <= min(4 * len(names), 2 * len(set(parts))):
        return False
    if any(len(set(name)) < len(name) for name in names):
        return False
    recur = len(lines) >= 2 * len(names)
    are_titles = all(re.match(r"[^\W\d]\w", line) and line[0].isupper() for line in lines)
    if are_titles and recur:
        warn(f"each line was taken for one symbol; {option('tokens', 'words')} cuts it into words")
        return True
    are_words = recur and all(re.match(r"[^\W\d]{2}", line) for line in lines)
    if (are_titles or are_words) and len(parts) <= 1.5 * len(set(parts)):
        warn(
            f"each line was taken for a sequence of words; if {lines[0][:40]!r} is one symbol, "
            f"give {option('delimiter', 'line')}"
        )
    return False


def check_characters(lines: list[str]) -> None:
    """Warn where lines that are cut into characters are short and recur, as symbols do."""
    if 1 < len(set(lines)) <= len(lines) / 3 and max(map(len, lines)) <= 8:
        warn(
            f"each line was taken for a sequence of characters; if {lines[0]!r} is one symbol, "
            f"give {option('tokens', 'words')}, and else {option('tokens', 'chars')}"
        )


def _reuses(lines: set[str], mark: str) -> bool:
    items = [item for line in lines for item in line.split(mark)]
    return len(mark) == 1 and len(items) >= 1.5 * len(set(items)) and len(items) > 2 * len(lines)


def check_words(lines: list[str], delimiter: str | None) -> None:
    """Warn where words may be lists, or lines the rows of a table with no header."""
    rows = [line.split(delimiter) for line in lines[:CHECKED_ROWS]]
    firsts = {row[0] for row in rows}
    rest = [word for row in rows for word in row[1:]]
    are_ids = len(firsts) == len(rows) > 2 and firsts.isdisjoint(rest)
    if are_ids and len(rest) >= 2 * max(len(set(rest)), len(rows)):
        warn(
            f"the first word of each line, such as {rows[0][0][:40]!r}, looks like its key and no "
            f"symbol; {option('key', 1)} with {option('wide', 'all')}, or with "
            f"{option('split', ' ')} after a tab, reads it so"
        )
        return
    if len(rows) < 5 or len(set(map(len, rows))) > 1 or delimiter == "\n":
        return
    columns = [set(column) for column in zip(*rows, strict=True)]
    if len(columns) == 1:
        is_listed = min(map(len, columns[0])) > 4 and not any(map(parse_time, columns[0]))
        if (
            is_listed
            and (mark := _list_mark(list(columns[0]), is_alone=True))
            and _reuses(columns[0], mark)
        ):
            warn(
                f"each line was taken for one symbol; if {lines[0][:40]!r} is a sequence, "
                f"give {option('delimiter', mark)}"
            )
    elif sum(map(len, columns)) == len(set().union(*columns)):
        numeric = [column for column in columns if all(map(is_number, column))]
        if any(2 * len(column) > len(rows) for column in numeric):
            warn(
                "each line was taken for a sequence, but the lines look like the rows of a table; "
                f"name its columns by number, as in {option('symbol', 2)} and {option('key', 1)}"
            )
