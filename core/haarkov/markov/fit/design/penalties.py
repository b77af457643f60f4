"""How strongly each feature is penalised.

A feature's penalty is the elastic net of its coefficient times a factor. The factor's logarithm
is linear in a few traits of the feature, with one row of slopes for each family of bases. Features
with the same family and traits form a level, so a penalty is two small tables.
"""

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from haarkov._types import Codes, Floats, Mask
from haarkov.markov.features.bases import Family
from haarkov.markov.fit.design.working import Strength

FREE, FROZEN = 0, 1  # the levels of an intercept, and of a copy of another feature
_DEPTHS, _SIZES = 48, 8
_PER_FAMILY = _DEPTHS * _SIZES * 2
_HUGE = 1e150

# The columns of `Penalty.shape`. LASSO_ONLY multiplies the l1 part alone.
CONSTANT, LASSO_ONLY, PURE, SIZE, DEPTH = range(5)
DEPTH_KNOTS = (1, 2, 4, 8, 16)  # further columns: a slope in log depth from each of these on
N_TRAITS = DEPTH + 1 + len(DEPTH_KNOTS)


def _traits() -> Floats:
    depth, size, pure = np.indices((_DEPTHS, _SIZES, 2)).reshape(3, -1)
    traits = np.zeros((_PER_FAMILY, N_TRAITS))
    traits[:, CONSTANT] = 1
    traits[:, PURE] = pure
    traits[:, SIZE] = size / 2
    traits[:, DEPTH] = depth
    for column, knot in enumerate(DEPTH_KNOTS, DEPTH + 1):
        traits[:, column] = np.maximum(np.log2((depth + 1) / knot), 0)
    return traits


_TRAITS = _traits()


def levels(family: Family, depth: Codes, mass: Floats, pure: Mask) -> Codes:
    """The level of features by their depth, their weight, and whether one outcome has it all."""
    size = np.minimum(np.maximum(np.frexp(mass)[1], 0) // 2, _SIZES - 1)
    within = (np.clip(depth - 1, 0, _DEPTHS - 1) * _SIZES + size) * 2 + pure
    return np.asarray(2 + family * _PER_FAMILY + within, np.int32)


def family_of(level: Codes) -> Codes:
    """The family that each level belongs to; -1 for an intercept or a copy."""
    return (level - 2) // _PER_FAMILY


@dataclass(frozen=True)
class Penalty:
    """`lasso` and `ridge` are on the scale of the summed loss, as a paper's lambda is."""

    lasso: float
    ridge: float = 0.0
    shape: Floats = field(default_factory=lambda: np.zeros((len(Family), N_TRAITS)))

    @property
    def total(self) -> float:
        return self.lasso + self.ridge

    @property
    def is_plain(self) -> bool:
        """Whether it was stated and not tuned: at most it grows with the context tree's depth."""
        return int(np.count_nonzero(self.shape)) == int(self.shape[Family.TREE, DEPTH] > 0)

    def at(self, total: float) -> "Penalty":
        share = self.lasso / self.total
        return replace(self, lasso=share * total, ridge=(1 - share) * total)

    @cached_property
    def tables(self) -> Strength:
        """The strength of every level, per unit of `total`."""
        factor = np.exp(np.clip(self.shape @ _TRAITS.T, -12, 40))
        l1 = self.lasso / self.total * factor * np.exp(self.shape[:, [LASSO_ONLY]])
        l2 = self.ridge / self.total * factor**2
        return Strength(np.append([0.0, _HUGE], l1), np.append([0.0, 0.0], l2))

    def least_mass(self, family: Family, max_depth: int, n_outcomes: int) -> Floats:
        """By depth, the weight up to which a feature there or deeper is zero whatever the data.

        A residual is at most 1 in size, or the square root of 2 for a multinomial outcome.
        """
        l1 = self.total * self.tables.l1[2:].reshape(-1, _DEPTHS, _SIZES, 2)[family].min(axis=2)
        l1 = np.minimum.accumulate(l1[::-1])[::-1] / (1 if n_outcomes == 2 else np.sqrt(2))
        smallest = np.append(0, 2 * 4.0 ** np.arange(_SIZES - 1))
        largest = np.append(smallest[1:], np.inf)
        least = np.where(l1 < largest, np.maximum(l1, smallest * (1 - 1e-9)), np.inf).min(axis=1)
        return np.asarray(least[np.clip(np.arange(max_depth + 1) - 1, 0, _DEPTHS - 1)])


def shape_derivatives(level: Codes, by_lasso: Floats, by_ridge: Floats) -> tuple[Floats, Floats]:
    """For each family, the gradient and the Hessian in its shape of a sum over features.

    The terms of the sum have these values, and are proportional to each feature's l1 or l2.
    """
    size = 2 + len(Family) * _PER_FAMILY
    gradient = np.zeros((len(Family), N_TRAITS))
    hessian = np.zeros((len(Family), N_TRAITS, N_TRAITS))
    for values, traits in (
        (by_lasso, _TRAITS + np.eye(N_TRAITS)[LASSO_ONLY]),
        (by_ridge, 2 * _TRAITS),
    ):
        sums = np.bincount(level, values, size)[2:].reshape(len(Family), -1)
        gradient += sums @ traits
        for family in np.flatnonzero(sums.any(axis=1)):
            hessian[family] += traits.T * sums[family] @ traits
    return gradient, hessian
