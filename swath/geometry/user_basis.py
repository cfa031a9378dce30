"""A user's own basis functions: columns of the data, a matrix, or a Python function."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy.sparse import csr_array, issparse
from scipy.spatial import KDTree

from swath.geometry.space import diameter, embed


def as_sparse(matrix: Any, rows: int) -> csr_array:
    """A checked sparse copy of a user's matrix."""
    try:
        matrix = matrix if issparse(matrix) else np.asarray(matrix, dtype=float)
    except (TypeError, ValueError) as error:
        raise ValueError(f"A basis must hold numbers only: {error}") from error
    if matrix.ndim != 2 or matrix.shape[0] != rows or matrix.shape[1] == 0:
        raise ValueError(
            f"The basis has shape {matrix.shape}. It needs one column per function and one row "
            f"for each of the {rows:,} points, those with a missing response included."
        )
    matrix = csr_array(matrix, dtype=float, copy=True)
    if bad := np.count_nonzero(~np.isfinite(matrix.data)):
        raise ValueError(f"The basis has {bad:,} missing or infinite values. Fill them in.")
    return matrix


@dataclass(frozen=True, eq=False)
class _Unplaced:
    """Functions with no centres, grouped into resolutions as the user says."""

    resolution: np.ndarray
    dimension: int

    @property
    def centres(self) -> np.ndarray:
        return np.full((len(self.resolution), self.dimension), np.nan)

    @property
    def spacing(self) -> np.ndarray:
        return np.full(len(self.resolution), np.nan)


@dataclass(frozen=True, eq=False)
class Columns(_Unplaced):
    """Functions whose values are columns of the data, and of any new data."""

    names: np.ndarray

    def evaluate(self, xy: np.ndarray, data: Any) -> csr_array:
        return as_sparse(np.column_stack([data[name] for name in self.names]), len(xy))


@dataclass(frozen=True, eq=False)
class Tabular(_Unplaced):
    """Functions known only at `sites`, where they take the rows of `values`."""

    sites: np.ndarray
    values: csr_array
    geometry: str

    @cached_property
    def _tree(self) -> KDTree:
        return KDTree(embed(self.sites, self.geometry), balanced_tree=False)

    @cached_property
    def _tolerance(self) -> float:
        return 1e-7 * diameter(self.sites, self.geometry)

    def evaluate(self, xy: np.ndarray, data: Any) -> csr_array:
        distance, row = self._tree.query(embed(xy, self.geometry))
        if np.any(unknown := distance > self._tolerance):
            raise ValueError(
                f"The basis is known only at the points of the model's data, and "
                f"{xy[unknown][0].tolist()} is not one of them. Add such points to the data with "
                "a missing response, or give the basis as names of columns or as a function. "
                "(A saved fit keeps a function's values at its data, not the function.)"
            )
        return self.values[row]

    def check_single_valued(self) -> None:
        """Refuse rows that share a place but not their values: a look-up cannot tell them apart."""
        if (self.evaluate(self.sites, None) != self.values).nnz:
            raise ValueError(
                "Rows at the same coordinates have different basis values. Put the basis in "
                "columns of the data and pass their names instead."
            )


@dataclass(frozen=True, eq=False)
class Function(_Unplaced):
    """Functions computed by a user's code, from an array with one row of coordinates a point."""

    sites: np.ndarray
    function: Callable[[np.ndarray], Any]
    geometry: str

    def evaluate(self, xy: np.ndarray, data: Any) -> csr_array:
        values = as_sparse(self.function(xy), len(xy))
        if values.shape[1] != len(self.resolution):
            raise ValueError(
                f"The basis function returned {len(self.resolution)} columns at first and "
                f"{values.shape[1]} now. Its columns must not depend on the points it is given."
            )
        return values

    def tabulated(self) -> Tabular:
        """What can be saved of it, since code cannot."""
        values = self.evaluate(self.sites, None)
        return Tabular(self.resolution, self.dimension, self.sites, values, self.geometry)
