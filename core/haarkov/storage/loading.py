"""Open a saved model of any kind."""

import os
from typing import Any

import haarkov
from haarkov.errors import FormatError
from haarkov.storage import model_file

_CLASS_OF_KIND = {"adaptive": "AdaptiveVLMC"}


def load(path: str | os.PathLike[str]) -> Any:
    """Read the model that `save` wrote."""
    return model_file.read(path, from_bytes)


def from_bytes(blob: bytes) -> Any:
    """Read the model that `to_bytes` made."""
    kind = model_file.loads(blob)[0]
    name = _CLASS_OF_KIND.get(kind, kind)
    if name not in haarkov.__all__ or not hasattr(getattr(haarkov, name), "from_bytes"):
        raise FormatError(f"this release knows no model of kind {kind!r}")
    return getattr(haarkov, name).from_bytes(blob)
