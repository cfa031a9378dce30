"""The places of a stack's images: the detail of values there, and those values between them."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.sparse import csr_array
from scipy.spatial import KDTree

from swath.geometry.surface_basis import bisquares_at

# Saved fits depend on these numbers, so a change would change what they predict.
FINE, BROAD = 3.0, 12.0
_NEIGHBOURS = 8
# A point is at a place if it is within this share of the spacing.
_SAME_PLACE = 1e-3
_POINTS_AT_ONCE = 20_000


@dataclass(frozen=True, eq=False)
class ImagePlaces:
    """Distinct `points`, in the space that `embed` maps to. Columns have a row for each."""

    points: np.ndarray

    def detail(self, columns: np.ndarray, known: np.ndarray, width: float) -> np.ndarray:
        """The columns less their local means over the known places.

        The `width` of those means, in spacings between places, is `FINE` or `BROAD`.
        """
        bumps, weights = self._bumps[width], known[:, None].astype(float)
        sums = bumps @ (bumps.T @ np.hstack([weights, weights * columns]))
        return weights * (columns - sums[:, 1:] / np.maximum(sums[:, :1], 1e-12))

    def correlation_length(self, columns: np.ndarray) -> float:
        """The range of an exponential that matches the columns' correlation at nearest places."""
        distance, nearest = (each[:, 0] for each in self._tree.query(self.points, [2]))
        halves = ((columns - columns[nearest]) ** 2).sum(axis=1) / 2
        lost = np.clip(halves.mean() / (columns.var(axis=0).sum() or 1.0), 1e-3, 0.95)
        return float(distance.mean() / -np.log1p(-lost))

    def kriged(
        self, columns: np.ndarray, known: np.ndarray, points: np.ndarray, length: float
    ) -> tuple[np.ndarray, np.ndarray]:
        """Columns of mean zero at any points, and the share of their variance that is left open.

        A point at a known place takes that place's row.
        """
        distance, nearest = self._tree.query(points)
        values, left_open = columns[nearest], np.zeros(len(points))
        new = np.flatnonzero((distance > _SAME_PLACE * self._spacing) | ~known[nearest])
        for start in range(0, len(new), _POINTS_AT_ONCE):
            rows = new[start : start + _POINTS_AT_ONCE]
            distance, near = self._tree.query(points[rows], _NEIGHBOURS)
            apart = np.linalg.norm(self.points[near, None] - self.points[near[:, None]], axis=-1)
            noise = np.eye(_NEIGHBOURS) * np.where(known[near], 1e-9, 1e9)[:, None]
            among = np.exp(-apart / length) + noise
            across = np.exp(-distance / length)
            weights = np.linalg.solve(among, across[..., None])[..., 0]
            values[rows] = np.einsum("pn,pnc->pc", weights, columns[near])
            left_open[rows] = np.maximum(1 - (weights * across).sum(axis=1), 0.0)
        return values, left_open

    @cached_property
    def _tree(self) -> KDTree:
        return KDTree(self.points)

    @cached_property
    def _spacing(self) -> float:
        some = self.points[:: len(self.points) // 2000 + 1]
        return float(np.median(self._tree.query(some, [2])[0]))

    @cached_property
    def _bumps(self) -> dict[float, csr_array]:
        middle, every = self.points.mean(axis=0), {}
        for width in FINE, BROAD:
            step = width * self._spacing
            centres = middle + step * np.unique(np.rint((self.points - middle) / step), axis=0)
            every[width] = bisquares_at(centres, np.full(len(centres), step), self.points)
        return every
