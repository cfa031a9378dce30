"""From level-2 points to what the filter needs (section 4.1): errors and the zonal mean."""

import numpy as np
from scipy import optimize, sparse
from scipy.spatial import KDTree

# Even two views of one footprint have some error of their own; it keeps correlations invertible.
_OWN_ERROR = 0.01
_MOST_POINTS_PER_CELL = 2000
# Each band's variance leans on the overall one as if by this many more degrees of freedom.
_BORROWED_FREEDOM = 2.0
_FEWEST_POINTS_PER_ZONE = 200


def overlap(distance: np.ndarray, diameter: float) -> np.ndarray:
    """The share of its area that a disc has in common with an equal disc `distance` away."""
    ratio = np.minimum(distance / diameter, 1.0)
    return 2 / np.pi * (np.arccos(ratio) - ratio * np.sqrt(1 - ratio**2))


def decorrelate(
    cells: np.ndarray, points: np.ndarray, diameter: float, sd: np.ndarray
) -> tuple[sparse.csr_array, np.ndarray]:
    """(T, variance): T @ data are as many observations of the same cells, with independent errors.

    Within a cell the errors have the standard deviations `sd` and are correlated by the overlap
    of their footprints. The mean of a cell's new observations is its generalised least-squares
    estimate, and their scatter is the generalised residual sum of squares.
    """
    order = np.argsort(cells, kind="stable")
    _, first, counts = np.unique(cells[order], return_index=True, return_counts=True)
    if counts.max() > _MOST_POINTS_PER_CELL:
        raise ValueError(
            f"One cell holds {counts.max()} points, too many to correlate by footprint. Use a "
            "finer grid, or leave out `footprint`."
        )
    variance, blocks = np.empty(len(cells)), []
    for m in np.unique(counts):
        rows = order[first[counts == m, None] + np.arange(m)]
        distance = np.linalg.norm(points[rows, None] - points[rows][:, None], axis=-1)
        correlation = (1 - _OWN_ERROR) * overlap(distance, diameter) + _OWN_ERROR * np.eye(m)
        whiten = np.linalg.inv(np.linalg.cholesky(correlation)) / sd[rows][:, None]
        loading = whiten.sum(axis=2, keepdims=True)
        norm = np.linalg.norm(loading, axis=1, keepdims=True)
        # A reflection spreads the whitened loadings on the cell's value evenly over the rows.
        mirror = loading / norm + 1 / np.sqrt(m)
        mirror /= np.linalg.norm(mirror, axis=1, keepdims=True)
        block = (2 * mirror * (mirror.mT @ whiten) - whiten) * np.sqrt(m) / norm
        variance[rows] = m / norm[:, 0] ** 2
        blocks.append((block.ravel(), rows.repeat(m), np.tile(rows, m).ravel()))
    entries, row, column = (np.concatenate(part) for part in zip(*blocks, strict=True))
    return sparse.csr_array((entries, (row, column)), shape=(len(cells),) * 2), variance


def pooled_variances(
    cells: np.ndarray, value: np.ndarray, relative: np.ndarray, band: np.ndarray, bands: int
) -> np.ndarray:
    """Each band's error variance, from the scatter within the cells of that band.

    The errors are independent, with variances in proportion to `relative`, which is constant
    within a cell.
    """
    _, index, counts = np.unique(cells, return_inverse=True, return_counts=True)
    residual = value - (np.bincount(index, value) / counts)[index]
    squares = np.bincount(band, residual**2 / relative, minlength=bands)
    freedom = np.bincount(band, 1 - 1 / counts[index], minlength=bands)
    if not squares.sum() > 0:
        raise ValueError(
            "Error variances cannot be pooled by band: no cell holds two different values. Use a "
            "coarser grid, or leave out `noise_band`."
        )
    overall = squares.sum() / freedom.sum()
    return (squares + _BORROWED_FREEDOM * overall) / (freedom + _BORROWED_FREEDOM)


def nugget(points: np.ndarray, value: np.ndarray) -> float:
    """The variogram of near neighbours, extended to distance zero by a rising quadratic."""
    sample = np.unique(np.linspace(0, len(points) - 1, 20_000).astype(int))
    tree = KDTree(points, balanced_tree=False, compact_nodes=False)
    distance, index = tree.query(points[sample], k=list(range(1, min(21, len(points)) + 1)))
    # Whole rings of neighbours only: which of several tied points is found is arbitrary.
    reach = np.median(distance[:, -1])
    inside = distance < reach * (1 - 1e-6) if reach > 0 and len(points) > 21 else distance <= reach
    pairs = inside & (index != sample[:, None])
    if not pairs.any():
        return float(np.var(value) / 2)
    lag = distance[pairs] / (reach or 1.0)
    half_squares = 0.5 * (value[sample, None] - value[index])[pairs] ** 2
    unit = half_squares.mean() or np.var(value) or 1.0
    fitted = optimize.nnls(np.vander(lag, 3, increasing=True), half_squares / unit)[0]
    return float(unit * max(fitted[0], 0.005))


def zonal_mean(
    row: np.ndarray, value: np.ndarray, latitudes: np.ndarray, cells: np.ndarray | None = None
) -> np.ndarray:
    """The mean of `value` in each row of the grid, whose centres are at `latitudes`.

    Given the points' `cells`, it is the mean of the cells' medians, as in section 4. Rows with few
    points are joined, and the mean is interpolated between such zones.
    """
    counts = np.bincount(row, minlength=len(latitudes))
    zone_of_row, zone, held, left = np.empty(len(counts), dtype=int), 0, 0, len(row)
    for k, count in enumerate(counts.tolist()):
        if min(held, left) >= _FEWEST_POINTS_PER_ZONE:
            zone, held = zone + 1, 0
        zone_of_row[k], held, left = zone, held + count, left - count
    if cells is not None:
        order = np.lexsort([value, cells])
        _, first, sizes = np.unique(cells[order], return_index=True, return_counts=True)
        lower, upper = order[first + (sizes - 1) // 2], order[first + sizes // 2]
        row, value = row[lower], (value[lower] + value[upper]) / 2
        counts = np.bincount(row, minlength=len(latitudes))
    size = np.bincount(zone_of_row, counts)
    middle = np.bincount(zone_of_row, counts * latitudes) / size
    return np.interp(latitudes, middle, np.bincount(zone_of_row[row], value) / size)
