"""A basis for a slowly changing surface, as fine in each part of the map as the data can bear."""

from dataclasses import dataclass

import numpy as np
from scipy.sparse import csr_array
from scipy.spatial import KDTree

from swath.geometry.basis_matrix import BasisMatrix
from swath.geometry.bisquare import Bisquares
from swath.geometry.chart import Chart
from swath.geometry.space import embed

# Where the data have their typical density, the finest lattice has a cell for this many places.
_PLACES_IN_A_CELL, _MOST_CELLS = 50, 1100
# A function is kept if its values at the places add up to this many cells' worth.
_LEAST_SUPPORT = 1.2
_FINER_LATTICES = 2
_PROBES, _LEAST_COVER = 500, 0.9


@dataclass(frozen=True, eq=False)
class SurfaceBasis:
    """Bisquares on lattices that halve in spacing, less their means over the data.

    With standard normal weights, the surface has a variance of about 1 over the data. The `centres`
    are in the space that `embed` maps to.
    """

    geometry: str
    centres: np.ndarray
    spacings: np.ndarray
    means: np.ndarray
    scale: float

    @classmethod
    def fit(cls, xy: np.ndarray, geometry: str) -> "SurfaceBasis":
        """The basis for data at these places, which may repeat."""
        places = np.unique(xy, axis=0)
        chart = Chart.fit(places, geometry, None, None)
        points = chart.points(places).T
        per_cell = max(_PLACES_IN_A_CELL, len(points) // _MOST_CELLS)
        middle = points.mean(axis=0)
        kept, spacings = [], []
        for spacing in _spacings(points, per_cell, xy.shape[1]):
            lattice = middle + spacing * np.unique(np.rint((points - middle) / spacing), axis=0)
            support = bisquares_at(lattice, np.full(len(lattice), spacing), points).sum(axis=0)
            kept.append(lattice[support >= _LEAST_SUPPORT * per_cell])
            spacings += [spacing] * len(kept[-1])
        if len(spacings) < 2:
            raise ValueError(
                f"With {len(places):,} distinct places, the data cannot show how an sd varies over "
                "space. Leave 'space' out of nonstationary=."
            )
        centres = np.vstack(kept)
        values = bisquares_at(centres, np.array(spacings), points)
        means = values.mean(axis=0)
        variance = values.power(2).sum() / len(points) - means @ means
        centres = centres if chart.frame is None else centres @ chart.frame
        return cls(geometry, centres, np.array(spacings), means, float(variance**-0.5))

    def __len__(self) -> int:
        return len(self.means)

    def at(self, xy: np.ndarray) -> BasisMatrix:
        """The functions at any places."""
        values = bisquares_at(self.centres, self.spacings, embed(xy, self.geometry))
        return BasisMatrix(self.scale * values, self.scale * self.means)

    def covers(self, xy: np.ndarray) -> bool:
        """Whether most of these places are under some function."""
        return bool(np.mean(np.diff(self.at(xy).sparse.indptr) > 0) > _LEAST_COVER)


def bisquares_at(centres: np.ndarray, spacings: np.ndarray, points: np.ndarray) -> csr_array:
    """Bisquares on lattices of these spacings, at points in the same flat space."""
    functions = Bisquares(centres, spacings, np.zeros(len(centres), dtype=int), "plane")
    return functions.evaluate(points, None)


def _spacings(points: np.ndarray, per_cell: int, dimensions: int) -> np.ndarray:
    """From about half the region's width, to finer than the typical density can support."""
    if len(points) <= per_cell:
        return np.empty(0)
    probes = points[:: len(points) // _PROBES + 1]
    radius = np.median(KDTree(points, balanced_tree=False).query(probes, [per_cell + 1])[0])
    typical = radius * (2.0 if dimensions == 1 else np.sqrt(np.pi))
    coarsest = max(round(np.log2(np.ptp(points, axis=0).max() / typical / 3)), 0)
    return typical * 2.0 ** np.arange(coarsest, -_FINER_LATTICES - 1, -1)
