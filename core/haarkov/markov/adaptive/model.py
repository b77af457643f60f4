"""The adaptive predictor as users meet it: on symbols, with a history for each key."""

import copy
import os
from collections import OrderedDict
from collections.abc import Iterator
from typing import Any, NamedTuple, Self

import numpy as np

from haarkov._checks import check_whole
from haarkov._types import Codes, Floats, Indices
from haarkov.errors import FormatError, InputError
from haarkov.io.batch import Sequences
from haarkov.markov.adaptive.predictor import DEFAULT_BUDGET, AdaptivePredictor
from haarkov.markov.data.alphabet import (
    Alphabet,
    Symbol,
    given_alphabet,
    plain_symbol,
    symbols_from_json,
    symbols_to_json,
)
from haarkov.markov.data.corpus import Corpus, to_corpus
from haarkov.markov.data.covariates import encode_covariates
from haarkov.markov.data.events import refuse_events
from haarkov.markov.data.spans import as_spans
from haarkov.markov.features.templates import MAX_MEMORY
from haarkov.markov.fitted.renumbered import renumbered
from haarkov.markov.protocol import Covariates, FittedModel
from haarkov.markov.tasks.scoring import surprisal
from haarkov.markov.vlmc import VLMC
from haarkov.storage import model_file

KIND = "adaptive"
_MAX_KEYS = 100_000


class _Past(NamedTuple):
    history: Codes
    position: int


_START = _Past(np.empty(0, np.int32), 0)


class AdaptiveVLMC:
    """A context model that learns on every symbol, in bounded memory.

    Parameters
    ----------
    alphabet
        Every symbol that may occur. None takes that of `fitted`, or lets it grow.
    fitted
        A fitted `VLMC` to start from, and to correct with what arrives.
    memory
        The budget in bytes. When it is full, the least used contexts are forgotten.
    max_keys
        How many sequences may be open. One more ends the one that has been idle longest.

    Attributes
    ----------
    alphabet_, closed_
        The symbols in the order of the probabilities, and whether others are refused.
    fitted_
        The fitted model in use, or None.
    n_learned_, nbytes_
        The number of symbols learned, and the part of the budget in use.

    Examples
    --------
    >>> AdaptiveVLMC().partial_fit("abcabd" * 20).partial_fit("ab").predict()
    'c'

    References
    ----------
    M. Mahoney (2005). Adaptive weighing of context models for lossless data compression. Florida
    Institute of Technology, technical report CS-2005-16.
    """

    def __init__(
        self,
        alphabet: Any = None,
        fitted: VLMC | None = None,
        memory: int = DEFAULT_BUDGET,
        max_keys: int = _MAX_KEYS,
    ) -> None:
        check_whole("max_keys", max_keys, 1, 2**62)
        self._max_keys = int(max_keys)
        if alphabet is None:
            self._alphabet = Alphabet() if fitted is None else _alphabet_of(fitted)
        else:
            self._alphabet = given_alphabet(alphabet)
        self._predictor = AdaptivePredictor(len(self._alphabet), self._alphabet.closed, memory)
        self._pasts: OrderedDict[Symbol, _Past] = OrderedDict()
        self.set_fitted(fitted)
        self._given = {"alphabet": alphabet, "fitted": self._fitted}

    def get_params(self, deep: bool = True) -> dict[str, Any]:
        """The constructor's arguments. Those of `fitted` are not among them, as it stays frozen."""
        return self._given | {"memory": self._predictor.budget, "max_keys": self._max_keys}

    def set_params(self, **params: Any) -> Self:
        """Change arguments. What was learned is kept, so `alphabet` can change only before that."""
        if unknown := sorted(params.keys() - self.get_params().keys()):
            raise InputError(f"AdaptiveVLMC has no argument {unknown[0]!r}")
        fresh = type(self)(**self.get_params() | params)
        if not self.n_learned_:
            if "fitted" not in params and self._fitted is not self._given["fitted"]:
                fresh.set_fitted(self._fitted)
            vars(self).update(vars(fresh))
            return self
        if params.get("alphabet", self._given["alphabet"]) is not self._given["alphabet"]:
            raise InputError("the alphabet cannot change once symbols are learned; use a clone")
        if "fitted" in params:
            self.set_fitted(params["fitted"])
        self._predictor.set_budget(fresh._predictor.budget)
        self._given, self._max_keys = fresh._given, fresh._max_keys
        while len(self._pasts) > self._max_keys:
            self._pasts.popitem(last=False)
        return self

    def __sklearn_clone__(self) -> Self:
        """scikit-learn's own way would also clone `fitted`, and so undo its fit."""
        return type(self)(**self.get_params())

    def set_fitted(self, fitted: VLMC | None) -> Self:
        """Start from this model's predictions from now on. What was learned is kept."""
        if fitted is not None:
            self._alphabet = self._alphabet.extended(_alphabet_of(fitted).symbols)
            fitted = copy.copy(fitted)  # the caller may fit theirs again
        self._predictor.set_fitted(_prior(fitted, self._alphabet.symbols))
        self._fitted, self._n_fitted = fitted, len(self._alphabet)
        return self

    def partial_fit(self, data: Any, key: Any = "", covariates: Covariates = None) -> Self:
        """Learn more of the sequence named `key`; or learn a list of whole sequences."""
        self.learn(data, key, covariates)
        return self

    def learn(self, data: Any, key: Any = "", covariates: Covariates = None) -> Floats:
        """As `partial_fit`, but return each symbol's surprisal from just before it was learned."""
        data = list(data) if isinstance(data, Iterator) else data
        self._refuse_words(data)
        corpus, found = _to_corpus(data, None, covariates)
        key, many = plain_symbol(key), _is_many(data)
        if many and key != "":
            raise InputError("a key names one sequence, and the data has several")
        in_order = corpus.codes[np.sort(np.unique(corpus.codes, return_index=True)[1])]
        alphabet = self._alphabet.extended(found.decode(in_order.tolist()))
        self._check_covariates(corpus)
        past = _START if many else self._pasts.get(key, _START)
        codes = np.concatenate([past.history, alphabet.recode(found.symbols, corpus.codes)])
        spans = (
            corpus.spans() if many else as_spans([0, len(past.history), len(codes), past.position])
        )
        try:
            learned = self._predictor.learn(codes, spans, corpus.covariates)
        finally:  # an interruption must leave the alphabet in step with the predictor
            known = self._predictor.n_symbols
            self._alphabet = (
                alphabet if len(alphabet) == known else Alphabet(alphabet.symbols[:known])
            )
        if not many and len(corpus.codes):
            self._pasts[key] = _Past(codes[-MAX_MEMORY:].copy(), past.position + len(corpus.codes))
            self._pasts.move_to_end(key)
            if len(self._pasts) > self._max_keys:
                self._pasts.popitem(last=False)
        return learned.bits

    def end(self, key: Any = "") -> None:
        """End a sequence and free its history. The key's next symbol starts a new one."""
        self._pasts.pop(plain_symbol(key), None)

    def predict_proba(
        self, context: Any = None, covariates: Covariates = None, *, key: Any = ""
    ) -> Floats:
        """The next symbol's probabilities in the order of `alphabet_`, given that it is in there.

        `context` is a sequence from its start. Without one, the sequence named `key` is continued.
        """
        if context is None:
            past = self._pasts.get(plain_symbol(key), _START)
        elif key != "":
            raise InputError("give a context or a key, not both")
        else:
            self._refuse_words(context)
            codes = self._alphabet.encode(context)
            past = _Past(codes[-MAX_MEMORY:], len(codes))
        self._refuse_unused(covariates)
        known = self._predictor.distribution(*past, covariates)[: len(self._alphabet)]
        normalised: Floats = known / known.sum()
        return normalised

    def predict(
        self, context: Any = None, covariates: Covariates = None, *, key: Any = ""
    ) -> Symbol:
        """The likeliest next symbol."""
        if not len(self._alphabet):
            raise InputError("the model has seen no symbol yet")
        return self._alphabet.symbols[
            int(self.predict_proba(context, covariates, key=key).argmax())
        ]

    def surprisal(self, sequence: Any, covariates: Covariates = None) -> Floats:
        """The bits of each symbol of one sequence or several, with nothing learned."""
        self._refuse_words(sequence)
        corpus = _to_corpus(sequence, self._alphabet, covariates)[0]
        self._check_covariates(corpus)
        return surprisal(self._predictor, corpus)

    def log_loss(self, data: Any, covariates: Covariates = None) -> float:
        """Mean bits per symbol, with nothing learned."""
        if not len(bits := self.surprisal(data, covariates)):
            raise InputError("there is nothing to score: the data has no symbols")
        return float(bits.mean())

    @property
    def alphabet_(self) -> list[Symbol]:
        return list(self._alphabet.symbols)

    @property
    def closed_(self) -> bool:
        return self._alphabet.closed

    @property
    def fitted_(self) -> VLMC | None:
        return self._fitted

    @property
    def n_learned_(self) -> int:
        return self._predictor.n_learned

    @property
    def nbytes_(self) -> int:
        """The part of the memory budget that is in use."""
        return self._predictor.nbytes

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the model, its fitted model and its histories to a file for `haarkov.load`."""
        model_file.write_atomically(path, self.to_bytes())

    def to_bytes(self) -> bytes:
        """The content of the model's file."""
        pasts = self._pasts.values()
        meta = {
            "alphabet": symbols_to_json(self._alphabet.symbols),
            "n_fitted": self._n_fitted,
            "max_keys": self._max_keys,
            "keys": symbols_to_json(self._pasts),
        }
        arrays = {
            "snapshot": np.frombuffer(self._predictor.snapshot(), np.uint8),
            "fitted": np.frombuffer(self._fitted.to_bytes() if self._fitted else b"", np.uint8),
            "histories": np.concatenate([_START.history, *(past.history for past in pasts)]),
            "lengths": np.array([len(past.history) for past in pasts], np.int64),
            "positions": np.array([past.position for past in pasts], np.int64),
        }
        return model_file.dumps(KIND, meta, arrays)

    @classmethod
    def from_bytes(cls, blob: bytes) -> Self:
        """Undo `to_bytes`."""
        kind, meta, arrays = model_file.loads(blob)
        if kind != KIND:
            raise FormatError(f"the file holds a model of kind {kind!r}, not an AdaptiveVLMC")
        with model_file.damage_reported():
            model = cls(max_keys=meta["max_keys"])
            symbols, model._n_fitted = symbols_from_json(meta["alphabet"]), meta["n_fitted"]
            if arrays["fitted"].size:
                model._fitted = VLMC.from_bytes(arrays["fitted"].tobytes())
            prior = _prior(model._fitted, symbols[: model._n_fitted])
            model._predictor = AdaptivePredictor.restore(arrays["snapshot"].tobytes(), prior)
            model._alphabet = Alphabet(symbols, model._predictor.closed)
            model._given = {"alphabet": symbols if model.closed_ else None, "fitted": model._fitted}
            pasts = _read_pasts(arrays["histories"], arrays["lengths"], arrays["positions"])
            model._pasts = OrderedDict(zip(symbols_from_json(meta["keys"]), pasts, strict=True))
        if len(symbols) != model._predictor.n_symbols:
            raise FormatError("the model file is damaged: its alphabet has the wrong size")
        return model

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self).from_bytes, (self.to_bytes(),)

    def __repr__(self) -> str:
        defaults = {"memory": DEFAULT_BUDGET, "max_keys": _MAX_KEYS}
        changed = (
            f"{name}={value!r:.60}"
            for name, value in self.get_params().items()
            if repr(value) != repr(defaults.get(name))
        )
        return f"AdaptiveVLMC({', '.join(changed)})"

    def _check_covariates(self, corpus: Corpus) -> None:
        """Refuse bad values before anything is learned."""
        self._refuse_unused(corpus.covariates)
        if self._fitted is not None and len(corpus.codes):
            encode_covariates(
                self._fitted.predictor_.covariates, corpus.covariates, len(corpus.codes)
            )

    def _refuse_words(self, data: Any) -> None:
        self._alphabet.refuse_words(data, self._fitted.end_ if self._fitted else None)

    def _refuse_unused(self, covariates: Covariates) -> None:
        if covariates is not None and len(covariates) and self._fitted is None:
            raise InputError("covariates act through a fitted model, and there is none")


def _to_corpus(
    data: Any, alphabet: Alphabet | None, covariates: Covariates
) -> tuple[Corpus, Alphabet]:
    refuse_events(data)
    if isinstance(data, Sequences) and data.covariates:
        if covariates is not None:
            raise InputError("these sequences were read with covariates, so give no others")
        data, covariates = data.to_lists(), data.covariate_lists()
    return to_corpus(data, alphabet, covariates=covariates)


def _read_pasts(codes: Codes, lengths: Indices, positions: Indices) -> list[_Past]:
    typed = codes.dtype == np.int32 and lengths.dtype == positions.dtype == np.int64
    if not (
        typed
        and codes.shape == (lengths.sum(),)
        and lengths.shape == positions.shape == (lengths.size,)
        and np.array_equal(lengths, np.minimum(positions, MAX_MEMORY))
        and min(codes.min(initial=0), lengths.min(initial=0)) >= 0
    ):
        raise FormatError("the model file is damaged: its histories cannot be right")
    return list(map(_Past, np.split(codes, np.cumsum(lengths)), positions.tolist()))


def _is_many(data: Any) -> bool:
    first = next(iter(data), None)
    return isinstance(first, list | tuple | range) or getattr(first, "ndim", 0) > 0


def _alphabet_of(fitted: VLMC) -> Alphabet:
    if not isinstance(fitted, VLMC):
        raise InputError(f"fitted must be a fitted VLMC, not a {type(fitted).__name__}")
    return Alphabet(fitted.alphabet_, fitted.closed_)


def _prior(fitted: VLMC | None, symbols: list[Symbol]) -> FittedModel | None:
    return None if fitted is None else renumbered(fitted.predictor_, fitted.alphabet_, symbols)
