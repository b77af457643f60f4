"""The choice of loss and penalty, and the problem that it makes of some data."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from haarkov._checks import check_choice, check_number, check_unmasked, check_whole
from haarkov._types import Array, Floats, Indices
from haarkov.errors import InputError
from haarkov.solvers.data import (
    Data,
    checked_factors,
    checked_floats,
    checked_matrix,
    checked_offset,
    checked_sample_weight,
)
from haarkov.solvers.design.groups import Layout, group_codes
from haarkov.solvers.design.matrices import design_of
from haarkov.solvers.glm.problem import GlmProblem
from haarkov.solvers.losses import FAMILIES
from haarkov.solvers.losses.base import Loss
from haarkov.solvers.losses.squared import Huber
from haarkov.solvers.newton.penalty import Penalty
from haarkov.solvers.newton.prox_newton import ProxNewton
from haarkov.solvers.newton.quasi_newton import QuasiNewton, is_tall
from haarkov.solvers.penalties.group import GroupNorm
from haarkov.solvers.penalties.l1 import L1


@dataclass(frozen=True)
class GlmSpec:
    """Everything that defines a fit but the data and alpha; `SparseGLM` describes each field."""

    family: str = "gaussian"
    penalty: str = "auto"
    l1_ratio: float = 1.0
    groups: Any = None
    weights: Any = None
    positive: bool = False
    fit_intercept: bool = True
    standardize: bool = False
    huber_delta: float = 1.0
    tol: float = 1e-6
    max_iter: int = 100

    def __post_init__(self) -> None:
        check_choice("family", self.family, FAMILIES)
        check_choice("penalty", self.penalty, ("auto", "l1", "group"))
        for name in "positive", "fit_intercept", "standardize":
            check_choice(name, getattr(self, name), (False, True))
        check_number("l1_ratio", self.l1_ratio, 1.0)
        check_number("huber_delta", self.huber_delta, above=0.0)
        check_number("tol", self.tol)
        check_whole("max_iter", self.max_iter, 1)
        if self.penalty == "l1" and self.groups is not None:
            raise InputError('penalty="l1" takes no groups; use penalty="group"')

    def is_grouped(self, n_responses: int) -> bool:
        """Whether the penalty is the Euclidean norm of blocks that have several coefficients."""
        if self.groups is not None:
            return True
        by_default = self.penalty == "auto" and self.family != "multinomial"
        return n_responses > 1 and (self.penalty == "group" or by_default)

    def factors(self, n_features: int) -> tuple[Floats, Indices | None]:
        """Each group's penalty factor, and each column's group if there are groups."""
        if self.groups is None:
            return checked_factors(self.weights, n_features), None
        codes, labels = group_codes(self.groups, n_features)
        return checked_factors(self.weights, len(labels), labels), codes

    def unpenalised(self, n_features: int) -> "GlmSpec":
        """The model at alpha = 0, where only an infinite factor still has an effect."""
        factors, _ = self.factors(n_features)
        return replace(self, weights=np.where(np.isinf(factors), np.inf, 0.0))

    def checked(self, X: Any, y: Any, sample_weight: Any = None, offset: Any = None) -> Data:
        """The data, with labels as indicators. The design finds values of X that are not finite."""
        X = checked_matrix(X)
        weights = checked_sample_weight(sample_weight, X.shape[0])
        if self.family == "multinomial" and np.ndim(y) == 1:
            y = one_hot(y)[0]
        offset = None if offset is None else checked_floats(offset, "offset", len(weights))
        return Data(X, checked_floats(y, "y", len(weights)), weights, offset)

    def loss(self, y: Floats, weights: Floats) -> Loss:
        """The loss of checked targets."""
        rows, weights = np.array(y.reshape(len(y), -1).T, order="C"), weights / weights.sum()
        if self.family == "huber":
            return Huber(rows, weights, float(self.huber_delta))
        return FAMILIES[self.family](rows, weights)

    def problem(self, X: Any, y: Any, sample_weight: Any = None, offset: Any = None) -> GlmProblem:
        """Check the data, and set up the problem at its null model."""
        X, y, weights, offset = self.checked(X, y, sample_weight, offset)
        loss = self.loss(y, weights)
        loss.check_fittable(self.fit_intercept)
        factors, codes = self.factors(X.shape[1])
        offset = checked_offset(offset, loss.y.shape)
        method = QuasiNewton if is_tall(X, loss) else ProxNewton
        solver = method(loss, self._penalty(loss), offset, bool(self.fit_intercept))
        design = design_of(X, loss.weights, solver.fit_intercept, self.standardize)
        return GlmProblem(
            design, Layout(design.norms, codes), solver, factors, float(self.l1_ratio)
        )

    def constant_loss(self, loss: Loss) -> float:
        """The loss of the best constant prediction."""
        nothing = np.zeros((len(loss.weights), 1))
        if self.family == "huber":
            return self.problem(nothing, loss.y.T, loss.weights).null_loss
        with np.errstate(divide="ignore"):
            best = loss.first_intercept(nothing.T)
        # A class that never occurs has an infinite intercept; this is as good.
        return loss.at(np.nan_to_num(best, posinf=700, neginf=-700)[:, None] + nothing.T).value

    def _penalty(self, loss: Loss) -> Penalty:
        if not self.is_grouped(len(loss.y)):
            return L1(bool(self.positive))
        if self.positive:
            raise InputError('positive=True needs penalty="l1", not groups or rows of coefficients')
        return GroupNorm(constant_curvature=loss.quadratic)


def one_hot(labels: Any) -> tuple[Floats, Array]:
    """An indicator column for each class, and the classes in sorted order."""
    check_unmasked("y", labels)
    try:
        classes, codes = np.unique(np.asarray(labels), return_inverse=True)
    except TypeError:
        raise InputError("y has a missing label, or labels of mixed types") from None
    if classes.dtype.kind == "f":
        checked_floats(labels, "y", len(codes))
        if (classes != np.round(classes)).any():
            raise InputError("y must hold class labels, but its values are continuous")
    return (codes[:, None] == np.arange(len(classes))).astype(np.float64), classes
