"""From the flags of `haarkov regress` to an estimator, and from a fitted one to a summary."""

from dataclasses import dataclass
from typing import Any

import numpy as np

import haarkov
from haarkov._types import Array
from haarkov.errors import InputError
from haarkov.io.rows import cell_text, folded
from haarkov.io.tables import Table, read_groups
from haarkov_cli.arguments.flags import Choices
from haarkov_cli.output.terminal import counted, note, say, say_facts, say_table

_CLASSIFYING = ("binomial", "multinomial")
_FLAG_OF = {"cv": "--folds", "l1_ratio": "--l1-ratio", "positive": "--positive"}
_FLAG_OF |= {
    "standardize": "--standardize",
    "sample_weight": "--sample-weight",
    "offset": "--offset",
}


@dataclass(frozen=True)
class Design:
    """The model that the user asked for."""

    family: str
    penalty: str
    groups: str | None
    criterion: str | None
    arguments: Choices

    def check(self, plots: bool) -> None:
        if "alpha" in self.arguments and (self.criterion or plots or "cv" in self.arguments):
            raise InputError(
                "--alpha leaves nothing to choose by --criterion or --folds, or to --plot"
            )
        if self.penalty == "log" and self.criterion not in (None, "cv"):
            raise InputError("--penalty log takes --alpha or --criterion cv")
        if self.penalty == "log" and self.family not in ("auto", "gaussian", "huber"):
            raise InputError("--penalty log takes --family gaussian or huber")

    def estimator(self, table: Table, per_row: Choices) -> Any:
        family = self._family(table)
        arguments = dict(self.arguments)
        if self.groups is not None:
            arguments["groups"] = _group_labels(self.groups, table)
        selected = "" if "alpha" in arguments else "CV" if self.criterion in (None, "cv") else "IC"
        if self.penalty == "log":
            name = "MRSR"
            arguments = {"penalty": "log", "family": family} | arguments
        elif _has_classes(family, table.y):
            name = "SparseLogisticRegression"
            arguments["penalty"] = self.penalty
        else:
            name = "SparseGLM"
            arguments |= {"family": family, "penalty": self.penalty}
        if selected == "IC":
            arguments["criterion"] = self.criterion
        model = getattr(haarkov, name + selected)()
        _check_arguments(model, arguments, per_row)
        _advise_scaling(table, arguments)
        return model.set_params(**arguments)

    def _family(self, table: Table) -> str:
        is_text, classes = table.y.dtype.kind in "US", len(np.unique(table.y))
        family = self.family
        if family == "auto":
            two = classes == 2 and table.y.ndim == 1 and self.penalty != "log"
            family = "binomial" if two else "multinomial" if is_text else "gaussian"
        if is_text and (family not in _CLASSIFYING or self.penalty == "log"):
            raise InputError(f"{table.targets[0]!r} holds text, but this model needs numbers")
        if family == "binomial" and classes > 2 and _has_classes(family, table.y):
            raise InputError(
                f"{table.targets[0]!r} has {classes} classes; give --family multinomial"
            )
        return family


def _has_classes(family: str, y: Array) -> bool:
    """Whether the target is labels, and not shares or counts of classes."""
    is_whole = y.dtype.kind != "f" or bool((y == np.round(y)).all())
    return family in _CLASSIFYING and y.ndim == 1 and is_whole


def _check_arguments(model: Any, arguments: Choices, per_row: Choices) -> None:
    from sklearn.utils.validation import has_fit_parameter

    unknown = [name for name in arguments if name not in model.get_params()]
    unknown += [name for name in per_row if not has_fit_parameter(model, name)]
    if unknown:
        raise InputError(
            f"{type(model).__name__} does not take {_FLAG_OF.get(unknown[0], unknown[0])}; "
            f"its arguments are {', '.join(model.get_params())}"
        )


def _advise_scaling(table: Table, arguments: Choices) -> None:
    if table.features and not arguments.get("standardize") and arguments.get("alpha") != 0:
        spreads = [spread for column in table.X.T if (spread := column.std()) > 0]
        if spreads and max(spreads) > 100 * min(spreads):
            note("The columns' scales differ over 100-fold; the penalty favours the large ones.")
            note("--standardize treats them alike.")


def _group_labels(groups: str, table: Table) -> list[str]:
    names = [table.feature_name(i) for i in range(table.X.shape[1])]
    origins = table.origins or names
    if groups == "columns":
        return origins
    group_of = {folded(column): group for column, group in read_groups(groups).items()}
    labels = [
        group_of.get(folded(name), group_of.get(folded(origin), ""))
        for name, origin in zip(names, origins, strict=True)
    ]
    if "" in labels:
        column = origins[labels.index("")]
        raise InputError(f"{groups} gives {column!r} no group; add it there, or --drop it")
    return labels


class Summary:
    """What a fit found. `rows` has the intercept and the features in use, the strongest first."""

    def __init__(self, model: Any, table: Table, per_row: Choices) -> None:
        coef = np.atleast_2d(model.coef_)
        self._facts = _facts(model, table, coef)
        self._facts["training_score"] = float(model.score(table.X, table.y, **per_row))
        if self._facts["family"] in _CLASSIFYING and table.y.ndim == 1:
            labels = list(map(cell_text, np.unique(table.y).tolist()))
            responses = [f"{table.targets[0]}={label}" for label in labels[-len(coef) :]]
        else:
            responses = table.targets
        self._is_accuracy = hasattr(model, "predict_proba")
        self.headers = ["feature", *responses]
        used = np.flatnonzero(coef.any(axis=0))
        used = used[np.argsort(-_effects(table.X[:, used], coef[:, used]), kind="stable")]
        intercept = np.broadcast_to(model.intercept_, len(coef)).tolist()
        self.rows = [["(intercept)", *intercept]]
        self.rows += [[table.feature_name(i), *coef[:, i].tolist()] for i in used.tolist()]

    def as_json(self) -> dict[str, Any]:
        return self._facts | {
            "responses": self.headers[1:],
            "intercept": self.rows[0][1:],
            "coefficients": {name: values for name, *values in self.rows[1:]},
        }

    def say(self, top: int) -> None:
        facts = self._facts
        explained = "R squared" if facts["family"] == "gaussian" else "share of loss explained"
        say_facts(
            {
                "model": f"{facts['model']}, {facts['family']} loss",
                "alpha": f"{facts['alpha']:.6g}"
                + (f", by {c}" if (c := facts["criterion"]) else ""),
                "features in use": f"{facts['nonzero']:,} of {facts['features']:,}",
                "degrees of freedom": facts["dof"],
                f"training {'accuracy' if self._is_accuracy else explained}": facts[
                    "training_score"
                ],
                "duality gap": facts["gap"],
                "stationarity residual": facts["residual"],
                "converged": facts["converged"],
            }
        )
        say()
        say_table(self.headers, self.rows[: top + 1])
        if (more := len(self.rows) - 1 - top) > 0:
            say(f"... and {counted(more, 'weaker feature')}; --top or --coefficients gives more.")


def _facts(model: Any, table: Table, coef: Array) -> dict[str, Any]:
    arguments = model.get_params()
    is_convex = not type(model).__name__.startswith("MRSR")
    if hasattr(model, "predict_proba"):
        family = _CLASSIFYING[len(coef) > 1]
    else:
        family = arguments.get("family", "gaussian")
    return {
        "model": type(model).__name__,
        "family": family,
        "rows": table.X.shape[0],
        "features": table.X.shape[1],
        "nonzero": int(coef.any(axis=0).sum()),
        "alpha": float(model.alpha if "alpha" in arguments else model.alpha_),
        "criterion": None if "alpha" in arguments else arguments.get("criterion", "cv"),
        "dof": None if (dof := getattr(model, "dof_", None)) is None else float(dof),
        "gap": float(model.dual_gap_) if is_convex else None,
        "residual": None if is_convex else float(model.gap_),
        "converged": bool(model.converged_),
    }


def _effects(X: Any, coef: Array) -> Array:
    """Each coefficient's size times its column's spread, so that units do not matter."""
    if hasattr(X, "multiply"):
        variances = np.asarray(X.multiply(X).mean(axis=0) - np.square(X.mean(axis=0))).ravel()
    else:
        variances = X.var(axis=0)
    effects: Array = np.sqrt(np.maximum(variances, 0.0)) * np.linalg.norm(coef, axis=0)
    return effects
