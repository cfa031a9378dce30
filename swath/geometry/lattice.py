"""Where the centres of multi-resolution basis functions go."""

from collections.abc import Sequence
from numbers import Integral

import numpy as np

from swath.geometry.space import EARTH_RADIUS_KM, embed, frame_at

Resolutions = int | Sequence[int]
MOST_FUNCTIONS = 100_000
# Beyond this angle from the data's centre, a flat lattice is too distorted.
_WIDEST_FLAT_REGION = np.radians(75.0)


def cells_per_resolution(resolutions: Resolutions) -> list[int]:
    """Lattice cells along the region's longest side: 2, 4, 8, ... unless they are listed."""
    values = list(np.ravel(np.asarray(resolutions, dtype=object)))
    whole = all(isinstance(v, Integral) and not isinstance(v, bool) and int(v) >= 1 for v in values)
    if not values or not whole or np.any(np.diff(values) <= 0):
        raise ValueError(
            "resolutions must be a whole number of at least 1, or an increasing list of the cells "
            f"along the region's longest side such as (2, 5), not {resolutions!r}."
        )
    if np.ndim(resolutions) == 0:
        values = [2 ** (level + 1) for level in range(min(values[0], 30))]
    return [int(value) for value in values]


def check_count(count: float) -> None:
    """Refuse a lattice before it fills the memory."""
    if count > MOST_FUNCTIONS:
        raise ValueError(
            f"These resolutions need over {MOST_FUNCTIONS:,} basis functions. Use fewer: each "
            "one has about four times the functions of the one before."
        )


def bounding_box(xy: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The lowest and highest value of each coordinate, which must not all coincide."""
    low, high = np.array([(axis.min(), axis.max()) for axis in xy.T]).T
    if np.all(high == low):
        raise ValueError(
            "All the points are at one place, so no basis can be laid over them. Check coords."
        )
    return low, high


def lattices(
    xy: np.ndarray, geometry: str, cells: list[int], margin: bool
) -> list[tuple[np.ndarray, float]]:
    """For each resolution, centres that cover the points, and the distance between them.

    `margin` adds a ring of centres beyond the edge. A region of the sphere gets a square
    lattice in an equal-area projection about its centre; the globe gets a Fibonacci lattice.
    """
    box = bounding_box(xy)  # which on either geometry refuses points that all coincide
    if geometry == "plane":
        return [_square_lattice(*box, count, margin) for count in cells]
    directions = embed(xy, geometry) / EARTH_RADIUS_KM
    frame = _local_frame(directions.mean(axis=0))
    local = directions @ frame.T
    if local[:, 2].min() < np.cos(_WIDEST_FLAT_REGION):
        return [_fibonacci_lattice(3 * count**2) for count in cells]
    box = bounding_box(local[:, :2] * np.sqrt(2 / (1 + local[:, 2:])))
    flat = [_square_lattice(*box, count, margin) for count in cells]
    return [(_unproject(centres, frame), step * EARTH_RADIUS_KM) for centres, step in flat]


def _square_lattice(
    low: np.ndarray, high: np.ndarray, cells: int, margin: bool
) -> tuple[np.ndarray, float]:
    step = float(np.max(high - low)) / cells
    counts = np.maximum(np.ceil((high - low) / step - 1e-6), 1) + 2 * margin * (high > low)
    check_count(np.prod(counts))
    middle = (low + high) / 2
    axes = [at + step * (np.arange(n) - (n - 1) / 2) for at, n in zip(middle, counts, strict=True)]
    return np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1).reshape(-1, len(low)), step


def _fibonacci_lattice(count: int) -> tuple[np.ndarray, float]:
    check_count(count)
    index = np.arange(count)
    lon = (index * 180.0 * (3 - np.sqrt(5)) + 180.0) % 360.0 - 180.0
    lat = np.degrees(np.arcsin(1 - (2 * index + 1) / count))
    return np.column_stack([lon, lat]), EARTH_RADIUS_KM * float(np.sqrt(4 * np.pi / count))


def _local_frame(direction: np.ndarray) -> np.ndarray:
    """Rows that point east, north and up at `direction`."""
    lon = np.arctan2(direction[1], direction[0])
    lat = np.arctan2(direction[2], np.hypot(direction[0], direction[1]))
    return frame_at(lon, lat)


def _unproject(flat: np.ndarray, frame: np.ndarray) -> np.ndarray:
    """Longitude and latitude from Lambert's azimuthal projection, a disc of radius 2."""
    squared = np.sum(flat**2, axis=1, keepdims=True)
    flat, squared = flat[squared[:, 0] < 4], squared[squared[:, 0] < 4]
    x, y, z = (np.hstack([flat * np.sqrt(1 - squared / 4), 1 - squared / 2]) @ frame).T
    return np.degrees(np.column_stack([np.arctan2(y, x), np.arctan2(z, np.hypot(x, y))]))
