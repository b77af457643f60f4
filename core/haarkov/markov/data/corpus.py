"""Many sequences as flat arrays, and the way from users' data to them."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from itertools import chain, pairwise
from typing import Any

import numpy as np

from haarkov._checks import check_unmasked
from haarkov._types import Array, Codes, Floats, Indices
from haarkov.errors import InputError
from haarkov.markov.data.alphabet import Alphabet, factorise, sorted_symbols
from haarkov.markov.data.events import Events, derive
from haarkov.markov.data.spans import Spans, as_spans


@dataclass(frozen=True)
class Corpus:
    """Sequence `i` is `codes[starts[i]:starts[i + 1]]`.

    `weights[i]` counts it that many times. `offsets[i]` is how many of its earlier symbols a
    window has cut off. Each covariate has one value for every code.
    """

    codes: Codes
    starts: Indices
    weights: Floats | None = None
    offsets: Indices | None = None
    covariates: Mapping[Any, Array] = field(default_factory=dict)

    @property
    def n_sequences(self) -> int:
        return len(self.starts) - 1

    @property
    def lengths(self) -> Indices:
        return np.diff(self.starts)

    def sequence_weights(self) -> Floats:
        return np.ones(self.n_sequences) if self.weights is None else self.weights

    def sequence_offsets(self) -> Indices:
        return np.zeros(self.n_sequences, np.int64) if self.offsets is None else self.offsets

    def spans(self) -> Spans:
        """Every sequence, whole."""
        begins, ends = self.starts[:-1], self.starts[1:]
        return as_spans(np.column_stack([begins, begins, ends, self.sequence_offsets()]))

    def checked(self, n_codes: int) -> "Corpus":
        """This corpus in the types that kernels expect; they check no bounds themselves."""
        codes = np.require(self.codes, np.int32, ["C", "W"])
        starts = np.require(self.starts, np.int64, ["C", "W"])
        if not len(starts) or starts[0] or starts[-1] != len(codes) or (np.diff(starts) < 0).any():
            raise InputError("the sequences' starts must rise from 0 to the number of symbols")
        if len(codes) and not 0 <= codes.min() <= codes.max() < n_codes:
            raise InputError("a symbol's code lies outside the alphabet")
        offsets = np.array(self.sequence_offsets(), np.int64)
        if offsets.shape != (self.n_sequences,) or (offsets < 0).any():
            raise InputError("every sequence needs one offset, and none may be negative")
        for name, values in self.covariates.items():
            if len(values) != len(codes):
                raise InputError(
                    f"covariate {name!r} has {len(values)} values for {len(codes)} symbols"
                )
        weights = _checked_weights(self.sequence_weights(), self.n_sequences)
        return Corpus(codes, starts, weights, offsets, self.covariates)

    def pieces(self, begins: Indices, ends: Indices) -> "Corpus":
        """The stretches `begins[i]:ends[i]`, each within one sequence, as a corpus."""
        owner = np.searchsorted(self.starts, begins, side="right") - 1
        starts = np.concatenate([[0], np.cumsum(ends - begins)])
        taken = np.arange(starts[-1]) + np.repeat(begins - starts[:-1], ends - begins)
        return Corpus(
            self.codes[taken],
            starts,
            self.sequence_weights()[owner],
            self.sequence_offsets()[owner] + begins - self.starts[owner],
            {name: values[taken] for name, values in self.covariates.items()},
        )

    def first_copies(self) -> Indices:
        """For each sequence, the first one that equals it."""
        if self.n_sequences == 1:
            return np.zeros(1, np.int64)
        columns = [self.codes] + [_comparable(values) for values in self.covariates.values()]
        first: dict[tuple[Any, ...], int] = {}
        keys = (
            (offset, *(column[begin:end].tobytes() for column in columns))
            for offset, (begin, end) in zip(
                self.sequence_offsets().tolist(), pairwise(self.starts.tolist()), strict=True
            )
        )
        return np.array([first.setdefault(key, i) for i, key in enumerate(keys)], np.int64)

    def merged(self, labels: Indices) -> "Corpus":
        """The sequences of each label as the first of them, with their total weight.

        Empty and weightless ones are left out.
        """
        _, first, group = np.unique(labels, return_index=True, return_inverse=True)
        totals: Array = np.bincount(first[group], self.sequence_weights() * (self.lengths > 0))
        kept = np.flatnonzero(totals)
        if len(kept) == self.n_sequences:
            return self
        return replace(self.pieces(self.starts[kept], self.starts[kept + 1]), weights=totals[kept])


def to_corpus(
    data: Any,
    alphabet: Alphabet | None = None,
    weights: Any = None,
    covariates: Mapping[str, Any] | None = None,
) -> tuple[Corpus, Alphabet]:
    """Encode one sequence or many; without an alphabet, an open one is found from the data."""
    if hasattr(data, "covariate_lists"):  # from `read_sequences`, and so already flat
        distinct, places, many = data.alphabet, data.codes, True
        starts = np.array(data.starts, np.int64)
    else:
        sequences, many = _split(data)
        distinct, places = factorise(_joined(sequences))
        starts = np.cumsum([0, *map(len, sequences)], dtype=np.int64)
    if alphabet is None:
        alphabet = Alphabet(sorted_symbols(set(distinct)))
    if covariates is not None and not hasattr(covariates, "items"):
        raise InputError("covariates are a mapping from each name to its values")
    columns = {
        str(name): _covariate_column(name, values, starts, many)
        for name, values in ({} if covariates is None else covariates).items()
    }
    if weights is not None:
        weights = _checked_weights(weights, len(starts) - 1)
    return Corpus(alphabet.recode(distinct, places), starts, weights, None, columns), alphabet


def completed(corpus: Corpus, events: Events, end: int | None) -> Corpus:
    """Each sequence closed by `end`, unless it is already, and with the events' covariates.

    An added end has the covariates of the symbol before it.
    """
    if end is not None:
        is_last = np.zeros(len(corpus.codes), np.bool_)
        is_last[corpus.starts[1:][corpus.lengths > 0] - 1] = True
        if (inside := np.flatnonzero((corpus.codes == end) & ~is_last)).size:
            raise InputError(
                f"sequence {np.searchsorted(corpus.starts, inside[0], 'right') - 1} goes on after "
                "the symbol for the end; choose an end that is not in the data"
            )
        if corpus.covariates and not corpus.lengths.all():
            raise InputError("an empty sequence has no covariates to predict its end from")
        open_ = ~np.isin(corpus.starts[1:], np.flatnonzero(corpus.codes == end) + 1)
        open_ |= corpus.lengths == 0
        at = corpus.starts[1:][open_]
        taken = np.insert(np.arange(len(corpus.codes)), at, np.maximum(at - 1, 0))
        events = events.take(taken) if len(corpus.codes) else Events({})
        corpus = replace(
            corpus,
            codes=np.insert(corpus.codes, at, end),
            starts=corpus.starts + np.append(0, np.cumsum(open_)),
            covariates={name: values[taken] for name, values in corpus.covariates.items()},
        )
    if events:
        derived = derive(events, corpus.starts, corpus.sequence_offsets() > 0)
        corpus = replace(corpus, covariates={**corpus.covariates, **derived})
    return corpus


def carried_covariates(data: Any) -> dict[str, Array]:
    """The covariates that `read_sequences` read with the data, each as one flat array."""
    return dict(data.covariates) if hasattr(data, "covariate_lists") else {}


def _is_sequence(item: Any) -> bool:
    return isinstance(item, list | tuple | range) or getattr(item, "ndim", 0) > 0


def _split(data: Any) -> tuple[list[Any], bool]:
    """The sequences in `data`, and whether it was given as many."""
    if isinstance(data, str | bytes | bytearray | memoryview):
        return [data], False
    if hasattr(data, "columns"):
        raise InputError("turn a table into sequences first, with haarkov.read_sequences")
    if hasattr(data, "__array__"):
        check_unmasked("the data", data)
        data = np.asarray(data)
        if data.ndim == 1 and data.dtype != object:
            return [data], False
    try:
        if isinstance(data, Mapping | set | frozenset):
            raise TypeError
        items = data if isinstance(data, list) else list(data)
    except TypeError:
        raise InputError(f"expected a sequence or a list of them, not {data!r:.60}") from None
    if not items or not _is_sequence(items[0]):
        return [items], False
    if not all(map(_is_sequence, items)):
        raise InputError("the data mixes sequences with single symbols")
    check_unmasked("the data", *items)
    return items, True


def _joined(sequences: list[Any]) -> Any:
    if len(sequences) == 1:
        return sequences[0]
    kinds = {(s.dtype, s.ndim) if isinstance(s, np.ndarray) else None for s in sequences}
    if len(kinds) == 1 and None not in kinds and sequences[0].ndim == 1:
        return np.concatenate(sequences)
    return list(chain.from_iterable(sequences))


def _covariate_column(name: str, values: Any, starts: Indices, many: bool) -> Array:
    if not hasattr(values, "__len__"):
        raise InputError(f"covariate {name!r} needs one value for every symbol")
    parts, nested = _split(values)
    lengths = [len(part) for part in parts]
    wanted = [end - begin for begin, end in pairwise(starts.tolist())]
    if lengths != wanted and not (many and not nested and lengths == [starts[-1]]):
        raise InputError(
            f"covariate {name!r} has the wrong length: {sum(lengths)} values in {len(lengths)} "
            f"sequences for {sum(wanted)} symbols in {len(wanted)}, and each must match"
        )
    joined = _joined(parts)
    return joined if isinstance(joined, np.ndarray) else np.array(list(joined), dtype=object)


def _comparable(values: Array) -> Array:
    return np.array(list(map(repr, values)), str) if values.dtype == object else values


def _checked_weights(weights: Any, n_sequences: int) -> Floats:
    try:
        checked = np.array(weights, np.float64, ndmin=1)
    except (TypeError, ValueError):
        raise InputError("sequence weights must be numbers") from None
    if checked.shape != (n_sequences,):
        raise InputError(f"got {checked.size} weights for {n_sequences} sequences; give one each")
    if not (np.isfinite(checked) & (checked >= 0)).all():
        raise InputError("sequence weights must be finite and not negative")
    return checked
