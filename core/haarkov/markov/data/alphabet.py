"""The symbols that a model knows, and their integer codes."""

import copy
import math
from collections.abc import Iterable
from typing import Any

import numpy as np

from haarkov._checks import check_unmasked
from haarkov._types import Array, Codes
from haarkov.errors import InputError, LimitError

Symbol = int | str | bytes | float

MAX_SYMBOLS = 1_000_000


class Alphabet:
    """An immutable, ordered set of symbols; a symbol's code is its place in the order.

    A closed alphabet refuses other symbols. An open one gives them all the code `len(alphabet)`.
    """

    def __init__(self, symbols: Iterable[Any] = (), closed: bool = False) -> None:
        self.symbols = [plain_symbol(symbol) for symbol in symbols]
        self.closed = closed
        self._codes = {symbol: code for code, symbol in enumerate(self.symbols)}
        if len(self._codes) < len(self.symbols):
            twice = next(s for code, s in enumerate(self.symbols) if self._codes[s] != code)
            raise InputError(f"the alphabet lists {twice!r} more than once")
        if closed and not self.symbols:
            raise InputError("a closed alphabet needs at least one symbol")
        _check_size(len(self))

    def __len__(self) -> int:
        return len(self.symbols)

    def __repr__(self) -> str:
        return f"<{'closed' if self.closed else 'open'} alphabet of {len(self)} symbols>"

    def encode(self, sequence: Any) -> Codes:
        """Turn one sequence into codes."""
        return self.recode(*factorise(sequence))

    def recode(self, distinct: list[Symbol], places: Array) -> Codes:
        """Turn what `factorise` returned into codes."""
        unseen = len(self.symbols)
        codes = [self._codes.get(symbol, unseen) for symbol in distinct]
        if self.closed and unseen in codes:
            raise self._refusal(distinct[codes.index(unseen)])
        if codes == list(range(len(codes))):
            return places.astype(np.int32, copy=False)
        return np.array(codes, np.int32).take(places)

    def decode(self, codes: Iterable[int]) -> list[Symbol]:
        """Turn codes back into symbols."""
        return [self.symbols[code] for code in codes]

    def extended(self, sequence: Any) -> "Alphabet":
        """This alphabet followed by the sequence's new symbols, in order of first appearance."""
        distinct, places = factorise(sequence)
        if all(symbol in self._codes for symbol in distinct):
            return self
        in_order = np.argsort(np.unique(places, return_index=True)[1])
        new = [distinct[place] for place in in_order if distinct[place] not in self._codes]
        if self.closed:
            raise self._refusal(new[0])
        _check_size(len(self) + len(new))
        grown = Alphabet()  # the symbols so far need no second check
        grown.symbols = self.symbols + new
        grown._codes = self._codes | {symbol: code for code, symbol in enumerate(new, len(self))}
        return grown

    def opened(self) -> "Alphabet":
        """The same symbols, with others allowed."""
        twin = copy.copy(self)
        twin.closed = False
        return twin

    def refuse_words(self, data: Any, end: Symbol | None = None) -> None:
        """A str is a run of characters, so refuse one that holds words of this alphabet."""
        if not isinstance(data, str):
            return
        for word in (data, *data[:1000].split()):
            if word != end and word in self._codes and not self._codes.keys() >= set(word):
                words = [data] if word == data else data[:60].split()
                raise InputError(
                    f"{data!r:.60} is a run of characters, and the symbols are words; "
                    f"write {words!r:.80}, or list({data!r:.60}) for its letters"
                )

    def _refusal(self, symbol: Symbol) -> InputError:
        shown = ", ".join(map(repr, self.symbols[:8])) + (", ..." if len(self) > 8 else "")
        return InputError(f"the symbol {symbol!r} is not in the closed alphabet ({shown})")


def given_alphabet(symbols: Any) -> Alphabet:
    """The closed alphabet that a model's argument lists."""
    if not hasattr(symbols, "__len__"):
        raise InputError(f"alphabet must list the symbols, such as range(4), not {symbols!r}")
    unordered = isinstance(symbols, set | frozenset)
    return Alphabet(sorted_symbols(symbols) if unordered else symbols, closed=True)


def _check_size(n_symbols: int) -> None:
    if n_symbols > MAX_SYMBOLS:
        raise LimitError(f"the alphabet has {n_symbols:,} symbols; the limit is {MAX_SYMBOLS:,}")


def plain_symbol(symbol: Any) -> Symbol:
    """The symbol as a built-in value, or an error if it cannot be a symbol."""
    if isinstance(symbol, np.generic):
        symbol = symbol.item()
    if isinstance(symbol, float) and not math.isfinite(symbol):
        raise InputError(f"{symbol} cannot be a symbol; drop missing values or give them a name")
    if not isinstance(symbol, int | str | bytes | float):
        raise InputError(f"a symbol is a number, a str or bytes, not {symbol!r:.60}")
    return symbol


def sorted_symbols(symbols: Iterable[Symbol]) -> list[Symbol]:
    """Numbers, then strings, then bytes, each in their own order."""
    return sorted(symbols, key=lambda s: (isinstance(s, bytes), isinstance(s, str), s))


def symbols_to_json(symbols: Iterable[Symbol]) -> list[Any]:
    """Symbols as JSON values; bytes become `{"hex": ...}`."""
    return [{"hex": s.hex()} if isinstance(s, bytes) else s for s in symbols]


def symbols_from_json(values: Iterable[Any]) -> list[Symbol]:
    """Undo `symbols_to_json`."""
    return [bytes.fromhex(v["hex"]) if isinstance(v, dict) else v for v in values]


def factorise(sequence: Any) -> tuple[list[Symbol], Array]:
    """The distinct symbols of one sequence, and each position's place among them."""
    if isinstance(sequence, str):
        points = np.frombuffer(sequence.encode("utf-32-le", "surrogatepass"), np.uint32)
        values, places = _factorise_integers(points)
        return [chr(value) for value in values], places
    if isinstance(sequence, bytes | bytearray | memoryview):
        sequence = np.frombuffer(sequence, np.uint8)
    if hasattr(sequence, "__array__"):
        check_unmasked("the sequence", sequence)
        array = np.asarray(sequence)
        if array.ndim != 1:
            raise InputError(f"one sequence is a 1-D array, not one of shape {array.shape}")
        if array.dtype.kind in "iu":
            values, places = _factorise_integers(array)
            return list(values), places
        sequence = array.tolist()
    try:
        items = sequence if isinstance(sequence, list) else list(sequence)
        place_of = {symbol: place for place, symbol in enumerate(dict.fromkeys(items))}
    except TypeError:
        raise InputError(
            f"expected one sequence of numbers, strings or bytes, not {sequence!r:.60}"
        ) from None
    distinct = [plain_symbol(symbol) for symbol in place_of]
    return distinct, np.fromiter(map(place_of.__getitem__, items), np.int32, len(items))


def _factorise_integers(array: Array) -> tuple[list[int], Array]:
    if not array.size:
        return [], np.empty(0, np.int32)
    low, high = int(array.min()), int(array.max())
    if low < 0 or high > max(array.size, 1024):
        values, places = np.unique(array, return_inverse=True)
        return values.tolist(), places
    narrow = array.astype(np.int32)
    if (low, high) == (0, 1):
        return [0, 1], narrow
    present = np.zeros(high + 1, np.bool_)
    present[narrow] = True
    return np.flatnonzero(present).tolist(), (np.cumsum(present, dtype=np.int32) - 1)[narrow]
