"""Users' data as messages, cut into pieces that stay under gRPC's usual 4 MB."""

import json
import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from itertools import pairwise
from numbers import Integral, Real
from types import MappingProxyType
from typing import Any, NamedTuple

from haarkov.errors import InputError
from haarkov_client.messages.results import AlertPolicy, RefitPolicy
from haarkov_proto import packing
from haarkov_proto.v1 import stream_service_pb2 as pb
from haarkov_proto.v1 import symbols_pb2

Covariates = Mapping[str, Any] | None

CALL_SYMBOLS, CALL_SEQUENCES, CALL_BYTES = 65_536, 5_000, 3 << 20
_RUN_BYTES, _NUMBER_BYTES = 32, 12


TIMES = ""  # their name among a run's events, which no attribute can have
_NO_EVENTS: Mapping[str, Sequence[Any]] = MappingProxyType({})


class Run(NamedTuple):
    key: str
    symbols: Sequence[Any]
    covariates: dict[str, Sequence[Any]]
    events: Mapping[str, Sequence[Any]] = _NO_EVENTS
    end: bool = False

    @property
    def size(self) -> int:
        """How many symbols the stream takes for it."""
        return len(self.symbols) + self.end

    def part(self, start: int, stop: int) -> "Run":
        covariates = {name: values[start:stop] for name, values in self.covariates.items()}
        events = {name: values[start:stop] for name, values in self.events.items()}
        end = self.end and stop >= len(self.symbols)
        return Run(self.key, self.symbols[start:stop], covariates, events, end)

    def most_bytes(self) -> int:
        """An upper bound on the size of its message."""
        size = _RUN_BYTES + 4 * len(self.key) + _most_bytes(self.symbols)
        for name, values in (*self.covariates.items(), *self.events.items()):
            size += _RUN_BYTES + 4 * len(name) + _most_bytes(values)
        return size


def _most_bytes(values: Sequence[Any]) -> int:
    if isinstance(values, (str, bytes)):
        return 4 * len(values)
    try:
        characters = sum(map(len, values))
    except TypeError:
        numbers = set(map(type, values)) <= {int, float}
        characters = 0 if numbers else sum(len(v) for v in values if isinstance(v, str | bytes))
    return 4 * characters + _NUMBER_BYTES * len(values)


def as_many(items: Iterable[Any], what: str) -> list[Any]:
    if isinstance(items, str | bytes):
        raise InputError(f"{what} is a list of {what}; put a single one in a list")
    return list(items)


def as_sequence(values: Any, what: str = "symbols") -> Sequence[Any]:
    if isinstance(values, (list, str, bytes, tuple)):
        return values
    if getattr(values, "ndim", 1) != 1 or isinstance(values, Mapping | set | frozenset):
        raise InputError(f"{what} must be one flat sequence, in order")
    try:
        return list(values.tolist() if hasattr(values, "tolist") else values)
    except TypeError:
        raise InputError(f"{what} must be a sequence, not {values!r:.60}") from None


def as_count(value: Any, what: str, least: int = 0, bits: int = 63) -> int:
    if (type(value) is int or isinstance(value, Integral)) and least <= int(value) < 1 << bits:
        return int(value)
    raise InputError(
        f"{what} must be a whole number from {least} to 2^{bits} - 1, not {value!r:.60}"
    )


def as_text(value: Any, what: str) -> str:
    try:
        str.encode(value)
    except (TypeError, UnicodeError):
        raise InputError(f"{what} must be a str of valid Unicode, not {value!r:.60}") from None
    return str(value)


def as_run(key: Any, symbols: Any, covariates: Covariates = None) -> Run:
    columns = {} if covariates is None else as_columns(covariates)
    run = Run(as_text(key, "a key"), as_sequence(symbols), columns)
    for name, values in columns.items():
        if len(values) != len(run.symbols):
            raise InputError(
                f"covariate {name!r} has {len(values)} values for {len(run.symbols)} symbols"
            )
    return run


def with_events(run: Run, attributes: Covariates, times: Any, end: bool = False) -> Run:
    if attributes is None and times is None and not end:
        return run
    return run._replace(events=as_events(attributes, times, len(run.symbols)), end=bool(end))


def with_read_events(runs: list[Run], read: Any) -> list[Run]:
    """The runs of all its sequences, with their events if it is from `read_sequences`."""
    if not hasattr(read, "events"):
        return runs
    bounds = pairwise(read.starts.tolist())
    return [with_events(run, *read.events(*at)) for run, at in zip(runs, bounds, strict=True)]


def as_events(attributes: Covariates, times: Any, size: int) -> Mapping[str, Sequence[Any]]:
    """Spelled as a local model spells them."""
    if attributes is None and times is None:
        return _NO_EVENTS
    from haarkov.markov.data.events import MISSING, to_events  # which loads numpy

    labels, seconds = to_events(attributes, times, size)
    if TIMES in labels:
        raise InputError("an attribute needs a name")
    columns = {
        as_text(name, "an attribute's name"): [
            "" if label == MISSING else as_text(label, "an attribute") for label in values.tolist()
        ]
        for name, values in labels.items()
    }
    return columns if seconds is None else columns | {TIMES: seconds.tolist()}


def as_columns(covariates: Covariates) -> dict[str, Sequence[Any]]:
    if covariates is not None and not hasattr(covariates, "items"):
        raise InputError(f"covariates map each name to its values, unlike {covariates!r:.60}")
    columns = {}
    for name, values in () if covariates is None else covariates.items():
        if isinstance(values, str):
            raise InputError(f"covariate {name!r} needs a list of values, one for each symbol")
        columns[as_text(name, "a covariate's name")] = as_sequence(values, f"covariate {name!r}")
    return columns


def one_step(covariates: Covariates) -> dict[str, Sequence[Any]]:
    return as_columns(covariates and {name: [value] for name, value in covariates.items()})


def joined(runs: list[Run]) -> Run:
    """Consecutive runs of one sequence, with the same attributes, as one."""
    first = runs[0]
    if len(runs) == 1:
        return first
    if any(run.covariates.keys() != first.covariates.keys() for run in runs):
        raise InputError("these events have different covariates")
    columns: dict[str, Sequence[Any]] = {
        name: [value for run in runs for value in run.covariates[name]] for name in first.covariates
    }
    events = {name: [value for run in runs for value in run.events[name]] for name in first.events}
    return Run(first.key, [s for run in runs for s in run.symbols], columns, events, runs[-1].end)


def pieces(run: Run) -> Iterator[tuple[Run, int]]:
    """Consecutive parts that each fit in a call, with their sizes."""
    length = len(run.symbols)
    if length > CALL_SYMBOLS:
        for start in range(0, length, CALL_SYMBOLS):
            yield from pieces(run.part(start, start + CALL_SYMBOLS))
    elif (size := run.most_bytes()) > CALL_BYTES and length > 1:
        yield from pieces(run.part(0, length // 2))
        yield from pieces(run.part(length // 2, length))
    else:
        yield run, size


def batches(
    parts: Iterable[tuple[Any, int, int]], most: int = CALL_SEQUENCES
) -> Iterator[list[Any]]:
    """Group (item, symbols, bytes) into calls. There is always one, if only an empty one."""
    batch: list[Any] = []
    symbols = size = 0
    for item, more_symbols, more_size in parts:
        symbols, size = symbols + more_symbols, size + more_size
        if batch and (len(batch) >= most or symbols > CALL_SYMBOLS or size > CALL_BYTES):
            yield batch
            batch, symbols, size = [], more_symbols, more_size
        batch.append(item)
    yield batch


def write_symbols(symbols: Sequence[Any], message: symbols_pb2.Symbols) -> None:
    try:
        packing.pack(symbols, message)
    except packing.PackingError as error:
        raise InputError(str(error)) from None


def write_covariates(columns: Mapping[str, Sequence[Any]], message: Any) -> None:
    for name, values in columns.items():
        types = set(map(type, values))
        try:
            if all(issubclass(kind, str) for kind in types):
                message[name].categories.extend(map(str, values))
            elif all(issubclass(kind, Real) for kind in types) and all(map(math.isfinite, values)):
                message[name].numbers.extend(map(float, values))
            else:
                raise ValueError
        except (ValueError, OverflowError):
            raise InputError(
                f"covariate {name!r} must be all finite numbers or all texts, with none missing"
            ) from None


def write_run(run: Run, message: symbols_pb2.Sequence | pb.ScoredSequence) -> None:
    if isinstance(message, symbols_pb2.Sequence):
        message.key = as_text(run.key, "a key")
        if run.end:
            message.end = True
    write_symbols(run.symbols, message.symbols)
    if run.covariates:
        write_covariates(run.covariates, message.covariates)
    if run.events:
        write_events(run.events, message)


def write_events(events: Mapping[str, Sequence[Any]], message: Any, skipped: int = 0) -> None:
    for name, values in events.items():
        column = message.times if name == TIMES else message.attributes[name].categories
        column.extend(values[skipped:])


def write_context(key: str | None, symbols: Any, message: symbols_pb2.Context) -> None:
    if key is not None:
        message.key = as_text(key, "a key")
    if symbols is not None:
        symbols = as_sequence(symbols, "a context")
        message.omitted_symbols = max(len(symbols) - packing.CONTEXT_SYMBOLS, 0)
        write_symbols(symbols[message.omitted_symbols :], message.symbols)


def write_past_events(attributes: Covariates, times: Any, message: symbols_pb2.Context) -> None:
    """After `write_context`: a value for each symbol of the context that it was given."""
    if attributes is not None or times is not None:
        size = message.omitted_symbols + len(packing.unpack(message.symbols))
        write_events(as_events(attributes, times, size), message, message.omitted_symbols)


def write_filters(
    candidates: Any, exclude: Any, exclude_seen: bool, context: Any, message: symbols_pb2.Context
) -> None:
    if candidates is not None:
        message.candidates.SetInParent()
        write_symbols(_listed(candidates, "candidates"), message.candidates)
    barred = [] if exclude is None else _listed(exclude, "exclude")
    if exclude_seen:
        message.exclude_seen = True
        if message.omitted_symbols:  # the server is not sent these
            barred += dict.fromkeys(as_sequence(context)[: message.omitted_symbols])
    if barred:
        write_symbols(barred, message.exclude)


def _listed(symbols: Any, what: str) -> list[Any]:
    if isinstance(symbols, str | bytes):
        raise InputError(f"{what} is a list of symbols, not {symbols!r:.60}")
    return list(symbols if isinstance(symbols, set | frozenset) else as_sequence(symbols, what))


def write_alerts(policy: AlertPolicy | None, message: pb.Stream) -> None:
    if policy is None:
        return
    if not isinstance(policy, AlertPolicy):
        raise InputError(f"alerts is an AlertPolicy, not {policy!r:.60}")
    if not isinstance(rate := policy.false_alarm_rate, Real) or not 0 < rate < 1:
        raise InputError(f"false_alarm_rate must be a number between 0 and 1, not {rate!r:.60}")
    message.alert_policy.false_alarm_rate = rate


def write_settings(
    message: pb.Stream,
    window: int | None,
    refit: RefitPolicy | None,
    model_options: Mapping[str, Any] | None,
    labels: Mapping[str, str] | None,
) -> None:
    """Fill the settings of a stream that can be changed later."""
    message.window = as_count(window or 0, "window")
    if refit is not None:
        policy = message.refit_policy
        policy.manual, policy.ignore_drift = bool(refit.manual), bool(refit.ignore_drift)
        policy.min_symbols = as_count(refit.min_symbols, "min_symbols", least=1)
        policy.growth = refit.growth
    try:
        message.model_options_json = json.dumps(dict(model_options or {}))
    except (TypeError, ValueError) as error:
        raise InputError(f"model options must be plain JSON: {error}") from None
    for name, value in (labels or {}).items():
        message.labels[as_text(name, "a label's name")] = as_text(value, "a label")


def enum_value(enum: Any, prefix: str, word: str, what: str) -> Any:
    words = [name.removeprefix(prefix).lower() for name in enum.keys()[1:]]
    if word not in words:
        raise InputError(f"{what} is {' or '.join(map(repr, words))}, not {word!r:.60}")
    return enum.Value(prefix + word.upper())
