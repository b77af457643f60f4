"""Compression on a server, and a model version's probabilities as integers."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Any

from haarkov.errors import InputError
from haarkov_client.messages import requests
from haarkov_client.messages.requests import Covariates, as_count, as_text
from haarkov_client.plans.streams import Handle
from haarkov_client.plans.texts import check_text
from haarkov_client.transport import Call, Download, Plan
from haarkov_proto.packing import unpack
from haarkov_proto.v1 import compression_service_pb2 as pb

_CHUNK_BYTES = 1 << 18
_BATCH_BYTES, _BATCH_CONTEXTS = 1 << 20, 1000
_DEFAULT_MAX_SIZE = 1 << 30


@dataclass(frozen=True)
class Frequencies:
    """After context `c`, `alphabet[i]` owns `cumulative[c][i]` up to `cumulative[c][i + 1]`."""

    alphabet: list[Any]
    cumulative: list[list[int]]
    total: int
    model_version: int


@dataclass(frozen=True)
class CodeLength:
    """The `bits` of a sequence, coded with frequencies that sum to `total`."""

    bits: float
    total: int
    model_version: int


def frequencies(
    stream: Handle,
    contexts: Iterable[Any],
    version: int = 0,
    *,
    total: int | None = None,
    covariates: Covariates = None,
) -> Plan[Frequencies]:
    """The next symbol's cumulative frequencies after each context, all from one model version.

    Parameters
    ----------
    contexts
        Each is a sequence from its start.
    version
        The model version; 0 is the one in use.
    total
        The sum of the frequencies; 2**24 by default.
    covariates
        For each name, a value for each context.

    Examples
    --------
    >>> stream.frequencies([[], ["home"]], version=1).cumulative
    """
    contexts, columns = requests.as_many(contexts, "contexts"), requests.as_columns(covariates)
    if any(len(values) != len(contexts) for values in columns.values()):
        raise InputError("every covariate needs one value for each context")
    request = pb.GetFrequenciesRequest(
        stream=stream.name, version=as_count(version, "version"), total=_total(total)
    )
    yield from check_text(stream, contexts)
    alphabet: list[Any] = []
    rows: list[list[int]] = []
    while not alphabet or len(rows) < len(contexts):
        size = 0
        for i in range(len(rows), min(len(rows) + _BATCH_CONTEXTS, len(contexts))):
            message = request.contexts.add()
            requests.write_context(None, contexts[i], message)
            step = {name: values[i : i + 1] for name, values in columns.items()}
            requests.write_covariates(step, message.covariates)
            if (size := size + message.ByteSize()) > _BATCH_BYTES:
                break
        reply = yield Call("GetFrequencies", request, stream.name)
        alphabet = alphabet or list(unpack(reply.alphabet))
        rows += [list(row.cumulative) for row in reply.frequencies]
        request.version, request.omit_alphabet = reply.model_version, True
        del request.contexts[:]
    return Frequencies(alphabet, rows, reply.total, reply.model_version)


def code_length(
    stream: Handle,
    symbols: Any,
    version: int = 0,
    *,
    total: int | None = None,
    covariates: Covariates = None,
) -> Plan[CodeLength]:
    """The bits that an ideal coder spends on a sequence, with that version's frequencies.

    Parameters
    ----------
    symbols
        One sequence, from its start.
    version
        The model version; 0 is the one in use.
    total
        The sum of the frequencies; 2**24 by default.
    covariates
        For each name, a value for each symbol.

    Examples
    --------
    >>> stream.code_length(["home", "search"], version=1).bits
    """
    request = pb.GetCodeLengthRequest(
        stream=stream.name, version=as_count(version, "version"), total=_total(total)
    )
    run = requests.as_run("", symbols, covariates)
    requests.write_symbols(run.symbols, request.symbols)
    requests.write_covariates(run.covariates, request.covariates)
    reply = yield Call("GetCodeLength", request, stream.name)
    return CodeLength(reply.bits, reply.total, reply.model_version)


def _total(total: int | None) -> int:
    return 0 if total is None else as_count(total, "total", least=1, bits=32)


def compress(_: object, data: bytes, *, stream: str | None = None, version: int = 0) -> Plan[bytes]:
    """What `haarkov.compress` gives, computed on the server.

    Parameters
    ----------
    data
        The bytes to compress.
    stream, version
        A stream's model version to prime with, which pins it; 0 is the one in use.

    Examples
    --------
    >>> packed = client.compress(b"status=ok", stream="messages", version=1)
    """
    return bytes((yield Download(_transfer("Compress", data, stream, version)))[1])


def decompress(
    _: object,
    data: bytes,
    *,
    stream: str | None = None,
    version: int = 0,
    max_size: int | None = _DEFAULT_MAX_SIZE,
) -> Plan[bytes]:
    """Undo `compress`.

    Parameters
    ----------
    data
        The compressed bytes.
    stream, version
        Those that `compress` was given.
    max_size
        Refuse a larger output; None allows any.

    Examples
    --------
    >>> client.decompress(packed, stream="messages", version=1)
    """
    return bytes((yield Download(_transfer("Decompress", data, stream, version), max_size))[1])


def _transfer(method: str, data: bytes, stream: str | None, version: int) -> Call:
    if not isinstance(data, bytes | bytearray | memoryview):
        raise InputError(f"expected bytes, not {type(data).__name__}; encode text first")
    data, name = bytes(data), as_text(stream or "", "a stream's name")
    kind = getattr(pb, f"{method}Request")
    first = kind(stream=name, version=as_count(version, "version"), chunk=data[:_CHUNK_BYTES])
    if kind is pb.CompressRequest:
        first.size_hint = len(data)

    def chunks() -> Iterator[Any]:
        yield first
        for at in range(_CHUNK_BYTES, len(data), _CHUNK_BYTES):
            yield kind(chunk=data[at : at + _CHUNK_BYTES])

    return Call(method, chunks, name)
