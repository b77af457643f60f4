"""Appending as a plan of calls, which both clients run."""

from collections.abc import Iterable, Mapping
from typing import Any

import grpc

from haarkov.errors import InputError
from haarkov_client.errors import InvalidRequest, ServerError
from haarkov_client.messages import requests
from haarkov_client.messages.requests import Covariates, Run, as_count, as_text
from haarkov_client.messages.results import Appended
from haarkov_client.plans import streams
from haarkov_client.plans.streams import Handle, new_request_id
from haarkov_client.plans.texts import WHOLE, check_text
from haarkov_client.transport import Call, Plan
from haarkov_proto.v1 import stream_service_pb2 as pb

# The server takes 128 bytes, and the ids of a long append's later calls end in their number.
_MAX_REQUEST_ID_BYTES = 120


def append(
    stream: Handle,
    symbols: Any,
    key: str = "",
    covariates: Covariates = None,
    *,
    request_id: str | None = None,
    expected_position: int | None = None,
    surprisals: bool = False,
    end: bool = False,
    attributes: Covariates = None,
    times: Any = None,
) -> Plan[Appended]:
    """Store and learn symbols. They are durable on return.

    A long append goes in several calls, each of which is all or nothing.

    Parameters
    ----------
    symbols
        A str is a run of characters and bytes a run of integers; one word is `["word"]`.
    key
        The sequence that they continue.
    covariates
        For each name, a value for each symbol.
    request_id
        Repeating the call with the same id counts once. By default each call gets a new one.
    expected_position
        Refuse the append unless the stream has exactly this length.
    surprisals
        Also return each symbol's bits.
    end
        Append the stream's end after them, which frees the key.
    attributes, times
        What came with each symbol: lists of values by name, and seconds. Any may be left out.

    Examples
    --------
    >>> stream.append(["home", "search"], key="v7").bits
    """
    return append_many(
        stream,
        [requests.with_events(requests.as_run(key, symbols, covariates), attributes, times, end)],
        request_id=request_id,
        expected_position=expected_position,
        surprisals=surprisals,
    )


def append_many(
    stream: Handle,
    sequences: Mapping[str, Any] | Iterable[tuple[Any, ...]],
    *,
    request_id: str | None = None,
    expected_position: int | None = None,
    surprisals: bool = False,
    end: bool = False,
) -> Plan[Appended]:
    """Like `append`, for many keys at once.

    Parameters
    ----------
    sequences
        `{key: symbols}`, or many `(key, symbols)` or `(key, symbols, covariates)`.
    request_id, expected_position, surprisals, end
        As in `append`; `end` ends each sequence.

    Examples
    --------
    >>> stream.append_many({"v7": ["cart"], "v8": ["home", "search"]})
    """
    items: list[Any] = list(sequences.items() if isinstance(sequences, Mapping) else sequences)
    runs = [run._replace(end=True) if end else run for run in map(_as_run, items)]
    # All calls are built and checked first, so that a bad value late in a long append stops it all.
    calls = build_calls(stream.name, runs, request_id or new_request_id())
    pair_keys = [run.key for run in runs] if items and type(items[0]) is list else ()
    yield from check_text(stream, [run.symbols for run in runs], pair_keys)
    return (yield from send_calls(stream, runs, calls, expected_position, surprisals))


def append_sequences(
    stream: Handle,
    sequences: Any,
    covariates: Mapping[str, Iterable[Any]] | None = None,
    *,
    request_id: str | None = None,
    surprisals: bool = False,
    end: bool = False,
) -> Plan[Appended]:
    """Append whole sequences. Each gets a new key of its own.

    Parameters
    ----------
    sequences
        Shaped as `VLMC.fit` takes them. The result of `read_sequences` brings its covariates,
        attributes and times.
    covariates
        For each name, values shaped like `sequences`.
    request_id, surprisals, end
        As in `append`; `end` ends each sequence.

    Examples
    --------
    >>> stream.append_sequences(haarkov.read_sequences("log.csv"), end=True)
    """
    if hasattr(sequences, "covariate_lists"):
        covariates = sequences.covariate_lists() if covariates is None else covariates
    if isinstance(sequences, Mapping):
        raise InputError("sequences with keys of your own go to append_many")
    columns = {name: list(values) for name, values in (covariates or {}).items()}
    parts = sequences if isinstance(sequences, str | bytes) else list(sequences)
    if parts and not any(isinstance(p, Iterable) and not isinstance(p, str | bytes) for p in parts):
        parts, columns = [parts], {name: [values] for name, values in columns.items()}
    if any(len(values) != len(parts) for values in columns.values()):
        raise InputError("each covariate needs a list of values for each sequence")
    request_id = request_id or new_request_id()  # so that a repeated call has the same keys
    runs = [
        requests.as_run(f"{request_id}-{i}", symbols, {name: v[i] for name, v in columns.items()})
        for i, symbols in enumerate(parts)
    ]
    runs = requests.with_read_events(runs, sequences)
    return (
        yield from append_many(stream, runs, request_id=request_id, surprisals=surprisals, end=end)
    )


def send_calls(
    stream: Handle,
    runs: list[Run],
    calls: list[tuple[int, pb.AppendRequest]],
    expected_position: int | None,
    surprisals: bool,
) -> Plan[Appended]:
    if len(calls) > 1:
        yield from _check_alphabet(stream, runs)
    replies, stored = [], 0
    for count, request in calls:
        request.include_surprisals = surprisals
        if expected_position is not None:
            request.expected_position = as_count(expected_position, "expected_position") + stored
        try:
            response = yield Call("Append", request, stream.name)
        except ServerError as error:
            if stored:
                error.args = (f"{error}; the first {stored:,} symbols of this append are stored",)
                error.metadata["stored_symbols"] = str(stored)
            raise
        stream.position = max(stream.position, response.position)
        replies.append((count, response))
        stored += count
    return Appended.of(replies, surprisals)


def _as_run(item: Any) -> Run:
    if isinstance(item, Run):
        return item
    shapes = "each sequence is (key, symbols) or (key, symbols, covariates)"
    if not isinstance(item, (tuple, list)) or len(item) not in (2, 3):
        raise InputError(f"{shapes}. {WHOLE}")
    try:
        return requests.as_run(*item)
    except InputError as error:
        if all(isinstance(part, str | int) for part in item):
            raise InputError(f"{error}; {shapes}. {WHOLE}") from None
        raise


def build_calls(name: str, runs: list[Run], request_id: str) -> list[tuple[int, pb.AppendRequest]]:
    """Each request with its number of symbols."""
    if len(as_text(request_id, "request_id").encode()) > _MAX_REQUEST_ID_BYTES:
        raise InputError(f"request_id has at most {_MAX_REQUEST_ID_BYTES} bytes")
    parts = ((part, part.size, size) for run in runs for part, size in requests.pieces(run))
    calls = []
    for number, batch in enumerate(requests.batches(parts)):
        request = pb.AppendRequest(stream=name)
        request.request_id = f"{request_id}#{number}" if number else request_id
        for run in batch:
            requests.write_run(run, request.sequences.add())
        calls.append((sum([run.size for run in batch]), request))
    return calls


def _check_alphabet(stream: Handle, runs: list[Run]) -> Plan[None]:
    if not (yield from streams.info(stream)).closed:
        return
    known = set((yield from streams.alphabet(stream)))
    for run in runs:
        if not known.issuperset(run.symbols):
            stranger = next(symbol for symbol in run.symbols if symbol not in known)
            message = f"the symbol {stranger!r:.80} is not in the closed alphabet"
            raise InvalidRequest(message, grpc.StatusCode.INVALID_ARGUMENT, "INVALID_INPUT")
