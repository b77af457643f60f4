"""Surprisal along a sequence."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from haarkov._types import Floats
from haarkov.errors import InputError
from haarkov.plots.outline import SymbolWriter, require_markov_model
from haarkov.plots.style import FAINT, FILLS, INK, LINES, LITERAL, chart_axes

if TYPE_CHECKING:
    from matplotlib.axes import Axes

MOST_BARS = 100
MOST_WINDOWS = 400
PEAKS = 5


def plot_surprisal(
    model: Any,
    sequence: Any,
    covariates: Mapping[str, Any] | None = None,
    ax: "Axes | None" = None,
) -> "Axes":
    """Draw the bits that a fitted `VLMC` spends on each symbol of one sequence.

    A short sequence gets a bar for each symbol. A long one gets the mean and the highest value of
    each window, with the most surprising symbols named. The dashed line is the overall mean.
    """
    symbols, bits = measure_surprisal(model, sequence, covariates)
    ax = chart_axes(ax, 9.0, 3.2)
    draw_surprisal(SymbolWriter(model), symbols, bits, ax)
    return ax


def measure_surprisal(
    model: Any, sequence: Any, covariates: Mapping[str, Any] | None
) -> tuple[Sequence[Any], Floats]:
    """The symbols of one sequence, indexed by position, and their bits."""
    require_markov_model(model)
    symbols = sequence if isinstance(sequence, Sequence | np.ndarray) else list(sequence)
    if len(symbols) == 0:
        raise InputError("the sequence is empty, so there is nothing to draw")
    if np.ndim(symbols[0]) > 0:
        raise InputError("surprisal is drawn for one sequence, but several were given")
    bits = np.asarray(model.surprisal(symbols, covariates=covariates))
    return [*symbols, model.end_] if len(bits) > len(symbols) else symbols, bits  # type: ignore[return-value]


def draw_surprisal(writer: SymbolWriter, symbols: Sequence[Any], bits: Floats, ax: "Axes") -> None:
    """Fill the axes."""
    if len(bits) <= MOST_BARS:
        _draw_bars(ax, [writer.symbol(symbol) for symbol in symbols], bits)
    else:
        _draw_windows(ax, bits)
        for position in _peaks(bits):
            ax.annotate(
                writer.symbol(symbols[position]),
                (position, bits[position]),
                xytext=(0, 3),
                textcoords="offset points",
                ha="left" if position < 0.03 * len(bits) else "center",
                color=INK,
                fontsize=9,
                **LITERAL,
            )
    ax.axhline(bits.mean(), color=FAINT, linestyle="--", linewidth=0.9)
    ax.set(ylabel="surprisal (bits)", ylim=(0, 1.12 * bits.max() or 1.0))
    ax.set_title(f"{bits.mean():.3g} bits per symbol over {len(bits):,} symbols", loc="left")


def _draw_bars(ax: "Axes", labels: list[str], bits: Floats) -> None:
    ax.bar(range(len(bits)), bits, color=FILLS[0])
    upright = max(map(len, labels)) * len(labels) <= 100
    ax.set_xticks(
        range(len(bits)),
        labels,
        rotation=0 if upright else 90,
        fontsize=min(10, 600 / len(bits)),
        family="monospace",
        **LITERAL,
    )
    ax.tick_params(axis="x", length=0)
    ax.set_xlim(-0.8, len(bits) - 0.2)


def _draw_windows(ax: "Axes", bits: Floats) -> None:
    from matplotlib.ticker import StrMethodFormatter

    width = -(-len(bits) // MOST_WINDOWS)
    starts = np.arange(0, len(bits), width)
    edges = np.append(starts, len(bits)) - 0.5
    highest = np.maximum.reduceat(bits, starts)
    if width == 1:
        ax.stairs(highest, edges, fill=True, color=FILLS[0])
    else:
        means = np.add.reduceat(bits, starts) / np.diff(edges)
        ax.stairs(highest, edges, fill=True, color=FILLS[0], alpha=0.4, label="highest")
        ax.stairs(means, edges, baseline=None, color=LINES[0], label=f"mean of {width:,}")
        ax.legend(loc="lower right", bbox_to_anchor=(1, 1), ncols=2, frameon=False, borderpad=0)
    ax.xaxis.set_major_formatter(StrMethodFormatter("{x:,.0f}"))
    ax.set(xlabel="position", xlim=(edges[0], edges[-1]))


def _peaks(bits: Floats) -> list[int]:
    """The most surprising positions that are far enough apart to be labelled."""
    remaining, reach = bits.copy(), len(bits) // 10
    peaks = []
    for _ in range(PEAKS):
        position = int(remaining.argmax())
        if remaining[position] <= bits.mean():
            break
        peaks.append(position)
        remaining[max(0, position - reach) : position + reach + 1] = 0
    return peaks
