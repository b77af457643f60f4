"""What the table knows about one binary decision, and how an outcome is added to it.

A decision asks whether the code is in [low, split) or in [split, high). Its `split` names it, and
stays its name as the alphabet grows. Split 0 asks whether the symbol is new.
"""

import numpy as np

from haarkov._numeric.jit import inline_kernel, kernel
from haarkov._numeric.lanes import Record
from haarkov._numeric.portable import log
from haarkov._types import Indices
from haarkov.markov.adaptive.contexts import MEMORY, N_CONTEXTS, N_MATCHES, PARENTS
from haarkov.markov.adaptive.mixing import (
    BIAS,
    LONGEST_MATCH,
    LOW_ORDER,
    RECENT,
    SUREST_MATCH,
    UNIFORM,
)
from haarkov.markov.adaptive.table import ABSENT, combine, look_up, store

ALL_CONTEXTS = (1 << N_CONTEXTS) - 1
MAX_SYMBOLS = 1 << 20

# A match's payload is 20 bits of symbol, then 5 of how often in a row that symbol has followed.
_SYMBOL_SHIFT, _MAX_STREAK = 5, 31
# A context's payload is 11 bits counting zeros, 11 counting ones, and the last 3 outcomes.
_ZEROS_SHIFT, _ONES_SHIFT, _MAX_COUNT = 14, 3, 2047
# The pseudocounts that smooth an estimate towards its parent's.
_PRIOR_STRENGTH, _RECENCY_PRIOR_STRENGTH = 2.0, 4.0
_LEAST_ESTIMATE = 1e-4  # so that no input outgrows the others
_BIAS_INPUT = 0.3
_MANY = 40
_COUNT_LEVELS = np.searchsorted([1, 2, 3, 5, 12, _MANY], np.arange(_MANY + 1), side="right")

CONTEXTS = np.dtype(
    [
        ("keys", np.int64, (N_CONTEXTS,)),
        ("match_keys", np.int64, (N_MATCHES,)),
        ("matches", np.int64, (N_MATCHES,)),
        ("past", np.int32, (MEMORY,)),
        ("longest", np.int64),  # indices into the matches, or -1
        ("surest", np.int64),
    ]
)


@kernel
def find_matches(table: Indices, contexts: Record) -> None:
    matches = contexts["matches"]
    for i in range(N_MATCHES):
        matches[i] = look_up(table, contexts["match_keys"][i])
    longest, surest, best_streak = -1, -1, 0
    for i in range(N_MATCHES):
        if matches[i] != ABSENT:
            longest = i
            if matches[i] & _MAX_STREAK >= best_streak:
                surest, best_streak = i, matches[i] & _MAX_STREAK
    contexts["longest"], contexts["surest"] = longest, surest


@kernel
def record_matches(table: Indices, contexts: Record, code: int) -> int:
    """Note that `code` came next. Returns the number of entries taken up."""
    added = 0
    for i in range(N_MATCHES):
        match = contexts["matches"][i]
        streak = (
            min((match & _MAX_STREAK) + 1, _MAX_STREAK) if match >> _SYMBOL_SHIFT == code else 1
        )
        added += store(table, contexts["match_keys"][i], code << _SYMBOL_SHIFT | streak)
    return added


@kernel
def _confidence(agreeing: int, opposing: int, streak: bool) -> int:
    """Grade how well the counts support the last outcome, from 1 to 47; 0 is for no counts."""
    agree: int = _COUNT_LEVELS[min(agreeing, _MANY)]
    oppose = 0 if opposing == 0 else 1 if opposing == 1 else 2 if opposing < 6 else 3
    return ((max(agree, 1) - 1) * 4 + oppose) * 2 + (1 if streak or agree <= 1 else 0)


@inline_kernel
def gather(
    table: Indices,
    contexts: Record,
    decision: Record,
    low: int,
    high: int,
    uniform: float,
    live: int,
) -> int:
    """Fill in a decision's inputs. `uniform` is its probability of 1 before any evidence.

    `live` has a bit for each context that may have counts here; the ones that do are returned.
    """
    split = decision["split"]
    for i in range(N_CONTEXTS):
        found = ABSENT
        if live >> i & 1:
            found = look_up(table, combine(contexts["keys"][i], split))
        decision["counts"][i] = found
    live = _context_inputs(decision, uniform)
    _recency_input(contexts, decision, low, high)
    _match_input(contexts, decision, LONGEST_MATCH, contexts["longest"], low, high)
    _match_input(contexts, decision, SUREST_MATCH, contexts["surest"], low, high)
    return live


@inline_kernel
def _silence(decision: Record, source: int) -> None:
    decision["inputs"][source] = decision["residuals"][source] = decision["confidence"][source] = 0


@kernel
def _context_inputs(decision: Record, uniform: float) -> int:
    inputs, estimates, logits = decision["inputs"], decision["estimates"], decision["logits"]
    inputs[UNIFORM], inputs[BIAS] = log(uniform / (1.0 - uniform)), _BIAS_INPUT
    live = 0
    for i in range(N_CONTEXTS):
        prior = estimates[np.uint64(PARENTS[i])] if i else uniform
        prior_logit = logits[np.uint64(PARENTS[i])] if i else inputs[UNIFORM]
        counts = decision["counts"][i]
        if counts == ABSENT:
            estimates[i], logits[i] = prior, prior_logit
            _silence(decision, i)
            continue
        live |= 1 << i
        zeros, ones, last = counts >> _ZEROS_SHIFT, counts >> _ONES_SHIFT & _MAX_COUNT, counts & 1
        estimate = (ones + _PRIOR_STRENGTH * prior) / (zeros + ones + _PRIOR_STRENGTH)
        estimates[i] = estimate = min(max(estimate, _LEAST_ESTIMATE), 1 - _LEAST_ESTIMATE)
        logits[i] = log(estimate / (1.0 - estimate))
        inputs[i] = logits[i] - prior_logit
        decision["residuals"][i] = 2.0 * (last - prior)
        streak = counts & 3 == 3 * last
        decision["confidence"][i] = _confidence(
            ones if last else zeros, zeros if last else ones, streak
        )
    inputs[LOW_ORDER] = 2.0 * estimates[2] - 1.0
    return live


@kernel
def _recency_input(contexts: Record, decision: Record, low: int, high: int) -> None:
    """Visitors differ: some keep to a few symbols, and some never come back to one."""
    split, past = decision["split"], contexts["past"]
    zeros = ones = 0
    for lag in range(MEMORY):
        zeros += (past[lag] >= low) & (past[lag] < split)
        ones += (past[lag] >= split) & (past[lag] < high)
    if split == 0 or zeros + ones == 0:
        _silence(decision, RECENT)
        return
    prior = decision["estimates"][0]
    odds = (ones + _RECENCY_PRIOR_STRENGTH * prior) / (
        zeros + _RECENCY_PRIOR_STRENGTH * (1.0 - prior)
    )
    decision["inputs"][RECENT] = log(odds) - decision["logits"][0]
    decision["residuals"][RECENT] = 2.0 * (ones / (zeros + ones) - decision["estimates"][1])
    width = 0 if high - low <= 2 else 1 if high - low <= 8 else 2 if high - low <= 64 else 3
    count_level = _COUNT_LEVELS[min(zeros + ones, _MANY)] - 1
    decision["confidence"][RECENT] = 1 + min((count_level * 4 + width) * 2 + (zeros * ones > 0), 46)


@kernel
def _match_input(
    contexts: Record, decision: Record, source: int, which: int, low: int, high: int
) -> None:
    match = contexts["matches"][max(which, 0)]
    expected, split = match >> _SYMBOL_SHIFT, decision["split"]
    if which < 0 or not low <= expected < high:
        _silence(decision, source)
        return
    outcome = 1.0 if 0 < split <= expected else 0.0
    decision["inputs"][source] = (2.0 * outcome - 1.0) * 0.25 * (which + 1)
    decision["residuals"][source] = 2.0 * (outcome - decision["estimates"][3])
    decision["confidence"][source] = which * 6 + _COUNT_LEVELS[match & _MAX_STREAK]


@inline_kernel
def record_outcome(table: Indices, contexts: Record, decision: Record) -> int:
    """Count a gathered decision's outcome. Returns the number of entries taken up."""
    added, outcome = 0, decision["outcome"]
    for i in range(N_CONTEXTS):
        counts = decision["counts"][i]
        if counts == ABSENT:
            if i and decision["counts"][PARENTS[i]] == ABSENT:
                continue
            counts = 0
        zeros = (counts >> _ZEROS_SHIFT) + 1 - outcome
        ones = (counts >> _ONES_SHIFT & _MAX_COUNT) + outcome
        if max(zeros, ones) > _MAX_COUNT:
            zeros, ones = (zeros + 1) // 2, (ones + 1) // 2
        counts = zeros << _ZEROS_SHIFT | ones << _ONES_SHIFT | (counts << 1 & 7) | outcome
        added += store(table, combine(contexts["keys"][i], decision["split"]), counts)
    return added
