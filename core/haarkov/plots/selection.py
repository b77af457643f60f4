"""The criterion or cross-validation curve by which a model chose its alpha."""

from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from haarkov._types import Floats, Mask
from haarkov.errors import InputError
from haarkov.plots.style import FAINT, INK, LINES, chart_axes, set_alpha_axis

if TYPE_CHECKING:
    from matplotlib.axes import Axes

MOST_DOTS = 25
SIZE_TICKS = 7


class Curve(NamedTuple):
    """A score at each alpha; lower is better."""

    alphas: Floats
    scores: Floats
    converged: Mask
    errors: Floats | None = None  # the standard error of a mean over folds
    label: str | None = None


class Choice(NamedTuple):
    """The curves that a model compared, and the point that it took."""

    curves: list[Curve]
    chosen: int
    alpha: float
    score_name: str
    sizes: Floats | None = None  # of the model at each alpha
    size_name: str = ""


def plot_selection(model: Any, ax: "Axes | None" = None) -> "Axes":
    """Draw the score of each alpha that a fitted `VLMC`, `...CV` or `...IC` estimator tried.

    A band is one standard error of the mean over folds. A cross is a fit that did not converge.
    Alpha falls, and models grow, to the right. Each `l1_ratio` or `c` has a curve of its own.
    """
    choice = find_choice(model)
    if choice is None:
        raise InputError(
            f"this {type(model).__name__} did not choose its alpha, so it has no curve to draw; "
            "fit a VLMC without alpha, or an estimator whose name ends in CV or IC"
        )
    ax = chart_axes(ax)
    for index, curve in enumerate(choice.curves):
        _draw_curve(ax, curve, LINES[index % len(LINES)], index == choice.chosen)
    chosen = choice.curves[choice.chosen]
    best = np.abs(chosen.alphas - choice.alpha).argmin()
    ax.axvline(chosen.alphas[best], color=FAINT, linestyle="--", linewidth=0.9, zorder=1)
    ax.plot(chosen.alphas[best], chosen.scores[best], "o", color=INK, clip_on=False, zorder=4)
    set_alpha_axis(ax, np.concatenate([curve.alphas for curve in choice.curves]))
    ax.set_ylabel(choice.score_name)
    ax.ticklabel_format(axis="y", useOffset=False)
    _cut_off_blow_up(ax, chosen)
    if choice.sizes is not None:
        _show_sizes(ax, chosen.alphas, choice.sizes, choice.size_name)
    if len(choice.curves) > 1:
        ax.legend(frameon=False, fontsize=9)
    title = f"Chosen: alpha = {choice.alpha:.3g}"
    ax.set_title(f"{title}, {chosen.label}" if chosen.label else title, loc="left")
    return ax


def find_choice(model: Any) -> Choice | None:
    """How the model chose its alpha, or None if it did not."""
    if hasattr(model, "fit") and not (hasattr(model, "coef_") or hasattr(model, "alphabet_")):
        raise InputError("the model is not fitted yet: call fit first")
    if hasattr(model, "loss_path_"):
        return _by_folds(model)
    if hasattr(model, "criterion_path_"):
        curve = Curve(model.alphas_, model.criterion_path_, model.converged_path_)
        name = "Cp" if model.criterion == "cp" else model.criterion.upper()
        return Choice([curve], 0, model.alpha_, name, model.dof_path_, "degrees of freedom")
    selection = getattr(model, "selection_", None)
    if selection is None or selection.criterion == "none":
        return None
    curve = Curve(selection.alphas, selection.scores, selection.converged)
    name = (
        "held-out bits per symbol" if selection.criterion == "cv" else selection.criterion.upper()
    )
    return Choice([curve], 0, selection.alphas[selection.best], name, selection.n_terms, "terms")


def _by_folds(model: Any) -> Choice:
    losses = getattr(model, "mse_path_", model.loss_path_)
    name = "held-out mean squared error" if hasattr(model, "mse_path_") else "held-out loss"
    labels: list[str | None] = [None]
    chosen = 0
    if losses.ndim == 3:
        has_c = hasattr(model, "cs_")
        values = np.ravel(model.cs_ if has_c else model.l1_ratio).tolist()
        labels = [f"{'c' if has_c else 'l1_ratio'} = {value:g}" for value in values]
        chosen = values.index(model.c_ if has_c else model.l1_ratio_)
    losses = losses.reshape(len(labels), *losses.shape[-2:])
    alphas = np.broadcast_to(model.alphas_, losses.shape[:2])
    converged = model.converged_path_.reshape(losses.shape).all(axis=2)
    folds = losses.shape[2]
    with np.errstate(invalid="ignore"):
        errors = losses.std(axis=2, ddof=min(1, folds - 1)) / np.sqrt(folds)
    parts = zip(alphas, losses.mean(axis=2), converged, errors, labels, strict=True)
    return Choice([Curve(*part) for part in parts], chosen, model.alpha_, name)


def _draw_curve(ax: "Axes", curve: Curve, colour: str, is_chosen: bool) -> None:
    alphas, scores, converged, errors, label = curve
    marker = "." if len(alphas) <= MOST_DOTS else ""
    width = 1.9 if is_chosen else 1.1
    ax.plot(alphas, scores, color=colour, linewidth=width, marker=marker, label=label)
    if errors is not None and is_chosen:
        ax.fill_between(alphas, scores - errors, scores + errors, color=colour, alpha=0.15, lw=0)
    if not converged.all():
        ax.plot(alphas[~converged], scores[~converged], "x", color=colour)


def _cut_off_blow_up(ax: "Axes", curve: Curve) -> None:
    """Scores can explode as fits near interpolation, which would flatten the part that matters."""
    finite = curve.scores[np.isfinite(curve.scores)]
    if len(finite) and (fall := finite[0] - finite.min()) > 0:
        top = finite[0] + 3 * fall
        if finite.max() > top + 6 * fall:
            ax.set_ylim(finite.min() - 0.3 * fall, top)


def _show_sizes(ax: "Axes", alphas: Floats, sizes: Floats, name: str) -> None:
    places = np.unique(np.linspace(0, len(alphas) - 1, SIZE_TICKS).round().astype(int))
    top = ax.secondary_xaxis("top")
    top.set_xticks(alphas[places], [f"{round(float(size), 1):,g}" for size in sizes[places]])
    top.set_xticks([], minor=True)
    top.set_xlabel(name, color=FAINT, fontsize=9)
    top.tick_params(colors=FAINT, labelsize=9)
    top.spines["top"].set_color(FAINT)
