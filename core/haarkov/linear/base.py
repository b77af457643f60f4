"""What the regression estimators share: options, input checks, fitted attributes, prediction."""

import inspect
import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, fields
from typing import Any, ClassVar

import numpy as np
from scipy import sparse
from sklearn.base import BaseEstimator
from sklearn.utils.validation import check_is_fitted, validate_data

import haarkov
from haarkov._checks import check_unmasked
from haarkov._types import Array, Floats
from haarkov.errors import InputError
from haarkov.linear.dof.fitted import LazyDof
from haarkov.solvers.data import Data, checked_floats, checked_offset, checked_sample_weight
from haarkov.solvers.glm.path import GlmSolver
from haarkov.solvers.glm.spec import GlmSpec
from haarkov.solvers.path import PathFit, PathSolver
from haarkov.storage.attributes import Stored

_FLOATS = [np.float64, np.float32]
_SECTIONS = ("Parameters", "Attributes", "Examples", "References")


class _LassoName(str):
    """A class's name, in which scikit-learn finds the word "Lasso".

    That word, or `penalty == "l1"`, is all that makes `SelectFromModel` keep each non-zero
    coefficient, and not just those above the mean. There is no tag for it.
    """

    def __contains__(self, part: object) -> bool:
        return part == "Lasso" or str(part) in str(self)


@dataclass(eq=False, repr=False, kw_only=True)
class LinearModel(LazyDof, Stored, BaseEstimator):  # type: ignore[misc]
    """Minimises `weighted mean loss + alpha * penalty`, with an unpenalised intercept.

    The estimators are dataclasses, so that each option is declared and described once, and still
    appears in every signature and docstring.

    Parameters
    ----------
    fit_intercept
        Fit an unpenalised intercept.
    weights
        A penalty factor for each feature or group. 0 leaves it unpenalised, and infinity out.
    l1_ratio
        The share of the norm in the penalty; the rest is half the sum of squares.
    standardize
        Penalise as if each column had variance 1. `coef_` stays in X's units.
    tol, max_iter
        The gap to reach, relative to the model without penalised features, and the most
        iterations.

    Attributes
    ----------
    coef_, intercept_
        `coef_` is (features,), or (responses, features).
    objective_, converged_, n_iter_, alpha_max_
        How the fit ended, and the least alpha at which every penalised coefficient is 0.
    dual_gap_, null_loss_, dof_
        A bound on how far `objective_` is above the optimum, the loss that `tol` is relative to,
        and the degrees of freedom.

    References
    ----------
    M. Massias, S. Vaiter, A. Gramfort and J. Salmon (2019). Exploiting regularity in sparse
    Generalized Linear Models. SPARS.
    """

    fit_intercept: bool = True
    weights: Any = None
    standardize: bool = False
    tol: float = 1e-6
    max_iter: int = 100

    _Solver: ClassVar[Callable[[Any, Data, int], PathSolver]] = GlmSolver

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        if cls.__name__ in haarkov.__all__ and cls.__module__.startswith("haarkov."):
            cls.__doc__ = _joined_docstring(cls)
        # An elastic net that has a namesake in scikit-learn is treated as that is.
        if not cls.__name__.endswith(("ElasticNet", "ElasticNetCV")):
            cls.__name__ = _LassoName(cls.__name__)

    def spec(self) -> GlmSpec:
        """The loss and penalty that this estimator's options describe."""
        return GlmSpec(**self._spec_options())

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "coef_")

    def to_bytes(self) -> bytes:
        """The model file's content."""
        check_is_fitted(self)
        return super().to_bytes()

    @property
    def sparse_coef_(self) -> Any:
        """`coef_` as a sparse matrix."""
        return sparse.csr_matrix(np.atleast_2d(self.coef_))

    def _spec_options(self) -> dict[str, Any]:
        names = (option.name for option in fields(GlmSpec))
        return {name: getattr(self, name) for name in names if hasattr(self, name)}

    def _targets(self, y: Array, weights: Floats) -> tuple[Floats, Floats]:
        """The numbers to fit and their weights; a classifier learns its classes here."""
        return checked_floats(y, "y", len(weights)), weights

    def _takes_several_responses(self, y: Any) -> bool:
        return bool(self.__sklearn_tags__().target_tags.multi_output)

    def _checked_data(self, X: Any, y: Any, sample_weight: Any, offset: Any) -> Data:
        check_unmasked("X or y", X, y)
        several = self._takes_several_responses(y)
        with _as_input_error():
            # The design finds NaN and infinity in the pass that measures its columns.
            X, y = validate_data(
                self,
                X,
                y.toarray() if sparse.issparse(y) else y,
                accept_sparse=["csc", "csr"],
                dtype=_FLOATS,
                ensure_all_finite=False,
                multi_output=several,
            )
            weights = checked_sample_weight(sample_weight, len(y))
            targets, weights = self._targets(y, weights)
        if offset is not None:
            offset = checked_floats(offset, "offset", len(y))
        return Data(X, targets, weights, offset)

    def _adopt(self, y: Floats, solver: PathSolver, fit: PathFit) -> None:
        """Make one fit of a path the fitted model."""
        outcome, coefficients = fit.outcome, fit.coefficients
        coef = coefficients.dense(solver.n_features)
        self.coef_, self.intercept_ = self._shaped(coef, coefficients.intercept, y)
        self.objective_, self.alpha_max_ = outcome.objective, solver.alpha_max
        self.converged_, self.n_iter_ = outcome.converged, max(outcome.iterations, 1)
        if isinstance(solver, GlmSolver):
            self.dual_gap_, self.null_loss_ = outcome.gap, solver.null_loss
            self._defer_dof(solver.problem, fit.alpha)
        else:
            self.gap_ = outcome.gap
        solver.warn_unconverged(fit.alpha, outcome.gap, outcome.converged)

    def _shaped(self, coef: Floats, intercept: Floats, y: Floats) -> tuple[Floats, Any]:
        return (coef[0], float(intercept[0])) if y.ndim == 1 else (coef, intercept)

    def _linear_predictor(self, X: Any, offset: Any) -> Floats:
        """X @ coef_.T + intercept_ + offset, shaped (responses, samples)."""
        check_is_fitted(self)
        check_unmasked("X", X)
        with _as_input_error():
            X = validate_data(self, X, accept_sparse=["csr", "csc"], dtype=_FLOATS, reset=False)
        eta: Floats = (X @ np.atleast_2d(self.coef_).T + self.intercept_).T
        shift = checked_offset(offset, eta.shape)
        return eta if shift is None else eta + shift


def _joined_docstring(cls: type) -> str:
    """The class's own text, with the entries that its bases have under each heading."""
    sections: dict[str, dict[str, str]] = {name: {} for name in _SECTIONS}
    for base in (base for base in cls.__mro__ if base.__module__.startswith("haarkov.linear")):
        _, *parts = re.split(r"^(\w+)\n-+\n", inspect.cleandoc(base.__doc__ or ""), flags=re.M)
        for name, text in zip(parts[::2], parts[1::2], strict=True):
            for entry in re.split(r"\n(?=\S)" if name in _SECTIONS[:2] else "\n\n", text.strip()):
                sections[name].setdefault(
                    entry.split()[0] if name in _SECTIONS[:2] else entry, entry
                )
    if not hasattr(cls, "l1_ratio"):
        del sections["Parameters"]["l1_ratio"]
    summary = re.split(r"^\w+\n-+\n", inspect.cleandoc(cls.__doc__ or ""), flags=re.M)[0]
    blocks = (
        "\n".join([name, "-" * len(name), *found.values()]) for name, found in sections.items()
    )
    return "\n\n".join([summary.strip(), *blocks])


@contextmanager
def _as_input_error() -> Iterator[None]:
    try:
        yield
    except ValueError as error:
        raise error if isinstance(error, InputError) else InputError(str(error)) from None
