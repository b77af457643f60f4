"""The variable-length Markov chain, as users meet it."""

import os
from dataclasses import fields, replace
from itertools import pairwise
from typing import Any, Self

import numpy as np

from haarkov import progress
from haarkov._checks import check_whole, warn_unconverged
from haarkov._types import Floats, Indices
from haarkov.errors import InputError
from haarkov.markov import storage
from haarkov.markov.data.alphabet import (
    Alphabet,
    Symbol,
    given_alphabet,
    plain_symbol,
    symbols_to_json,
)
from haarkov.markov.data.corpus import Corpus
from haarkov.markov.data.covariates import given_only
from haarkov.markov.fit import fitting
from haarkov.markov.fit.select.paths import Selection
from haarkov.markov.fitted.predictor import FittedPredictor, InformedPredictor
from haarkov.markov.inputs import Inputs, each_step, training_corpus
from haarkov.markov.inspect.contexts import Context, draw_tree, list_contexts
from haarkov.markov.inspect.explanation import Term, explain
from haarkov.markov.options import Options
from haarkov.markov.protocol import NO_END, Covariates, Draws
from haarkov.markov.storage import Saved
from haarkov.markov.tasks import ranking
from haarkov.markov.tasks.forecast import (
    DEFAULT_PATHS,
    DEFAULT_STEPS,
    Forecast,
    check_size,
    generator,
    until_end,
)
from haarkov.markov.tasks.scoring import distributions_in_batches, surprisal
from haarkov.storage import model_file

_PLAIN_SHARE = 0.25  # of the time of a fit with attributes, for the progress
_DRAWN = 20_000


class NotFittedError(InputError, AttributeError):
    """The model was used before `fit`."""


class VLMC(Options):
    """A variable-length Markov chain, fitted as a sparse logistic model on contexts.

    Parameters
    ----------
    alphabet
        Every symbol that may occur. None takes them from the data, and keeps a little probability
        for others.
    max_depth
        The longest context. None finds it from the data.
    criterion
        How the penalty is chosen: "cv" (held-out loss) to predict, "bic" or "aic" for a small tree
        to read.
    alpha, l1_ratio, depth_growth
        The penalty's strength, its l1 share, and the factor by which it grows with each level.
        With "cv" and none of them given, the penalty's whole shape is tuned; otherwise the last
        two default to 1, which is the lasso of Roos and Yu.
    basis
        "haar", or "indicator" for one offset per context. "auto" is Haar for small alphabets.
    response
        "binary" for a tree of decisions, or "multinomial" for the group lasso.
    lags
        Single lags, as a list or as the farthest one.
    parity, parity_lags
        Walsh-Hadamard terms of up to `parity` of the last `parity_lags` symbols.
    position, period, seen
        Terms for the position, its phase in these periods, and which symbols have occurred earlier.
    auto_features
        While the penalty is tuned and `max_depth` is None, try cheap features of these kinds too,
        and interpolate with low orders, the sequence's own counts and a catalogue's related items.
    max_terms
        The most terms that the model may have. The l1 penalty rises until it has no more.
    penalty, c
        "l1", or "log" for `c * log(1 + size / c)`, which shrinks large effects less.
    refit
        Fit the selected terms again without the penalty: the relaxed lasso.
    hierarchical
        Give every ancestor of a selected term a term too.
    tol, max_iter
        The duality gap to reach, relative to the loss without context, and the most working sets.
        By default the gap is 1e-3 for the tuned penalty, and else 1e-6, or 1e-4 with several bases.
    end
        A symbol for the end. Every sequence that is fitted or scored is then complete, and has this
        symbol after it. A context is open, and gets none.

    Attributes
    ----------
    alphabet_, closed_, unseen_probability_
        The symbols in the order of the probabilities, and what becomes of others.
    basis_, depth_, features_, covariates_, attributes_, timing_, n_terms_
        What the model reads of the past, and its size.
    alpha_, selection_
        The penalty's strength, and the path that it was chosen from.
    objective_, gap_, converged_
        The value reached, and how far from the optimum that can be.

    Examples
    --------
    >>> VLMC().fit("abcabd" * 100).predict("dab")
    'c'

    References
    ----------
    T. Roos and B. Yu (2009). Sparse Markov source estimation via transformed Lasso. IEEE
    Information Theory Workshop.
    """

    _fit: fitting.Fit | None = None
    _informed: fitting.Fit | None = None  # a second fit, which also reads the earlier events
    _end = NO_END  # the code of the end that the fit had
    _predictor: FittedPredictor | InformedPredictor | None = None

    def fit(self, data: Any, sample_weight: Any = None, covariates: Covariates = None) -> Self:
        """Learn from one sequence (a str, bytes, 1-D array or flat list), or a list of them.

        `sample_weight` has a weight for each sequence. `covariates` maps names to values in the
        shape of `data`; each value describes the step at which its symbol is predicted. By default
        they are those that `read_sequences` read with the data, here and in every scoring call.
        So are the attributes and times, which inform later symbols only.
        """
        return self.fit_corpus(*self._training_corpus(data, sample_weight, covariates))

    def fit_corpus(
        self, corpus: Corpus, alphabet: Alphabet, previous: "VLMC | None" = None
    ) -> Self:
        """Fit encoded data, ends included, starting from `previous` where it still applies."""
        self.check_params()
        alike = previous is not None and previous._settings() == self._settings()
        before = (previous._fit, previous._informed) if previous and alike else (None, None)
        end = NO_END if self.end is None else int(alphabet.encode([self.end])[0])
        given, informed = given_only(corpus.covariates), None
        has_events = len(given) < len(corpus.covariates)
        with progress.stage(0, _PLAIN_SHARE if has_events else 1):
            plain = fitting.fit(replace(corpus, covariates=given), alphabet, self, before[0])
        if has_events:
            with progress.stage(_PLAIN_SHARE, 1):
                informed = fitting.fit(corpus, alphabet, self, before[1])
        self._fit, self._informed, self._predictor, self._end = plain, informed, None, end
        found = self._fullest
        if not found.report.converged:
            warn_unconverged(f"the fit stopped with a duality gap of {found.report.gap:.3g}")
        elif not found.selection.converged.all():
            warn_unconverged("some fits of the selection stopped early (see selection_.gaps)")
        return self

    def update(self, data: Any, sample_weight: Any = None, covariates: Covariates = None) -> Self:
        """Fit again on `data`, which is all the data, starting from the present model.

        After a small change this is several times cheaper than `fit`.
        """
        return self.fit_corpus(*self._training_corpus(data, sample_weight, covariates), self)

    def predict_proba(
        self,
        context: Any = (),
        covariates: Covariates = None,
        *,
        attributes: Any = None,
        times: Any = None,
    ) -> Floats:
        """The next symbol's probabilities in the order of `alphabet_`, given that it is in there.

        `context` is the sequence so far, oldest first, and `covariates` are the next step's.
        `attributes`, by name, and `times` have a value for each symbol of the context. Without
        them the model answers from the symbols alone.
        """
        history, known = self._inputs.context(context, covariates, attributes, times)
        return self.full_predictor_.distribution(history, len(history), known)

    def predict(
        self,
        context: Any = (),
        covariates: Covariates = None,
        *,
        attributes: Any = None,
        times: Any = None,
    ) -> Symbol:
        """The likeliest next symbol."""
        p = self.predict_proba(context, covariates, attributes=attributes, times=times)
        return self._fitted.alphabet.symbols[int(p.argmax())]

    def predict_many(
        self,
        contexts: Any,
        top_k: int | None = 10,
        candidates: Any = None,
        exclude: Any = None,
        exclude_seen: bool = False,
        covariates: Covariates = None,
    ) -> list[dict[Symbol, float]]:
        """For each context its `top_k` likeliest next symbols, in order, with their probabilities.

        Only `candidates` are listed, less those in `exclude` and, with `exclude_seen`, in the
        context. Each is one list of symbols, or a list for each context. The probabilities stay
        those of `predict_proba`; a candidate that the model does not know comes last, with
        `unseen_probability_`. Covariates have a value for each context.
        """
        alphabet, contexts = self._fitted.alphabet, self._inputs.listed(contexts)
        if top_k is not None:
            check_whole("top_k", top_k, 1, 2**62)
        corpus, known = self._inputs.contexts(contexts, covariates)
        allowed = ranking.per_context(alphabet, candidates, corpus.n_sequences, "candidates")
        barred = ranking.per_context(alphabet, exclude, corpus.n_sequences, "exclude")
        found, unseen = [], self.unseen_probability_
        rows = ranking.next_distributions(self.full_predictor_, corpus, known)
        for i, (context, p) in enumerate(zip(contexts, rows, strict=True)):
            codes = corpus.codes[corpus.starts[i] : corpus.starts[i + 1]]
            seen = ranking.Listed(codes, context) if exclude_seen else None
            filters = allowed[i], barred[i], seen
            found.append(ranking.likeliest_among(alphabet, p, unseen, top_k, *filters))
        return found

    def forecast(
        self,
        context: Any = (),
        steps: int = DEFAULT_STEPS,
        random_state: Any = 0,
        covariates: Covariates = None,
        *,
        n_paths: int = DEFAULT_PATHS,
        attributes: Any = None,
        times: Any = None,
    ) -> Forecast:
        """How the context may go on, from `n_paths` drawn paths.

        A covariate has a value for each step, or one for all. Attributes and times inform the first
        step; those of later steps are unknown.

        >>> ahead = VLMC(end="END").fit([["in", "test", "out"]] * 50).forecast(["in"])
        >>> ahead.continuation, round(ahead.expected_length), ahead.reach("out") > 0.9
        (['test', 'out'], 2, True)
        """
        check_size(n_paths, steps, len(self._fitted.alphabet))
        uniforms = generator(random_state).random((n_paths, steps))
        along = each_step(covariates, steps)
        history, known = self._inputs.context(
            context, {k: v[:1] for k, v in along.items()}, attributes, times
        )
        first = self.full_predictor_.distribution(history, len(history), known)
        draws = Draws(uniforms, self._end, first)
        paths = self.predictor_.sample(history, len(history), draws, along)
        return Forecast(paths, self._fitted.alphabet, draws.end)

    def surprisal(self, sequence: Any, covariates: Covariates = None) -> Floats:
        """The bits of each symbol, given those before it; several sequences follow one another."""
        return surprisal(self.full_predictor_, self._inputs.corpus(sequence, None, covariates))

    def ranks(self, data: Any, covariates: Covariates = None) -> Indices:
        """Where each symbol stood among the predictions, 0 for the likeliest; ordered as surprisal.

        A symbol that the model has never seen stands behind all that it has.
        """
        return ranking.ranks(self.full_predictor_, self._inputs.corpus(data, None, covariates))

    def log_loss(
        self, data: Any, sample_weight: Any = None, covariates: Covariates = None
    ) -> float:
        """Mean bits per symbol."""
        corpus = self._inputs.corpus(data, sample_weight, covariates)
        return _mean(surprisal(self.full_predictor_, corpus), corpus)

    def score(self, data: Any, sample_weight: Any = None, covariates: Covariates = None) -> float:
        """Minus `log_loss`, since scikit-learn's searches take the highest score."""
        return -self.log_loss(data, sample_weight, covariates)

    def score_sequences(self, data: Any, covariates: Covariates = None, by: str = "mean") -> Floats:
        """For each sequence the "mean", "max" or "sum" of its bits; an unusual one scores high."""
        if by not in ("mean", "max", "sum"):
            raise InputError(f"by must be 'mean', 'max' or 'sum', not {by!r}")
        corpus = self._inputs.corpus(data, None, covariates)
        bits, reduce = surprisal(self.full_predictor_, corpus), getattr(np, by)
        spans = pairwise(corpus.starts.tolist())
        return np.array([reduce(bits[a:b]) if b > a else 0.0 for a, b in spans])

    def accuracy(self, data: Any, top_k: int = 1, covariates: Covariates = None) -> float:
        """The share of symbols that were among the `top_k` likeliest."""
        check_whole("top_k", top_k, 1, 2**62)
        corpus = self._inputs.corpus(data, None, covariates)
        hits = ranking.ranks(self.full_predictor_, corpus) < min(top_k, len(self._fitted.alphabet))
        return _mean(hits.astype(np.float64), corpus)

    def divergence(
        self, other: "VLMC", data: Any = None, covariates: Covariates = None, random_state: Any = 0
    ) -> float:
        """The Kullback-Leibler divergence of `other` from this model, in bits per symbol.

        It is the mean over the contexts in `data`, or in 20,000 symbols drawn from this model.
        """
        mine, theirs = self._fitted.alphabet, other._fitted.alphabet
        order = Alphabet(theirs.symbols).encode(mine.symbols)
        if len(mine) != len(theirs) or order.max() >= len(theirs):
            raise InputError(
                "the models have different alphabets; fit both with the same alphabet="
            )
        if self.end_ != other.end_:
            raise InputError("the models have different ends; fit both with the same end=")
        if data is None and self._end != NO_END:
            data = self._whole_samples(generator(random_state), covariates)
        data = self.sample(_DRAWN, random_state, (), covariates) if data is None else data
        corpus = self._inputs.corpus(data, None, covariates)
        batches = zip(
            distributions_in_batches(self.full_predictor_, corpus),
            distributions_in_batches(
                other.full_predictor_, other._inputs.corpus(data, None, covariates)
            ),
            strict=True,
        )
        bits = [(p * np.log2(p / q[:, order])).sum(axis=1) for (_, p), (_, q) in batches]
        return _mean(np.concatenate([np.empty(0), *bits]), corpus)

    def sample(
        self, n: int, random_state: Any = None, context: Any = (), covariates: Covariates = None
    ) -> list[Symbol]:
        """Draw the `n` symbols that follow `context`, or those up to and including the end."""
        check_whole("n", n, 0, 2**31 - 1)
        history, _ = self._inputs.context(context)
        draws = Draws(generator(random_state).random((1, n)), self._end, moments=False)
        return self._fitted.alphabet.decode(
            until_end(self.predictor_.sample(history, len(history), draws, covariates), draws.end)
        )

    def contexts(self, limit: int | None = None) -> list[Context]:
        """The contexts, each after its parent; with `limit`, the strongest that many."""
        if limit is not None:
            check_whole("limit", limit, 1, 2**62)
        return list_contexts(self._fitted, self.predictor_, limit)

    def tree(self, limit: int | None = 40) -> str:
        """The strongest contexts as text."""
        shown = self.contexts(limit)
        n_contexts = int(np.count_nonzero(np.diff(self._fitted.counts.first)))
        return draw_tree(shown, self._fitted.alphabet.symbols, n_contexts - len(shown))

    def explain(
        self,
        context: Any = (),
        symbol: Any = None,
        covariates: Covariates = None,
        *,
        attributes: Any = None,
        times: Any = None,
    ) -> list[Term]:
        """The terms behind the probability of `symbol`, by default the likeliest next one."""
        history, known = self._inputs.context(context, covariates, attributes, times)
        fit, predictor, full = self._fitted, self.predictor_, self.full_predictor_
        if isinstance(full, InformedPredictor) and full.informed_steps(known).any():
            fit, predictor = self._fullest, full.informed
        if symbol is None:
            code = int(predictor.distribution(history, len(history), known).argmax())
        elif (code := int(fit.alphabet.encode([symbol])[0])) >= len(fit.alphabet):
            raise InputError(f"the model has never seen the symbol {symbol!r}")
        return explain(fit, predictor, history, known, code)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the model to a file, which `haarkov.load` reads."""
        model_file.write_atomically(path, self.to_bytes())

    def to_bytes(self) -> bytes:
        """The content of the model's file."""
        given = self._given_alphabet()
        params = {**self._settings(), "alphabet": given and symbols_to_json(given.symbols)}
        return storage.dumps(Saved(params, self.metadata, self._fitted, self._informed, self._end))

    @classmethod
    def from_bytes(cls, blob: bytes) -> Self:
        """Undo `to_bytes`."""
        saved = storage.loads(blob)
        with model_file.damage_reported():
            model = cls(**saved.params)
            model.check_params()
        _, model.metadata, model._fit, model._informed, model._end = saved
        return model

    def get_params(self, deep: bool = True) -> dict[str, Any]:
        """The constructor's arguments."""
        return {field.name: getattr(self, field.name) for field in fields(self)}

    def set_params(self, **params: Any) -> Self:
        """Change arguments for the next fit."""
        if unknown := sorted(params.keys() - self.get_params().keys()):
            raise InputError(f"VLMC has no argument {unknown[0]!r}")
        vars(self).update(params)
        return self

    @property
    def metadata(self) -> dict[str, Any]:
        """Any JSON of the caller's; it is saved with the model."""
        found: dict[str, Any] = vars(self).setdefault("_metadata", {})
        return found

    @metadata.setter
    def metadata(self, value: dict[str, Any]) -> None:
        self._metadata = value

    @property
    def predictor_(self) -> FittedPredictor:
        """The model on integer codes, for servers and coders. It reads no attribute or time."""
        full = self.full_predictor_
        return full.plain if isinstance(full, InformedPredictor) else full

    @property
    def full_predictor_(self) -> FittedPredictor | InformedPredictor:
        """The same, but it reads what is known of earlier events."""
        if self._predictor is None:
            plain = self._fitted.predictor()
            informed = self._informed and self._informed.predictor()
            self._predictor = InformedPredictor(plain, informed) if informed else plain
        return self._predictor

    @property
    def end_(self) -> Symbol | None:
        """The symbol for the end that the model was fitted with."""
        return None if self._fit is None else self._inputs.end_symbol

    @property
    def attributes_(self) -> list[str]:
        """The attributes that the model reads."""
        return self._inputs.attributes

    @property
    def timing_(self) -> bool:
        """Whether the model reads the times."""
        return any(c.derived and c.derived.attribute is None for c in self._fullest.covariates)

    @property
    def alphabet_(self) -> list[Symbol]:
        return list(self._fitted.alphabet.symbols)

    @property
    def closed_(self) -> bool:
        """Whether symbols outside `alphabet_` are refused."""
        return self._fitted.alphabet.closed

    @property
    def unseen_probability_(self) -> float:
        """The probability kept for a symbol outside an open alphabet."""
        return self._fullest.report.unseen_probability

    @property
    def depth_(self) -> int:
        """The length of the longest context with a term."""
        return len(self.predictor_.bases[0].templates)

    @property
    def basis_(self) -> str:
        """The context tree's basis: "haar" or "indicator"."""
        return "haar" if self._fullest.recipe.haar else "indicator"

    @property
    def features_(self) -> list[str]:
        """The kinds of basis that have terms."""
        full = self.full_predictor_
        bases = (full.informed if isinstance(full, InformedPredictor) else full).bases
        used = (b for b in bases if b.templates or b.slope >= 0)
        found = list(dict.fromkeys(basis.family.name.lower() for basis in used))
        return found + ["catalogue"] * (self._fullest.catalogue is not None)

    @property
    def covariates_(self) -> dict[str, str]:
        """Each covariate's name, and whether it is "numeric" or "categorical"."""
        return {covariate.name: covariate.kind for covariate in self._fitted.covariates}

    @property
    def selection_(self) -> Selection:
        return self._fullest.selection

    @property
    def n_terms_(self) -> int:
        return self._fullest.report.n_terms

    @property
    def alpha_(self) -> float:
        return self._fullest.report.alpha

    @property
    def objective_(self) -> float:
        """Mean loss in nats, plus the penalty; after a refit, the little that is left of it."""
        return self._fullest.report.objective

    @property
    def gap_(self) -> float:
        """A bound on how far `objective_` lies above the optimum over the model's features.

        The log penalty is not convex. Its gap says how far the fit is from a stationary point.
        """
        return self._fullest.report.gap

    @property
    def converged_(self) -> bool:
        return self._fullest.report.converged

    @property
    def working_set_size_(self) -> int:
        return self._fullest.report.working_set_size

    def __repr__(self) -> str:
        changed = (f for f in fields(self) if repr(getattr(self, f.name)) != repr(f.default))
        return f"VLMC({', '.join(f'{f.name}={getattr(self, f.name)!r:.60}' for f in changed)})"

    def __sklearn_is_fitted__(self) -> bool:
        return self._fit is not None

    def __sklearn_tags__(self) -> Any:
        from sklearn.utils import InputTags, Tags, TargetTags  # slow to import

        inputs = InputTags(one_d_array=True, string=True, categorical=True)
        return Tags("density_estimator", TargetTags(required=False), input_tags=inputs)

    def _repr_html_(self) -> str:
        from haarkov.plots import to_html

        return to_html(self)

    @property
    def _fitted(self) -> fitting.Fit:
        if self._fit is None:
            raise NotFittedError("this VLMC is not fitted yet; call fit first")
        return self._fit

    @property
    def _fullest(self) -> fitting.Fit:
        return self._informed or self._fitted

    @property
    def _inputs(self) -> Inputs:
        return Inputs(
            self._fitted.alphabet, self._end, self._fullest.covariates, bool(self._informed)
        )

    def _given_alphabet(self) -> Alphabet | None:
        return None if self.alphabet is None else given_alphabet(self.alphabet)

    def _settings(self) -> dict[str, Any]:
        """The arguments other than the alphabet, as JSON."""
        params = {
            k: np.asarray(v).tolist() for k, v in self.get_params().items() if k != "alphabet"
        }
        return params | {
            "end": None if self.end is None else symbols_to_json([plain_symbol(self.end)])[0]
        }

    def _training_corpus(
        self, data: Any, weights: Any, covariates: Covariates
    ) -> tuple[Corpus, Alphabet]:
        self.check_params()
        return training_corpus(data, self._given_alphabet(), self.end, weights, covariates)

    def _whole_samples(self, random: np.random.Generator, covariates: Covariates) -> list[Any]:
        if covariates is not None:
            raise InputError("with an end and covariates, give the data to compare the models on")
        found, left = [], _DRAWN
        while left > 0:
            found.append(self.sample(_DRAWN, random))
            left -= len(found[-1])
        return found


def _mean(values: Floats, corpus: Corpus) -> float:
    weights = np.repeat(corpus.sequence_weights(), corpus.lengths)
    if not weights.any():
        raise InputError("there is nothing to score: the data has no symbols with weight")
    return float(np.average(values, weights=weights))
