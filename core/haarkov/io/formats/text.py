"""Sequences from text, raw bytes, FASTA, FASTQ and SPMF."""

import re
import sys
from array import array
from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from haarkov.errors import InputError
from haarkov.io.batch import Numbering, Sequences, renumbered, sorted_alphabet
from haarkov.io.formats.decoding import decode, split_lines
from haarkov.io.formats.delimited import are_comma_numbers
from haarkov.io.formats.detect import head_lines
from haarkov.io.formats.source import Source
from haarkov.io.meaning.checks import are_names, check_characters, check_words
from haarkov.io.reading import Choices, Reading, Tokens, option, warn

# A sequence's number and key, and some more of its symbols.
Piece = tuple[int, str, str | bytes | list[str]]

_LONGEST_NAME = 8  # words
_PUNCTUATED = re.compile(r"""[,.;:!?]$|["(){}]""").search
_CODE = re.compile(r"[^\W\d]{1,12}[#_-]?\d{1,4}").fullmatch  # such as E22 or C#4
_NO_RESIDUE = re.compile(r"[^A-Z*.\-]").search
_CODE_POINTS = "utf-32-le" if sys.byteorder == "little" else "utf-32-be"


class TextReader:
    """Reads a source piece by piece, and hands over what it has whenever it is asked."""

    def __init__(self, source: Source, choices: Choices) -> None:
        self._source, reading = source, choices.reading
        lines = head_lines(source, reading) if reading.format == "text" else []
        self._unspaced = not any(len(line.split(maxsplit=1)) > 1 for line in lines)
        self.reading = _settled(choices, lines, source.live and not source.head_is_all)
        self._number = -1
        self._clear()

    def __len__(self) -> int:
        return len(self._codes)

    def steps(self) -> Iterator[None]:
        for number, key, symbols in self._pieces():
            if not symbols:
                continue
            if number != self._number:
                self._number = number
                self._keys.append(key)
                self._starts.append(len(self._codes))
            if isinstance(symbols, str):
                self._codes.frombytes(symbols.encode(_CODE_POINTS, "surrogatepass"))
            elif isinstance(symbols, bytes):
                self._codes.frombytes(np.frombuffer(symbols, np.uint8).astype(np.int32).tobytes())
            else:
                self._codes.extend(map(self._words.__getitem__, symbols))
            yield None

    def take(self) -> Sequences:
        codes = np.frombuffer(self._codes, dtype=np.int32)
        starts = np.array([*self._starts, len(codes)], dtype=np.int64)
        alphabet: list[Any]
        if self.reading.tokens == "words":
            alphabet, codes = sorted_alphabet(list(self._words), codes)
        else:
            used = np.zeros(int(codes.max(initial=0)) + 1, dtype=bool)
            used[codes] = True
            points = np.flatnonzero(used).tolist()
            codes = renumbered(codes, points, len(used))
            alphabet = points if self.reading.tokens == "bytes" else list(map(chr, points))
        taken = Sequences(alphabet, codes, starts, self._keys, self.reading)
        self._clear()
        return taken

    def _clear(self) -> None:
        self._codes, self._starts = array("i"), array("q")
        self._keys: list[str] = []
        self._words = Numbering()
        self._number = -1

    def _pieces(self) -> Iterable[Piece]:
        reading = self.reading
        if reading.format == "binary":
            return ((0, "", chunk) for chunk in self._source.chunks())
        text = decode(self._source.chunks(), reading.encoding)
        if reading.format == "fasta":
            return _fasta(split_lines(text))
        if reading.format == "fastq":
            return _fastq(split_lines(text))
        if reading.format == "spmf":
            return _spmf(split_lines(text))
        pieces: Iterable[Piece]
        if reading.tokens == "words":
            pieces = _words(text, reading.delimiter)
        elif reading.tokens == "chars" and self._unspaced:
            pieces = ((n, str(n), part.strip()) for n, part, _ in _line_parts(text))
        else:
            parts = _line_parts(text) if reading.lines else ((0, part, False) for part in text)
            as_bytes = reading.tokens == "bytes"
            pieces = ((n, str(n), part.encode() if as_bytes else part) for n, part, _ in parts)
        return pieces if reading.lines else ((0, "", symbols) for _, _, symbols in pieces)


def _settled(choices: Choices, lines: list[str], unfinished: bool) -> Reading:
    reading = choices.reading
    if reading.format == "binary":
        return replace(reading, tokens="bytes", lines=False)
    if reading.format != "text":
        return replace(reading, tokens="words" if reading.format == "spmf" else "chars", lines=True)
    lines = [line.strip() for line in lines]
    tokens, delimiter = reading.tokens, None
    if tokens in (None, "words"):
        delimiter = _settle_delimiter(choices, lines)
        tokens = tokens or ("words" if delimiter else _guess_tokens(lines, unfinished))
    if tokens == "words" and not (reading.tokens or reading.delimiter):
        check_words(lines, delimiter)
    if tokens == "words":
        by_line = any(len(line.split(delimiter)) > 1 for line in lines)
        choices.settle("lines", by_line, guess=by_line)
    elif reading.lines is None:
        choices.record("lines", tokens != "bytes")
    return replace(choices.reading, tokens=tokens, delimiter=delimiter)


def _settle_delimiter(choices: Choices, lines: list[str]) -> str | None:
    reading, earlier = choices.reading, choices.earlier("delimiter")
    if not (reading.delimiter or reading.tokens) and are_comma_numbers(lines):
        raise InputError(
            f"{lines[0]!r} may be one number or two symbols; "
            f"give {option('decimal', ',')} or {option('delimiter', ',')}"
        )
    guess = _list_delimiter(lines)
    suggested = guess or (" " if any(len(line.split()) > 1 for line in lines) else None)
    if earlier and any(earlier in line for line in lines):
        suggested = None
    may_be_names = reading.tokens is None and not (guess or reading.delimiter or reading.lines)
    if may_be_names and not any(map(_PUNCTUATED, lines)) and are_names(lines):
        guess = "\n"
    delimiter: str | None = choices.settle("delimiter", suggested, guess)
    return delimiter


def _list_delimiter(lines: list[str]) -> str | None:
    """The mark in lines like `home, search` or `log in,pay,log in`, where blanks part nothing."""
    for mark in ",;|\t":
        items = [item.strip() for line in lines for item in line.split(mark)]
        if not 2 * len(items) >= 3 * len(lines) > 0:
            continue
        most_words = max(len(item.split()) for item in items)
        if most_words < 2 and mark != "\t":
            return mark
        # Unlike the clauses of prose, the names of activities recur and do not end in a stop.
        recur = 2 * len(set(items)) <= len(items)
        if 2 <= most_words <= _LONGEST_NAME and recur and not any(map(_PUNCTUATED, items)):
            return mark
    return None


def _guess_tokens(lines: list[str], unfinished: bool) -> Tokens:
    words = [word for line in lines for word in line.split()]
    if len(words) > len(lines):
        is_prose = 25 * sum(_PUNCTUATED(word) is not None for word in words) > len(words)
        return "bytes" if is_prose else "words"
    # One word to a line: each is a symbol if lines are short, and recur more than letters do.
    longest, distinct = max(map(len, words), default=0), set(words)
    if unfinished and longest <= 40 and len(words) < 20:
        return "words"
    recurring = 3 * len(distinct) <= 2 * len(words)
    spelled = len(set("".join(distinct))) > min(len(distinct), 20)
    numbered = longest <= 6 and all(map(str.isdecimal, distinct)) and len(set("".join(words))) > 2
    coded = all(map(_CODE, distinct))
    if len(words) > 1 and (longest == 1 or numbered or coded):
        return "words"
    if len(words) > 1 and longest <= 80 and recurring and spelled:
        return "words"
    check_characters(words)
    return "chars"


def _line_parts(text: Iterable[str]) -> Iterator[tuple[int, str, bool]]:
    """Yield a line's number, a part of it, and whether that ends it: a line may be huge."""
    number = 1
    for piece in text:
        *whole, rest = piece.split("\n")
        for line in whole:
            yield number, line, True
            number += 1
        yield number, rest, False
    yield number, "", True


def _words(text: Iterable[str], delimiter: str | None) -> Iterator[Piece]:
    begun = ""
    for number, part, ends in _line_parts(text):
        part, begun = begun + part.replace("\0", ""), ""
        words = part.split(delimiter)
        if not ends and words and (delimiter or not part[-1].isspace()):
            begun = words.pop()
        yield number, str(number), list(filter(None, map(str.strip, words))) if delimiter else words


def _fasta(lines: Iterable[str]) -> Iterator[Piece]:
    record, name = 0, ""
    names: set[str] = set()
    for number, line in enumerate(lines, 1):
        line = line.strip()
        if line.startswith(">"):
            record += 1
            name = (line[1:].split() or [str(record)])[0]
            name = f"{name}#{record}" if name in names else name
            names.add(name)
        elif not line.startswith(";"):
            yield record, name, _residues(line, number)


def _fastq(lines: Iterable[str]) -> Iterator[Piece]:
    """The letters may be wrapped. Their qualities may begin with @ or +, so those are counted."""
    record, name, letters, qualities = -1, "", 0, None
    in_letters = False
    for number, line in enumerate(lines, 1):
        if not (line := line.strip()):
            continue
        if in_letters and line[0] == "+":
            in_letters, qualities = False, 0
        elif in_letters and line[0] != "@":
            residues = _residues(line, number)
            letters += len(residues)
            yield record, name, residues
        elif not in_letters and qualities is not None and qualities < letters:
            qualities += len(line)
            if qualities > letters:
                raise InputError(f"line {number}: the qualities are not as many as the letters")
        elif not in_letters and line[0] == "@":
            record, letters, in_letters = record + 1, 0, True
            name = f"{''.join(line[1:].split()[:1])}#{record + 1}"  # both ends of a read share one
        else:
            raise InputError(f"line {number} of a FASTQ file must start with {'@+'[in_letters]!r}")
    if in_letters or (qualities or 0) < letters:
        warn(f"the last record, {name!r}, lacks qualities; the file may be cut short")


def _spmf(lines: Iterable[str]) -> Iterator[Piece]:
    """-1 ends a set of items, which is one symbol, and -2 a sequence."""
    names: dict[str, str] = {}
    for number, line in enumerate(lines, 1):
        if line.startswith("@ITEM="):
            item, _, name = line.removeprefix("@ITEM=").partition("=")
            names[item] = name.strip()
        elif not line.startswith(("@", "#", "%")):
            symbols, items = [], []
            for word in [*line.split(), "-2"]:
                if word not in ("-1", "-2"):
                    items += [] if word[0] == "<" else [names.get(word, word)]
                elif items:
                    symbols.append("+".join(sorted(items)))
                    items = []
            yield number, str(number), symbols


def _residues(line: str, number: int) -> str:
    """The letters in upper case, since lower case only marks repeats."""
    if line.isascii() and line.isalpha():
        return line.upper()
    residues = re.sub(r"[\s\d]+", "", line).upper()
    if odd := _NO_RESIDUE(residues):
        raise InputError(
            f"line {number}: {odd[0]!r} is no residue; {option('format', 'text')} reads any text"
        )
    return residues
