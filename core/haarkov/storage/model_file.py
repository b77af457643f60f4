"""The model file: named arrays and a JSON description in one safetensors container.

The container's metadata entry `haarkov` is JSON with four fields: `version`, `kind` (what is
stored), `meta` (JSON text) and `sha256` (over kind, meta and every array). Nothing is executed.
"""

import hashlib
import json
import os
import secrets
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
import safetensors.numpy
from safetensors import SafetensorError

from haarkov._types import Array
from haarkov.errors import FormatError, InputError

FORMAT_VERSION = 2

Model = TypeVar("Model")


def dumps(
    kind: str, meta: Mapping[str, Any], arrays: Mapping[str, Array], version: int = 1
) -> bytes:
    """Pack a description and arrays. `version` is the first that can hold them."""
    try:
        text = json.dumps(meta, sort_keys=True)
    except TypeError as error:
        raise InputError(f"a model's settings and metadata must be plain JSON: {error}") from None
    packed = {name: np.require(array, requirements="C") for name, array in arrays.items()}
    fields = {"version": version, "kind": kind, "meta": text}
    fields["sha256"] = _digest(kind, text, packed)
    # One metadata entry, because the container writes several in no fixed order.
    return safetensors.numpy.save(packed, metadata={"haarkov": json.dumps(fields)})


def loads(blob: bytes) -> tuple[str, dict[str, Any], dict[str, Array]]:
    """Unpack what `dumps` made into its kind, description and arrays."""
    try:
        header = json.loads(blob[8 : 8 + int.from_bytes(blob[:8], "little")])
        fields = json.loads(header["__metadata__"]["haarkov"])
        version = int(fields["version"])
    except (ValueError, KeyError, TypeError, RecursionError, OverflowError):
        raise FormatError("this is not a Haarkov model file, or its start is damaged") from None
    if version > FORMAT_VERSION:
        raise FormatError(
            f"the model file has format version {version} and this release reads up to "
            f"{FORMAT_VERSION}; upgrade Haarkov"
        )
    try:
        arrays = safetensors.numpy.load(bytes(blob))
        kind, text = fields["kind"], fields["meta"]
        intact = _digest(kind, text, arrays) == fields["sha256"]
        meta = json.loads(text)
    except (SafetensorError, ValueError, KeyError, TypeError, RecursionError):
        raise FormatError("the model file is truncated or damaged") from None
    if not (intact and isinstance(kind, str) and isinstance(meta, dict)):
        raise FormatError("the model file is damaged: its checksum does not match")
    return kind, meta, arrays


@contextmanager
def damage_reported() -> Iterator[None]:
    """For building a model from a file, in which any field may be absent or of the wrong type."""
    try:
        yield
    except FormatError:
        raise
    except (LookupError, TypeError, ValueError, AttributeError, OverflowError) as error:
        raise FormatError(f"the model file is damaged: {error!r:.200}") from None


def read(path: str | os.PathLike[str], decode: Callable[[bytes], Model]) -> Model:
    """Decode a file, and name it if it is damaged."""
    try:
        return decode(Path(path).read_bytes())
    except FormatError as error:
        raise FormatError(f"{os.fspath(path)}: {error}") from None


def write_atomically(path: str | os.PathLike[str], blob: bytes) -> None:
    """Write a file so that a crash leaves either the old content or the new."""
    target = Path(path)
    if target.exists() and not target.is_file():  # a device or a pipe must not be replaced
        target.write_bytes(blob)
        return
    target = target.resolve()
    draft = target.with_name(f".haarkov-{secrets.token_hex(6)}.part")
    try:
        with draft.open("xb") as file:
            file.write(blob)
            file.flush()
            os.fsync(file.fileno())
        if target.exists():
            draft.chmod(target.stat().st_mode)
        draft.replace(target)
    except OSError as error:
        raise type(error)(error.errno, error.strerror, os.fspath(path)) from None
    finally:
        if draft.exists():
            draft.unlink()


def _digest(kind: str, text: str, arrays: Mapping[str, Array]) -> str:
    digest = hashlib.sha256(json.dumps([kind, text]).encode())
    for name, array in sorted(arrays.items()):
        digest.update(json.dumps([name, array.dtype.str, array.shape]).encode())
        digest.update(array.reshape(-1).view(np.uint8).data)
    return digest.hexdigest()
