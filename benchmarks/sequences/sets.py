"""The public sequence sets, split by the held-out protocol."""

import csv
import gzip
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.sequences.baselines import Steps, better_baseline

Sequences = list[list[Any]]

# Each set's file, and what its symbols are.
SETS = {
    **{name: (f"sequences/{name}.txt", "chars") for name in ("pewee", "quakes", "bnrf1EB")},
    **{name: (f"sequences/{name}.fasta", "fasta") for name in ("ecoli", "proteome")},
    **{
        name: (f"sequences/{name}.txt", "words")
        for name in ("power", "msnbc", "hdfs", "mvad", "bach", "worldcup", "bgl", "spelling")
    },
    **{name: (f"logs/{name}.csv", "log") for name in ("sepsis", "helpdesk")},
    **{name: (f"calgary/{name}", "bytes") for name in ("paper1", "progc", "book1")},
}


@dataclass
class SequenceSet:
    name: str
    train: Sequences
    test: Sequences
    alphabet: list[Any]

    @classmethod
    def cut(cls, name: str, sequences: Sequences, share: float = 0.5) -> "SequenceSet":
        """The first `share` of the sequences trains, or of the symbols of a single sequence."""
        seen = {symbol for sequence in sequences for symbol in sequence}
        alphabet = list(range(256)) if isinstance(min(seen), int) else sorted(seen)
        if len(sequences) == 1:
            [whole], n = sequences, int(len(sequences[0]) * share)
            return cls(name, [whole[:n]], [whole[n:]], alphabet)
        n = int(len(sequences) * share)
        return cls(name, sequences[:n], sequences[n:], alphabet)

    @property
    def steps(self) -> Steps:
        code = {symbol: i for i, symbol in enumerate(self.alphabet)}
        train, test = (
            [np.array([code[symbol] for symbol in sequence], int) for sequence in part]
            for part in (self.train, self.test)
        )
        return Steps.of(train, test, len(code))

    @cached_property
    def baseline(self) -> float:
        """The better of Kneser-Ney and CTW, in bits per symbol."""
        return better_baseline(self.steps)


def load_sets(data: Path, names: Sequence[str] = ()) -> Iterator[SequenceSet]:
    if unknown := set(names) - SETS.keys():
        raise SystemExit(f"No set {unknown.pop()}. The sets are {', '.join(SETS)}.")
    for name, (file, tokens) in SETS.items():
        if not names or name in names:
            yield SequenceSet.cut(name, read(data / file, tokens))


def read(path: Path, tokens: str) -> Sequences:
    content = gzip.decompress(path.read_bytes()) if path.suffix == ".gz" else path.read_bytes()
    if tokens == "bytes":
        return [list(content)]
    lines = content.decode().splitlines()
    if tokens in ("log", "cases"):
        activity, time = (1, 2) if tokens == "log" else (2, 4)
        cases: dict[str, list[list[str]]] = {}
        for row in csv.reader(lines[1:]):
            cases.setdefault(row[0], []).append(row)
        return [[r[activity] for r in sorted(c, key=lambda r: r[time])] for c in cases.values()]
    if tokens == "fasta":
        records: list[list[str]] = []
        for line in lines:
            if line.startswith(">"):
                records.append([])
            else:
                records[-1].extend(line)
        return records
    return [line.split() if tokens == "words" else list(line) for line in lines if line]
