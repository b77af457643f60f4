"""Writers, which gather single events into batches. One batch is under way at a time."""

import asyncio
import threading
from typing import Any, Self

from haarkov_client.messages.requests import Covariates, with_events
from haarkov_client.plans.batches import Batches, as_event
from haarkov_client.plans.texts import check_text
from haarkov_client.transport import AsyncTransport, Transport

_EVENTS_A_TURN = 256  # a loop of appends lets the sender, and all else, run this often


class Writer:
    """Takes events at once, and stores them in the background. Threads may share it.

    Each key's events are stored in order, and once each, also through restarts. Leaving the `with`
    block, `close` and `flush` wait until all are stored, and raise `WriteError` if some are not.

    Examples
    --------
    >>> with stream.writer() as writer:
    ...     writer.append(["home"], key="v7")
    """

    def __init__(self, transport: Transport, batches: Batches) -> None:
        self._transport, self._batches = transport, batches
        self._changed = threading.Condition(threading.Lock())
        self._sending = False

    def append(
        self,
        symbols: Any,
        key: str = "",
        covariates: Covariates = None,
        *,
        end: bool = False,
        attributes: Covariates = None,
        times: Any = None,
    ) -> int:
        """Take an event and return its number, from 0. Waits while `max_pending` symbols do.

        Parameters
        ----------
        symbols, key, covariates, end, attributes, times
            As in `Stream.append`.
        """
        run = with_events(as_event(key, symbols, covariates), attributes, times, end)
        batches = self._batches
        if type(symbols) is str:
            self._transport.run(check_text(batches.stream, [run.symbols]))
        with self._changed:
            while batches.is_full(run):
                self._changed.wait()
            number = batches.add(run)
            if not self._sending:
                self._start()
        return number

    def flush(self) -> None:
        """Wait for the events taken so far. After a failure it tries again, which is safe."""
        with self._changed:
            if self._batches.resume():
                self._start()
            self._wait()

    def close(self) -> None:
        """Wait for the events taken so far, and take no more."""
        with self._changed:
            self._batches.closed = True
            self._wait()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, _: object, error: BaseException | None, __: object) -> None:
        if self._batches.has_told(error):
            self._batches.closed = True
        else:
            self.close()

    def _wait(self) -> None:
        taken = self._batches.taken
        self._changed.wait_for(lambda: self._batches.has_settled(taken))
        self._batches.report()

    def _start(self) -> None:
        # No daemon, so that a program which ends without `close` still stores its events.
        threading.Thread(target=self._send, name="haarkov-writer", daemon=False).start()
        self._sending = True

    def _send(self) -> None:
        failure = None
        while True:
            with self._changed:
                self._sending = self._batches.advance(failure)
                self._changed.notify_all()
                if not self._sending:
                    return
            try:
                self._transport.run(self._batches.send())
            except BaseException as error:
                failure = error


class AsyncWriter:
    """Like `Writer`, with every call awaited. Tasks may share it."""

    def __init__(self, transport: AsyncTransport, batches: Batches) -> None:
        self._transport, self._batches = transport, batches
        self._changed = asyncio.Event()
        self._in_turn = asyncio.Lock()
        self._sender: asyncio.Task[None] | None = None

    async def append(
        self,
        symbols: Any,
        key: str = "",
        covariates: Covariates = None,
        *,
        end: bool = False,
        attributes: Covariates = None,
        times: Any = None,
    ) -> int:
        """Take an event and return its number, from 0. Waits while `max_pending` symbols do."""
        run = with_events(as_event(key, symbols, covariates), attributes, times, end)
        batches = self._batches
        if type(symbols) is str or batches.is_full(run) or self._in_turn.locked():
            async with self._in_turn:  # those that wait keep the order in which they were called
                await self._transport.run(check_text(batches.stream, [run.symbols]))
                while batches.is_full(run):
                    await self._changed.wait()
        number = batches.add(run)
        if self._sender is None:
            self._sender = asyncio.create_task(self._send())
        if number % _EVENTS_A_TURN == _EVENTS_A_TURN - 1:
            await asyncio.sleep(0)
        return number

    async def flush(self) -> None:
        """Wait for the events taken so far. After a failure it tries again, which is safe."""
        if self._batches.resume():
            self._sender = asyncio.create_task(self._send())
        await self._wait()

    async def close(self) -> None:
        """Wait for the events taken so far, and take no more."""
        self._batches.closed = True
        await self._wait()

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, _: object, error: BaseException | None, __: object) -> None:
        if self._batches.has_told(error):
            self._batches.closed = True
        else:
            await self.close()

    async def _wait(self) -> None:
        taken = self._batches.taken
        while not self._batches.has_settled(taken):
            await self._changed.wait()
        self._batches.report()

    async def _send(self) -> None:
        failure = None
        while True:
            goes_on = self._batches.advance(failure)
            self._changed.set()
            self._changed.clear()
            if not goes_on:
                self._sender = None
                return
            try:
                await self._transport.run(self._batches.send())
            except BaseException as error:  # if it is cancelled, the callers must hear of it too
                failure = error
