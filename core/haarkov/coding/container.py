"""The compressed format's framing: a header, and then blocks.

A number is an unsigned LEB128 of at most three bytes. The header holds:

    magic       3 bytes: 89 48 4B
    version     1 byte
    flags       1 byte: 0x80 primed, 0x40 shaped; the rest is k, for a model of 80 * 2^k bytes
    model hash  if primed, 8 bytes of a SHA-256 of the model's terms and of its codes for bytes
    shape       if shaped, a number n up to 256, then the byte tree as n little-endian bytes

The model carries over from block to block, stored ones included. A block holds:

    length      a number: twice the original length, plus 1 in the last block
    layout      a number: 0 text, 1 repetitive, 2 binary, or a record's length up to 8192
    payload     a number n, then n bytes: the original ones if n is the original length
    checksum    little-endian CRC-32 of the header, then of every block so far: its three fields
                above, and its original bytes
"""

from typing import NamedTuple, Self

from haarkov.coding.mixer.layout import MAX_STRIDE
from haarkov.coding.priming import FINGERPRINT_BYTES
from haarkov.errors import FormatError

MAGIC = b"\x89HK"
FORMAT_VERSION = 1
BLOCK_SIZE = 1 << 18
SIZE_CLASSES = range(10, 25)
CHECKSUM_BYTES = 4

_PRIMED, _SHAPED = 0x80, 0x40
DAMAGED = "the compressed data is damaged"


class Incomplete(Exception):
    """More input is needed."""


class Cursor:
    """Reads from the front of the input that has arrived."""

    def __init__(self, data: bytearray) -> None:
        self._data, self.at = data, 0

    def take(self, n: int) -> bytes:
        if self.at + n > len(self._data):
            raise Incomplete
        self.at += n
        return bytes(self._data[self.at - n : self.at])

    def number(self, most: int) -> int:
        value = 0
        for shift in (0, 7, 14):
            (byte,) = self.take(1)
            value |= (byte & 0x7F) << shift
            if byte < 0x80 and value <= most:
                return value
            if byte < 0x80:
                break
        raise FormatError(f"{DAMAGED}: a length is out of range")


def _number(value: int) -> bytes:
    return bytes([value]) if value < 0x80 else bytes([value & 0x7F | 0x80]) + _number(value >> 7)


class Header(NamedTuple):
    size_class: int
    fingerprint: bytes  # of the priming model, or empty
    shape: int  # of the byte tree

    def pack(self) -> bytes:
        flags = self.size_class | _PRIMED * bool(self.fingerprint) | _SHAPED * bool(self.shape)
        shape = self.shape.to_bytes((self.shape.bit_length() + 7) // 8, "little")
        described = _number(len(shape)) + shape if shape else b""
        return MAGIC + bytes([FORMAT_VERSION, flags]) + self.fingerprint + described

    @classmethod
    def read(cls, cursor: Cursor) -> Self:
        if any(cursor.take(1)[0] != byte for byte in MAGIC):
            raise FormatError("this is not data compressed by Haarkov")
        version, flags = cursor.take(2)
        if version != FORMAT_VERSION:
            raise FormatError(
                f"the compressed data has format version {version} and this release reads "
                f"{FORMAT_VERSION}; upgrade Haarkov"
            )
        size_class = flags & ~(_PRIMED | _SHAPED)
        if size_class not in SIZE_CLASSES:
            raise FormatError(f"{DAMAGED}: its header is invalid")
        fingerprint = cursor.take(FINGERPRINT_BYTES if flags & _PRIMED else 0)
        shape = cursor.take(cursor.number(256) if flags & _SHAPED else 0)
        return cls(size_class, fingerprint, int.from_bytes(shape, "little"))


class Block(NamedTuple):
    """A block but for its checksum. A payload of the full `length` is stored, not coded."""

    length: int
    last: bool
    layout: int
    payload: bytes

    def pack(self) -> bytes:
        numbers = (2 * self.length + self.last, self.layout, len(self.payload))
        return b"".join(map(_number, numbers)) + self.payload

    @classmethod
    def read(cls, cursor: Cursor) -> Self:
        length, last = divmod(cursor.number(2 * BLOCK_SIZE + 1), 2)
        layout = cursor.number(MAX_STRIDE)
        return cls(length, bool(last), layout, cursor.take(cursor.number(length)))
