"""Readers of users' files. They load on first use."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from haarkov.io.batch import Sequences
    from haarkov.io.reading import Reading, ReadingWarning
    from haarkov.io.sequences import read_sequences
    from haarkov.io.tables import Table, read_table

__all__ = ["Reading", "ReadingWarning", "Sequences", "Table", "read_sequences", "read_table"]
_MODULE_OF = {
    "Reading": "reading",
    "ReadingWarning": "reading",
    "Sequences": "batch",
    "Table": "tables",
    "read_sequences": "sequences",
    "read_table": "tables",
}


def __getattr__(name: str) -> Any:
    if name not in _MODULE_OF:
        raise AttributeError(f"module 'haarkov.io' has no attribute {name!r}")
    return getattr(import_module(f"haarkov.io.{_MODULE_OF[name]}"), name)
