"""The entries of a stream's log, and the way from them to the data of a fit.

An entry is one commit. `codes` is little-endian int32. `runs` is little-endian int64, three for
each run: the stream position at which its sequence began, its own position in that sequence, and
its length. `covariates` is a JSON object of lists, which holds the attributes and times too, or
is empty. `names` is a JSON pair: the runs' keys, and the symbols that joined the alphabet.
A fit needs no names, so it decodes in bulk.
"""

import json
from collections.abc import Container, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from itertools import chain
from typing import Any, NamedTuple, Self

import numpy as np

from haarkov._types import Array, Codes
from haarkov.markov.data.alphabet import Alphabet, Symbol, symbols_from_json, symbols_to_json
from haarkov.markov.data.corpus import Corpus
from haarkov.markov.protocol import NO_END
from haarkov_server.store.streams import LogRow
from haarkov_server.streams.values import CovariateKind

CODE = np.dtype("<i4")
_NUMBER = np.dtype("<i8")


def to_codes(data: bytes) -> Codes:
    """A writable copy, since kernels would be compiled anew for a read-only array."""
    return np.frombuffer(bytearray(data), CODE)


def to_columns(
    covariates: Mapping[str, Sequence[Any]], kinds: Mapping[str, CovariateKind]
) -> dict[str, Array]:
    return {
        name: np.array(covariates.get(name, ()), np.float64 if kind == "numeric" else object)
        for name, kind in sorted(kinds.items())
    }


class Damage(Exception):
    """What is stored of a stream contradicts itself. The message quotes none of it."""


def keys_of(rows: Iterable[LogRow]) -> set[str]:
    with _readable():
        return {key for row in rows for key in json.loads(row.names)[0]}


@contextmanager
def _readable() -> Iterator[None]:
    try:
        yield
    except (ValueError, TypeError, LookupError):
        raise Damage("an entry of its log cannot be read") from None


class Entry(NamedTuple):
    ended: int
    codes: bytes
    keys: list[str]
    runs: Sequence[Sequence[int]]
    covariates: dict[str, list[Any]]
    new_symbols: list[Symbol]

    @property
    def size(self) -> int:
        return len(self.codes) // CODE.itemsize

    def ends(self, end: int) -> list[bool]:
        """Whether each run closes with this code."""
        if end == NO_END:
            return [False] * len(self.runs)
        last = np.cumsum([size for _, _, size in self.runs], dtype=np.int64) - 1
        found: list[bool] = (np.frombuffer(self.codes, CODE)[last] == end).tolist()
        return found

    def extend(self, alphabet: Alphabet) -> Alphabet:
        return alphabet.extended(self.new_symbols) if self.new_symbols else alphabet

    def check(self, position: int, alphabet: Alphabet, keys: Container[str] | None) -> None:
        """Require that it can follow `position`, where the stream had these keys, if given.

        `alphabet` has the entry's new symbols. The last of them took the entry's highest code.
        """
        codes = np.frombuffer(self.codes, CODE)
        if self.ended - self.size != position or not self.size:
            raise Damage("its log has a gap")
        if sum(size for _, _, size in self.runs) != self.size or len(self.runs) != len(self.keys):
            raise Damage("an entry of its log does not add up")
        highest = int(codes.view("<u4").max())  # which a negative code would be
        if highest >= len(alphabet) or self.new_symbols[-1:] not in (
            [],
            [alphabet.symbols[highest]],
        ):
            raise Damage("its log uses a symbol that was lost")
        begun = set()
        for key, (_, offset, _) in zip(self.keys, self.runs, strict=True):
            if offset and keys is not None and key not in keys and key not in begun:
                raise Damage("its log continues a sequence that was lost")
            begun.add(key)

    def to_row(self) -> LogRow:
        return LogRow(
            self.ended,
            self.codes,
            np.array(self.runs, _NUMBER).tobytes(),
            json.dumps(self.covariates) if self.covariates else "",
            json.dumps([self.keys, symbols_to_json(self.new_symbols)]),
        )

    @classmethod
    def from_row(cls, row: LogRow) -> Self:
        with _readable():
            keys, symbols = json.loads(row.names)
            runs = np.frombuffer(row.runs, _NUMBER).reshape(-1, 3).tolist()
            covariates = json.loads(row.covariates or "{}")
            return cls(row.ended, row.codes, keys, runs, covariates, symbols_from_json(symbols))


class LogSlice(NamedTuple):
    """Consecutive entries, joined for the trip to a worker."""

    codes: bytes
    runs: bytes
    covariates: list[str]

    @classmethod
    def of(cls, pages: Iterable[Sequence[LogRow]]) -> Self:
        """Join page by page, since a row of one symbol takes ten times its packed size."""
        codes, runs, covariates = [], [], []
        for rows in pages:
            codes.append(b"".join([row.codes for row in rows]))
            runs.append(b"".join([row.runs for row in rows]))
            covariates += [row.covariates for row in rows if row.covariates]
        return cls(b"".join(codes), b"".join(runs), covariates)

    def to_corpus(
        self, size: int, kinds: Mapping[str, CovariateKind]
    ) -> tuple[Corpus, Array, Array]:
        """The last `size` symbols by sequence, how many arrived after each, and where each
        sequence began.
        """
        codes = np.frombuffer(self.codes, CODE)
        began, offsets, lengths = np.frombuffer(self.runs, _NUMBER).reshape(-1, 3).T
        firsts = np.cumsum(lengths) - lengths
        cut = np.clip(len(codes) - size - firsts, 0, lengths)
        kept = np.flatnonzero(cut < lengths)
        kept = kept[np.argsort(began[kept], kind="stable")]
        firsts = (firsts + cut)[kept]
        offsets = (offsets + cut)[kept]
        lengths = (lengths - cut)[kept]

        bounds = np.concatenate([[0], np.cumsum(lengths)])
        taken = np.arange(bounds[-1]) + np.repeat(firsts - bounds[:-1], lengths)
        leading = np.flatnonzero(np.diff(began[kept], prepend=-1))
        entries = [json.loads(text) for text in self.covariates]
        joined = {name: list(chain.from_iterable(e[name] for e in entries)) for name in kinds}
        corpus = Corpus(
            codes[taken],
            np.append(bounds[leading], bounds[-1]),
            offsets=offsets[leading],
            covariates={name: column[taken] for name, column in to_columns(joined, kinds).items()},
        )
        return corpus, len(codes) - 1 - taken, began[kept][leading]
