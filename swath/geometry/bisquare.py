"""Bisquare functions: (1 - (d / aperture)²)² within `aperture` of a centre, and 0 beyond."""

from dataclasses import dataclass
from itertools import chain
from typing import Any

import numpy as np
from scipy.sparse import csr_array
from scipy.spatial import KDTree

from swath.compiled import njit
from swath.geometry.space import embed

APERTURE_IN_SPACINGS = 1.5


@dataclass(frozen=True, eq=False)
class Bisquares:
    """One function per centre. On the sphere, distance is chordal and in kilometres."""

    centres: np.ndarray
    spacing: np.ndarray
    resolution: np.ndarray
    geometry: str

    def evaluate(self, xy: np.ndarray, data: Any) -> csr_array:
        points, centres = embed(xy, self.geometry), embed(self.centres, self.geometry)
        aperture = APERTURE_IN_SPACINGS * self.spacing
        bucket, starts, candidates = _candidates(points, centres, aperture)
        room = int(np.diff(starts)[bucket].sum())
        pointers = np.zeros(len(points) + 1, dtype=np.int32)
        columns, values = np.empty(room, dtype=np.int32), np.empty(room)
        _fill(
            np.array(points), centres, aperture**-2.0,
            bucket, starts, candidates, pointers, columns, values,
        )  # fmt: skip
        used = pointers[-1]
        return csr_array((values[:used], columns[:used], pointers), (len(points), len(centres)))


def _candidates(
    points: np.ndarray, centres: np.ndarray, aperture: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each point's bucket, a small cube, and the functions that reach into each bucket."""
    low = np.array([axis.min() for axis in points.T])
    # The second term keeps the buckets' numbers within 64 bits.
    side = max(aperture.min() / 3, np.max(points - low) / 1000)
    cell = ((points - low) / side).astype(np.int64)
    key = cell @ 1001 ** np.arange(points.shape[1])
    _, first, bucket = np.unique(key, return_index=True, return_inverse=True)
    tree = KDTree(low + side * (cell[first] + 0.5))
    reached = tree.query_ball_point(centres, aperture + side * np.sqrt(points.shape[1]) / 2)
    buckets = np.fromiter(chain.from_iterable(reached), dtype=np.int64)
    functions = np.repeat(np.arange(len(centres)), [len(found) for found in reached])
    order = np.argsort(buckets, kind="stable")
    return bucket, np.searchsorted(buckets[order], np.arange(len(first) + 1)), functions[order]


@njit(nogil=True, cache=True)
def _fill(
    points: np.ndarray,
    centres: np.ndarray,
    inverse_square: np.ndarray,
    bucket: np.ndarray,
    starts: np.ndarray,
    candidates: np.ndarray,
    pointers: np.ndarray,
    columns: np.ndarray,
    values: np.ndarray,
) -> None:
    used = 0
    for i in range(len(points)):
        for slot in range(starts[bucket[i]], starts[bucket[i] + 1]):
            j = candidates[slot]
            squared = 0.0
            for axis in range(points.shape[1]):
                squared += (points[i, axis] - centres[j, axis]) ** 2
            height = 1.0 - squared * inverse_square[j]
            if height > 0.0:
                columns[used] = j
                values[used] = height * height
                used += 1
        pointers[i + 1] = used
