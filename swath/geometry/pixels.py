"""Points as a picture: whether they are the pixels of a swath, and a grid to draw them on."""

import numpy as np
from scipy.spatial import KDTree

_FEWEST_PIXELS = 100


def stretch(xy: np.ndarray, geometry: str) -> float:
    """How much longer a unit of y is than a unit of x, at the middle of the map."""
    middle = (xy[:, 1].min() + xy[:, 1].max()) / 2
    return 1 / max(np.cos(np.radians(middle)), 0.2) if geometry == "sphere" else 1.0


def map_grid(xy: np.ndarray, geometry: str, cells: int) -> list[np.ndarray]:
    """The axes of a grid of about this many square cells, over the box that holds the points."""
    extents = np.ptp(xy, axis=0)
    # Points along one line get a strip.
    margins = np.where(extents > 0, 0.0, extents.max() / 10 or 0.5)
    width, height = (extents + 2 * margins) * [1, stretch(xy, geometry)]
    columns = np.sqrt(cells * np.clip(width / height, 1 / 30, 30))
    ends = zip(xy.min(axis=0) - margins, xy.max(axis=0) + margins, strict=True)
    counts = round(columns), round(cells / columns)
    return [np.linspace(*each, count) for each, count in zip(ends, counts, strict=True)]


def are_pixels(points: np.ndarray) -> bool:
    """Whether most points have two nearest neighbours equally far, as on any lattice.

    Among points at random, the second is typically 1.4 times as far as the first.
    """
    if len(points) < _FEWEST_PIXELS:
        return False
    sample = points[np.random.default_rng(0).integers(len(points), size=2000)]
    _, first, second = KDTree(points, balanced_tree=False).query(sample, 3)[0].T
    return bool(np.mean(second < 1.15 * first) > 0.6)


def covering_pixels(points: np.ndarray, places: np.ndarray) -> np.ndarray:
    """The pixel that each place lies in, or -1 in a gap.

    A pixel reaches three quarters of its length, which covers its corners. Beside a gap its length
    seems too great, so the shorter of the pixels near it decide.
    """
    tree = KDTree(points, balanced_tree=False)
    typical = np.median(tree.query(points[:: max(len(points) // 2000, 1)], [5])[0])
    distance, nearest = tree.query(places, distance_upper_bound=3 * typical)
    found = np.isfinite(distance)
    used, position = np.unique(nearest[found], return_inverse=True)
    spacing, neighbours = tree.query(points[used], 17)
    # At a swath's edge pixels are long, and their nearest neighbours all lie along one line.
    steps = (points[neighbours] - points[used, None]) @ [1, 1j]
    across = np.abs(np.sin(np.angle(steps) - np.angle(steps[:, 2:3]))) > 0.7
    across[:, :2] = False
    beside = spacing[np.arange(len(used)), across.argmax(axis=1)]
    lengths = np.full(len(points), np.inf)
    lengths[used] = np.maximum(beside * (beside < 5 * typical), spacing[:, 4])
    reach = 0.75 * np.sort(lengths[neighbours[:, :9]], axis=1)[:, 2]
    found[found] = distance[found] <= np.minimum(reach, lengths[used])[position]
    return np.where(found, nearest, -1)
