"""Pictures of models and paths. Importing this package does not load matplotlib.

A `plot_` function draws into `ax`, or else into a new figure, and returns the axes::

    plot_tree(haarkov.VLMC().fit("abcabd" * 100), limit=10).figure.savefig("tree.png")

Symbols are always shown as text, never read as HTML, DOT or mathtext. A picture holds at most 500
contexts or lines; `to_html` and `to_graphviz` have no such bound.
"""

from haarkov.plots.graphviz import to_graphviz
from haarkov.plots.html import to_html
from haarkov.plots.overview import plot_model
from haarkov.plots.path import plot_path
from haarkov.plots.selection import plot_selection
from haarkov.plots.surprisal import plot_surprisal
from haarkov.plots.tree import plot_tree

__all__ = [
    "plot_model",
    "plot_path",
    "plot_selection",
    "plot_surprisal",
    "plot_tree",
    "to_graphviz",
    "to_html",
]
