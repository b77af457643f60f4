"""The context tree: a row for each context, with a bar for what comes next."""

from typing import TYPE_CHECKING, Any

import numpy as np

from haarkov.errors import LimitError
from haarkov.plots.outline import Outline, Row, Share, count_text, outline, percent_text
from haarkov.plots.style import FAINT, INK, LINES, LITERAL, RULE, STRIPE, new_figure

if TYPE_CHECKING:
    from matplotlib.axes import Axes

MOST_ROWS = 500
WIDTH = 9.0  # inches
FONT_SIZE = 9.0  # points
LETTER_WIDTH = 0.62  # of the font's size, in a monospaced font


def plot_tree(model: Any, limit: int = 30, ax: "Axes | None" = None) -> "Axes":
    """Draw the `limit` strongest contexts of a fitted `VLMC`.

    Each step to the right looks one symbol further back. A dot's area shows the context's strength.
    `(any)` is the empty context, and `(start)` the start of a sequence. A bar names up to eight
    next symbols, each of at least 1%.
    """
    tree = drawable_outline(model, limit)
    if ax is None:
        ax = new_figure(WIDTH, tree_height(tree)).add_subplot()
    draw_tree(tree, ax)
    return ax


def drawable_outline(model: Any, limit: int) -> Outline:
    """The outline, if it fits in one picture."""
    tree = outline(model, limit)
    if len(tree.rows) > MOST_ROWS:
        raise LimitError(
            f"a picture holds at most {MOST_ROWS} contexts, not {len(tree.rows):,}; "
            "lower the limit, or use to_html or to_graphviz"
        )
    return tree


def tree_height(tree: Outline) -> float:
    """The inches that the rows, the heading and the legend need."""
    return 1.3 + 0.24 * len(tree.rows)


def draw_tree(tree: Outline, ax: "Axes") -> None:
    """Fill the axes, in which x runs from 0 to 1 and row i lies at y = i."""
    rows = tree.rows
    box = ax.get_window_extent()
    points = 72 / ax.figure.dpi
    size = min(FONT_SIZE, 0.9 * box.height * points / (len(rows) + 1), box.width * points / 55)
    letter = LETTER_WIDTH * size / (box.width * points)
    indent = min(2.2 * letter, 0.25 / max(1, *(row.level for row in rows)))
    lefts = [letter + indent * row.level for row in rows]
    widest = max(left + letter * len(row.label) for left, row in zip(lefts, rows, strict=True))
    count_width = letter * max(5, *(len(count_text(row.weight)) for row in rows))
    bars = min(max(widest, 9 * letter) + count_width + 3 * letter, 0.8)

    _draw_stripes(ax, len(rows), bars)
    _draw_branches(ax, rows, lefts)
    font: dict[str, Any] = {"fontsize": size, "va": "center_baseline", "in_layout": False}
    for y, (row, left) in enumerate(zip(rows, lefts, strict=True)):
        ax.text(left + 1.3 * letter, y, row.label, color=INK, family="monospace", **font, **LITERAL)
        ax.text(bars - letter, y, count_text(row.weight), color=FAINT, ha="right", **font)
    _draw_bars(ax, rows, bars, letter, font | {"fontsize": 0.9 * size})
    ax.text(0, -1, "context", color=FAINT, **font)
    ax.text(bars - letter, -1, "count", color=FAINT, ha="right", **font)
    ax.text(bars + letter, -1, "next symbol", color=FAINT, **font)
    ax.set(xlim=(0, 1), ylim=(len(rows) - 0.4, -1.6))
    ax.set_axis_off()
    ax.set_title(tree.heading, loc="left")
    _draw_legend(ax, tree.colours, size, int(1 / letter))


def _draw_stripes(ax: "Axes", count: int, width: float) -> None:
    """Shade every other row, to lead the eye from a short label to its bar."""
    ax.barh(range(0, count, 2), width, 0.8, color=STRIPE, zorder=0, in_layout=False)


def _draw_branches(ax: "Axes", rows: list[Row], lefts: list[float]) -> None:
    from matplotlib.collections import LineCollection

    elbows = [
        [(lefts[row.parent], row.parent), (lefts[row.parent], y), (lefts[y], y)]
        for y, row in enumerate(rows)
        if row.parent is not None
    ]
    ax.add_collection(LineCollection(elbows, colors=RULE, linewidths=0.9, zorder=1))
    strengths = np.array([0.0 if row.parent is None else row.strength for row in rows])
    areas = 6 + 70 * strengths / (strengths.max() or 1.0)
    ax.scatter(lefts, range(len(rows)), areas, color=LINES[0], linewidths=0, clip_on=False)


def _draw_bars(
    ax: "Axes", rows: list[Row], start: float, letter: float, font: dict[str, Any]
) -> None:
    from matplotlib.collections import PolyCollection

    boxes, colours = [], []
    for y, row in enumerate(rows):
        left = start
        for share in row.shares:
            right = left + share.probability * (1 - start)
            boxes.append([(left, y - 0.4), (right, y - 0.4), (right, y + 0.4), (left, y + 0.4)])
            colours.append(share.colour)
            if text := _fitting_text(share, (right - left) / (0.8 * letter)):
                ax.text((left + right) / 2, y, text, color=INK, ha="center", **font, **LITERAL)
            left = right
    ax.add_collection(PolyCollection(boxes, facecolors=colours, edgecolors="white", linewidths=0.6))


def _fitting_text(share: Share, letters: float) -> str:
    if share.symbol is None:
        return "others" if letters > 7 else ""
    choices = (f"{share.symbol}: {percent_text(share.probability)}", share.symbol)
    return next((text for text in choices if len(text) + 0.6 <= letters), "")


def _draw_legend(ax: "Axes", colours: dict[str, str], size: float, letters: int) -> None:
    from matplotlib.patches import Patch

    legend = ax.legend(
        [Patch(color=colour) for colour in colours.values()],
        ["symbol"] * len(colours),
        loc="upper right",
        bbox_to_anchor=(1, 0),
        ncols=max(1, letters // (max(map(len, colours)) + 5)),
        frameon=False,
        fontsize=size,
        handlelength=1,
        handletextpad=0.4,
        columnspacing=1.2,
        borderaxespad=0,
    )
    # Set afterwards, since a legend drops labels that start with an underscore.
    for text, symbol in zip(legend.get_texts(), colours, strict=True):
        text.set(text=symbol, **LITERAL)
