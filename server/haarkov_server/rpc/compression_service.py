"""The handlers of CompressionService."""

import asyncio
from collections.abc import AsyncGenerator, AsyncIterator
from contextlib import aclosing, asynccontextmanager
from typing import TypeVar

from haarkov.coding.codec import Compressor, Decompressor
from haarkov.coding.container import BLOCK_SIZE
from haarkov.coding.frequencies import DEFAULT_TOTAL, MAX_POSITION, CodedSequence, FrequencyTable
from haarkov.errors import InputError, LimitError
from haarkov.markov.vlmc import VLMC
from haarkov_proto.packing import pack
from haarkov_proto.v1 import compression_service_pb2 as pb
from haarkov_proto.v1 import symbols_pb2
from haarkov_server.access import Role, caller
from haarkov_server.errors import DeadlineExceeded, Unavailable
from haarkov_server.rpc import stream_messages as messages
from haarkov_server.rpc.guard import Context as Call
from haarkov_server.rpc.guard import guarded
from haarkov_server.streams.checks import check_limit
from haarkov_server.streams.engine import Engine
from haarkov_server.streams.values import Context

Upload = TypeVar("Upload", pb.CompressRequest, pb.DecompressRequest)
Chunks = AsyncGenerator[bytes, None]

_MAX_CODERS = 4  # each takes up to 160 MiB, and a thread
_MAX_SEQUENCES = 256  # each may keep a model in memory
_SMALL_TURN = 1024  # symbols and frequencies
_PATIENCE_SECONDS = 60.0
_REPLY_VALUES = 1 << 19
_MAX_CODE_LENGTH_VALUES = 1 << 29


class CompressionService:
    def __init__(self, engine: Engine) -> None:
        self._engine = engine
        self._coders = asyncio.Semaphore(_MAX_CODERS)
        self._sequences = 0

    @guarded(Role.READ, stream="stream")
    async def GetFrequencies(
        self, request: pb.GetFrequenciesRequest, call: Call
    ) -> pb.GetFrequenciesResponse:
        settings = self._engine.settings
        check_limit("the number of contexts", len(request.contexts), settings, "max_call_sequences")
        version, model = await self._engine.model(request.stream, request.version)
        return await asyncio.to_thread(_frequencies, request, model, version.version)

    @guarded(Role.READ, stream="stream")
    async def GetCodeLength(
        self, request: pb.GetCodeLengthRequest, call: Call
    ) -> pb.GetCodeLengthResponse:
        symbols = messages.read_symbols(request.symbols)
        check_limit(
            "the number of symbols", len(symbols), self._engine.settings, "max_call_symbols"
        )
        version, model = await self._engine.model(request.stream, request.version)
        if len(symbols) > (most := _MAX_CODE_LENGTH_VALUES // len(model.alphabet_)):
            raise LimitError(f"with this alphabet a sequence has at most {most:,} symbols")
        total = request.total or DEFAULT_TOTAL
        covariates = messages.read_covariates(request.covariates)
        bits = await asyncio.to_thread(
            lambda: FrequencyTable(model, total).code_length(symbols, covariates)
        )
        return pb.GetCodeLengthResponse(model_version=version.version, total=total, bits=bits)

    @guarded(Role.READ, stream=None)
    async def Compress(
        self, requests: AsyncIterator[pb.CompressRequest], call: Call
    ) -> AsyncIterator[pb.CompressResponse]:
        async with aclosing(_while_read(self._compressed(requests))) as chunks:
            async for chunk in chunks:
                yield pb.CompressResponse(chunk=chunk)

    @guarded(Role.READ, stream=None)
    async def Decompress(
        self, requests: AsyncIterator[pb.DecompressRequest], call: Call
    ) -> AsyncIterator[pb.DecompressResponse]:
        async with aclosing(_while_read(self._decompressed(requests))) as chunks:
            async for chunk in chunks:
                yield pb.DecompressResponse(chunk=chunk)

    @guarded(Role.READ, stream="stream")
    async def Code(
        self, requests: AsyncIterator[pb.CodeRequest], call: Call
    ) -> AsyncIterator[pb.CodeResponse]:
        if self._sequences >= _MAX_SEQUENCES:
            raise Unavailable("too many calls of Code are open", "COMPRESSORS_BUSY")
        self._sequences += 1
        try:
            if (request := await _next_turn(requests)) is None:
                return
            name, total = request.stream, request.total or DEFAULT_TOTAL
            version, model = await self._engine.model(name, request.version)
            sequence = await asyncio.to_thread(lambda: CodedSequence(model, total))
            reply = pb.CodeResponse(model_version=version.version, total=total)
            pack(model.alphabet_, reply.alphabet)
            while request is not None:
                if request.stream not in ("", name) or request.version not in (0, version.version):
                    raise InputError("one call of Code serves one version of one stream")
                reply.frequencies.cumulative.extend(await self._take_turn(sequence, request))
                if reply.HasField("alphabet"):
                    await self._engine.pin(name, version.version)
                yield reply
                reply, request = pb.CodeResponse(), await _next_turn(requests)
        finally:
            self._sequences -= 1

    async def _take_turn(self, sequence: CodedSequence, request: pb.CodeRequest) -> list[int]:
        context = _read_keyless(request.context)
        size = len(context.symbols)
        check_limit("the number of symbols", size, self._engine.settings, "max_call_symbols")

        def turn() -> list[int]:
            if request.restart:
                sequence.restart()
            sequence.extend(context.symbols, context.omitted)
            cumulative: list[int] = sequence.cumulative(context.covariates).tolist()
            return cumulative

        small = size + len(sequence.table.alphabet) <= _SMALL_TURN
        return turn() if small else await asyncio.to_thread(turn)

    async def _compressed(self, requests: AsyncIterator[pb.CompressRequest]) -> Chunks:
        first = await _next(requests) or pb.CompressRequest()
        compressor = Compressor(await self._priming_model(first), size_hint=first.size_hint or None)
        async with self._coder():
            if first.stream:
                await self._engine.pin(first.stream, first.version)
            async for piece in _pieces(first, requests):
                if output := await asyncio.to_thread(compressor.compress, piece):
                    yield output
            yield await asyncio.to_thread(compressor.finish)

    async def _decompressed(self, requests: AsyncIterator[pb.DecompressRequest]) -> Chunks:
        first = await _next(requests) or pb.DecompressRequest()
        decompressor = Decompressor(await self._priming_model(first))
        async with self._coder():
            async for piece in _pieces(first, requests):
                blocks = decompressor.decompress(piece)
                while block := await asyncio.to_thread(next, blocks, b""):
                    yield block
            decompressor.finish()

    async def _priming_model(self, first: Upload) -> VLMC | None:
        if bool(first.stream) != bool(first.version):
            raise InputError("priming needs both a stream and the number of one of its versions")
        if not first.stream:
            return None
        caller().require_stream(first.stream)  # without priming, any reader may compress
        return (await self._engine.model(first.stream, first.version))[1]

    @asynccontextmanager
    async def _coder(self) -> AsyncIterator[None]:
        try:
            await asyncio.wait_for(self._coders.acquire(), _PATIENCE_SECONDS)
        except TimeoutError:
            raise Unavailable("every compressor is in use", "COMPRESSORS_BUSY") from None
        try:
            yield
        finally:
            self._coders.release()


async def _while_read(chunks: Chunks) -> Chunks:
    """Close `chunks` if one stays unread, or a stalled client would keep its coder for ever."""

    async def close_later() -> None:
        await asyncio.sleep(_PATIENCE_SECONDS)
        await chunks.aclose()

    async with aclosing(chunks):
        async for chunk in chunks:
            watchdog = asyncio.create_task(close_later())
            try:
                yield chunk
            finally:
                in_time = watchdog.cancel()
            if not in_time:
                raise DeadlineExceeded(f"no output was read for {_PATIENCE_SECONDS:.0f} seconds")


async def _next(requests: AsyncIterator[Upload]) -> Upload | None:
    try:
        async with asyncio.timeout(_PATIENCE_SECONDS):
            return await anext(requests, None)
    except TimeoutError:
        raise DeadlineExceeded(f"no input came for {_PATIENCE_SECONDS:.0f} seconds") from None


async def _next_turn(requests: AsyncIterator[pb.CodeRequest]) -> pb.CodeRequest | None:
    try:
        async with asyncio.timeout(_PATIENCE_SECONDS):
            return await anext(requests, None)
    except TimeoutError:
        raise Unavailable("the call was idle; open another with the context", "IDLE") from None


async def _pieces(first: Upload, rest: AsyncIterator[Upload]) -> AsyncIterator[bytes]:
    """The input in pieces so small that a cancelled call soon stops working."""
    request: Upload | None = first
    while request is not None:
        chunk = request.chunk
        for start in range(0, len(chunk), BLOCK_SIZE):
            yield chunk[start : start + BLOCK_SIZE]
        request = await _next(rest)


def _frequencies(
    request: pb.GetFrequenciesRequest, model: VLMC, version: int
) -> pb.GetFrequenciesResponse:
    table = FrequencyTable(model, request.total or DEFAULT_TOTAL)
    reply = pb.GetFrequenciesResponse(model_version=version, total=table.total)
    if not request.omit_alphabet:
        pack(table.alphabet.symbols, reply.alphabet)
    fitting = max(1, _REPLY_VALUES // (len(table.alphabet) + 2))
    for context in map(_read_keyless, request.contexts[:fitting]):
        row = table.cumulative(context.symbols, context.omitted, context.covariates)
        reply.frequencies.add(cumulative=row.tolist())
    return reply


def _read_keyless(message: symbols_pb2.Context) -> Context:
    context = messages.read_context(message)
    if context.key is not None:
        raise InputError("frequencies take a context's symbols, not a key")
    if context.omitted > MAX_POSITION:
        raise InputError("omitted_symbols is too large")
    return context
