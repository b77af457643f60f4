"""Frequencies for a coder of your own, symbol by symbol, from a server that holds the context."""

from collections import deque
from collections.abc import Sequence
from functools import partial
from typing import Any, Self

from haarkov.errors import InputError
from haarkov_client.conversation import AsyncConversation, Conversation
from haarkov_client.messages import requests
from haarkov_client.messages.requests import Covariates
from haarkov_client.transport import AsyncTransport, Transport
from haarkov_proto.packing import CONTEXT_SYMBOLS, Symbol, unpack
from haarkov_proto.v1 import compression_service_pb2 as pb


class _Sequence:
    """Keeps the end of the sequence too, with which a cut call is opened again."""

    _conversation: Conversation | AsyncConversation

    def __init__(self, stream: str, version: int, total: int | None) -> None:
        self._stream = stream
        self.model_version = requests.as_count(version, "version")
        self.total = 0 if total is None else requests.as_count(total, "total", least=1, bits=32)
        self.alphabet: list[Symbol] = []
        self._recent: deque[Any] = deque(maxlen=CONTEXT_SYMBOLS)
        self._length = 0

    def restart(self) -> None:
        """Begin a new sequence."""
        self._recent.clear()
        self._length = 0

    def close(self) -> None:
        self._conversation.close()

    def _request(
        self, symbols: Sequence[Any], covariates: Covariates, first: bool
    ) -> pb.CodeRequest:
        request, omitted = pb.CodeRequest(restart=not self._length), 0
        if first:
            request.stream, request.version = self._stream, self.model_version
            request.total = self.total
            symbols, omitted = [*self._recent, *symbols], self._length - len(self._recent)
        requests.write_context(None, symbols, request.context)
        request.context.omitted_symbols += omitted
        requests.write_covariates(requests.one_step(covariates), request.context.covariates)
        return request

    def _row(self, symbols: Sequence[Any], response: pb.CodeResponse) -> list[int]:
        if response.model_version:
            alphabet = list(unpack(response.alphabet))
            if self.alphabet not in ([], alphabet):
                self.close()
                raise InputError(f"version {self.model_version} now names another model")
            self.alphabet, self.total = alphabet, response.total
            self.model_version = response.model_version
        if isinstance(symbols, str) and len(symbols) > 1 and self._is_word(symbols):
            self.close()  # the server has taken its letters; the next call starts from `_recent`
            raise InputError(f"a str is a run of characters; write [{symbols!r:.60}] for one word")
        self._recent.extend(symbols)
        self._length += len(symbols)
        return response.frequencies.cumulative[:]

    def _is_word(self, text: str) -> bool:
        return text in self.alphabet and not set(text).issubset(self.alphabet)


class Coder(_Sequence):
    """One sequence under one model version, from `Stream.coder`. Use it from one thread.

    Attributes
    ----------
    alphabet, model_version, total
        The version's symbols, its number, and the frequencies' sum; known after the first call.

    Examples
    --------
    >>> with stream.coder(version=1) as coder:
    ...     first = coder.frequencies()
    ...     second = coder.frequencies(["home"])
    """

    _conversation: Conversation

    def __init__(self, transport: Transport, stream: str, version: int, total: int | None) -> None:
        super().__init__(stream, version, total)
        self._conversation = Conversation(transport, "Code", stream)

    def frequencies(self, symbols: Any = (), *, covariates: Covariates = None) -> list[int]:
        """Add `symbols` to the sequence, and get the cumulative frequencies of the next one.

        `alphabet[i]` owns `row[i]` up to `row[i + 1]`. The last range is the escape, for any other
        symbol. `covariates` holds one value for each name.
        """
        symbols = requests.as_sequence(symbols)
        request = partial(self._request, symbols, covariates)
        return self._row(symbols, self._conversation.turn(request))

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()


class AsyncCoder(_Sequence):
    """Like `Coder`, with `frequencies` awaited. Use it from one task."""

    _conversation: AsyncConversation

    def __init__(
        self, transport: AsyncTransport, stream: str, version: int, total: int | None
    ) -> None:
        super().__init__(stream, version, total)
        self._conversation = AsyncConversation(transport, "Code", stream)

    async def frequencies(self, symbols: Any = (), *, covariates: Covariates = None) -> list[int]:
        """Add `symbols` to the sequence, and get the cumulative frequencies of the next one."""
        symbols = requests.as_sequence(symbols)
        request = partial(self._request, symbols, covariates)
        return self._row(symbols, await self._conversation.turn(request))

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, *_: object) -> None:
        self.close()
