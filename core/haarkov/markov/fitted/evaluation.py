"""The kernels that evaluate a fitted model.

Probabilities come from additions, multiplications and divisions in a fixed order, so they are the
same to the last bit on every machine; compression depends on that.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from haarkov._numeric.jit import bare_kernel, kernel
from haarkov._types import Codes, Floats, Indices, int64
from haarkov.markov.data.spans import Spans
from haarkov.markov.features import templates as kinds
from haarkov.markov.features.decisions import DecisionTree
from haarkov.markov.features.templates import MAX_MEMORY, read
from haarkov.markov.features.window import (
    fill,
    find_matches,
    forget,
    has_met,
    new_window,
    read_window,
    remember,
)
from haarkov.markov.fitted.catalogue import Catalogue
from haarkov.markov.fitted.interpolation import Interpolation, interpolate
from haarkov.markov.fitted.terms import Terms, find
from haarkov.markov.stepwise import draw_code

_LARGEST_LOGIT = 30.0
_LEAST_PROBABILITY = 1e-300
_RECENT_GROUPS = 64  # a power of 2; a group that is forgotten is only made twice
UNKNOWN = -1.0  # in place of the probability of a symbol outside the alphabet
_SHARED = -1  # stands for a decision, to collect the terms that all decisions share

# The fields of `Tables` in plain tuples, which numba takes from Python many times faster.
Packed = tuple[Any, ...]


class Tables(NamedTuple):
    """A model as its kernels read it."""

    terms: Terms
    tree: DecisionTree
    templates: Codes  # of every basis in turn
    first_template: Codes
    slope: Codes
    multinomial: bool
    reads_window: bool


class Cursor(NamedTuple):
    """The step that predicts `codes[t]`."""

    t: int
    age: int  # how many symbols of the sequence lie before `t` in `codes`
    position: int  # how many came before it in all


class Scratch(NamedTuple):
    """The summary of the symbols so far, and room for the nodes that one step passes."""

    window: Indices
    nodes: Indices
    scales: Floats


def pack(tables: Tables) -> Packed:
    return (tuple(tables.terms), tuple(tables.tree), *tables[2:])


@kernel
def unpack(packed: Packed) -> Tables:
    terms, tree, templates, first_template, slope, multinomial, reads_window = packed
    terms, tree = Terms(*terms), DecisionTree(*tree)
    return Tables(terms, tree, templates, first_template, slope, multinomial, reads_window)


@kernel
def prepare(tables: Tables, codes: Codes, begin: int, first: int) -> Scratch:
    """Scratch whose window has taken in `codes[begin:first]`."""
    window = new_window(tables.tree) if tables.reads_window else np.empty((0, 0), np.int64)
    start = max(begin, first - MAX_MEMORY)
    reads_rate = False
    for index in range(len(tables.templates)):
        reads_rate |= tables.templates[index, 0] == kinds.RATE
    if reads_rate:
        for t in range(start, first):
            remember(window, tables.tree, codes, t, t - start)
    elif tables.reads_window:
        fill(window, tables.tree, codes, start, first)
    room = len(tables.templates) + len(tables.slope)
    return Scratch(window, np.empty(room, np.int64), np.empty(room))


@bare_kernel
def _collect(
    tables: Tables, scratch: Scratch, codes: Codes, step: Cursor, row: Floats, decision: int, n: int
) -> int:
    """Append the nodes that the step passes in the shared bases, or in those of one decision."""
    templates, starts = tables.templates, tables.first_template
    first_child, values = tables.terms.first_child, tables.terms.value
    window, nodes, scales = scratch
    n_symbols = len(tables.tree.children) + 1
    for basis in range(len(tables.slope)):
        own = starts[basis] < starts[basis + 1] and kinds.PER_DECISION[templates[starts[basis], 0]]
        if own != (decision != _SHARED):
            continue
        scale = 1.0 if tables.slope[basis] < 0 else row[tables.slope[basis]]
        node = basis
        if not own:
            nodes[n], scales[n] = node, scale
            n += 1
        for index in range(starts[basis], starts[basis + 1]):
            kind = int64(templates[index, 0])
            if kinds.READS_MATCHES[kind]:
                find_matches(window, tables.tree, codes, step.t, step.age)
            if kinds.READS_WINDOW[kind]:
                found = read_window(kind, window, tables.tree, decision, step.t)
            else:
                found = read(
                    templates, index, codes, step.t, step.age, step.position, n_symbols, row
                )
            node = find(first_child, values, node, found)
            if node < 0:
                break
            nodes[n], scales[n] = node, scale
            n += 1
    return n


@bare_kernel
def _logit(terms: Terms, scratch: Scratch, first: int, stop: int, output: int) -> float:
    total, nodes, scales = 0.0, scratch.nodes, scratch.scales
    for i in range(first, stop):
        entry = find(terms.first_entry, terms.output, nodes[i], output)
        if entry >= 0:
            total += scales[i] * np.float64(terms.effect[entry])
    return total


@kernel
def _exp(x: float) -> float:
    """The exponential of a bounded logit, without the platform's library."""
    x = min(max(x, -_LARGEST_LOGIT), _LARGEST_LOGIT) / 64
    series = 1.0
    for k in range(13):
        series = 1 + series * (x * (1 / (13 - k)))
    for _ in range(6):
        series *= series
    return series


@kernel
def _add_own_logits(
    tables: Tables, window: Indices, codes: Codes, step: Cursor, row: Floats, logits: Floats
) -> None:
    """What `_collect` and `_logit` give for each decision, to the last bit, for all at once.

    Decisions with the same values form a group, which goes down a basis as one.
    """
    templates = tables.templates
    starts = tables.first_template
    tree = tables.tree
    terms = tables.terms
    first_child, values = terms.first_child, terms.value
    first_entry, outputs, effects = terms.first_entry, terms.output, terms.effect
    n_decisions = len(tree.children)
    totals, room = np.zeros(n_decisions), np.empty((5, n_decisions), np.int64)
    group_of, live, nodes, parents, keys = room[0], room[1], room[2], room[3], room[4]
    recent = np.empty(_RECENT_GROUPS, np.int64)
    for basis in range(len(tables.slope)):
        if (
            starts[basis] == starts[basis + 1]
            or not kinds.PER_DECISION[templates[starts[basis], 0]]
        ):
            continue
        scale = 1.0 if tables.slope[basis] < 0 else row[tables.slope[basis]]
        n_live, n_groups, nodes[0] = 0, 1, basis
        for decision in range(n_decisions):
            live[n_live], group_of[decision] = decision, -1
            n_live += has_met(window, decision)
        for index in range(starts[basis], starts[basis + 1] if n_live else 0):
            kind, first = int64(templates[index, 0]), index == starts[basis]
            if kinds.READS_MATCHES[kind]:
                find_matches(window, tree, codes, step.t, step.age)
            if kinds.READS_WINDOW[kind]:
                for slot in range(_RECENT_GROUPS):
                    recent[slot] = -1
                n_groups = n_left = 0
                for i in range(n_live):
                    decision = live[i]
                    parent = basis if first else nodes[group_of[decision]]
                    key = read_window(kind, window, tree, decision, step.t) if parent >= 0 else -1
                    slot = (key + 29 * parent) & (_RECENT_GROUPS - 1)
                    group = recent[slot]
                    if key < 0:
                        group = -1
                    elif group < 0 or keys[group] != key or parents[group] != parent:
                        group = recent[slot] = n_groups
                        parents[group], keys[group] = parent, key
                        n_groups += 1
                    live[n_left], group_of[decision] = decision, group
                    n_left += group >= 0
                n_live = n_left
            else:
                key = read(
                    templates, index, codes, step.t, step.age, step.position, n_decisions + 1, row
                )
                for group in range(n_groups):
                    parents[group], keys[group] = nodes[group], key
            for group in range(n_groups):
                node = parents[group]
                nodes[group] = find(first_child, values, node, keys[group]) if node >= 0 else -1
            for group in range(n_groups):
                node = nodes[group]
                for entry in range(first_entry[node], first_entry[node + 1] if node >= 0 else 0):
                    output = np.uint64(outputs[np.uint64(entry)])
                    effect = scale * np.float64(effects[np.uint64(entry)])
                    totals[output] += effect * (group_of[output] == group)  # without a branch
    for decision in range(n_decisions):
        logits[decision] += totals[decision]


@kernel
def next_distribution(
    tables: Tables, scratch: Scratch, codes: Codes, step: Cursor, row: Floats, out: Floats
) -> None:
    """Write one step's probabilities into `out`."""
    terms, children = tables.terms, tables.tree.children
    window, nodes, scales = scratch
    n = _collect(tables, scratch, codes, step, row, int64(_SHARED), int64(0))
    logits = np.zeros(len(out))
    for i in range(n):
        for entry in range(terms.first_entry[nodes[i]], terms.first_entry[nodes[i] + 1]):
            logits[terms.output[entry]] += scales[i] * np.float64(terms.effect[entry])
    if tables.multinomial:
        top, total = logits[0], 0.0
        for code in range(len(out)):
            top = max(top, logits[code])
        for code in range(len(out)):
            out[code] = _exp(logits[code] - top)
            total += out[code]
        for code in range(len(out)):
            out[code] /= total
        return
    if tables.reads_window:
        _add_own_logits(tables, window, codes, step, row, logits)
    for decision in range(len(children)):  # apart from the next loop, this one is vectorised
        logits[decision] = _exp(logits[decision])
    odds, reach = logits, np.empty(2 * len(out) - 1)
    reach[0] = 1.0
    for decision in range(len(children)):
        left = reach[children[decision, 0]] = reach[decision] / (1 + odds[decision])
        reach[children[decision, 1]] = left * odds[decision]
    for code in range(len(out)):
        out[code] = max(reach[len(children) + code], _LEAST_PROBABILITY)


@kernel
def distributions(packed: Packed, codes: Codes, spans: Spans, rows: Floats) -> Floats:
    """The probabilities at every step of every span."""
    tables, done = unpack(packed), 0
    out = np.empty((len(rows), len(tables.tree.children) + 1))
    for span in spans:
        begin, first, end = span["begin"], span["first"], span["end"]
        scratch = prepare(tables, codes, begin, first)
        for t in range(first, end):
            step = Cursor(t, t - begin, span["position"] + t - first)
            next_distribution(tables, scratch, codes, step, rows[done], out[done])
            done += 1
            if tables.reads_window and t + 1 < end:
                remember(scratch.window, tables.tree, codes, t, t - begin)
    return out


@kernel
def sample(
    packed: Packed,
    codes: Codes,
    spans: Spans,
    rows: Floats,
    draws: Packed,
    paths: Packed,
    mixture: Interpolation | None,
    catalogue: Catalogue | None,
) -> None:
    """Draw the codes of one span, once for each path. `draws` and `paths` are as their classes."""
    (uniforms, end, first_row), (drawn, sums, squares) = draws, paths
    tables, first = unpack(packed), spans[0]["first"]
    start = prepare(tables, codes, spans[0]["begin"], first)
    for path in range(len(drawn)):
        scratch, p = Scratch(start.window.copy(), start.nodes, start.scales), first_row.copy()
        for i in range(len(rows)):
            t, step = first + i, Cursor(first + i, first + i, spans[0]["position"] + i)
            if i:
                next_distribution(tables, scratch, codes, step, rows[i], p)
                interpolate(mixture, catalogue, codes[:t], step.position, p)
            for code in range(len(p) if len(sums) else 0):
                sums[i, code] += p[code]
                squares[i, code] += p[code] * p[code]
            drawn[path, i] = codes[t] = draw_code(p, uniforms[path, i])
            if codes[t] == end:
                break
            if tables.reads_window:
                remember(scratch.window, tables.tree, codes, t, t)


@kernel
def active_terms(
    packed: Packed, codes: Codes, spans: Spans, rows: Floats, decision: int
) -> tuple[Indices, Floats]:
    """The nodes that bear on one decision at the first step of a span, and their multipliers."""
    tables, t = unpack(packed), spans[0]["first"]
    scratch = prepare(tables, codes, spans[0]["begin"], t)
    step, n = Cursor(t, t, spans[0]["position"]), int64(0)
    for which in (int64(_SHARED), decision):
        n = _collect(tables, scratch, codes, step, rows[0], which, n)
    return scratch.nodes[:n], scratch.scales[:n]


@kernel
def chances(packed: Packed, codes: Codes, spans: Spans, rows: Floats) -> Floats:
    """A column with the probability of each step's symbol, or `UNKNOWN`."""
    tables = unpack(packed)
    terms, tree = tables.terms, tables.tree
    found, p, done = np.empty((len(rows), 1)), np.empty(len(tree.children) + 1), 0
    scratch = prepare(tables, codes, int64(0), int64(0))
    for span in spans:
        begin, first, end = span["begin"], span["first"], span["end"]
        if tables.reads_window and begin < first:
            scratch = prepare(tables, codes, begin, first)
        for t in range(first, end):
            step, row = Cursor(t, t - begin, span["position"] + t - first), rows[done]
            chance = 1.0
            if codes[t] < len(p) and tables.multinomial:
                next_distribution(tables, scratch, codes, step, row, p)
                chance = p[codes[t]]
            elif codes[t] < len(p):
                shared = int64(_SHARED)
                n = _collect(tables, scratch, codes, step, row, shared, int64(0))
                node = len(tree.children) + codes[t]
                while node > 0:
                    decision, stop = int64(tree.parent[node]), n
                    if tables.reads_window:
                        stop = _collect(tables, scratch, codes, step, row, decision, n)
                    logit = _logit(terms, scratch, int64(0), stop, decision)
                    chance /= 1 + _exp(-logit if tree.children[decision, 1] == node else logit)
                    node = decision
            found[done, 0] = chance if codes[t] < len(p) else UNKNOWN
            done += 1
            if tables.reads_window:
                remember(scratch.window, tree, codes, t, t - begin)
        if tables.reads_window:
            forget(scratch.window, tree, codes, end, end - begin)
    return found


@kernel
def surprisal(chances: Floats, unseen: float) -> Floats:
    """The bits of such a column, when `unseen` is kept for a symbol outside the alphabet."""
    known_bits, unseen_bits = -math.log2(1 - unseen), -math.log2(max(unseen, _LEAST_PROBABILITY))
    bits = np.empty(len(chances))
    for i in range(len(bits)):
        known = known_bits - math.log2(max(chances[i, 0], _LEAST_PROBABILITY))
        bits[i] = unseen_bits if chances[i, 0] == UNKNOWN else known
    return bits
