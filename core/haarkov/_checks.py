"""Checks of arguments, and the warning about a fit that stopped early. Each names the cause."""

import math
import sys
import warnings
from collections.abc import Collection
from numbers import Integral, Real
from traceback import walk_stack
from typing import Any

import numpy as np

from haarkov._types import Array, Floats
from haarkov.errors import InputError, LimitError


def check_choice(name: str, value: Any, choices: Collection[Any]) -> None:
    if hasattr(value, "__len__") != isinstance(value, str) or value not in tuple(choices):
        raise InputError(f"{name} must be one of {', '.join(map(repr, choices))}, not {value!r}")


def check_whole(name: str, value: Any, least: int, most: float = math.inf) -> int:
    if not isinstance(value, Integral) or isinstance(value, bool) or int(value) < least:
        raise InputError(f"{name} must be a whole number of at least {least}, not {value!r}")
    if int(value) > most:
        raise LimitError(f"{name} is {value}, and the limit is {most:,}")
    return int(value)


def check_number(name: str, value: Any, most: float = math.inf, above: float = -1.0) -> float:
    """A finite number from 0 to `most`, and greater than `above`."""
    number = float(value) if isinstance(value, Real) else math.nan
    if not (0 <= number <= most and above < number < math.inf):
        low = "of at least 0" if above < 0 else "above 0"
        high = f" and at most {most:g}" if most < 1e100 else ""
        raise InputError(f"{name} must be a finite number {low}{high}, not {value!r}")
    return number


def check_positive(name: str, value: Any, most: float = 1e100) -> float:
    """A number that is safe to square and to divide by."""
    return check_number(name, value, most, above=1e-100)


def check_alphas(alphas: Any, zero: bool = True) -> Floats:
    """One or more finite strengths; `zero` tells whether 0 is one."""
    array = np.atleast_1d(as_numbers("alphas", alphas)).astype(np.float64)
    usable = np.isfinite(array) & (array >= 0 if zero else array > 0)
    if array.ndim != 1 or not array.size or not usable.all():
        low = "none negative" if zero else "all above 0"
        raise InputError(f"alphas must be a non-empty list of finite numbers, {low}")
    return array


def check_unmasked(name: str, *arrays: Any) -> None:
    """Converting a masked array drops its mask, and the values under it would pass for data."""
    for array in arrays:
        if isinstance(array, np.ndarray) and hasattr(array, "mask") and np.ma.is_masked(array):
            raise InputError(f"{name} has masked values; remove them or fill them in")


def as_numbers(name: str, values: Any) -> Array:
    """An array of real floats, copied only if it is not one."""
    check_unmasked(name, values)
    try:
        array = np.asarray(values)
        array = array if array.dtype.kind in "fc" else array.astype(np.float64)
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} must be a regular array of numbers: {error}") from None
    if array.dtype.kind == "c":
        raise InputError(f"{name} must hold real numbers, not complex ones")
    return array


def warn_unconverged(what: str, advice: str = "raise max_iter or tol") -> None:
    from sklearn.exceptions import ConvergenceWarning  # slow to import, and seldom needed

    # The warning names the first line outside Haarkov.
    modules = (frame.f_globals.get("__name__", "") for frame, _ in walk_stack(sys._getframe()))
    level = next((n for n, name in enumerate(modules, 1) if not name.startswith("haarkov.")), 1)
    warnings.warn(f"{what}; {advice}", ConvergenceWarning, stacklevel=level)
