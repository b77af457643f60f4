"""Dense and sparse design matrices: correlations with a dual point, and copies of a few columns.

X is never changed or densified. Only the working set is copied to float64, centred and scaled,
unless a column lies so far from 0 that X must be copied to move it.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy import sparse

from haarkov import progress
from haarkov._types import Array, Floats, Indices
from haarkov.errors import InputError
from haarkov.solvers.design.columns import (
    NO_ROWS,
    Columns,
    add_product,
    correlate,
    gather,
    gather_from_rows,
    moments,
)

_SLAB_ENTRIES = 1 << 16
_NO_SCALES = np.empty(0)
# A dense matrix in C order with more columns per row than this is copied to Fortran order.
_WIDEST_BY_ROWS = 4
# A CSR matrix with fewer entries is copied to CSC, which is faster and costs little memory.
_LEAST_ENTRIES_IN_PLACE = 1 << 20
_PIECES = 8  # in which a CSR matrix is turned to measure its columns
# The largest mean / spread of a column that is used as it is. Products with a dense column lose
# that factor in accuracy; a sparse column is never centred, and its Hessian loses the square.
FARTHEST_DENSE = 1e5
_FARTHEST_SPARSE = 1e2


def slabs(length: int, width: int) -> Iterator[slice]:
    """Cut `length` lines of `width` numbers into pieces that are cheap to copy."""
    step = max(16, _SLAB_ENTRIES // max(width, 1))
    return (slice(start, start + step) for start in range(0, length, step))


def weighted_gram(columns: Columns, weights: Floats) -> Floats:
    """X.T @ diag(weights) @ X, for weights that are all of one sign."""
    values, rows, starts = columns
    shape, roots = (len(starts) - 1, len(weights)), np.sqrt(np.abs(weights))
    if rows.size:
        weighted = sparse.csr_array((values * roots[rows], rows, starts), shape)
        gram: Floats = (weighted @ weighted.T).toarray()
    else:
        gram = np.zeros((shape[0], shape[0]))
        for slab in slabs(shape[1], min(shape[0], 128)):
            progress.report()
            weighted = values.reshape(shape)[:, slab] * roots[slab]
            gram += weighted @ weighted.T
    return gram if weights.sum() >= 0 else -gram


class Design(ABC):
    """X as the solver sees it.

    `norms` holds each column's weighted root mean square after centring and scaling. `centres` is
    what `restrict` has subtracted, in X's units. `scales` is empty unless columns are standardised.
    `matrix` is X less `shifts`, which is None unless some columns had to be moved towards 0.
    """

    def __init__(self, X: Any, means: Floats, squares: Floats, scale: bool):
        self.n_samples, self.n_features = X.shape
        self.matrix = X
        self.shifts: Floats | None = None
        self.far_columns = _far_columns(X, means, squares)
        self.centres = self._means = np.zeros(len(means)) if sparse.issparse(X) else means
        self.norms = np.sqrt(squares, out=squares)
        self.scales = _NO_SCALES
        if scale:
            self.scales = np.where(self.norms > 0, self.norms, 1.0)
            self.norms = self.norms / self.scales

    def correlate(self, features: Indices, dual: Floats) -> Floats:
        """X[:, features].T @ dual.T, for a dual point that sums to 0 if there is an intercept."""
        products = self._products(features, dual)
        if self.scales.size:
            products /= self.scales[features, None]
        return products

    @abstractmethod
    def restrict(self, features: Indices) -> Columns:
        """Copy these columns, centred and scaled."""

    @abstractmethod
    def _products(self, features: Indices, dual: Floats) -> Floats: ...


class ColumnDesign(Design):
    """A matrix stored column by column: compressed sparse, or dense in Fortran order."""

    def __init__(self, X: Any, weights: Floats, centre: bool, scale: bool):
        n_samples, n_features = X.shape
        self._dense: Array | None = None
        if sparse.issparse(X):
            values, rows, starts = X.data, X.indices, X.indptr.astype(np.int64, copy=False)
        else:
            self._dense = X.T
            values, rows, starts = X.T.reshape(-1), NO_ROWS, np.arange(n_features + 1) * n_samples
        self._columns = Columns(_read_only(values), _read_only(rows), _read_only(starts))
        means, squares = moments(self._columns, weights, centre)
        super().__init__(X, means, squares, scale)

    def restrict(self, features: Indices) -> Columns:
        return gather(self._columns, features, self._means, self.scales)

    def _products(self, features: Indices, dual: Floats) -> Floats:
        if self._dense is None or len(dual) < 4:
            return correlate(self._columns, features, dual)
        products = np.empty((len(features), len(dual)))
        for slab in slabs(len(features), self.n_samples):
            np.matmul(self._dense[features[slab]], dual.T, out=products[slab])
        return products


class RowDesign(Design):
    """A dense matrix in any other order, read in place: its working set may be all of it."""

    def __init__(self, X: Array, weights: Floats, centre: bool, scale: bool):
        origin = X[weights.argmax()].astype(np.float64) if centre else np.zeros(X.shape[1])
        totals, squares = np.zeros((2, X.shape[1]))
        for slab in slabs(*X.shape):
            shifted = X[slab] - origin
            totals += weights[slab] @ shifted
            squares += weights[slab] @ np.square(shifted, out=shifted)
        if centre:
            origin, squares = origin + totals, np.maximum(squares - totals**2, 0.0)
        super().__init__(X, origin, squares, scale)

    def restrict(self, features: Indices) -> Columns:
        values = np.empty((len(features), self.n_samples))
        centres = self._means[features]
        for slab in slabs(self.n_samples, len(features)):
            values[:, slab] = (self.matrix[slab].take(features, axis=1) - centres).T
        if self.scales.size:
            values /= self.scales[features, None]
        return Columns(values.reshape(-1), NO_ROWS, np.arange(len(features) + 1) * self.n_samples)

    def _products(self, features: Indices, dual: Floats) -> Floats:
        if self.matrix.dtype == np.float64 and self.matrix.flags.c_contiguous:
            products = dual @ self.matrix
        else:
            products = np.zeros((len(dual), self.n_features))
            for slab in slabs(*self.matrix.shape):
                products += dual[:, slab] @ self.matrix[slab]
        return np.ascontiguousarray(products.T[features])


class SparseRowDesign(Design):
    """A large CSR matrix, read in place. Each use is a pass over all of it."""

    def __init__(self, X: Any, weights: Floats, centre: bool, scale: bool):
        arrays = X.data, X.indices, X.indptr.astype(np.int64, copy=False)
        self._transposed, self._sizes = Columns(*map(_read_only, arrays)), _column_sizes(X)
        cuts = np.searchsorted(np.cumsum(self._sizes), np.arange(1, _PIECES) * X.nnz // _PIECES)
        means, squares = np.zeros((2, X.shape[1]))
        for piece in np.split(np.arange(X.shape[1]), cuts):
            columns = Columns(*map(_read_only, self._copy(piece)))
            means[piece], squares[piece] = moments(columns, weights, centre)
        super().__init__(X, means, squares, scale)

    def restrict(self, features: Indices) -> Columns:
        columns = self._copy(features)
        if self.scales.size:
            columns.values[:] /= np.repeat(self.scales[features], self._sizes[features])
        return columns

    def _copy(self, features: Indices) -> Columns:
        starts = np.append(0, np.cumsum(self._sizes[features]))
        copy = Columns(np.empty(starts[-1]), np.empty(starts[-1], np.int32), starts)
        if starts[-1]:
            free = np.full(len(self._sizes), -1)
            free[features] = starts[:-1]
            gather_from_rows(self._transposed, free, copy)
        return copy

    def _products(self, features: Indices, dual: Floats) -> Floats:
        products = np.zeros((len(dual), self.n_features))
        add_product(self._transposed, np.ascontiguousarray(dual.T), products)
        return np.ascontiguousarray(products.T[features])


def design_of(X: Any, weights: Floats, centre: bool, scale: bool) -> Design:
    """Wrap a matrix from `checked_matrix`, and refuse one with values that are not finite."""
    with np.errstate(invalid="ignore", over="ignore"):
        design = _wrap(X, weights, centre, scale)
    if not np.isfinite(design.norms.sum()):
        values = X.data if sparse.issparse(X) else X
        cause = "NaN" if np.isnan(values).any() else "infinity, or a value too large to square"
        column = np.flatnonzero(~np.isfinite(design.norms))[0]
        raise InputError(f"X contains {cause}; the first bad column is {column}")
    if len(design.far_columns):
        moved, shifts = _move_towards_zero(X, design.far_columns, weights)
        design = _wrap(moved, weights, centre, scale)
        design.shifts, design.centres = shifts, design.centres + shifts
    return design


def _wrap(X: Any, weights: Floats, centre: bool, scale: bool) -> Design:
    if sparse.issparse(X) and X.format == "csr" and X.nnz >= _LEAST_ENTRIES_IN_PLACE:
        return SparseRowDesign(X, weights, centre, scale)
    if sparse.issparse(X):
        return ColumnDesign(X.tocsc(), weights, centre, scale)
    if X.flags.f_contiguous:
        return ColumnDesign(X, weights, centre, scale)
    if X.shape[1] > _WIDEST_BY_ROWS * X.shape[0]:
        return ColumnDesign(np.asfortranarray(X), weights, centre, scale)
    return RowDesign(X, weights, centre, scale)


def _far_columns(X: Any, means: Floats, squares: Floats) -> Indices:
    """The columns whose mean would drown their spread in rounding."""
    farthest = _FARTHEST_SPARSE if sparse.issparse(X) else FARTHEST_DENSE
    far = np.flatnonzero(np.abs(means) > farthest * np.sqrt(squares))
    may_vary = squares[far] > 0
    if sparse.issparse(X) and len(far):
        # With an entry missing, a spread of 0 may itself be rounding.
        may_vary |= _column_sizes(X)[far] < X.shape[0]
    return far[may_vary]


def _column_sizes(X: Any) -> Indices:
    if X.format == "csc":
        return np.asarray(np.diff(X.indptr))
    pieces = np.array_split(X.indices[: X.nnz], _PIECES)  # bincount copies what it is given
    return np.asarray(sum(np.bincount(piece, minlength=X.shape[1]) for piece in pieces))


def _move_towards_zero(X: Any, columns: Indices, weights: Floats) -> tuple[Any, Floats]:
    """A copy of X in which each of these columns is less one of its own values, and those values.

    Such a sparse column is all but full already, if rows without weight are left out.
    """
    row, shifts = X[[weights.argmax()]], np.zeros(X.shape[1])
    shifts[columns] = (row.toarray() if sparse.issparse(X) else row)[0, columns]
    if not sparse.issparse(X):
        return X - shifts, shifts
    counted = (weights > 0).astype(np.float64)
    levels = sparse.csc_matrix(counted[:, None]) @ sparse.csc_matrix(shifts[None])
    moved = sparse.csc_matrix(sparse.diags(counted) @ X - levels)
    moved.sort_indices()
    return moved, shifts


def _read_only(array: Array) -> Array:
    # Numba compiles apart for writable and read-only arrays; this makes one version serve both.
    view = np.ascontiguousarray(array).view()
    view.flags.writeable = False
    return view
