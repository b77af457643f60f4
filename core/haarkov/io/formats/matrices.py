"""Designs whose features have numbers and no names: libsvm text and npz."""

import io
import re
import zipfile
import zlib
from array import array
from collections.abc import Mapping
from typing import Any

import numpy as np

from haarkov._types import Array
from haarkov.errors import InputError, LimitError
from haarkov.io.formats.decoding import decode, split_lines
from haarkov.io.formats.source import Source

MAX_SPARSE_FEATURES = 100_000_000
is_libsvm_line = re.compile(r"\s*[-+\d.,eE]+(\s+qid:\d+)?(\s+\d+:\S+)+\s*(#.*)?").fullmatch


def read_libsvm(
    source: Source, encoding: str | None, like: Mapping[str, Any]
) -> tuple[Any, Array, int]:
    """The design, the labels, and the number of the first feature."""
    from scipy import sparse

    labels, values, indices, starts = array("d"), array("d"), array("i"), array("q", [0])
    for number, line in enumerate(split_lines(decode(source.chunks(), encoding)), 1):
        line = re.sub(r"qid:\d+", "", line.partition("#")[0])
        if not (parts := line.replace(":", " ").split()):
            continue
        if "," in parts[0]:
            raise InputError(
                f"line {number} has several labels, {parts[0]}; a fit takes one label to a row"
            )
        try:
            if len(parts) != 2 * line.count(":") + 1:
                raise ValueError
            labels.append(float(parts[0]))
            indices.extend(map(int, parts[1::2]))
            values.extend(map(float, parts[2::2]))
        except (ValueError, OverflowError):
            raise InputError(f"line {number} is not a label and index:value pairs") from None
        starts.append(len(values))
    columns = np.frombuffer(indices, dtype=np.int32)
    if columns.min() < 0 or columns.max() > MAX_SPARSE_FEATURES:
        raise LimitError(f"feature numbers must be from 0 to {MAX_SPARSE_FEATURES:,}")
    first = like.get("first_number", min(int(columns.min()), 1))
    if columns.min() < first:
        raise InputError("it numbers its features from 0, but the fit's were numbered from 1")
    columns -= first
    X = sparse.csr_matrix((np.frombuffer(values), columns, np.array(starts)))
    X.sum_duplicates()
    if X.nnz < len(values):
        raise InputError("a line gives the same feature twice")
    if "features" in like:  # a feature that was zero in every row of the fit has no coefficient
        X.resize(X.shape[0], like["features"])
    return X, np.array(labels), first


def read_npz(
    source: Source, targets: list[str], extras: list[str]
) -> tuple[Any, Array, dict[str, Array]]:
    """The design, the responses as columns, and the extras by name."""
    try:
        with np.load(io.BytesIO(b"".join(source.chunks())), allow_pickle=False) as archive:
            arrays = {name.lower(): archive[name] for name in archive.files}
        X = _sparse_design(arrays) if "indptr" in arrays else arrays.get("x")
    except (zipfile.BadZipFile, zlib.error, ValueError, KeyError, EOFError) as error:
        raise InputError(f"it is not a readable npz file ({error})") from None
    if X is None or any(name.lower() not in arrays for name in (*targets, *extras)):
        needed = ", ".join(["X", *targets, *extras])
        raise InputError(f"it must hold the arrays {needed}, but holds {', '.join(arrays)}")
    responses = [arrays[name.lower()] for name in targets]
    if X.ndim != 2:
        raise InputError(f"X has shape {X.shape}, which is no table")
    if any(y.shape[:1] != X.shape[:1] for y in responses):
        raise InputError(f"X has shape {X.shape}, but {targets[0]} has {responses[0].shape}")
    y = np.column_stack(responses or [np.empty((X.shape[0], 0))])
    return X, y, {name: arrays[name.lower()] for name in extras}


def _sparse_design(arrays: dict[str, Array]) -> Any:
    """The matrix whose parts are named as `scipy.sparse.save_npz` names them."""
    from scipy import sparse

    by_column = "format" in arrays and arrays["format"].item() in ("csc", b"csc")
    parts = arrays["data"], arrays["indices"], arrays["indptr"]
    X = (sparse.csc_matrix if by_column else sparse.csr_matrix)(parts, shape=tuple(arrays["shape"]))
    X.check_format(full_check=True)
    return X
