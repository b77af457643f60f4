"""What is known of a sequence's earlier events, as covariates of each step.

An attribute or a time is known only with its event. Every column here is computed from values that
were first moved one step or more along their sequence, so none can inform its own event.
"""

from collections.abc import Mapping
from contextlib import suppress
from datetime import UTC, datetime
from typing import Any, NamedTuple

import numpy as np

from haarkov._checks import check_unmasked
from haarkov._types import Array, Floats, Indices, Mask
from haarkov.errors import InputError, LimitError

MAX_ATTRIBUTES = 10
REACH = 3  # a step reads the first event and this many of the latest
NO_EVENT, MISSING = "", "(missing)"  # labels; a number that is either is NaN
LABELS = ("last", "previous", "first", "changed")
NUMBERS = ("number", "gap", "previous gap", "elapsed", "hour", "weekday", "date")
HOUR, DAY = 3600, 86400
_EPOCH_WEEKDAY = 3  # with Monday as 0
_LATEST_TIME = 1e100


class Derived(NamedTuple):
    """Names a derived covariate. Saved models hold these, so a feature's rule may never change."""

    feature: str
    attribute: str | None = None  # None for a feature of the times


class Events(NamedTuple):
    """Flat arrays with a value for each event: attributes as labels, and times in seconds."""

    attributes: Mapping[str, Array]
    times: Floats | None = None

    def __bool__(self) -> bool:
        return bool(self.attributes) or self.times is not None

    def take(self, places: Any) -> "Events":
        attributes = {name: labels[places] for name, labels in self.attributes.items()}
        return Events(attributes, None if self.times is None else self.times[places])


def to_events(attributes: Any, times: Any, n_events: int) -> Events:
    """Check users' values. None and NaN are missing; a time is seconds or a date."""
    if attributes is not None and not hasattr(attributes, "items"):
        raise InputError("attributes are a mapping from each name to its values")
    columns = {} if attributes is None else dict(attributes.items())
    for name, values in (columns | ({} if times is None else {"times": times})).items():
        if isinstance(values, str | bytes) or np.shape(values) != (n_events,):
            raise InputError(f"{name!r} needs one value for each of the {n_events:,} symbols")
    labels = {str(name): _labels(values) for name, values in columns.items()}
    return Events(labels, None if times is None else to_seconds(times))


def carried_events(data: Any) -> Events:
    """What `read_sequences` read with the data."""
    if not hasattr(data, "attribute_columns"):
        return Events({})
    return to_events(data.attribute_columns, data.times, len(data.codes))


def refuse_events(data: Any) -> None:
    """For models that would drop them."""
    if hasattr(data, "attribute_columns") and (data.attribute_columns or data.times is not None):
        raise InputError("this model takes no attributes or timing; read the data without them")


def to_seconds(times: Any) -> Floats:
    """A date without a zone is taken as UTC, as the readers take it."""
    check_unmasked("times", times)
    values = np.asarray(times)
    try:
        if values.dtype.kind == "M":
            values = (values - np.datetime64(0, "s")) / np.timedelta64(1, "s")
        elif values.dtype == object:
            values = np.array([_seconds(value) for value in values.tolist()], np.float64)
        seconds: Floats = values.astype(np.float64, casting="same_kind")
    except (TypeError, ValueError, OverflowError):
        raise InputError("a time is a number of seconds or a datetime") from None
    if (np.abs(seconds) > _LATEST_TIME).any():
        raise InputError(f"a time is at most {_LATEST_TIME:g} seconds")
    return seconds


def derive(events: Events, starts: Indices, cut: Mask | None = None) -> dict[Derived, Array]:
    """A value for each event, from those before it in its sequence.

    `cut` marks the sequences whose first events are gone.
    """
    if len(events.attributes) > MAX_ATTRIBUTES:
        raise LimitError(f"got {len(events.attributes)} attributes; the limit is {MAX_ATTRIBUTES}")
    lengths = np.diff(starts)
    places, begins = np.arange(starts[-1]), np.repeat(starts[:-1], lengths)
    begun = (places > begins) & (True if cut is None else ~np.repeat(cut, lengths))

    def earlier(values: Array, lag: int, none: Any) -> Array:
        return np.asarray(
            np.where(places - lag >= begins, values[np.maximum(places - lag, 0)], none)
        )

    found: dict[Derived, Array] = {}
    for name, labels in events.attributes.items():
        last, previous = earlier(labels, 1, NO_EVENT), earlier(labels, 2, NO_EVENT)
        first = np.where(begun, labels[begins], NO_EVENT)
        changed = np.where(last == previous, "no", "yes")
        found[Derived("last", name)], found[Derived("previous", name)] = last, previous
        found[Derived("first", name)] = first
        found[Derived("changed", name)] = np.where(known(last) & known(previous), changed, NO_EVENT)
        found[Derived("number", name)] = _numbers(np.where(last == MISSING, first, last))
    if events.times is not None:
        last, previous, before = (earlier(events.times, lag, np.nan) for lag in (1, 2, 3))
        found[Derived("gap")], found[Derived("previous gap")] = last - previous, previous - before
        found[Derived("elapsed")] = np.where(begun, last - events.times[begins], np.nan)
        found[Derived("hour")] = np.floor(last % DAY / HOUR)
        found[Derived("weekday")] = (np.floor(last / DAY) + _EPOCH_WEEKDAY) % 7
        found[Derived("date")] = last
    return found


def derive_next(events: Events, starts: Indices) -> dict[Derived, Array]:
    """A value for each sequence: that of the step after its last event."""
    if not starts[-1]:
        return {}
    ends = starts + np.arange(len(starts))
    padded = events.take(np.insert(np.arange(starts[-1]), starts[1:], 0))
    return {key: values[ends[1:] - 1] for key, values in derive(padded, ends).items()}


def known(values: Array) -> Mask:
    if values.dtype.kind == "f":
        return np.asarray(~np.isnan(values))
    mask: Mask = (values != NO_EVENT) & (values != MISSING)
    return mask


def _labels(values: Any) -> Array:
    return np.array([label_of(value) for value in np.asarray(values, object).tolist()], str)


def label_of(value: Any) -> str:
    """A whole number is spelled without a point, whatever its type."""
    if isinstance(value, bytes):
        value = value.decode(errors="backslashreplace")
    if isinstance(value, str):
        return value or MISSING
    if isinstance(value, float | np.floating) and float(value).is_integer():
        value = int(value)
    return MISSING if str(value) in ("None", "nan", "NaT", "<NA>") else str(value)


def _seconds(value: Any) -> Any:
    if isinstance(value, str):
        raise TypeError
    if isinstance(value, datetime):
        return (value if value.tzinfo else value.replace(tzinfo=UTC)).timestamp()
    return np.nan if value is None else value


def _numbers(labels: Array) -> Floats:
    distinct, places = np.unique(labels, return_inverse=True)
    numbers = np.full(len(distinct), np.nan)
    for place, label in enumerate(distinct.tolist()):
        with suppress(ValueError):
            numbers[place] = float(label)
    return np.where(np.isfinite(numbers), numbers, np.nan)[places]
