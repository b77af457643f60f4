"""A stream's state in memory. It follows from the snapshot and the log alone, bit for bit.

A snapshot is a header in the form of a model file, and then the predictor in parts. Its version is
2 if it holds a detector, or if the alphabet continues in further headers; otherwise it is 1.
"""

import copy
from collections.abc import Iterator, Sequence
from dataclasses import asdict, dataclass, replace
from typing import Any, NamedTuple, Self

from haarkov._types import Array, Floats, Mask
from haarkov.errors import FormatError
from haarkov.markov.data.alphabet import Alphabet, Symbol, symbols_from_json, symbols_to_json
from haarkov.markov.data.spans import as_spans
from haarkov.markov.protocol import NO_END
from haarkov.markov.vlmc import VLMC
from haarkov.storage import model_file
from haarkov_server.store.streams import KeyRow, LogRow, StreamRow
from haarkov_server.streams.state import events
from haarkov_server.streams.state.drift import DriftDetector
from haarkov_server.streams.state.judge import Judge
from haarkov_server.streams.state.keys import KeyCache
from haarkov_server.streams.state.learner import NO_ORDER, Learner
from haarkov_server.streams.state.log import CODE, Entry, to_codes, to_columns
from haarkov_server.streams.values import ModelVersion, StreamSpec

SNAPSHOT_KIND, SNAPSHOT_VERSION = "stream-snapshot", 2

_PART_BYTES = 4 << 20
# A container's description may take 100 MB, and JSON spends up to 18 bytes on a character there.
_PART_CHARACTERS = 1 << 20
_OVERHEAD_BYTES, _SYMBOL_BYTES, _MODEL_EXPANSION = 10_000, 200, 3


class Applied(NamedTuple):
    bits: Floats
    hits: Mask | None
    drifted: bool


@dataclass
class Backlog:
    """What has happened since the snapshot, and so what a restart would have to do again."""

    symbols: int = 0
    commits: int = 0
    nbytes: int = 0
    seconds: float = 0.0


class StreamState:
    """`row` is the stream's row in the store, as of this state."""

    def __init__(
        self, row: StreamRow, snapshot: list[bytes], model: tuple[ModelVersion, VLMC] | None
    ) -> None:
        kind, meta, arrays = model_file.loads(snapshot[0])
        if kind != SNAPSHOT_KIND or meta["version"] > SNAPSHOT_VERSION:
            raise FormatError(f"stream {row.name!r} was stored by a later release of Haarkov")
        self.row = row
        self.spec = StreamSpec.from_json(row.spec)
        symbols, first_learned = meta["alphabet"], 1 + meta.get("alphabet_parts", 0)
        for part in snapshot[1:first_learned]:
            symbols += model_file.loads(part)[1]["alphabet"]
        self.alphabet = Alphabet(symbols_from_json(symbols), self.spec.closed)
        self.version: ModelVersion | None = model[0] if model else None
        fitted = model[1] if model else None
        learned = b"".join(snapshot[first_learned:])
        self.learner = Learner(self.spec, self.alphabet, fitted, arrays["order"], learned)
        self.drift = DriftDetector(**meta["drift"])
        self.fitted_at: int = meta["fitted_at"]
        """The length at which the latest refit took its data."""
        self.end = end_code(self.spec, self.alphabet)
        self.judge = Judge.stored(meta, arrays)
        self.judging_since: int = meta.get("judging_since", 0)
        """The length at which it first had a judge. What ended later has passed one, or not."""
        self.keys = KeyCache()
        self.backlog = Backlog()

    @property
    def drifting(self) -> bool:
        return self.drift.position > self.fitted_at

    @property
    def has_symbols(self) -> bool:
        """Whether the log holds any. Sequences that have ended leave no key."""
        return self.row.key_count > 0 or (
            self.end != NO_END and self.row.length > self.row.learned_from
        )

    @property
    def lost_its_model(self) -> bool:
        """Whether a rebuild has taken the model out of use, and no other has followed."""
        return self.version is None and self.row.last_version > 0

    @property
    def nbytes(self) -> int:
        model = self.version.size_bytes * _MODEL_EXPANSION if self.version else 0
        model += len(self.judge.data) * _MODEL_EXPANSION if self.judge else 0
        symbols = len(self.alphabet) * _SYMBOL_BYTES
        return _OVERHEAD_BYTES + self.learner.nbytes + self.keys.nbytes + symbols + model

    def snapshot(self) -> list[bytes]:
        """The headers, then the predictor in parts. Keys and the model have their own tables."""
        learned = self.learner.snapshot()
        parts = [learned[at : at + _PART_BYTES] for at in range(0, len(learned), _PART_BYTES)]
        meta, arrays = self.judge.to_store() if self.judge else ({}, {})
        meta |= {"judging_since": self.judging_since} if self.judging_since else {}
        meta |= {"drift": asdict(self.drift), "fitted_at": self.fitted_at}
        return [*_headers(self.alphabet, meta, arrays | {"order": self.learner.order}), *parts]

    def successor(self) -> Self:
        """A copy to change and store while this one still serves; the two share their keys."""
        twin = copy.copy(self)
        twin.drift, twin.backlog = replace(self.drift), Backlog()
        return twin

    def frozen(self, keys: Sequence[str]) -> Self:
        """A copy, with these keys alone, that later appends leave as it is."""
        twin = self.with_keys(self.keys.among(keys))
        twin.learner = self.learner.copy()
        return twin

    def with_keys(self, rows: dict[str, KeyRow]) -> Self:
        """A successor that has these keys alone."""
        twin = self.successor()
        twin.keys = KeyCache()
        twin.keys.add_stored(rows)
        return twin

    def use_model(self, version: ModelVersion, model: VLMC) -> None:
        self.alphabet = self.alphabet.extended(model.alphabet_)
        self.learner = self.learner.with_model(model, self.alphabet)
        self.version = version
        self.drift.model_changed()

    def live_key(self, key: str) -> KeyRow | None:
        """The key, unless it is unknown or all of its symbols have left the window."""
        row = self.keys.rows.get(key)
        return row if row and row.ended > self.spec.window_start(self.row.length) else None

    def replay(self, stored: LogRow, position: int) -> None:
        """Learn an entry that was read from the store, or raise `Damage`."""
        entry = Entry.from_row(stored)
        self.alphabet = entry.extend(self.alphabet)
        entry.check(position, self.alphabet, self.keys.rows)
        self.apply(entry, stored.nbytes)

    def apply(self, entry: Entry, stored_bytes: int) -> Applied:
        """Learn a committed entry. Those of its keys that go on must be in `keys`."""
        pieces: list[bytes] = []
        runs: list[int] = []
        keys, width, stop = self.keys, CODE.itemsize, 0
        reach, start_position, at = self.learner.memory * width, entry.ended - entry.size, 0
        columns, sequences, remembered = self.spec.event_columns, [], ""
        for key, (began, position, size), ends in zip(
            entry.keys, entry.runs, entry.ends(self.end), strict=True
        ):
            tail = keys.rows[key].tail if position else b""
            history = tail[-reach:] if reach else b""
            new = entry.codes[at * width : (at := at + size) * width]
            first = stop + len(history) // width
            runs += (stop, first, stop := first + size, position)
            pieces += (history, new)
            if columns:
                own = {name: entry.covariates[name][at - size : at] for name in columns}
                past = events.remembered(keys.rows[key] if position else None, self.spec)
                sequences.append(events.joined(past, own))
                remembered = events.to_remember(sequences[-1])
            if ends:
                keys.end(key)
            else:
                keys.advance(
                    key, began, start_position + at, position + size, tail + new, remembered
                )
        self.alphabet = entry.extend(self.alphabet)
        known: dict[Any, Array] = to_columns(entry.covariates, self.spec.covariates)
        if sequences and self.learner.reads_events:
            known |= events.derived(sequences, [size for _, _, size in entry.runs])
        bits, hits = self.learner.learn(to_codes(b"".join(pieces)), as_spans(runs), known)
        self.backlog.symbols += entry.size
        self.backlog.commits += 1
        self.backlog.nbytes += stored_bytes
        return Applied(bits, hits, self.drift.observe(bits, start_position))


def end_code(spec: StreamSpec, alphabet: Alphabet) -> int:
    return NO_END if spec.end is None else alphabet.symbols.index(spec.end)


def first_snapshot(alphabet: Alphabet) -> list[bytes]:
    return _headers(
        alphabet, {"drift": asdict(DriftDetector()), "fitted_at": 0}, {"order": NO_ORDER}
    )


def _headers(alphabet: Alphabet, meta: dict[str, Any], arrays: dict[str, Array]) -> list[bytes]:
    """One header, as in version 1, and if the alphabet is too large for it, more with the rest."""
    first, *rest = map(symbols_to_json, _in_parts(alphabet.symbols))
    meta = meta | {"version": 2 if rest or "judge" in arrays else 1, "alphabet": first}
    if rest:
        meta["alphabet_parts"] = len(rest)
    more = [model_file.dumps(SNAPSHOT_KIND, {"alphabet": part}, {}) for part in rest]
    return [model_file.dumps(SNAPSHOT_KIND, meta, arrays), *more]


def _in_parts(symbols: list[Symbol]) -> Iterator[list[Symbol]]:
    start = size = 0
    for code, symbol in enumerate(symbols):
        if size >= _PART_CHARACTERS:
            yield symbols[start:code]
            start, size = code, 0
        size += len(symbol) if isinstance(symbol, str | bytes) else 1
    yield symbols[start:]
