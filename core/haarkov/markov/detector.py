"""The anomaly detector, as users meet it."""

import math
import os
from dataclasses import replace
from numbers import Real
from typing import Any, NamedTuple, Self

import numpy as np

from haarkov import progress
from haarkov._types import Array, Codes, Floats, Mask
from haarkov.errors import FormatError, InputError
from haarkov.markov.data.alphabet import Alphabet, Symbol, sorted_symbols
from haarkov.markov.data.corpus import Corpus, carried_covariates, completed, to_corpus
from haarkov.markov.data.events import Events, refuse_events
from haarkov.markov.data.spans import Spans
from haarkov.markov.inputs import training_corpus
from haarkov.markov.inspect.findings import Finding, count_findings, odd_events
from haarkov.markov.tasks.anomalies import FOLDS, Calibration, Profiles, measure
from haarkov.markov.vlmc import VLMC, NotFittedError
from haarkov.storage import model_file

KIND = "AnomalyDetector"
_END = b"\0end"  # for a model that has no end of its own
_FEWEST_SEQUENCES = 9
_ODD_QUANTILE = 0.99  # of normal sequences' soft maxima, past which an event is named


class _Normal(NamedTuple):
    """What some normal sequences are like."""

    model: VLMC
    profiles: Profiles

    def codes_of(self, alphabet: Alphabet) -> Codes:
        """The model's code for each code of the alphabet, and for an unknown symbol."""
        own = self.model.alphabet_
        return np.append(Alphabet(own).encode(alphabet.symbols), np.int32(len(own)))

    def measure(self, own_codes: Codes, spans: Spans, whole: Mask) -> Floats:
        return measure(self.model.predictor_, self.profiles, own_codes, spans, whole)


class AnomalyDetector:
    """Judges whole sequences, at a false-alarm rate that is calibrated on normal ones.

    It measures a sequence's largest surprisals, and how far its counts of symbols lie from those of
    any normal sequence. The p-value is the share of normal sequences that were as unusual, each
    judged by a model that had not seen it.

    Parameters
    ----------
    false_alarm_rate
        The share of normal sequences that `predict` may flag. It takes about one over this many
        sequences to calibrate.
    model
        A `VLMC` whose arguments the detector's own model takes; by default, the defaults.

    Attributes
    ----------
    alphabet_
        The symbols of the normal sequences.
    n_sequences_
        How many calibrated it. No p-value is below `1 / (n_sequences_ + 1)`.
    metadata
        Any JSON of the caller's; it is saved with the detector.

    Examples
    --------
    >>> normal = [["open", *["write"] * (1 + n % 3), "close"] for n in range(200)]
    >>> detector = AnomalyDetector(false_alarm_rate=0.01).fit(normal)
    >>> detector.predict([["open", "write", "close"], ["open", "write"]]).tolist()
    [False, True]
    """

    _folds: tuple[_Normal, ...] = ()
    _recoding: tuple[Alphabet | None, list[Codes]] = None, []  # the last that was needed

    def __init__(self, false_alarm_rate: float = 0.001, model: VLMC | None = None) -> None:
        self.false_alarm_rate, self.model = false_alarm_rate, model
        self.metadata: dict[str, Any] = {}

    def fit(self, sequences: Any) -> Self:
        """Learn from complete, normal sequences: a list of lists, or what `read_sequences` read."""
        _refuse_columns(sequences)
        return self.fit_corpus(*training_corpus(sequences, None, self._new_model().end))

    def fit_corpus(self, corpus: Corpus, alphabet: Alphabet, n_screened: int = 0) -> Self:
        """Fit encoded sequences with their ends.

        `n_screened` of them are those that an earlier detector let pass. Its false alarms are then
        missing from the data, and are allowed for, or each refit would raise the rate.
        """
        n, rate = corpus.n_sequences, self.false_alarm_rate
        _require_enough(n, rate)
        folds, measures = list[_Normal](), np.empty((n, 2))
        begins, ends = corpus.starts[:-1], corpus.starts[1:]
        for fold in range(FOLDS):
            held = np.arange(n) % FOLDS == fold
            with progress.stage(fold / FOLDS, (fold + 1) / FOLDS):
                others = corpus.pieces(begins[~held], ends[~held])
                folds.append(normal := self._learn(others, alphabet, folds[0] if fold else None))
            part = corpus.pieces(begins[held], ends[held])
            codes = normal.codes_of(alphabet)[part.codes]
            measures[held] = normal.measure(codes, part.spans(), held[held])
        n_censored = max(min(round(rate * n_screened), math.floor(rate * (n + 1)) - 1), 0)
        self._folds, self._calibration = tuple(folds), Calibration(measures, n_censored)
        self._recoding = None, []
        return self

    def p_values(self, sequences: Any) -> Floats:
        """For each complete sequence, the share of normal ones that are at least as unusual."""
        if isinstance(sequences, list) and not sequences:
            return np.empty(0)
        corpus, alphabet = self._encoded(sequences)
        whole = np.ones(corpus.n_sequences, np.bool_)
        return self.judge(corpus.codes, corpus.spans(), whole, alphabet)

    def predict(self, sequences: Any) -> Mask:
        """For each complete sequence, True if it is abnormal."""
        _require_enough(self.n_sequences_, self.false_alarm_rate)
        return self.p_values(sequences) <= self.false_alarm_rate

    def explain(self, sequence: Any) -> list[Finding]:
        """Which events of one complete sequence are odd, missing or too many, the gravest first."""
        corpus, alphabet = self._encoded(sequence)
        if corpus.n_sequences != 1:
            raise InputError("explain takes one sequence")
        return self.findings(corpus.codes, corpus.spans(), True, alphabet)

    def judge(self, codes: Codes, spans: Spans, whole: Mask, alphabet: Alphabet) -> Floats:
        """P-values of spans. For one that is not whole, no way to go on has a higher one."""
        folds = zip(self._fitted, self._own_codes(codes, alphabet), strict=True)
        return self._calibration.p_values([fold.measure(own, spans, whole) for fold, own in folds])

    def findings(self, codes: Codes, span: Spans, whole: bool, alphabet: Alphabet) -> list[Finding]:
        """`explain` for one span, by the model that finds it the least unusual."""
        wholes, symbols = np.array([whole]), alphabet.decode(codes.tolist())
        folds = list(zip(self._fitted, self._own_codes(codes, alphabet), strict=True))
        measures = np.concatenate([fold.measure(own, span, wholes) for fold, own in folds])
        scaled = self._calibration.scaled(measures)
        mildest = int(scaled.max(axis=1).argmin())
        ((model, profiles), own), (by_bits, by_counts) = folds[mildest], scaled[mildest]
        usual = np.quantile(self._calibration.measures[:, 0], _ODD_QUANTILE)
        odd = odd_events(model, symbols, own, span, float(usual))
        nearest = profiles.row(profiles.nearest(own, span, wholes)[1][0])
        counted = count_findings(model, symbols[span[0]["begin"] : span[0]["end"]], nearest, whole)
        return odd + counted if by_bits >= by_counts else counted + odd

    @property
    def alphabet_(self) -> list[Symbol]:
        known = {symbol for fold in self._fitted for symbol in fold.model.alphabet_}
        return sorted_symbols(known - {_END})

    @property
    def n_sequences_(self) -> int:
        return len(self._calibration.measures) if self._fitted else 0

    def get_params(self, deep: bool = True) -> dict[str, Any]:
        """The constructor's arguments."""
        return {"false_alarm_rate": self.false_alarm_rate, "model": self.model}

    def set_params(self, **params: Any) -> Self:
        """Change arguments. A new `false_alarm_rate` needs no new fit."""
        if unknown := sorted(params.keys() - self.get_params().keys()):
            raise InputError(f"AnomalyDetector has no argument {unknown[0]!r}")
        vars(self).update(params)
        return self

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the detector to a file, which `haarkov.load` reads."""
        model_file.write_atomically(path, self.to_bytes())

    def to_bytes(self) -> bytes:
        """The content of the detector's file."""
        arrays: dict[str, Array] = {}
        for fold, (model, profiles) in enumerate(self._fitted):
            arrays |= {f"{fold}.{name}": array for name, array in profiles._asdict().items()}
            arrays[f"{fold}.model"] = np.frombuffer(model.to_bytes(), np.uint8)
        meta = {
            "false_alarm_rate": checked_rate(self.false_alarm_rate),
            "n_censored": self._calibration.n_censored,
            "metadata": self.metadata,
        }
        arrays["measures"] = self._calibration.measures
        return model_file.dumps(KIND, meta, arrays, version=2)

    @classmethod
    def from_bytes(cls, blob: bytes) -> Self:
        """Undo `to_bytes`."""
        kind, meta, arrays = model_file.loads(blob)
        if kind != KIND:
            raise FormatError(f"the file holds a model of kind {kind!r}, not an AnomalyDetector")
        with model_file.damage_reported():
            folds = tuple(
                _Normal(
                    VLMC.from_bytes(arrays[f"{fold}.model"].tobytes()),
                    Profiles(*(np.array(arrays[f"{fold}.{name}"]) for name in Profiles._fields)),
                )
                for fold in range(FOLDS)
            )
            template = VLMC(**folds[0].model.get_params())
            detector = cls(checked_rate(meta["false_alarm_rate"]), template)
            measures, n_censored = arrays["measures"], int(meta["n_censored"])
            sound = measures.shape[1:] == (2,) and len(measures) >= _FEWEST_SEQUENCES
            sound &= bool(np.isfinite(measures).all()) and n_censored >= 0
            for model, profiles in folds:
                sound &= profiles.is_sound(len(model.alphabet_)) and model.end_ is not None
            if not sound:
                raise FormatError("the model file is damaged: its calibration cannot be right")
            detector._folds, detector.metadata = folds, dict(meta["metadata"])
            detector._calibration = Calibration(measures, n_censored)
        return detector

    def __repr__(self) -> str:
        return f"AnomalyDetector(false_alarm_rate={self.false_alarm_rate!r})"

    @property
    def _fitted(self) -> tuple[_Normal, ...]:
        if not self._folds:
            raise NotFittedError("this AnomalyDetector is not fitted yet; call fit first")
        return self._folds

    def _own_codes(self, codes: Codes, alphabet: Alphabet) -> list[Codes]:
        known, recodings = self._recoding
        if known is not alphabet:
            recodings = [fold.codes_of(alphabet) for fold in self._fitted]
            self._recoding = alphabet, recodings
        return [recoding[codes] for recoding in recodings]

    def _new_model(self) -> VLMC:
        if not isinstance(self.model, VLMC | None):
            raise InputError(f"model must be a VLMC, not a {type(self.model).__name__}")
        params: dict[str, Any] = {} if self.model is None else self.model.get_params()
        end = _END if params.get("end") is None else params["end"]
        return VLMC(**params).set_params(alphabet=None, end=end)

    def _learn(self, corpus: Corpus, alphabet: Alphabet, start: _Normal | None) -> _Normal:
        """On the symbols that occur alone, so that any other is as new as it would be later."""
        used, codes = np.unique(corpus.codes, return_inverse=True)
        corpus, own = replace(corpus, codes=codes.astype(np.int32)), alphabet.decode(used.tolist())
        model = self._new_model().fit_corpus(corpus, Alphabet(own), start.model if start else None)
        return _Normal(model, Profiles.of(corpus, len(own)))

    def _encoded(self, sequences: Any) -> tuple[Corpus, Alphabet]:
        _refuse_columns(sequences)
        (corpus, alphabet), end = to_corpus(sequences), self._fitted[0].model.end_
        if isinstance(sequences, str):
            Alphabet(self.alphabet_).refuse_words(sequences, end)
        alphabet = alphabet.extended([end])
        return completed(corpus, Events({}), int(alphabet.encode([end])[0])), alphabet


def sequences_needed(false_alarm_rate: float) -> int:
    return max(math.ceil(1 / checked_rate(false_alarm_rate) - 1 - 1e-9), _FEWEST_SEQUENCES)


def checked_rate(rate: Any) -> float:
    if not isinstance(rate, Real) or not 1e-9 <= float(rate) < 1:
        raise InputError(f"false_alarm_rate must be a number between 0 and 1, not {rate!r}")
    return float(rate)


def _require_enough(n_sequences: int, rate: float) -> None:
    if n_sequences < (needed := sequences_needed(rate)):
        lowest = math.ceil(1e6 / (n_sequences + 1)) / 1e6
        other = f", or ask for a rate of {lowest:g} or more" * (n_sequences >= _FEWEST_SEQUENCES)
        raise InputError(
            f"a false-alarm rate of {rate:g} needs at least {needed:,} normal sequences, and "
            f"there are {n_sequences:,}; give more{other}"
        )


def _refuse_columns(sequences: Any) -> None:
    refuse_events(sequences)
    if carried_covariates(sequences):
        raise InputError("the detector takes no covariates; read the data without them")
