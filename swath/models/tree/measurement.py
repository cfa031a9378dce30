"""The data model (27): how level-2 values err about the values of their cells."""

from numbers import Real
from typing import Any

import numpy as np
from scipy import sparse

from swath.data.rows import Rows
from swath.geometry.nested.rectilinear import RectilinearGrid
from swath.geometry.space import embed
from swath.models.noise import KnownNoise
from swath.models.tree.placement import Tree, finest_row
from swath.solvers.tree import level2

# An estimated error variance never falls below this share of the data's, whatever duplicates say.
_LEAST_NOISE = 1e-10


class Measurement:
    """Errors that are known, pooled by band, or estimated; and independent or overlapping.

    Attributes
    ----------
    mixing
        With footprints, the matrix that makes the errors independent.
    known, relative
        After mixing, the errors' variances are `known + relative * sd**2`.
    parameter
        The name of that sd, if there is one: "noise_sd", or beside known errors "fine_scale_sd",
        the scatter of points about the mean of their cell.
    guess
        A moment estimate of its square.
    identified
        Whether enough cells hold several points for the likelihood to tell it from the tree.
    """

    def __init__(
        self,
        tree: Tree,
        rows: Rows,
        cells: np.ndarray,
        residual: np.ndarray,
        *,
        scale: float,
        geometry: str,
        noise: KnownNoise | None,
        noise_band: float | None,
        footprint: float | None,
        fine_scale: bool,
    ) -> None:
        self._tree, self._noise, self._band = tree, noise, noise_band
        sd = np.ones(len(rows)) * (1.0 if noise is None else noise.sd)
        self.mixing: sparse.csr_array | None = None
        variance = sd**2
        if footprint is not None:
            points = embed(rows.xy, geometry)
            self.mixing, variance = level2.decorrelate(cells, points, footprint, sd)

        is_point = cells >= tree.offsets[-2]
        copies, counts, distinct = _find_copies(rows, cells, is_point, geometry, scale)
        counted = is_point & distinct
        repeats = counted.sum() - np.count_nonzero(np.bincount(cells[counted]))
        self.identified = bool(repeats >= max(10, 0.01 * len(rows)))
        self.parameter: str | None = None
        self.known: Any = variance
        self.relative: Any = 0.0
        self.guess = 1.0

        def nugget() -> float:
            kept = distinct if len(copies) else slice(None)
            return level2.nugget(_positions(tree, rows, cells, geometry)[kept], residual[kept])

        if noise_band is not None:
            band = self._bands(rows)
            self._pooled = level2.pooled_variances(cells, self.mixed(residual), variance, *band)
            self.known = variance * self._pooled[band[0]]
        elif noise is None:
            self.parameter, self.known = "noise_sd", _LEAST_NOISE * scale**2
            self.relative = 1.0 if footprint is None else variance
            self.guess = max(nugget(), self.known)
        elif footprint is None and (self.identified or fine_scale):
            self.parameter, self.relative = "fine_scale_sd", is_point.astype(float)
            total = nugget()
            self.guess = max(total - noise.mean_square, 0.05 * total, _LEAST_NOISE * scale**2)
        if self.parameter and len(copies):
            # Copies agree exactly, which would drive the sd to zero. So they take no part in its
            # estimate, and together they weigh as one measurement.
            self.known, self.relative = (np.full(len(rows), x) for x in (self.known, self.relative))
            self.known[copies] += counts * self.guess * self.relative[copies]
            self.relative[copies] = 0.0

    def mixed(self, values: np.ndarray) -> np.ndarray:
        """Values, or columns of them, as the filter is to see them."""
        return values if self.mixing is None else self.mixing @ values

    def stated_variance(self, rows: Rows) -> np.ndarray | float:
        """The known error variance of new rows; the mean one where a row does not give its own."""
        if self._band is not None:
            return self._pooled[self._bands(rows)[0]]
        if self._noise is None:
            return 0.0
        return self._noise.at(rows) ** 2 if self._noise.column else self._noise.mean_square

    def _bands(self, rows: Rows) -> tuple[np.ndarray, int]:
        """Each row's band, and the number of bands. A cell lies in the band of its centre."""
        tree = self._tree
        assert isinstance(tree, RectilinearGrid)
        bands, of_row = np.unique(
            (tree.centres()[1] - tree.y_edges[0][0]) // self._band, return_inverse=True
        )
        return of_row[finest_row(tree, rows.xy)], len(bands)


def check_length(name: str, value: Any, meaning: str) -> None:
    """Refuse anything but None or a positive number."""
    number = isinstance(value, Real) and not isinstance(value, bool)
    if value is not None and not (number and 0 < value < np.inf):
        raise ValueError(f"{name} must be {meaning}, or be left out; not {value!r}.")


def _find_copies(
    rows: Rows, cells: np.ndarray, is_point: np.ndarray, geometry: str, scale: float
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The rows that repeat one measurement, the size of each one's set, and a mask of one per set.

    A latitude-longitude lattice repeats each pole, and may repeat a meridian. Away from the poles,
    a cell's points are copies only if no cell holds two different values.
    """
    shared = np.flatnonzero(is_point & (np.bincount(cells) > 1)[cells])
    at_pole = (geometry == "sphere") & (np.abs(rows.xy[shared, 1]) == 90)
    others, value = shared[~at_pole], np.empty(cells.max() + 1)
    value[cells[others]] = rows.y[others]
    if np.any(np.abs(rows.y[others] - value[cells[others]]) > 1e-6 * scale):
        shared, at_pole = shared[at_pole], at_pole[at_pole]
    _, first, group, sizes = np.unique(
        2 * cells[shared] + at_pole, return_index=True, return_inverse=True, return_counts=True
    )
    distinct = np.ones(len(rows), dtype=bool)
    distinct[np.delete(shared, first)] = False
    counts = sizes[group]
    return shared[counts > 1], counts[counts > 1], distinct


def _positions(tree: Tree, rows: Rows, cells: np.ndarray, geometry: str) -> np.ndarray:
    """Where the rows lie as the tree sees them: in steps of one finest cell, if it has those."""
    if not isinstance(tree, RectilinearGrid):
        return embed(rows.xy, geometry)
    finest = cells if cells.min() >= tree.offsets[-2] else tree.locate(rows.xy)
    return np.column_stack(np.divmod(finest - tree.offsets[-2], tree.shape()[1])).astype(float)
