"""Sequences from an event log: a row to an event, a key to a sequence, ordered by time."""

import re
from collections.abc import Iterator
from dataclasses import replace
from itertools import islice

import numpy as np

from haarkov._types import Array, Codes, Floats, Indices
from haarkov.errors import InputError
from haarkov.io.batch import Sequences, sorted_alphabet
from haarkov.io.meaning.checks import CHECKED_ROWS, Log, check_log
from haarkov.io.meaning.columns import Columns
from haarkov.io.meaning.numbers import (
    DEFAULT_CLASSES,
    MISSING,
    class_names,
    equal_share_cuts,
    is_number,
)
from haarkov.io.meaning.order import Clock, Kind, forget_idle, kind_of
from haarkov.io.meaning.roles import KEYS, find_roles
from haarkov.io.meaning.shapes import joined, shaped
from haarkov.io.reading import NO_COLUMN, Reading, option, warn
from haarkov.io.rows import FILE_LINES, Rows, leaf

_FEW_VALUES = 20  # a column with no more distinct numbers than this holds labels
_FRACTION = re.compile(r"[.,]0*[1-9]").search
_CHECKED_CELLS = 200_000


class EventReader:
    """Reads a table row by row, and hands over what it has whenever it is asked."""

    def __init__(self, table: Rows, reading: Reading, like: Reading, live: bool = False) -> None:
        table, reading = shaped(table, reading, like, live)
        self._roles = roles = find_roles(table, reading, like)
        self._like, self._live = like, live
        self.reading = replace(
            reading,
            tokens="words",
            symbol=table.label(roles.symbol),
            key=table.label(roles.key) or NO_COLUMN,
            time=table.label(roles.time) or NO_COLUMN,
        )
        self._extras = {
            name: table.require(name, "covariates")
            for name in (*reading.covariates, *reading.categories)
        }
        self._attributes = {name: table.require(name, "attributes") for name in reading.attributes}
        for name in reading.covariates:
            _refuse_times(table, name)
        others = [*roles.time, *self._extras.values(), *self._attributes.values()]
        self._used = [table.names[column] for column in (*roles.symbol, *roles.key, *others)]
        self._unused = [table.names[column] for column in roles.unused]

        table, self._symbol = joined(table, roles.symbol, needs_all=False)
        self._key = None
        if roles.key:
            table, self._key = joined(table, roles.key, needs_all=True)
            others.append(self._key)
        self._table = table
        self._columns = Columns(table, [self._symbol, *others], reading.decimal)
        self._clock = Clock(self._columns, roles.time, reading, like, live)
        self._skipped: list[int] = []
        self._first_rows: list[list[str]] = []
        self._to_check = min(CHECKED_ROWS, _CHECKED_CELLS // len(table.names) + 1)
        self._visits: dict[str, tuple[float, str]] = {}  # each key's latest time and visit

    def __len__(self) -> int:
        return len(self._columns)

    def steps(self) -> Iterator[None]:
        symbol, rows, first = self._symbol, self._table.rows, self._first_rows
        if self._live:  # a pause may come after any row
            for line, cells in rows:
                if not cells[symbol].strip():
                    self._skipped.append(line)
                    continue
                self._columns.add(line, cells)
                if len(first) < self._to_check:
                    first.append(cells)
                yield None
            return
        while block := list(islice(rows, min(self._columns.block_rows, CHECKED_ROWS))):
            filled = [row for row in block if row[1][symbol].strip()]
            if len(filled) < len(block):
                self._skipped += [line for line, cells in block if not cells[symbol].strip()]
            self._columns.extend(filled)
            first += [cells for _, cells in filled[: self._to_check - len(first)]]
            yield None

    def take(self) -> Sequences:
        for name in set(self._used).intersection(self._table.lacking):
            raise InputError(f"{self._table.lacking[name]} has no column {name!r}")
        if self._skipped:
            warn(
                f"rows with an empty {self.reading.symbol!r} were left out: "
                f"{len(self._skipped):,}, the first at {self._table.place(self._skipped[0])}"
            )
        if not len(self):
            raise InputError("it holds no events")
        alphabet, codes = sorted_alphabet(*self._symbols())
        keys, cases = self._keys()
        order, times = self._clock.order(keys, cases)
        if self._to_check:
            self._check(cases, order)
        covariates = {name: self._covariate(name)[order] for name in self._extras}
        attributes = {name: self._columns.texts(i)[order] for name, i in self._attributes.items()}
        starts = np.concatenate([[0], np.cumsum(np.bincount(cases))]).astype(np.int64)
        if self.reading.gap and times is not None:
            keys, starts = self._split_into_visits(keys, starts, times, self.reading.gap)
        self.reading = replace(self.reading, **self._clock.settled())
        self._columns.clear()
        self._skipped.clear()
        times = times if self.reading.timing else None
        extras = covariates, attributes, times, self._unused
        return Sequences(alphabet, codes[order], starts, keys, self.reading, *extras)

    def _check(self, cases: Codes, order: Indices) -> None:
        rows, self._to_check = self._first_rows, 0
        places = np.argsort(order[order < len(rows)])
        log = Log(self._table, self._roles, rows, cases[: len(rows)], places)
        check_log(log, self.reading, self._like)

    def _keys(self) -> tuple[list[str], Codes]:
        if self._key is None and self._table.files:
            files = np.frombuffer(self._columns.lines, np.int64) // FILE_LINES
            used, places = np.unique(files, return_inverse=True)
            return [self._table.files[file] for file in used], places.astype(np.int32)
        if self._key is None:
            return [""], np.zeros(len(self), dtype=np.int32)
        keys, cases = self._columns.coded(self._key)
        if "" in keys:
            why = f"is no key; fill it in, or give {option('key', NO_COLUMN)}"
            self._columns.refuse(int(np.argmax(cases == keys.index(""))), self._key, why)
        is_unusual = "key" in self._roles.guessed and leaf(self.reading.key or "") not in (
            *KEYS,
            "id",
        )
        if len(keys) == 1 and is_unusual and not self._live and not self._table.inner:
            self.reading, keys = replace(self.reading, key=NO_COLUMN), [""]
        return keys, cases

    def _split_into_visits(
        self, keys: list[str], starts: Indices, times: Floats, gap: float
    ) -> tuple[list[str], Indices]:
        """A visit is named by its key and its first time, so that those of two files differ."""
        begins = np.union1d(starts[:-1], np.flatnonzero(np.diff(times) > gap) + 1)
        owners = np.searchsorted(starts, begins, side="right") - 1
        ends = np.append(begins[1:], len(times))
        names = []
        for owner, first, last in zip(owners, times[begins], times[ends - 1], strict=True):
            latest, name = self._visits.pop(keys[owner], (-np.inf, ""))
            names.append(name if first - latest <= gap else f"{keys[owner]}@{first:.15g}")
            if self._live:
                self._visits[keys[owner]] = last, names[-1]
        forget_idle(self._visits)
        return names, np.append(begins, len(times))

    def _symbols(self) -> tuple[list[str], Codes]:
        column, reading = self._symbol, self.reading
        undecided = reading.classes is None and not reading.cuts
        if reading.classes == 0 or (undecided and not self._holds_measurements(column)):
            self.reading = replace(reading, classes=0)
            return self._columns.labels(column)
        values = self._columns.numbers(column, f"; {option('classes', 0)} reads it as labels")
        missing = np.isnan(values)
        cuts = reading.cuts or equal_share_cuts(
            values[~missing], reading.classes or DEFAULT_CLASSES
        )
        self.reading = replace(reading, cuts=cuts, classes=None)
        names = class_names(cuts)
        codes = np.searchsorted(cuts, values, side="right").astype(np.int32)
        if missing.any():  # NA and its like stay symbols
            spelled, places = self._columns.coded(column)
            codes[missing] = len(names) + places[missing]
            names += spelled
        return names, codes

    def _holds_measurements(self, column: int) -> bool:
        """Whether the column has many numbers, with fractions. Whole numbers are mostly ids."""
        distinct: set[str] = set()
        for cell in self._columns.cells(column):
            if cell not in distinct and cell.lower() not in MISSING:
                distinct.add(cell)
                if len(distinct) > 50 * _FEW_VALUES:
                    break
        numbers = [cell for cell in distinct if is_number(cell)]
        if len(numbers) <= max(_FEW_VALUES, 0.9 * len(distinct)):
            return False
        has_fractions = any(map(_FRACTION, numbers))
        if not has_fractions and len(numbers) > min(len(self) / 4, 50 * _FEW_VALUES - 1):
            name = self._table.names[column]
            warn(
                f"the many whole numbers of {name!r} are read as labels; "
                f"{option('classes')} cuts them"
            )
        return has_fractions

    def _covariate(self, name: str) -> Array:
        column, reading = self._extras[name], self.reading
        if name in reading.covariates and self._columns.is_numeric(column):
            values = self._columns.numbers(column, f"; {option('categories')} reads it as labels")
            if np.isnan(values).any():
                self._columns.refuse(int(np.isnan(values).argmax()), column, "is a missing number")
            return values
        if name in reading.covariates:
            numeric = tuple(other for other in reading.covariates if other != name)
            self.reading = replace(
                reading, covariates=numeric, categories=(*reading.categories, name)
            )
        labels, codes = self._columns.categories(column)
        return np.array(labels, dtype=object)[codes]


def _refuse_times(table: Rows, name: str) -> None:
    column = table.require(name, "covariates")
    is_time = kind_of(table, column) in (Kind.STAMP, Kind.DATE, Kind.CLOCK)
    if is_time and not any(map(is_number, table.cells(column))):
        raise InputError(
            f"column {name!r} holds times, which are no covariate; {option('timing', True)} uses "
            f"the times of earlier events, and {option('categories')} reads the column as labels"
        )
