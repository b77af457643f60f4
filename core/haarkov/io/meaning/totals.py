"""The rows that a spreadsheet adds to sum a table up, which are no data."""

from collections.abc import Iterator

import numpy as np

from haarkov.io.meaning.columns import Columns
from haarkov.io.reading import warn
from haarkov.io.rows import Row, Rows

_FEWEST_SUMMED = 4  # rows; one of fewer may be their sum by chance


def without_total(rows: Rows) -> Iterator[Row]:
    """The rows, but for a last one that a spreadsheet added to sum them up."""
    last, labelled_so = None, 0
    for row in rows.rows:
        if last is not None:
            yield last
            labelled_so += _is_total(last)
        last = row
    if last is not None and _is_total(last) and not labelled_so:
        warn(f"{rows.unit} {last[0]} looks like a total, and was left out")
    elif last is not None:
        yield last


def _is_total(row: Row) -> bool:
    return row[1][0].strip(" :").lower() in ("total", "totals", "grand total", "sum")


def drop_sums(columns: Columns, numeric: list[int], hint: str) -> None:
    """Leave out a last or first row that sums each column, and doubt one that averages each."""
    if len(columns) <= _FEWEST_SUMMED or not numeric:
        return
    matches = {(row, how): 0 for how in (np.nansum, np.nanmean) for row in (len(columns) - 1, 0)}
    for column in numeric:
        values = columns.numbers(column, hint)
        for row, how in list(matches):
            rest = np.delete(values, row)
            if np.isnan(values[row]) or np.isnan(rest).all():
                continue
            if not np.isclose(how(rest), values[row], rtol=1e-4, atol=1e-9):
                del matches[row, how]
            elif np.count_nonzero(rest) > 1 and np.nanstd(rest) + (how is np.nansum) > 0:
                matches[row, how] += int(abs(values[row]) > 1e-9)
        if not matches:
            return
    for (row, how), count in matches.items():
        place = columns.table.place(columns.lines[row])
        if how is np.nansum and count >= min(2, len(numeric)):
            warn(f"{place} holds the columns' sums, and was left out")
            columns.keep(np.arange(len(columns)) != row)
            return
        if how is np.nanmean and count >= 2:
            warn(f"{place} holds the columns' means, and was kept; remove it if it is no data")
