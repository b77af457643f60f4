"""Everything that can be done with streams, free of gRPC and of SQL."""

import asyncio
import logging
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import lru_cache
from typing import Any

import numpy as np

from haarkov._types import Floats
from haarkov.errors import HaarkovError, InputError
from haarkov.markov.data.alphabet import Alphabet, Symbol
from haarkov.markov.tasks.forecast import Outlook
from haarkov.markov.vlmc import VLMC
from haarkov_server.errors import AlreadyExists
from haarkov_server.jobs.executor import Executor
from haarkov_server.monitoring.observer import Observer
from haarkov_server.store import streams
from haarkov_server.store.database import StoreFull, Transaction
from haarkov_server.store.store import Store
from haarkov_server.store.streams import StreamRow
from haarkov_server.streams import checks
from haarkov_server.streams.cache import CachedStream, StreamCache
from haarkov_server.streams.read import alerts, predictions
from haarkov_server.streams.read.dispatch import Query, Result, read
from haarkov_server.streams.refit import pins, versions
from haarkov_server.streams.settings import StreamSettings
from haarkov_server.streams.state.contents import StreamState, first_snapshot
from haarkov_server.streams.state.replica import Services, stream_not_found
from haarkov_server.streams.values import (
    Alert,
    Appended,
    Context,
    ForecastOptions,
    Forgotten,
    Health,
    ModelVersion,
    Prediction,
    Reply,
    Run,
    StreamInfo,
    StreamSpec,
)
from haarkov_server.streams.write import forgetting
from haarkov_server.streams.write.draft import Append

logger = logging.getLogger(__name__)

_SWEEP_SECONDS = 5.0
_SEARCH_PAGE = 2000
_SYMBOLS_LIKE_A_CONTEXT = 64  # encoding so many costs about as much as one prediction
_MOST_SERVERS = 100
_DECODED_MODELS = 4


class Engine:
    """The streams of one server. Use it from one event loop."""

    def __init__(
        self,
        store: Store,
        executor: Executor,
        settings: StreamSettings,
        observer: Observer | None = None,
    ) -> None:
        self.settings = settings
        self._store = store
        self._services = Services(store, settings, observer or Observer())
        self._cache = StreamCache(self._services, executor)
        self._decode_model = lru_cache(_DECODED_MODELS)(VLMC.from_bytes)
        self._sweeper: asyncio.Task[None] | None = None
        self._uncounted_creations = 0

    async def start(self) -> None:
        self._sweeper = self._services.spawn(self._sweep_for_ever())

    async def close(self) -> None:
        """Cancel background work, and finish the writes that have begun."""
        if self._sweeper is not None:
            self._sweeper.cancel()
        for cached in self._cache.by_name.values():
            cached.refitter.stop()
        while self._services.tasks:
            await asyncio.wait(self._services.tasks)

    async def sweep(self) -> None:
        """Evict what is idle, drop old request ids, and finish erasures. It also runs by itself."""
        await self._cache.sweep()
        await self._store.write(streams.forget_receipts, self.settings.request_id_seconds)
        if self.settings.vacuum_on_erase and self._store.rested:
            await self._store.scrub(rewrite=True)

    async def create(
        self, name: str, spec: StreamSpec, symbols: Sequence[Symbol] = (), request_id: str = ""
    ) -> StreamInfo:
        settings, receipt = self.settings, checks.checked_request_id(request_id)
        spec = replace(spec, memory_bytes=spec.memory_bytes or settings.predictor_bytes)
        checks.check_spec(spec, settings)
        if spec.end is not None and spec.end not in list(symbols):
            symbols = [*symbols, spec.end]
        checks.check_limit("the alphabet's size", len(symbols), settings, "max_alphabet_size")
        checks.check_symbols(symbols, settings)
        snapshot = first_snapshot(Alphabet(symbols, spec.closed))

        def store(tx: Transaction) -> tuple[bool, StreamRow | None]:
            created = streams.create(tx, name, spec.to_json(), receipt, len(symbols))
            row = streams.find(tx, name)
            if row is not None and created:
                self._check_stream_count(tx)
                streams.write_snapshot(tx, row.id, 0, snapshot)
            return created, row

        async def create() -> StreamInfo:
            created, row = await self._store.write(store)
            # Only after the commit, since a client may take the refusal to mean that it is stored.
            if not (created or (row and receipt and row.request_id == receipt)):
                raise AlreadyExists(f"a stream named {name!r} already exists", "STREAM_EXISTS")
            state = await cached.stream.refresh()
            if created:
                cached.stream.epoch = 1
            return _live_info(cached, state)

        with self._cache.use(name) as cached:
            return await cached.stream.in_turn(create)

    async def update(self, name: str, changes: Mapping[str, Any]) -> StreamInfo:
        """Replace some fields of the stream's spec."""

        async def update() -> StreamInfo:
            before = await cached.stream.own()
            after = before.successor()
            after.spec = replace(before.spec, **changes)
            checks.check_spec(after.spec, self.settings)
            if after.spec.alerts != before.spec.alerts:  # a detector is calibrated for one rate
                after.judge, after.fitted_at = None, 0
            await cached.stream.revise(before, after)
            if changes.keys() & {"model_options", "refit", "alerts"}:
                cached.refitter.reset()
            cached.refitter.consider()
            return _live_info(cached, after)

        with self._cache.use(name) as cached:
            return await cached.stream.in_turn(update)

    async def delete(self, name: str) -> None:
        def store(tx: Transaction) -> bool:
            if deleted := streams.delete(tx, name):
                self._store.database.note_erasure(tx)
            return deleted

        async def delete() -> None:
            if not await self._store.write(store):
                raise stream_not_found(name)
            cached.refitter.reset()
            cached.stream.state, cached.stream.epoch = None, 0
            self._services.observer.stream_unloaded(name)

        with self._cache.use(name) as cached:
            await cached.stream.in_turn(delete)
        self._decode_model.cache_clear()
        try:
            await self._store.scrub(rewrite=self.settings.vacuum_on_erase and self._store.rested)
        except HaarkovError as error:  # a full disk must not fail the call that frees it
            logger.warning("erasure postponed", extra={"stream": name, "cause": str(error)})

    async def forget(self, name: str, keys: Sequence[str], unpin: bool = False) -> Forgotten:
        """Erase the keys' events and all that they taught, and refit if that took the model."""
        if not keys:
            raise InputError("name at least one key to forget")
        self._check_call(len(keys), 0)
        with self._cache.use(name) as cached:
            on_rebuild = cached.refitter.start_over
            forgotten = await forgetting.forget(cached.stream, frozenset(keys), unpin, on_rebuild)
            self._decode_model.cache_clear()
            cached.refitter.consider()  # an earlier attempt may have taken the model
            try:
                await self._store.scrub(rewrite=self.settings.vacuum_on_erase)
            except StoreFull:
                message = "the keys are forgotten, but there is no room to rewrite the store's file"
                raise StoreFull(message) from None
            await cached.refitter.wait_for_a_model()
        return forgotten

    async def info(self, name: str, min_position: int = 0) -> StreamInfo:
        with self._cache.use(name) as cached:
            query = Query(lambda state: _live_info(cached, state), min_position=min_position)
            reply = await read(cached.stream, query)
        return reply.value

    async def symbols(self, name: str) -> list[Symbol]:
        return (await self._read(name, Query(lambda state: state.alphabet.symbols))).value

    async def list_streams(
        self,
        prefixes: Sequence[str] = ("",),
        after: str | None = None,
        limit: int = 100,
        containing: str = "",
    ) -> list[StreamInfo]:
        """Streams by name, from the store alone. `containing` ignores case."""

        def search(tx: Transaction) -> list[StreamRow]:
            found: list[StreamRow] = []
            last, size = after or "", _SEARCH_PAGE if containing else limit
            while len(found) < limit and (rows := streams.page(tx, prefixes, last, size)):
                found += [row for row in rows if containing.lower() in row.name.lower()]
                last = rows[-1].name
            return found[:limit]

        return [
            _info(row, StreamSpec.from_json(row.spec)) for row in await self._store.read(search)
        ]

    async def append(
        self,
        name: str,
        runs: Sequence[Run],
        request_id: str = "",
        expected_position: int | None = None,
    ) -> Appended:
        size = sum(len(run.symbols) + run.end for run in runs)
        self._check_call(len(runs), size)
        append = Append(runs, size, checks.checked_request_id(request_id), expected_position)
        with self._cache.use(name) as cached:
            return await cached.appender.append(append)

    async def predict(
        self, name: str, contexts: Sequence[Context], top_k: int = 0, min_position: int = 0
    ) -> Reply[list[Prediction]]:
        count = len(contexts)
        size = sum([len(c.symbols) + len(c.candidates or ()) + len(c.exclude) for c in contexts])
        self._check_call(count, size)
        query = Query(
            lambda state: predictions.predict(state, contexts, top_k, self.settings),
            [context.key for context in contexts if context.key is not None],
            min_position,
            distributions=count,
            contexts=count + size // _SYMBOLS_LIKE_A_CONTEXT,
        )
        return await self._read(name, query)

    async def score(
        self, name: str, sequences: Sequence[tuple[Context, Run]], min_position: int = 0
    ) -> Reply[Floats]:
        size = sum(len(context.symbols) + len(run.symbols) for context, run in sequences)
        self._check_call(len(sequences), size)
        query = Query(
            lambda state: predictions.score(state, sequences, self.settings),
            [context.key for context, _ in sequences if context.key is not None],
            min_position,
            contexts=len(sequences),
            symbols=size,
        )
        return await self._read(name, query)

    async def sample(
        self, name: str, context: Context, count: int, seed: int | None, min_position: int = 0
    ) -> Reply[list[Symbol]]:
        self._check_call(1, len(context.symbols))
        checks.check_limit("the sample's length", count, self.settings, "max_sample_symbols")
        query = Query(
            lambda state: predictions.sample(state, context, count, seed, self.settings),
            [] if context.key is None else [context.key],
            min_position,
            distributions=count,
            contexts=count + len(context.symbols) // _SYMBOLS_LIKE_A_CONTEXT,
        )
        return await self._read(name, query)

    async def forecast(
        self, name: str, context: Context, request: ForecastOptions, min_position: int = 0
    ) -> Reply[Outlook]:
        steps, n_paths, seed, top_k = request
        self._check_call(1, len(context.symbols))
        checks.check_limit(
            "steps times paths", steps * n_paths, self.settings, "max_sample_symbols"
        )
        uniforms = np.random.default_rng(seed).random((n_paths, steps))
        query = Query(
            lambda state: predictions.forecast(state, context, uniforms, top_k, self.settings),
            [] if context.key is None else [context.key],
            min_position,
            distributions=uniforms.size,
            contexts=uniforms.size + len(context.symbols) // _SYMBOLS_LIKE_A_CONTEXT,
        )
        return await self._read(name, query)

    async def alerts(
        self, name: str, after: int = 0, limit: int = 100, newest_first: bool = False
    ) -> list[Alert]:
        checks.check_name(name)
        return await self._store.read(alerts.read_page, name, after, limit, newest_first)

    async def accept_alerts(self, name: str, positions: Sequence[int]) -> None:
        checks.check_name(name)
        self._check_call(len(positions), 0)
        await self._store.write(alerts.accept, name, positions)

    async def refit(self, name: str, force: bool = False) -> Reply[ModelVersion]:
        with self._cache.use(name) as cached:
            return await cached.refitter.refit_now(force)

    async def list_models(
        self, name: str, before: int | None = None, limit: int = 100
    ) -> list[ModelVersion]:
        checks.check_name(name)
        return await self._store.read(versions.read_page, name, before, limit)

    async def model_file(self, name: str, version: int = 0) -> tuple[ModelVersion, bytes]:
        checks.check_name(name)
        return await self._store.read(versions.read_file, name, version)

    async def model(self, name: str, version: int = 0) -> tuple[ModelVersion, VLMC]:
        """A version, by default the one in use. The model is shared, so it must not be changed."""
        cached = self._cache.by_name.get(name)
        state = cached.stream.current() if cached else None
        if (
            state
            and state.version
            and state.learner.model
            and version in (0, state.version.version)
        ):
            return state.version, state.learner.model
        facts, data = await self.model_file(name, version)
        return facts, await asyncio.to_thread(self._decode_model, data)

    async def import_model(self, name: str, data: bytes) -> ModelVersion:
        with self._cache.use(name) as cached:
            return await versions.import_file(cached.stream, data)

    async def promote(self, name: str, version: int) -> ModelVersion:
        with self._cache.use(name) as cached:
            return await versions.promote(cached.stream, version)

    async def pin(self, name: str, version: int, pinned: bool = True) -> ModelVersion:
        checks.check_name(name)
        return await self._store.write(pins.set_pin, name, version, pinned, self.settings)

    async def pinned(self, name: str) -> set[int]:
        return await self._store.read(pins.pinned, name)

    async def _read(self, name: str, query: Query[Result]) -> Reply[Result]:
        with self._cache.use(name) as cached:
            return await read(cached.stream, query)

    def _check_stream_count(self, tx: Transaction) -> None:
        """Counting reads every row, so far from the limit it is done only now and then."""
        if self._uncounted_creations > 0:
            self._uncounted_creations -= 1
            return
        count = streams.count(tx)
        checks.check_limit("the number of streams", count, self.settings, "max_streams")
        self._uncounted_creations = (self.settings.max_streams - count) // _MOST_SERVERS

    def _check_call(self, sequences: int, symbols: int) -> None:
        settings = self.settings
        checks.check_limit("the number of sequences", sequences, settings, "max_call_sequences")
        checks.check_limit("the number of symbols", symbols, settings, "max_call_symbols")

    async def _sweep_for_ever(self) -> None:
        while True:
            with suppress(TimeoutError):
                async with asyncio.timeout(min(_SWEEP_SECONDS, self.settings.idle_seconds / 2)):
                    await self._cache.grown.wait()
            try:
                with suppress(HaarkovError):  # the store is away or full; try again next time
                    await self.sweep()
            except Exception:
                logger.exception("sweep failed")


def _info(row: StreamRow, spec: StreamSpec, health: Health | None = None) -> StreamInfo:
    return StreamInfo(
        name=row.name,
        spec=spec,
        length=row.length,
        model_version=row.model_version,
        alphabet_size=row.alphabet_size,
        key_count=row.key_count,
        created_at=row.created_at,
        epoch=row.epoch,
        health=health,
    )


def _live_info(cached: CachedStream, state: StreamState) -> StreamInfo:
    health = Health(
        recent_bits=state.drift.recent_bits,
        usual_bits=state.drift.usual_bits,
        drifting=state.drifting,
        drift_position=state.drift.position,
        refitting=cached.refitter.refitting,
        refit_error=cached.refitter.error,
        judging=state.judge is not None,
    )
    return _info(state.row, state.spec, health)
