"""Shape the penalty by descending the held-out loss.

Let F be the optimal objective when the held-out data is added with weight e. The mixed derivative
of F in e and in the log of a penalty's strength, read one way, is how the held-out loss changes
with that strength; read the other way, it is how that penalty's value changes with e. So one
extra Newton step gives the derivative in every strength at once.
"""

from dataclasses import replace

import numpy as np

from haarkov import progress
from haarkov._types import Codes, Floats
from haarkov.markov.features.bases import Family
from haarkov.markov.features.decisions import DecisionTree
from haarkov.markov.fit.design import penalties
from haarkov.markov.fit.design.penalties import (
    CONSTANT,
    DEPTH,
    LASSO_ONLY,
    N_TRAITS,
    PURE,
    SIZE,
    Penalty,
)
from haarkov.markov.fit.design.rows import Split
from haarkov.markov.fit.design.working import logits
from haarkov.markov.fit.recipe import Recipe, Reusable, make_problems
from haarkov.markov.fit.solve.newton import Iterate
from haarkov.markov.fit.solve.problem import ContextProblem

TOLERANCE = 1e-3  # of the fits on the folds
_NUDGE = 1e-4  # the weight e; small enough that the support stays
_FIRST_RATE = 5.0  # the first step size; it grows with each success and shrinks with a failure
_LONGEST_MOVE = 0.7  # of one step, as the root mean square change in log strength
_NEWTON_STEPS = 3  # after each change of the penalty
_TURNS = 2  # of each basis in the extra Newton step, which only has to point the way
_SHUT = 40.0  # a log strength that no feature overcomes

# How far each slope may be expected to lie from where it starts: a Gaussian prior.
_SPREAD = np.full(N_TRAITS, 0.5)
_SPREAD[[CONSTANT, LASSO_ONLY, PURE, SIZE, DEPTH]] = 1.5, 1, 1, 0.5, 1e-9


def first_penalty() -> Penalty:
    """Where tuning starts, and what little data is pulled back to."""
    shape = np.zeros((len(Family), N_TRAITS))
    shape[:, DEPTH + 1] = 0.25
    shape[1:, CONSTANT] = 1.0
    return Penalty(0.25, 1.0, shape)


class Trial:
    """A recipe's problems on the folds, whose coefficients and penalty improve by turns."""

    def __init__(
        self, folds: list[Split], recipe: Recipe, tree: DecisionTree, start: "Trial | None" = None
    ) -> None:
        """`start` is a trial whose recipe has the first of these bases."""
        self.folds, self.penalty, self.built = folds, recipe.penalty, recipe
        window_values: dict[int, Codes] = {}
        self._reusable: list[Reusable] = (
            [Reusable(window_values, {}) for _ in folds] if start is None else start._reusable
        )
        self.parts = [
            list(make_problems(fold, recipe, tree, None, reusable))
            for fold, reusable in zip(folds, self._reusable, strict=True)
        ]
        self.problems = [problem for parts in self.parts for _, problem in parts]
        self._open = np.isin(np.arange(len(Family)), [basis.family for basis in recipe.bases])
        self._rate = _FIRST_RATE
        if start is None:
            self._follow()
        else:
            for problem, earlier in zip(self.problems, start.problems, strict=True):
                problem.start_from(*earlier.support())
        self._follow()

    @property
    def recipe(self) -> Recipe:
        """The bases that are left, with the penalty reached."""
        bases = [basis for basis in self.built.bases if self._open[basis.family]]
        return replace(self.built, bases=bases, penalty=self.penalty)

    @property
    def loss(self) -> float:
        """The held-out loss in nats."""
        return sum(problem.point.held_out_loss() for problem in self.problems)

    @property
    def score(self) -> float:
        """The loss, plus a price for how far the penalty has been bent to suit the folds."""
        return self.loss + float((self._deviation() ** 2).sum()) / 2

    def descend(self, n_steps: int) -> "Trial":
        """Gradient steps, measured by how much they change the penalty on the present terms."""
        score, step = self.score, None
        for done in range(n_steps):
            progress.report(done / n_steps)
            step = self._direction() if step is None else step
            before = self.penalty, [(p.kept, p.level, p.point) for p in self.problems]
            shape = self.penalty.shape + step
            shape[:, LASSO_ONLY] = np.maximum(shape[:, LASSO_ONLY], 0)  # models stay sparse
            self.penalty = replace(self.penalty, shape=shape)
            self._follow()
            if (reached := self.score) < score:
                score, step, self._rate = reached, None, 1.5 * self._rate
            else:
                self.penalty, step, self._rate = before[0], step / 3, self._rate / 3
                for problem, state in zip(self.problems, before[1], strict=True):
                    problem.penalty = self.penalty
                    problem.kept, problem.level, problem.point = state
        return self

    def _direction(self) -> Floats:
        gradients, metrics = zip(*map(_derivatives, self.problems), strict=True)
        gradient = np.sum(gradients, axis=0) + self._deviation() / _SPREAD
        metric = np.sum(metrics, axis=0)
        stiffness = metric / self._rate + np.diag(_SPREAD**-2)
        # At its bound, the l1 share takes no part unless it wants to grow.
        stuck = (self.penalty.shape[:, LASSO_ONLY] <= 0) & (gradient[:, LASSO_ONLY] > 0)
        stiffness[stuck, LASSO_ONLY, LASSO_ONLY] = 1e18
        step = -np.linalg.solve(stiffness, gradient[:, :, None])[:, :, 0]
        moved = np.einsum("fi,fij,fj->f", step, metric, step) / (
            metric[:, CONSTANT, CONSTANT] + 1e-9
        )
        return np.asarray(step / np.maximum(np.sqrt(moved) / _LONGEST_MOVE, 1)[:, None])

    def prune(self, optional: set[Family], least_gain: float) -> None:
        """Shut the optional families whose terms lower the held-out loss by less than this."""
        loss, shape = self.loss, self.penalty.shape.copy()
        for family in (family for family in optional if self._open[family]):
            gain = sum(_without(p, family).held_out_loss() for p in self.problems) - loss
            if gain < least_gain:
                self._open[family], shape[family] = False, 0
                shape[family, CONSTANT] = _SHUT
                for problem in self.problems:
                    problem.point = _without(problem, family)
        if (shape != self.penalty.shape).any():
            self.penalty = replace(self.penalty, shape=shape)
            self._follow()

    def _deviation(self) -> Floats:
        away = (self.penalty.shape - first_penalty().shape) / _SPREAD
        return np.where(self._open[:, None], away, 0.0)

    def _follow(self) -> None:
        for problem in self.problems:
            problem.penalty = self.penalty
            problem.approach(_NEWTON_STEPS)


def _without(problem: ContextProblem, family: Family) -> Iterate:
    """The point with this family's terms at zero, and their mean effect left in the intercepts."""
    point, n_roots = problem.point, problem.design.n_roots
    working, dropped = point.working, penalties.family_of(problem.level) == family
    coef = np.where(dropped[:, None], 0.0, point.coef)
    eta = logits(working, coef)
    curvature = working.counts.sum(axis=1) * point.p[:, 0] * point.p[:, 1]
    lost = np.bincount(working.owner, curvature * (point.eta - eta)[:, 0], n_roots)
    coef[:n_roots, 0] += (mean := lost / np.bincount(working.owner, curvature + 1e-12, n_roots))
    return Iterate(working, coef, eta + mean[working.owner, None])


def _derivatives(problem: ContextProblem) -> tuple[Floats, Floats]:
    """The held-out loss's gradient in the shape, and the penalty's Hessian in it."""
    point, strength = problem.point, problem.strength(problem.penalty.total)
    counts = point.working.counts
    # Both steps start from the same point, so what it lacks of the optimum cancels.
    before, after = (
        np.linalg.norm(point.step(strength, 1e-3, c, _TURNS)[0], axis=1) * (point.working.side >= 0)
        for c in (counts, counts + _NUDGE * point.working.held)
    )
    growth = (after - before) / _NUDGE
    by_lasso, by_ridge = strength.l1 * growth, strength.l2 * growth * (after + before) / 2
    values = strength.l1 * before, strength.l2 * before**2 / 2
    return (
        penalties.shape_derivatives(problem.level, by_lasso, by_ridge)[0],
        penalties.shape_derivatives(problem.level, *values)[1],
    )
