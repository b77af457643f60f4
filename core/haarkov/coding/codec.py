"""Compressing and decompressing bytes, whole or piece by piece."""

import math
import zlib
from collections.abc import Iterator
from typing import TYPE_CHECKING

import numpy as np

from haarkov import progress
from haarkov._types import Array
from haarkov.coding import range_coder
from haarkov.coding.container import (
    BLOCK_SIZE,
    CHECKSUM_BYTES,
    DAMAGED,
    SIZE_CLASSES,
    Block,
    Cursor,
    Header,
    Incomplete,
)
from haarkov.coding.mixer.byte_tree import build_tree, choose_shape
from haarkov.coding.mixer.contexts import REPETITIVE
from haarkov.coding.mixer.layout import choose_layout
from haarkov.coding.mixer.model import ByteModel
from haarkov.coding.priming import PRIMED_BYTES, Primer
from haarkov.errors import FormatError, InputError, LimitError

if TYPE_CHECKING:
    from haarkov.markov.vlmc import VLMC

DEFAULT_MEMORY = 40 << 20
DEFAULT_MEMORY_LIMIT = 160 << 20
DEFAULT_MAX_SIZE = 1 << 30
_BYTES_PER_UNIT = 80  # a model of size class k takes 80 << k bytes
_TRAILING = "other data follows the end of the compressed data"

_Number = int | float | np.integer
Bytes = bytes | bytearray | memoryview


def compress(data: Bytes, model: "VLMC | None" = None, *, memory: int = DEFAULT_MEMORY) -> bytes:
    """Compress bytes by context mixing and arithmetic coding.

    Parameters
    ----------
    data
        The bytes.
    model
        A fitted `VLMC` of bytes or characters to prime with, which shortens small messages that
        resemble its data. Decompression then needs the same model.
    memory
        About the most working memory to use, in bytes; decompression needs as much.

    Examples
    --------
    >>> decompress(compress(b"abracadabra"))
    b'abracadabra'

    References
    ----------
    M. Mahoney (2005). Adaptive weighing of context models for lossless data compression. Florida
    Institute of Technology, technical report CS-2005-16.
    """
    view = _view(data)
    compressor = Compressor(model, memory=memory, size_hint=len(view))
    return b"".join([*map(compressor.compress, _pieces(view)), compressor.finish()])


def decompress(
    data: Bytes,
    model: "VLMC | None" = None,
    *,
    memory: int = DEFAULT_MEMORY_LIMIT,
    max_size: int | None = DEFAULT_MAX_SIZE,
) -> bytes:
    """Undo `compress`, or raise `FormatError` for damaged data.

    Parameters
    ----------
    data, model
        What `compress` returned, and the model that primed it, if any.
    memory, max_size
        Data that needs more working memory, or grows past this many bytes, raises `LimitError`.
        A missing or wrong model raises `InputError`.
    """
    decompressor = Decompressor(model, memory=memory, max_size=max_size)
    blocks = [block for piece in _pieces(_view(data)) for block in decompressor.decompress(piece)]
    decompressor.finish()
    return b"".join(blocks)


class Compressor:
    """Compresses input that arrives in pieces. The output does not depend on where they are cut.

    Parameters
    ----------
    model, memory
        As for `compress`.
    size_hint
        The input's expected length, which lets a modest input use less memory.

    Examples
    --------
    >>> compressor = Compressor()
    >>> decompress(compressor.compress(b"abra") + compressor.compress(b"cad") + compressor.finish())
    b'abracad'
    """

    def __init__(
        self,
        model: "VLMC | None" = None,
        *,
        memory: int = DEFAULT_MEMORY,
        size_hint: int | None = None,
    ) -> None:
        self._primer = None if model is None else Primer(model)
        self._largest_class = _largest_class(memory)
        self._size_hint = _size_or_none(size_hint, "size_hint")
        self._coder: _BlockCoder | None = None
        self._pending = bytearray()
        self._finished = False

    def compress(self, data: Bytes) -> bytes:
        """Take in more input, and return whatever output is ready."""
        self._check_open()
        self._pending += _view(data)
        output = []
        while len(self._pending) > BLOCK_SIZE:  # a full block may yet be the last
            output.append(self._next_block(last=False))
        return b"".join(output)

    def finish(self) -> bytes:
        """End the input, and return the rest of the output."""
        self._check_open()
        self._finished = True
        output, self._coder = self._next_block(last=True), None
        return output

    def _check_open(self) -> None:
        if self._finished:
            raise InputError("this compressor has finished; make another")

    def _next_block(self, last: bool) -> bytes:
        plain = np.frombuffer(self._pending[:BLOCK_SIZE], np.uint8)
        del self._pending[:BLOCK_SIZE]
        opening, layout = b"", choose_layout(plain)
        if self._coder is None:
            size = len(plain) if last else self._size_hint
            fingerprint = self._primer.fingerprint() if self._primer else b""
            # A priming model knows which bytes are common, so a shape would only add its length.
            shape = 0 if self._primer and len(plain) <= PRIMED_BYTES else choose_shape(plain)
            header = Header(self._size_class(size, layout), fingerprint, shape)
            opening = header.pack()
            self._coder = _BlockCoder(header, opening, self._primer)
        payload = self._coder.encode(plain, layout) or plain.tobytes()
        framed = Block(len(plain), last, layout, payload).pack()
        return opening + framed + self._coder.checksum(framed, plain)

    def _size_class(self, size: int | None, layout: int) -> int:
        if size is None:
            return self._largest_class
        units = size // 2 if layout == REPETITIVE else 3 * size  # repeats make few new contexts
        return min(max(units.bit_length(), SIZE_CLASSES[0]), self._largest_class)


class Decompressor:
    """Decompresses input that arrives in pieces. A block is given out only once it is verified.

    Parameters
    ----------
    model, memory, max_size
        As for `decompress`.

    Examples
    --------
    >>> decompressor = Decompressor()
    >>> list(decompressor.decompress(compress(b"abra")))
    [b'abra']
    >>> decompressor.finish()
    """

    def __init__(
        self,
        model: "VLMC | None" = None,
        *,
        memory: int = DEFAULT_MEMORY_LIMIT,
        max_size: int | None = None,
    ) -> None:
        self._model, self._largest_class = model, _largest_class(memory)
        self._max_size = _size_or_none(max_size, "max_size")
        self._coder: _BlockCoder | None = None
        self._pending = bytearray()
        self._size, self._ended, self._failed = 0, False, False

    def decompress(self, data: Bytes) -> Iterator[bytes]:
        """Take in more input. Each step of the result decodes one block, of 256 KiB at most."""
        self._pending += _view(data)
        return self._blocks()

    def finish(self) -> None:
        """End the input, and raise FormatError unless it was complete."""
        if self._failed:
            raise FormatError(DAMAGED)
        if self._ended and self._pending:
            raise FormatError(_TRAILING)
        if not self._ended:
            empty = self._coder is None and not self._pending
            raise FormatError(f"the compressed data is {'empty' if empty else 'truncated'}")

    def _blocks(self) -> Iterator[bytes]:
        while self._pending:
            if self._failed:
                raise FormatError(DAMAGED)
            self._failed = True  # until this step is through: a model half updated is no use
            try:
                plain = self._step()
            except Incomplete:
                self._failed = False
                return
            self._failed = False
            if plain:
                yield plain

    def _step(self) -> bytes:
        if self._ended:
            raise FormatError(_TRAILING)
        cursor = Cursor(self._pending)
        if self._coder is None:
            self._coder = self._open(Header.read(cursor), bytes(self._pending[: cursor.at]))
            del self._pending[: cursor.at]
            return b""
        block = Block.read(cursor)
        framed, checksum = bytes(self._pending[: cursor.at]), cursor.take(CHECKSUM_BYTES)
        del self._pending[: cursor.at]
        plain = self._coder.decode(block)
        if checksum != self._coder.checksum(framed, plain):
            raise FormatError(f"{DAMAGED}: a checksum does not match")
        self._size, self._ended = self._size + block.length, block.last
        if self._max_size is not None and self._size > self._max_size:
            raise LimitError(f"the output is larger than the limit of {self._max_size:,} bytes")
        return plain.tobytes()

    def _open(self, header: Header, packed: bytes) -> "_BlockCoder":
        if header.size_class > self._largest_class:
            needed = -(-(_BYTES_PER_UNIT << header.size_class) >> 20)
            raise LimitError(f"this data needs {needed} MiB of memory; raise the memory limit")
        if not header.fingerprint:
            return _BlockCoder(header, packed, None)
        wanted = f"this data was compressed with the priming model {header.fingerprint.hex()}"
        if self._model is None:
            raise InputError(f"{wanted}; give that model")
        primer = Primer(self._model)
        if (given := primer.fingerprint()) != header.fingerprint:
            raise InputError(f"wrong model: {wanted}, not {given.hex()}")
        return _BlockCoder(header, packed, primer)


class _BlockCoder:
    """The state that encoder and decoder build up alike, block after block."""

    def __init__(self, header: Header, packed_header: bytes, primer: Primer | None) -> None:
        self._tree, self._primer = build_tree(header.shape), primer
        self._model = ByteModel(header.size_class, self._tree, primed=primer is not None)
        self._crc = zlib.crc32(packed_header)

    def encode(self, plain: Array, layout: int) -> bytes | None:
        """The coded block, or None if that is no shorter."""
        coded = np.empty(len(plain), np.uint8)
        self._code(plain, coded, layout, decoding=False)
        return range_coder.finish(self._model.coder, coded)

    def decode(self, block: Block) -> Array:
        payload = np.frombuffer(bytearray(block.payload), np.uint8)
        if len(payload) == block.length:
            if not block.last:
                self.encode(payload, block.layout)  # the encoder learned from it, too
            return payload
        plain = np.zeros(block.length, np.uint8)
        self._code(plain, payload, block.layout, decoding=True)
        return plain

    def checksum(self, framed: bytes, plain: Array) -> bytes:
        """Covers all that came before, so that blocks cannot be dropped or swapped."""
        self._crc = zlib.crc32(plain.data, zlib.crc32(framed, self._crc))
        return self._crc.to_bytes(CHECKSUM_BYTES, "little")

    def _code(self, plain: Array, coded: Array, layout: int, decoding: bool) -> None:
        range_coder.start(self._model.coder, coded, decoding)
        done = 0
        while self._primer and self._primer.remaining and done < len(plain):
            self._primer.predict(self._tree.children, self._model.primed_logits)
            self._model.code(plain[done : done + 1], coded, layout)
            self._primer.push(plain[done])
            done += 1
        self._model.primed_logits[:] = 0
        if done < len(plain):
            self._model.code(plain[done:], coded, layout)


def _largest_class(memory: int) -> int:
    least = _BYTES_PER_UNIT << SIZE_CLASSES[0]
    if not isinstance(memory, _Number) or not memory >= least:
        raise InputError(f"memory must be at least {least:,} bytes, not {memory!r:.40}")
    return max(k for k in SIZE_CLASSES if _BYTES_PER_UNIT << k <= memory)


def _size_or_none(size: int | None, name: str) -> int | None:
    if size is not None and not (isinstance(size, _Number) and 0 <= size < math.inf):
        raise InputError(f"{name} must be a number of bytes or None, not {size!r:.40}")
    return None if size is None else int(size)


def _view(data: Bytes) -> memoryview:
    try:
        view = memoryview(data)
    except TypeError:
        raise InputError(f"expected bytes, not {type(data).__name__}; encode text first") from None
    return view.cast("B") if view.c_contiguous and view.nbytes else memoryview(view.tobytes())


def _pieces(view: memoryview) -> Iterator[memoryview]:
    for start in range(0, len(view), BLOCK_SIZE):
        progress.report(start / len(view))
        yield view[start : start + BLOCK_SIZE]
