"""A `VLMC` as a model file, and back. Kernels check no bounds, so all that is read is checked."""

from dataclasses import asdict, replace
from typing import Any, NamedTuple

import numpy as np

from haarkov._types import Array
from haarkov.errors import FormatError
from haarkov.markov.data.alphabet import Alphabet, symbols_from_json, symbols_to_json
from haarkov.markov.data.covariates import Covariate
from haarkov.markov.data.events import LABELS, NUMBERS, Derived
from haarkov.markov.features import templates as kinds
from haarkov.markov.features.bases import Basis, Family, context_tree
from haarkov.markov.features.decisions import DecisionTree, decision_tree
from haarkov.markov.fit.design.penalties import N_TRAITS, Penalty
from haarkov.markov.fit.fitting import Fit, Report
from haarkov.markov.fit.recipe import Recipe
from haarkov.markov.fit.select.paths import Selection
from haarkov.markov.fitted.catalogue import N_FEATURES, Catalogue
from haarkov.markov.fitted.interpolation import CATALOGUE, N_COMPONENTS, N_STATES, UNIGRAM
from haarkov.markov.fitted.terms import ContextCounts, Terms
from haarkov.markov.options import MAX_PERIOD
from haarkov.markov.protocol import NO_END
from haarkov.storage import model_file

KIND = "VLMC"
_LATER_PARAMS, _LATER_KEYS = {"end", "max_terms"}, {"end", "informed", "interpolated"}  # version 2
_TERMS = {"first_child": "i4", "answer": "i4", "first_entry": "i4", "output": "i4", "effect": "f4"}
_CATALOGUE = {
    "coef": ("f8", 1),
    "popularity": ("f4", 2),
    "source": ("i1", 2),
    "target": ("i1", 2),
    "first": ("i4", 1),
    "neighbour": ("i4", 1),
    "lift": ("f4", 1),
}
_INFORMED = "informed."
_SELECTION = {"alphas": "f8", "scores": "f8", "n_terms": "i8", "converged": "?", "gaps": "f8"}


class Saved(NamedTuple):
    """`informed` is the second fit, which also reads earlier events, and `end` is a code."""

    params: dict[str, Any]
    metadata: dict[str, Any]
    fit: Fit
    informed: Fit | None
    end: int


def dumps(saved: Saved) -> bytes:
    """The symbols among `saved.params` are given as JSON."""
    meta, arrays = _pack(saved.fit)
    if saved.end != NO_END:
        meta["end"] = saved.end
    if saved.informed is not None:
        meta["informed"], more = _pack(saved.informed)
        arrays |= {_INFORMED + name: array for name, array in more.items()}
    # A model that needs nothing newer stays in version 1, which every release reads.
    params = {k: v for k, v in saved.params.items() if k not in _LATER_PARAMS or v is not None}
    version = 2 if params.keys() & _LATER_PARAMS or meta.keys() & _LATER_KEYS else 1
    meta |= {"params": params, "metadata": saved.metadata}
    return model_file.dumps(KIND, meta, arrays, version)


def loads(blob: bytes) -> Saved:
    kind, meta, arrays = model_file.loads(blob)
    if kind != KIND:
        raise FormatError(f"the file holds a model of kind {kind!r}, not a VLMC")
    with model_file.damage_reported():
        params = dict(meta["params"])
        params["alphabet"] = params["alphabet"] and symbols_from_json(params["alphabet"])
        [params["end"]] = symbols_from_json([params.get("end")])
        fit, informed, end = _unpack(meta, arrays), None, meta.get("end", NO_END)
        _require(type(end) is int and NO_END <= end < len(fit.alphabet), "end")
        if "informed" in meta:
            own = {n.removeprefix(_INFORMED): arrays[n] for n in arrays if n.startswith(_INFORMED)}
            informed = _unpack(meta["informed"], own)
            _require(informed.alphabet.symbols == fit.alphabet.symbols, "alphabet")
        return Saved(params, dict(meta["metadata"]), fit, informed, end)


def _pack(fit: Fit) -> tuple[dict[str, Any], dict[str, Array]]:
    """`terms.*` is one breadth-first trie of all bases, `counts.*` what followed each context,
    and `decisions` with `symbol_mass` the alphabet's tree.
    """
    recipe = fit.recipe
    meta = {
        "alphabet": symbols_to_json(fit.alphabet.symbols),
        "closed": fit.alphabet.closed,
        "covariates": [_fields(covariate) for covariate in fit.covariates],
        "tree_depth": len(recipe.bases[0].templates),
        "bases": [[int(b.family), b.templates, b.slope] for b in recipe.bases[1:]],
        "lasso": recipe.penalty.lasso,
        "ridge": recipe.penalty.ridge,
        "haar": recipe.haar,
        "multinomial": recipe.multinomial,
        "bounded": recipe.bounded,
        "criterion": fit.selection.criterion,
        "report": asdict(fit.report),
    }
    arrays = {
        "decisions": fit.tree.children,
        "symbol_mass": fit.tree.mass[len(fit.tree.children) :],
        "penalty_shape": recipe.penalty.shape,
        **{f"terms.{name}": array for name, array in zip(_TERMS, fit.terms, strict=True)},
        **{f"counts.{name}": array for name, array in fit.counts._asdict().items()},
        **{f"selection.{name}": getattr(fit.selection, name) for name in _SELECTION},
    }
    if fit.weights is not None:
        meta["interpolated"], arrays["interpolation"] = True, fit.weights
    if fit.catalogue is not None:
        arrays |= {f"catalogue.{name}": array for name, array in fit.catalogue._asdict().items()}
    return meta, arrays


def _unpack(meta: dict[str, Any], arrays: dict[str, Array]) -> Fit:
    def array(name: str, dtype: str, ndim: int = 1) -> Any:
        found = arrays[name]
        _require(found.dtype == dtype and found.ndim == ndim and np.isfinite(found).all(), name)
        return np.require(found, requirements=["C", "W", "A"])

    alphabet = Alphabet(symbols_from_json(meta["alphabet"]), bool(meta["closed"]))
    covariates = [_covariate(fields) for fields in meta["covariates"]]
    tree = _tree(array("decisions", "i4", 2), array("symbol_mass", "i8"), len(alphabet))
    _require(0 <= meta["tree_depth"] <= kinds.MAX_MEMORY, "depth")
    multinomial = bool(meta["multinomial"])
    bases = [context_tree(meta["tree_depth"])]
    for family, templates, slope in meta["bases"]:
        bases.append(_basis(family, templates, slope, 2 * len(covariates), multinomial))
    shape = array("penalty_shape", "f8", 2)
    _require(len(shape) <= len(Family) and shape.shape[1] == N_TRAITS, "penalty")
    shape = np.pad(shape, [(0, len(Family) - len(shape)), (0, 0)])  # families may be added
    penalty = Penalty(float(meta["lasso"]), float(meta["ridge"]), shape)
    _require(0 < penalty.lasso < np.inf and 0 <= penalty.ridge < np.inf, "penalty")
    _require(not multinomial or len(alphabet) > 2, "response")
    recipe = Recipe(bases, penalty, bool(meta["haar"]), multinomial, bool(meta["bounded"]))
    terms = Terms(*(array(f"terms.{name}", dtype) for name, dtype in _TERMS.items()))
    counts = ContextCounts(
        *(array(f"counts.{n}", "f8" if n == "count" else "i4") for n in ContextCounts._fields)
    )
    _check_terms(terms, counts, bases, len(alphabet), multinomial)
    path = [array(f"selection.{name}", dtype) for name, dtype in _SELECTION.items()]
    _require(len({len(column) for column in path}) == 1 and len(path[0]) > 0, "selection")
    report = Report(**meta["report"])
    _require(all(isinstance(value, int | float) for value in meta["report"].values()), "report")
    _require(0 <= report.unseen_probability <= 0.5 and report.selected_on > 0, "report")
    selection = Selection(str(meta["criterion"]), *path)
    weights, catalogue = None, None
    if meta.get("interpolated"):
        weights = array("interpolation", "f8", 2)
        if "catalogue.coef" in arrays:
            catalogue = Catalogue(*(array(f"catalogue.{n}", *t) for n, t in _CATALOGUE.items()))
            _check_catalogue(catalogue, len(alphabet))
        _check_weights(weights, catalogue is not None)
    return Fit(
        alphabet, covariates, tree, recipe, terms, counts, selection, report, weights, catalogue
    )


def _require(holds: Any, what: str) -> None:
    if not holds:
        raise FormatError(f"the model file is damaged: its {what} cannot be right")


def _fields(covariate: Covariate) -> dict[str, Any]:
    fields = asdict(covariate)
    return fields if covariate.derived else {k: v for k, v in fields.items() if k != "derived"}


def _covariate(fields: dict[str, Any]) -> Covariate:
    found = Covariate(**fields)
    if found.derived is not None:
        found = replace(found, derived=(derived := Derived(*found.derived)))
        _require(derived.feature in NUMBERS + LABELS, "covariates")
        _require((derived.feature in NUMBERS) == (found.categories is None), "covariates")
        _require(isinstance(derived.attribute, str | None), "covariates")
    _require(isinstance(found.name, str) and isinstance(found.cuts, list), "covariates")
    _require(isinstance(found.categories, list | None), "covariates")
    _require(found.spread > 0 and np.isfinite([found.centre, *found.cuts]).all(), "covariates")
    if found.categories is not None:
        _require({type(name) for name in found.categories} == {str}, "covariates")
    return found


def _tree(children: Array, mass: Array, n_symbols: int) -> DecisionTree:
    _require(children.shape == (n_symbols - 1, 2) and len(mass) == n_symbols, "alphabet")
    each_once = np.array_equal(np.sort(children.ravel()), np.arange(1, 2 * n_symbols - 1))
    _require(each_once and (children > np.arange(len(children))[:, None]).all(), "decision tree")
    _require(mass.min() > 0 and mass.sum(dtype=np.float64) < 2**60, "decision tree")
    return decision_tree(children, mass)


def _basis(family: int, templates: Any, slope: int, n_columns: int, multinomial: bool) -> Basis:
    _require(type(slope) is int and -1 <= slope < n_columns, "covariate column")
    for kind, a, b, c, d in templates:
        whole = all(type(n) is int and 0 <= n <= MAX_PERIOD for n in (kind, a, b, c, d))
        _require(whole and kind in kinds.KINDS, "list of bases")
        if kinds.KINDS[kind].per_decision:
            _require(kinds.KINDS[templates[0][0]].per_decision and not multinomial, "list of bases")
        if kinds.KINDS[kind].reads_lags:
            _require(a > 0 and max(a, b, c, d) <= kinds.MAX_MEMORY, "lag")
        _require(kind != kinds.PHASE or 0 < b <= a, "period")
        _require(kind != kinds.COVARIATE or a < n_columns, "covariate column")
    return Basis(Family(family), tuple(map(tuple, templates)), slope)


def _check_terms(
    terms: Terms, counts: ContextCounts, bases: list[Basis], n_symbols: int, multinomial: bool
) -> None:
    n_nodes = len(terms.value)
    _check_lists(terms.first_child, terms.value, len(bases), n_nodes, kinds.N_VALUES)
    _require((terms.first_child[:-1] > np.arange(n_nodes)).all(), "context tree")
    _check_lists(terms.first_entry, terms.output, 0, n_nodes, n_symbols - (not multinomial))
    _check_lists(counts.first, counts.symbol, 0, n_nodes, n_symbols)
    _require(len(terms.effect) == len(terms.output), "list of terms")
    _require(len(counts.count) == len(counts.symbol) and (counts.count > 0).all(), "counts")
    basis, depth = terms.bases_and_depths()
    _require((depth <= np.array([len(b.templates) for b in bases])[basis]).all(), "depth")
    _require((terms.value[basis == 0] <= n_symbols).all() and counts.first[1], "context tree")


def _check_weights(weights: Array, with_catalogue: bool) -> None:
    _require(weights.shape == (N_STATES, N_COMPONENTS) and (weights >= 0).all(), "interpolation")
    _require(np.allclose(weights.sum(axis=1), 1) and weights[:, UNIGRAM].all(), "interpolation")
    _require(with_catalogue or not weights[:, CATALOGUE].any(), "interpolation")


def _check_catalogue(found: Catalogue, n_items: int) -> None:
    _require(len(found.coef) == N_FEATURES and abs(found.coef).max() < 1e6, "catalogue")
    _require(found.popularity.shape == (2, n_items) and len(found.source) == n_items, "catalogue")
    _require(found.target.shape == found.source.shape[::-1], "catalogue")
    _require(len(found.lift) == len(found.neighbour) and (found.lift >= 0).all(), "catalogue")
    _check_lists(found.first, found.neighbour, 0, 2 * n_items, n_items)


def _check_lists(starts: Array, keys: Array, first: int, n_nodes: int, n_keys: int) -> None:
    """Each node has a run of rising keys, and the runs follow one another to the end."""
    _require(len(starts) == n_nodes + 1 and starts[0] == first and starts[-1] == len(keys), "index")
    _require((starts[1:] >= starts[:-1]).all() and ((keys >= 0) & (keys < n_keys)).all(), "index")
    ordered = np.repeat(np.arange(n_nodes), np.diff(starts)) * n_keys + keys[first:]
    _require((np.diff(ordered) > 0).all(), "index")
