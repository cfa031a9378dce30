"""Basis functions evaluated at points: a sparse matrix, less one constant per column."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.sparse import csr_array

from swath.compiled import njit


@dataclass(frozen=True, eq=False)
class BasisMatrix:
    """The n by r matrix S = `sparse` - 1 `shift`', which stays sparse when it is centred.

    The column indices of `sparse` must be sorted within each row, without repeats.
    """

    sparse: csr_array
    shift: np.ndarray

    @classmethod
    def of(cls, matrix: Any) -> "BasisMatrix":
        """Any dense or SciPy sparse matrix as a `BasisMatrix`."""
        if isinstance(matrix, cls):
            return matrix
        sparse = csr_array(matrix, dtype=float, copy=True)
        sparse.sum_duplicates()
        return cls(sparse, np.zeros(sparse.shape[1]))

    @classmethod
    def stack(cls, blocks: list["BasisMatrix"]) -> "BasisMatrix":
        """Blocks of rows as one matrix. The list is emptied, which halves the peak memory."""
        if len(blocks) == 1 and blocks[0].sparse.indices.dtype == np.int32:
            return blocks.pop()
        shift = blocks[0].shift
        counts = np.concatenate([[0], *(np.diff(block.sparse.indptr) for block in blocks)])
        total = int(counts.sum())
        index_type = np.int32 if total < 2**31 else np.int64
        values, columns = np.empty(total), np.empty(total, dtype=index_type)
        while blocks:
            block = blocks.pop().sparse
            entries = slice(total - block.nnz, total)
            values[entries], columns[entries] = block.data, block.indices
            total -= block.nnz
        pointers = np.cumsum(counts, dtype=index_type)
        return cls(csr_array((values, columns, pointers), (len(counts) - 1, len(shift))), shift)

    @property
    def shape(self) -> tuple[int, int]:
        return self.sparse.shape

    def __getitem__(self, rows: slice | np.ndarray) -> "BasisMatrix":
        """Some rows. A run of consecutive rows shares this matrix's memory."""
        if not isinstance(rows, slice) or rows.step not in (None, 1):
            return BasisMatrix(self.sparse[rows], self.shift)
        start, stop, _ = rows.indices(self.shape[0])
        pointers = self.sparse.indptr[start : max(start, stop) + 1]
        entries = slice(pointers[0], pointers[-1])
        # SciPy's constructor would copy a small view of a large array.
        block = csr_array((len(pointers) - 1, self.shape[1]))
        block.data, block.indices = self.sparse.data[entries], self.sparse.indices[entries]
        block.indptr = pointers - pointers[0]
        return BasisMatrix(block, self.shift)

    def __matmul__(self, weights: np.ndarray) -> np.ndarray:
        """S w, for a vector or for a matrix with r rows."""
        product = self.sparse @ weights
        product -= self.shift @ weights
        return product

    def transpose_dot(self, values: np.ndarray) -> np.ndarray:
        """S' v, for a vector or for a matrix with n rows."""
        if values.ndim > 1:
            if len(values) != self.shape[0]:
                raise ValueError(f"values has {len(values)} rows, but there are {self.shape[0]}.")
            totals = np.zeros((self.shape[1] + 1, values.shape[1]))
            _add_matrix_rows(*self._arrays(), np.require(values, float, ["C", "W"]), totals)
            return totals[:-1] - np.outer(self.shift, totals[-1])
        total = np.zeros(self.shape[1])
        _add_rows(*self._arrays(), self._per_row(values), total)
        return total - self.shift * values.sum()

    def gram(self, weights: np.ndarray | None = None) -> np.ndarray:
        """S' diag(weights) S."""
        weights = self._per_row(1.0 if weights is None else weights)
        upper = np.zeros((self.shape[1], self.shape[1]))
        _add_outer_products(*self._arrays(), weights, upper)
        gram = upper + np.triu(upper, 1).T
        if self.shift.any():
            cross = np.outer(self.transpose_dot(weights), self.shift)
            gram -= cross + cross.T + weights.sum() * np.outer(self.shift, self.shift)
        return gram

    def row_quadratic(self, cov: np.ndarray) -> np.ndarray:
        """The diagonal of S cov S', for a symmetric `cov`."""
        if cov.shape != (self.shape[1],) * 2:
            raise ValueError(f"cov has shape {cov.shape}, but there are {self.shape[1]} columns.")
        values = np.empty(self.shape[0])
        _quadratic_forms(*self._arrays(), np.array(cov, dtype=float, order="C"), values)
        if self.shift.any():
            pulled = cov @ self.shift
            values += self.shift @ pulled - 2 * (self.sparse @ pulled)
        return values

    def toarray(self) -> np.ndarray:
        return self.sparse.toarray() - self.shift

    def _arrays(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        # Unsigned indices spare the kernels a test for negative ones at every entry.
        pointers, columns = self.sparse.indptr, self.sparse.indices
        return (
            pointers.view(f"u{pointers.itemsize}"),
            columns.view(f"u{columns.itemsize}"),
            self.sparse.data,
        )

    def _per_row(self, values: np.ndarray | float) -> np.ndarray:
        return np.array(np.broadcast_to(values, self.shape[:1]), dtype=float)


@njit(nogil=True, cache=True)
def _add_rows(
    pointers: np.ndarray, columns: np.ndarray, data: np.ndarray, w: np.ndarray, out: np.ndarray
) -> None:
    for i in range(len(w)):
        for a in range(pointers[i], pointers[i + 1]):
            out[columns[a]] += w[i] * data[a]


@njit(nogil=True, cache=True, fastmath={"contract"})
def _add_matrix_rows(
    pointers: np.ndarray, columns: np.ndarray, data: np.ndarray, v: np.ndarray, out: np.ndarray
) -> None:
    """The last row of `out` gets the plain sum."""
    last = len(out) - 1
    for i in range(len(v)):
        for k in range(v.shape[1]):
            out[last, k] += v[i, k]
        for a in range(pointers[i], pointers[i + 1]):
            j, value = columns[a], data[a]
            for k in range(v.shape[1]):
                out[j, k] += value * v[i, k]


@njit(nogil=True, cache=True)
def _add_outer_products(
    pointers: np.ndarray, columns: np.ndarray, data: np.ndarray, w: np.ndarray, out: np.ndarray
) -> None:
    for i in range(len(w)):
        for a in range(pointers[i], pointers[i + 1]):
            row, scaled = out[columns[a]], w[i] * data[a]
            for b in range(a, pointers[i + 1]):
                row[columns[b]] += scaled * data[b]


@njit(nogil=True, cache=True, fastmath={"reassoc", "contract"})
def _quadratic_forms(
    pointers: np.ndarray, columns: np.ndarray, data: np.ndarray, cov: np.ndarray, out: np.ndarray
) -> None:
    for i in range(len(out)):
        total = 0.0
        for a in range(pointers[i], pointers[i + 1]):
            row = cov[columns[a]]
            inner = 0.5 * row[columns[a]] * data[a]
            for b in range(pointers[i], a):
                inner += row[columns[b]] * data[b]
            total += inner * data[a]
        out[i] = 2.0 * total
