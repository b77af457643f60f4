"""A fitted model's probabilities as integers, for any arithmetic, range or ANS coder.

The same model gives the same integers on every machine.
"""

from collections.abc import Iterable
from typing import TYPE_CHECKING, Any

import numpy as np

from haarkov._types import Array, Codes, Floats, Indices
from haarkov.errors import InputError
from haarkov.markov.data.alphabet import Alphabet
from haarkov.markov.data.corpus import Corpus
from haarkov.markov.protocol import Covariates
from haarkov.markov.tasks.scoring import distributions_in_batches

if TYPE_CHECKING:
    from haarkov.markov.vlmc import VLMC

DEFAULT_TOTAL = 1 << 24
MAX_TOTAL = 1 << 31
MAX_POSITION = 1 << 62


def cumulative_frequencies(
    model: "VLMC",
    contexts: Iterable[Any],
    total: int = DEFAULT_TOTAL,
    covariates: Covariates = None,
    escape: bool = False,
) -> Indices:
    """A row for each context, which rises from 0 to `total`.

    Symbol `model.alphabet_[i]` owns the range from `row[i]` up to `row[i + 1]`, which is never
    empty.

    Parameters
    ----------
    model
        A fitted `VLMC`.
    contexts
        Each is a sequence so far, oldest first.
    total
        What a row's frequencies sum to: from the alphabet's size to 2^31.
    covariates
        A value of each of the model's covariates for each context.
    escape
        Add a last range, for all the symbols that the model lacks.

    Examples
    --------
    >>> from haarkov import VLMC
    >>> cumulative_frequencies(VLMC().fit("ab" * 100), ["a", "ab"], total=8).tolist()
    [[0, 1, 8], [0, 7, 8]]
    """
    if isinstance(contexts, str | bytes) or not isinstance(contexts, Iterable):
        raise InputError("contexts is a list of contexts; put a single one in a list")
    table, contexts = FrequencyTable(model, total, escape), list(contexts)
    columns = _columns(covariates, len(contexts))
    rows = np.empty((len(contexts), len(table.alphabet) + escape + 1), np.int64)
    for i, context in enumerate(contexts):
        table.alphabet.refuse_words(context, model.end_)
        rows[i] = table.cumulative(context, 0, {name: v[i] for name, v in columns.items()})
    return rows


def code_length(
    model: "VLMC", sequence: Any, total: int = DEFAULT_TOTAL, covariates: Covariates = None
) -> float:
    """The bits that an ideal coder spends on one sequence, with `cumulative_frequencies`.

    The other parameters are as there; covariates have a value for each symbol.
    """
    return FrequencyTable(model, total).code_length(sequence, covariates)


class FrequencyTable:
    """The frequencies of one model at one total."""

    def __init__(self, model: "VLMC", total: int, escape: bool = False) -> None:
        if not hasattr(type(model), "fit_corpus"):
            raise InputError(f"frequencies come from a fitted VLMC, not a {type(model).__name__}")
        self._predictor = model.predictor_
        self.alphabet = Alphabet(model.alphabet_, model.closed_ and not escape)
        self._escape, least = escape, len(self.alphabet) + escape
        if not isinstance(total, int | np.integer) or not least <= total <= MAX_TOTAL:
            raise InputError(
                f"total must be a whole number from the alphabet's size, {least}, "
                f"to 2^31, not {total!r:.40}"
            )
        self.total = int(total)

    def cumulative(self, context: Any, omitted: int, covariates: Covariates) -> Indices:
        """The row for a context, of which the first `omitted` symbols are left out."""
        history = self.alphabet.encode(context)
        if omitted and len(history) < self._predictor.memory:
            raise InputError(f"a shortened context must keep {self._predictor.memory} symbols")
        return self.after(history, omitted + len(history), covariates)

    def after(self, history: Codes, position: int, covariates: Covariates) -> Indices:
        """The row at `position`, given the last codes before it."""
        distribution = self._predictor.distribution(history, position, covariates)
        if self._escape:
            unseen = self._predictor.unseen_probability
            distribution = np.append(distribution * (1 - unseen), unseen)
        return np.append(0, np.cumsum(quantise(distribution[None], self.total)))

    def code_length(self, sequence: Any, covariates: Covariates) -> float:
        codes: Codes = self.alphabet.encode(sequence)
        if (unseen := np.flatnonzero(codes == len(self.alphabet))).size:
            raise InputError(f"symbol number {unseen[0]} is not in the model, so it has no code")
        columns = _columns(covariates, len(codes))
        corpus, bits = Corpus(codes, np.array([0, len(codes)]), covariates=columns), 0.0
        for scored, rows in distributions_in_batches(self._predictor, corpus):
            chosen = quantise(rows, self.total)[np.arange(len(rows)), scored]
            bits += float(np.log2(self.total / chosen).sum())
        return bits


class CodedSequence:
    """A sequence that is being coded symbol by symbol, with an escape for unknown symbols."""

    def __init__(self, model: "VLMC", total: int) -> None:
        self.table = FrequencyTable(model, total, escape=True)
        self._memory = model.predictor_.memory
        self.restart()

    def restart(self) -> None:
        self._history: Codes = np.empty(0, np.int32)
        self._position = 0

    def extend(self, symbols: Any, omitted: int = 0) -> None:
        """Add `omitted` symbols that are not given, and then `symbols`."""
        codes = self.table.alphabet.encode(symbols)
        if omitted and len(codes) < self._memory:
            raise InputError(f"a shortened context must keep {self._memory} symbols")
        if (position := self._position + omitted + len(codes)) > MAX_POSITION:
            raise InputError("a sequence has at most 2^62 symbols")
        history = np.append(self._history, codes)
        self._history, self._position = history[max(len(history) - self._memory, 0) :], position

    def cumulative(self, covariates: Covariates = None) -> Indices:
        """The row for the next symbol."""
        return self.table.after(self._history, self._position, covariates)


def quantise(distributions: Floats, total: int) -> Indices:
    """Frequencies of at least 1 that sum to `total` in each row; the likeliest takes the rest."""
    spare = total - distributions.shape[1]
    frequencies: Indices = 1 + (distributions * spare).astype(np.int64)
    likeliest = distributions.argmax(axis=1)
    frequencies[np.arange(len(frequencies)), likeliest] += total - frequencies.sum(axis=1)
    return frequencies


def _columns(covariates: Covariates, n_steps: int) -> dict[str, Array]:
    if covariates is not None and not hasattr(covariates, "items"):
        raise InputError("covariates are a mapping from each name to its values")
    columns = {}
    for name, values in ({} if covariates is None else covariates).items():
        if isinstance(values, str) or not hasattr(values, "__len__") or len(values) != n_steps:
            raise InputError(f"covariate {name!r} needs {n_steps} values, one for each prediction")
        columns[name] = np.array(list(values), object)
    return columns
