"""What a worker does for a remote fit: unpack the arguments, call the library, pack the result.

Uploads are unpacked here and not in the server, so that one which exhausts memory fails alone.
"""

import dataclasses
import inspect
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from typing import Any

import haarkov
from haarkov._types import Array
from haarkov.errors import HaarkovError, InputError
from haarkov.wire import Tree
from haarkov.wire.packing import Packer
from haarkov.wire.unpacking import unpack

# Methods that only compute. Others, such as save, must not be within a client's reach.
PREDICTION_METHODS = (
    "accuracy",
    "decision_function",
    "log_loss",
    "predict",
    "predict_log_proba",
    "predict_proba",
    "sample",
    "score",
    "score_sequences",
    "surprisal",
)

_MOST_WARNINGS = 100
_LONGEST_WARNING = 2000
_PASSED_ON = (UserWarning, RuntimeWarning)

Warnings = dict[str, str]  # the category of each message
_warnings: ContextVar[Warnings | None] = ContextVar("haarkov_warnings", default=None)


@dataclasses.dataclass(frozen=True)
class Packed:
    """A value on its way to a client; `header` has the fields of `haarkov.v1.ValueHeader`."""

    header: dict[str, Any]
    chunks: list[bytes]


def fit(header: dict[str, Any], body: Array) -> Packed:
    """Fit as a `haarkov.v1.FitHeader` says, and pack the model file."""
    name = header["target"]
    target = _find_target(name)
    parameters = _unpack_named(header.get("parameters", {}), body)
    with _library_call() as raised:
        if isinstance(target, type):
            _check_call(name, target, [], parameters)
            result = _call(f"{name}.fit", target(**parameters).fit, header, body)
        elif parameters:
            raise InputError(f"{name} is a function: it takes arguments, and no parameters")
        else:
            result = _call(name, target, header, body)
    return _pack(result.to_bytes(), raised)


def predict(model_file: Array, header: dict[str, Any], body: Array) -> Packed:
    """Call a method as a `haarkov.v1.PredictionHeader` says."""
    model, method = _load(model_file), header.get("method", "predict")
    offered = [name for name in PREDICTION_METHODS if hasattr(model, name)]
    if method not in offered:
        raise InputError(
            f"a {type(model).__name__} has no prediction method {method!r}; "
            f"it has {', '.join(offered) or 'none'}"
        )
    with _library_call() as raised:
        return _pack(_plain(_call(method, getattr(model, method), header, body)), raised)


def attributes(model_file: Array) -> Packed:
    """The public attributes of a result that are data, for clients without the library."""
    return _pack(_public_data(_load(model_file)), {})


def unknown_target(name: str) -> InputError:
    return InputError(f"{name!r} is neither an estimator nor a path function of Haarkov")


def _load(model_file: Array) -> Any:
    from haarkov.storage.loading import from_bytes

    return from_bytes(model_file.tobytes())


def _find_target(name: str) -> Any:
    target = getattr(haarkov, name) if name in haarkov.__all__ else None
    is_estimator = isinstance(target, type) and hasattr(target, "fit")
    if is_estimator or (inspect.isfunction(target) and name.endswith("_path")):
        return target
    raise unknown_target(name)


def _unpack_named(trees: dict[str, Tree], body: Array) -> dict[str, Any]:
    return {name: unpack(tree, body) for name, tree in trees.items()}


def _call(name: str, function: Callable[..., Any], header: dict[str, Any], body: Array) -> Any:
    arguments = header.get("arguments", {})
    positional = [unpack(tree, body) for tree in arguments.get("positional", ())]
    named = _unpack_named(arguments.get("named", {}), body)
    _check_call(name, function, positional, named)
    return function(*positional, **named)


def _check_call(
    name: str, function: Callable[..., Any], positional: list[Any], named: dict[str, Any]
) -> None:
    try:
        inspect.signature(function).bind(*positional, **named)
    except TypeError as error:
        raise InputError(f"{name}: {error}") from None


@contextmanager
def _library_call() -> Iterator[Warnings]:
    """Collect warnings, and count scikit-learn's and numpy's complaints as bad input."""
    # catch_warnings would mix up the fits that a Dask worker runs on several threads.
    warnings.showwarning = _collect_warning
    for category in _PASSED_ON:
        warnings.simplefilter("always", category)
    raised: Warnings = {}
    token = _warnings.set(raised)
    try:
        yield raised
    except (ValueError, TypeError, OverflowError) as error:
        if isinstance(error, HaarkovError):
            raise
        raise InputError(str(error)) from None
    finally:
        _warnings.reset(token)


def _collect_warning(message: Warning | str, category: type[Warning], *_: Any, **__: Any) -> None:
    raised = _warnings.get()
    if raised is not None and issubclass(category, _PASSED_ON) and len(raised) < _MOST_WARNINGS:
        raised[str(message)[:_LONGEST_WARNING]] = category.__name__


def _pack(value: Any, raised: Warnings) -> Packed:
    packer = Packer()
    tree = packer.pack(value)
    notes = [{"category": category, "message": message} for message, category in raised.items()]
    header = {"value": tree, "body_size": packer.size, "warnings": notes}
    return Packed(header, list(packer.chunks()))


def _plain(value: Any) -> Any:
    """Records, which cannot be packed, as dicts of their fields."""
    if dataclasses.is_dataclass(value):
        return _public_data(value)
    if hasattr(value, "_asdict"):
        return {name: _plain(field) for name, field in value._asdict().items()}
    return value


def _public_data(result: Any) -> dict[str, Any]:
    # By scikit-learn's rule, an estimator's learned attributes end in an underscore.
    ending = "_" if hasattr(result, "fit") else ""
    data = {}
    for name in dir(result):
        if not name.startswith("_") and name.endswith(ending):
            with suppress(AttributeError, HaarkovError):  # it does not apply, or is not data
                value = _plain(getattr(result, name))
                Packer().pack(value)
                data[name] = value
    return data
