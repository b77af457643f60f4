"""The context tree of two symbols from tables of counts, which saves sorting the rows.

One pass fills a table of all contexts down to some depth. If contexts at its bottom are worth
splitting, the next pass fills a table below each of them, and so on.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from haarkov import progress
from haarkov._numeric.jit import kernel
from haarkov._types import Array, Codes, Floats, Indices, Mask
from haarkov.markov.fit.design.growth import START, Growth, Nodes, check_nodes

# The tables of one pass have a deepest context for every so many symbols, and a few besides.
_SYMBOLS_PER_CONTEXT, _FREE_CONTEXTS = 4, 1024
_ONE_TABLE = np.empty(0, np.int32)


class Bits(NamedTuple):
    """Sequences of two symbols. The first `skipped` of each are not counted."""

    codes: Codes
    starts: Indices
    whole: Mask  # the sequence's start was not cut off, and so is a context
    skipped: int


class _Tables(NamedTuple):
    """Tables that each read the `width` lags after the first `above`, one after another.

    A table has `3 << width` cells. Its own context is cell 1, and cell i has the children 2 i and
    2 i + 1. What followed the start of a sequence there is in cell `(2 << width) + i`.
    """

    above: int
    width: int
    counts: Floats


class CountTable:
    """`train` and `held` have a weight for each symbol, or else for each sequence."""

    def __init__(self, bits: Bits, train: Floats, held: Floats, depth: int) -> None:
        self._bits, self._train, self._held, self._depth = bits, train, held, depth

    def grow(self, growth: Growth, prior: Floats) -> Nodes:
        """The tree that `growth.grow` gives, but for the order of siblings."""
        tables, held = self._top
        zero, numbers, uniform = np.zeros(1, np.int32), np.zeros(1, np.int32), np.zeros(1, np.bool_)
        root_counts = tables.counts[1:2] + prior
        levels = [Nodes(zero - 1, zero.astype(np.int8), zero, zero, root_counts, held[1:2])]
        n_nodes, table_of, haar = 1, _ONE_TABLE, growth.haar_code is not None
        single = -1.0 if growth.single_mass is None else float(growth.single_mass)
        while tables.width:
            progress.report()
            rules = growth.least_mass, single, haar
            *fields, cell, bottom, uniform = _unfold(tables, rules, numbers, uniform, n_nodes)
            counts = tables.counts.take(cell, axis=0)
            levels.append(Nodes._make([*fields, counts, held[cell] if len(held) else held]))
            numbers, n_nodes = bottom + np.int32(n_nodes), n_nodes + len(cell)
            check_nodes(n_nodes)
            if not len(bottom):
                break
            table_below = np.full(len(tables.counts), -1, np.int32)
            table_below[cell[bottom]] = np.arange(len(bottom))
            table_of = table_below[_cells(self._bits, tables.above, tables.width, table_of)]
            tables, held = self._fill(tables.above + tables.width, len(bottom), table_of)
        return Nodes(*map(np.concatenate, zip(*levels, strict=True)))

    @cached_property
    def _top(self) -> tuple[_Tables, Floats]:
        return self._fill(0, 1, _ONE_TABLE)

    def _fill(self, above: int, n_tables: int, table_of: Codes) -> tuple[_Tables, Floats]:
        room = (len(self._bits.codes) // _SYMBOLS_PER_CONTEXT + _FREE_CONTEXTS) // n_tables
        width = min(max(room.bit_length() - 1, 1), self._depth - above)

        def count(weights: Floats) -> Floats:
            tables = _Tables(above, width, np.zeros((n_tables * 3 << width, 2)))
            _count(self._bits, weights, table_of, tables)
            return tables.counts

        held = count(self._held) if len(self._held) else np.empty((0, 2))
        return _Tables(above, width, count(self._train)), held


@kernel
def _count(bits: Bits, weights: Floats, table_of: Codes, tables: _Tables) -> None:
    """Add each symbol to its deepest context in its table, and then each cell to its parent."""
    codes, starts, whole, skipped = bits
    above, width, counts = tables
    size, flat, by_symbol = 3 << width, counts.reshape(-1), len(weights) != len(whole)
    for i in range(len(whole)):
        first, context = starts[i] + above, 0
        # With one table and one weight, what follows the first few symbols needs no tests.
        plain = starts[i + 1] if by_symbol or len(table_of) else first + max(width, skipped)
        for t in range(first, min(plain, starts[i + 1])):
            table = table_of[np.uint64(t)] if len(table_of) else 0
            if table >= 0 and t >= starts[i] + skipped:
                known = min(t - first, width)
                cell = table * size + (1 << known) + (context >> (width - known))
                weight, symbol = weights[np.uint64(t if by_symbol else i)], codes[np.uint64(t)]
                flat[np.uint64(2 * cell + symbol)] += weight
                if known < width and whole[i]:
                    flat[2 * (cell + (2 << width)) + symbol] += weight
            context = (context | (codes[np.uint64(t - above)] << width)) >> 1
        leaves, weight = flat[2 << width :], 0.0 if by_symbol else weights[i]
        for symbol in codes[plain : starts[i + 1]]:
            leaves[np.uint64(2 * context + symbol)] += weight
            context = (context | (symbol << width)) >> 1
    for base in range(0, len(flat), 2 * size):
        for cell in range((1 << width) - 1, 0, -1):
            for k in range(2):
                left, right = np.uint64(base + 4 * cell + k), np.uint64(base + 4 * cell + 2 + k)
                flat[np.uint64(base + 2 * cell + k)] += flat[left] + flat[right]


@kernel
def _cells(bits: Bits, above: int, width: int, table_of: Codes) -> Codes:
    """Each symbol's cell at the bottom of its table, or the unused cell 0."""
    codes, starts, _, _ = bits
    cells = np.zeros(len(codes), np.int32)
    for i in range(len(starts) - 1):
        first, context = starts[i] + above, 0
        for t in range(first, starts[i + 1]):
            table = table_of[t] if len(table_of) else 0
            if table >= 0 and t - first >= width:
                cells[t] = (3 * table + 1 << width) + context
            context = (context | (codes[t - above] << width)) >> 1
    return cells


@kernel
def _unfold(
    tables: _Tables,
    rules: tuple[Floats, float, bool],
    numbers: Codes,
    was_uniform: Mask,
    first: int,
) -> tuple[Codes, Array, Codes, Codes, Codes, Codes, Mask]:
    """Split each table's context by the rules of `grow`, numbering the new nodes from `first`.

    Returns their parent, side, value, depth and cell; then those of them at the bottom that are
    still to be split, and whether each is uniform.
    """
    (above, width, counts), (least_mass, single_mass, haar) = tables, rules
    room, size, deepest = len(counts), 3 << width, len(least_mass) - 1
    parent = np.empty(room, np.int32)
    value = np.empty(room, np.int32)
    depth = np.empty(room, np.int32)
    side, cells = np.empty(room, np.int8), np.empty(room, np.int32)
    # A queue of the nodes to split, where the tables' own contexts come first.
    queue, uniform = np.empty(room, np.int32), np.empty(room, np.bool_)
    n, head, tail = 0, 0, len(numbers)
    while head < tail:
        if head < len(numbers):
            number = numbers[head]
            cell = head * size + 1
            level = above
            inside_uniform = was_uniform[head]
        else:
            node = queue[head]
            number = first + node
            cell = cells[node]
            level = depth[node]
            inside_uniform = uniform[head]
        if level == above + width:
            break
        for found in range(3):
            child = cell + (2 << width) if found == START else cell + cell % size + found
            mass, twin = counts[child, 0] + counts[child, 1], haar and found != START
            if not (twin or mass > least_mass[level + 1]):
                continue
            parent[n], cells[n], depth[n] = number, child, level + 1
            side[n] = 1 - 2 * found if twin else 0
            value[n] = found + 1 if twin else -1 if haar else found
            pure = max(counts[child, 0], counts[child, 1]) >= mass
            uniform[tail] = pure if single_mass < 0 else mass <= single_mass
            ends = found == START or (uniform[tail] and (inside_uniform or not twin))
            if not ends and level + 1 < deepest and mass > least_mass[level + 2]:
                queue[tail] = n
                tail += 1
            n += 1
        head += 1
    return (
        parent[:n],
        side[:n],
        value[:n],
        depth[:n],
        cells[:n],
        queue[head:tail],
        uniform[head:tail],
    )
