"""From Python values to trees and a body."""

import json
import math
import sys
from collections.abc import Collection, Iterator, Mapping
from itertools import chain
from typing import Any

import numpy as np

from haarkov._checks import check_unmasked
from haarkov._types import Array
from haarkov.errors import InputError
from haarkov.wire import DATA_TYPES, Tree

CHUNK_BYTES = 1 << 20

_TYPE_NAMES = {dtype: name for name, dtype in DATA_TYPES.items()}
_JSON_SCALARS = {type(None), bool, int, float, str}
_ALIGNMENT = 8
_LONGEST_INLINE_TEXT = 200


class Packer:
    """Collects the body of the values that it packs. Contiguous arrays are not copied."""

    def __init__(self) -> None:
        self.size = 0
        self._buffers: list[memoryview] = []

    def chunks(self) -> Iterator[bytes]:
        """The body, in pieces that fit into a message."""
        pending = bytearray()
        for buffer in self._buffers:
            while buffer:
                room = CHUNK_BYTES - len(pending)
                pending += buffer[:room]
                buffer = buffer[room:]
                if len(pending) == CHUNK_BYTES:
                    yield bytes(pending)
                    pending.clear()
        if pending:
            yield bytes(pending)

    def pack(self, value: Any) -> Tree:
        if isinstance(value, np.generic):
            value = value.item()
        if value is None or isinstance(value, bool | int | float | str):
            return self._scalar(value)
        if isinstance(value, bytes | bytearray | memoryview):
            return {"binary": self._array(np.frombuffer(bytes(value), np.uint8))}
        if _is_sparse(value):
            return {"sparse": self._sparse(value)}
        if hasattr(value, "columns") and hasattr(value, "__array__"):
            if len(set(value.columns)) < len(value.columns):
                raise InputError("a data frame with two columns of one name cannot be sent")
            return {"table": self._map({name: np.asarray(value[name]) for name in value.columns})}
        if hasattr(value, "__array__"):
            check_unmasked("an array", value)
            return self._any_array(np.asarray(value))
        if isinstance(value, Mapping):
            return {"map": self._map(value)}
        if isinstance(value, Collection | Iterator):
            return self._list(list(value))
        raise InputError(
            f"a {type(value).__name__} cannot be sent to a server: only numbers, texts, bytes, "
            "arrays, sparse matrices, data frames, and lists and dicts of those can"
        )

    def _scalar(self, value: bool | int | float | str | None) -> Tree:
        if value is None:
            return {}
        if isinstance(value, bool):
            return {"flag": value}
        if isinstance(value, int) and -(2**63) <= value < 2**63:
            return {"integer": str(int(value))}
        if isinstance(value, float):
            return {"number": value if math.isfinite(value) else json.dumps(value)}
        if isinstance(value, str) and len(value) <= _LONGEST_INLINE_TEXT and value.isprintable():
            return {"text": str(value)}
        return self._json(value)

    def _json(self, value: Any) -> Tree:
        text = json.dumps(value, separators=(",", ":"), default=np.generic.item)
        return {"json": self._array(np.frombuffer(text.encode(), np.uint8))}

    def _map(self, mapping: Mapping[Any, Any]) -> Tree:
        return {
            "entries": [
                {"key": self.pack(key), "value": self.pack(value)} for key, value in mapping.items()
            ]
        }

    def _list(self, items: list[Any]) -> Tree:
        """A list of any length must make a small tree, since the tree travels in one message."""
        kinds = set(map(type, items))
        joined: Any
        if all(map(_is_json_scalar, kinds)):
            return self._json(items)
        if all(issubclass(kind, bytes) for kind in kinds):
            joined = b"".join(items)
        elif kinds <= {list, tuple}:
            joined = list(chain.from_iterable(items))
        elif (arrays := _alike_arrays(items)) is not None:
            joined = np.concatenate(arrays)
        else:
            return {"list": {"items": [self.pack(item) for item in items]}}
        ends = np.cumsum([len(item) for item in items], dtype=np.int64)
        return {"ragged": {"joined": self.pack(joined), "ends": self._array(ends)}}

    def _any_array(self, array: Array) -> Tree:
        if array.dtype.kind in "biuf":
            return {"array": self._array(array)}
        if array.dtype.kind not in "OSUT":
            raise InputError(f"an array of {array.dtype} cannot be sent to a server")
        labels = {
            "elements": self._list(array.ravel().tolist()),
            "shape": list(array.shape),
            "fixed_width": array.dtype.kind in "SU",
        }
        return {"labels": labels}

    def _array(self, array: Array) -> Tree:
        dtype = array.dtype.newbyteorder("<")
        if dtype not in _TYPE_NAMES:
            raise InputError(f"an array of {array.dtype} cannot be sent to a server")
        column_major = array.flags.f_contiguous and not array.flags.c_contiguous
        flat = array.astype(dtype, copy=False).ravel("F" if column_major else "C")
        self._append(bytes(-self.size % _ALIGNMENT))
        tree = {
            "type": _TYPE_NAMES[dtype],
            "shape": list(array.shape),
            "offset": self.size,
            "column_major": column_major,
        }
        self._append(flat.view(np.uint8).data)
        return tree

    def _sparse(self, matrix: Any) -> Tree:
        if matrix.ndim != 2:
            raise InputError("a sparse matrix must have two dimensions")
        compressed = matrix if matrix.format == "csc" else matrix.tocsr()
        return {
            "rows": int(matrix.shape[0]),
            "columns": int(matrix.shape[1]),
            "column_major": compressed.format == "csc",
            "values": self._array(compressed.data),
            "indices": self._array(compressed.indices),
            "starts": self._array(compressed.indptr),
        }

    def _append(self, data: bytes | memoryview) -> None:
        self._buffers.append(memoryview(data))
        self.size += len(data)


def _is_sparse(value: Any) -> bool:
    sparse = sys.modules.get("scipy.sparse")  # whoever has such a matrix has imported it
    return sparse is not None and bool(sparse.issparse(value))


def _is_json_scalar(kind: type) -> bool:
    return kind in _JSON_SCALARS or issubclass(kind, str | np.bool_ | np.integer | np.floating)


def _alike_arrays(items: list[Any]) -> list[Array] | None:
    """The items as arrays, if they can be joined with no change of type."""
    if any(isinstance(item, np.generic) or not hasattr(item, "__array__") for item in items):
        return None
    check_unmasked("an array", *items)
    arrays = [np.asarray(item) for item in items]
    forms = {(a.ndim, a.dtype.kind if a.dtype.kind in "SU" else a.dtype) for a in arrays}
    return arrays if len(forms) == 1 and arrays[0].ndim == 1 else None
