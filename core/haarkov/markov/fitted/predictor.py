"""The fitted predictor: immutable, safe to share between threads, and at work on codes."""

from collections.abc import Callable

import numpy as np

from haarkov._types import Codes, Floats, Indices, Mask
from haarkov.markov.data.covariates import Covariate, encode_covariates
from haarkov.markov.data.events import known
from haarkov.markov.data.spans import Spans, as_spans, checked_steps, next_step
from haarkov.markov.features.bases import Basis
from haarkov.markov.features.decisions import DecisionTree
from haarkov.markov.features.templates import MAX_MEMORY
from haarkov.markov.fitted import evaluation
from haarkov.markov.fitted.catalogue import Catalogue, add
from haarkov.markov.fitted.evaluation import Tables
from haarkov.markov.fitted.interpolation import (
    CATALOGUE,
    LOGISTIC,
    N_COMPONENTS,
    N_STATES,
    Interpolation,
    mix,
)
from haarkov.markov.fitted.terms import Terms
from haarkov.markov.protocol import Covariates, Draws, Paths


class FittedPredictor:
    """A `FittedModel`: terms that read the position and the last `memory` symbols."""

    def __init__(
        self,
        terms: Terms,
        tree: DecisionTree,
        bases: list[Basis],
        multinomial: bool,
        covariates: list[Covariate],
        unseen_probability: float,
        interpolation: Interpolation | None = None,
        catalogue: Catalogue | None = None,
    ) -> None:
        basis_of, depth_of = terms.bases_and_depths()
        depths = np.zeros(len(bases), np.int32)
        depths[basis_of] = depth_of  # the deepest is written last
        self.bases = [
            basis._replace(templates=basis.templates[:depth])
            for basis, depth in zip(bases, depths.tolist(), strict=True)
        ]
        self.tables = Tables(
            terms,
            tree,
            np.array([x for b in self.bases for x in b.templates], np.int32).reshape(-1, 5),
            np.cumsum(np.append(0, depths)).astype(np.int32),
            np.array([basis.slope for basis in bases], np.int32),
            bool(multinomial),
            any(basis.reads_window for basis in self.bases),
        )
        self._packed = evaluation.pack(self.tables)
        self.covariates, self.unseen_probability = covariates, float(unseen_probability)
        self.n_symbols = self.n_fitted = len(tree.children) + 1
        self.interpolation, self.catalogue = interpolation, catalogue
        self.memory = MAX_MEMORY if interpolation else max(basis.reach for basis in self.bases)

    def distribution(
        self, history: Codes, position: int, covariates: Covariates = None, top_k: int = 0
    ) -> Floats:
        history = history[max(len(history) - self.memory, 0) :]
        row: Floats = self.distributions(history, next_step(history, position), covariates)[0]
        return row

    def distributions(self, codes: Codes, spans: Spans, covariates: Covariates = None) -> Floats:
        packed, codes, spans, rows = self._arguments(codes, spans, covariates, ahead=1)
        return self._mixed(evaluation.distributions(packed, codes, spans, rows), codes, spans, True)

    def surprisal(self, codes: Codes, spans: Spans, covariates: Covariates = None) -> Floats:
        packed, codes, spans, rows = self._arguments(codes, spans, covariates)
        chances = self._mixed(evaluation.chances(packed, codes, spans, rows), codes, spans, False)
        return evaluation.surprisal(chances, self.unseen_probability)

    def components(self, codes: Codes, spans: Spans, rows: Floats) -> tuple[Floats, Codes]:
        """Each step's probability under each component of the interpolation, and its state.

        The arguments are as kernels take them, and the steps' symbols are known ones.
        """
        assert self.interpolation is not None
        logistic = evaluation.chances(self._packed, codes, spans, rows)
        chances = np.tile(logistic, (N_COMPONENTS, 1, 1))
        for component in range(LOGISTIC + 1, CATALOGUE):
            alone = np.tile(np.eye(N_COMPONENTS)[component], (N_STATES, 1))
            only = self.interpolation._replace(weights=alone)
            states = mix(tuple(only), codes, spans, chances[component], False)
        chances[CATALOGUE] = 0
        if self.catalogue is not None:
            add(self.catalogue, codes, spans, np.ones(len(states)), chances[CATALOGUE], False)
        return chances[:, :, 0].T, states

    def sample(
        self, history: Codes, position: int, draws: Draws, covariates: Covariates = None
    ) -> Paths:
        history = history[max(len(history) - self.memory, 0) :]
        paths = Paths.empty(draws, self.n_symbols)
        codes = np.append(history, np.zeros(draws.uniforms.shape[1])).astype(np.int32)
        arguments = self._arguments(
            codes, as_spans([0, len(history), len(codes), position]), covariates
        )
        if len(codes) > len(history):
            first, step = draws.first, next_step(history, position)
            if first is None:
                logistic = evaluation.distributions(self._packed, codes, step, arguments[-1][:1])
                [first] = self._mixed(logistic, codes, step, True)
            given = draws.uniforms, int(draws.end), np.array(first[: self.n_symbols], np.float64)
            evaluation.sample(*arguments, given, tuple(paths), self.interpolation, self.catalogue)
        return paths

    def active_terms(
        self, history: Codes, position: int, covariates: Covariates, decision: int
    ) -> tuple[Indices, Floats]:
        """The nodes that bear on a decision about the next symbol, and their multipliers."""
        arguments = self._arguments(history, next_step(history, position), covariates, ahead=1)
        return evaluation.active_terms(*arguments, decision)

    def _mixed(self, p: Floats, codes: Codes, spans: Spans, whole: bool) -> Floats:
        if self.interpolation is not None:
            states = mix(tuple(self.interpolation), codes, spans, p, whole)
            if self.catalogue is not None:
                weights = self.interpolation.weights[states, CATALOGUE]
                add(self.catalogue, codes, spans, weights, p, whole)
        return p

    def _arguments(
        self, codes: Codes, spans: Spans, covariates: Covariates, ahead: int = 0
    ) -> tuple[evaluation.Packed, Codes, Spans, Floats]:
        codes, spans, n_steps = checked_steps(codes, spans, ahead)
        return self._packed, codes, spans, encode_covariates(self.covariates, covariates, n_steps)


class InformedPredictor:
    """A `FittedModel` of two fits: one reads what is known of earlier events, and one does without.

    The first one's terms share their work with the attributes, so it would misjudge a step of
    which none is known, as every later step of a forecast is. Such a step goes to the plain fit.
    """

    def __init__(self, plain: FittedPredictor, informed: FittedPredictor) -> None:
        self.plain, self.informed = plain, informed
        self.n_symbols = self.n_fitted = plain.n_symbols
        self.memory = max(plain.memory, informed.memory)
        self.unseen_probability = plain.unseen_probability
        self._read = {covariate.derived for covariate in informed.covariates}

    def distribution(
        self, history: Codes, position: int, covariates: Covariates = None, top_k: int = 0
    ) -> Floats:
        row: Floats = self.distributions(history, next_step(history, position), covariates)[0]
        return row

    def distributions(self, codes: Codes, spans: Spans, covariates: Covariates = None) -> Floats:
        return self._by_step(lambda fit: fit.distributions(codes, spans, covariates), covariates)

    def surprisal(self, codes: Codes, spans: Spans, covariates: Covariates = None) -> Floats:
        return self._by_step(lambda fit: fit.surprisal(codes, spans, covariates), covariates)

    def sample(
        self, history: Codes, position: int, draws: Draws, covariates: Covariates = None
    ) -> Paths:
        return self.plain.sample(history, position, draws, covariates)

    def informed_steps(self, covariates: Covariates) -> Mask:
        derived = [known(v) for key, v in (covariates or {}).items() if key in self._read]
        return np.any(derived, axis=0) if derived else np.zeros(1, np.bool_)

    def _by_step(self, run: Callable[[FittedPredictor], Floats], covariates: Covariates) -> Floats:
        informed = self.informed_steps(covariates)
        found = run(self.informed if informed.any() else self.plain)
        if informed.any() and not informed.all():
            found[~informed] = run(self.plain)[~informed]
        return found
