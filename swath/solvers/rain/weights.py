"""The passes over the sites that the rain sampler repeats.

One vector holds the scalars, the process at the knots, and then the slots of the rate's spline
and of the probit's. A slot is room for one term and its weight; a spline's first slots are its
trend and its constant. Matrices with a column for each site are single precision, since reading
them is the cost; sums are double.
"""

import numpy as np

from swath.compiled import njit
from swath.solvers.rain.sites import RATE, Readings, site_likelihood

SUMS = {"reassoc", "contract"}


@njit(cache=True, fastmath=SUMS)
def dot(row: np.ndarray, vector: np.ndarray) -> float:
    total = 0.0
    for i in range(len(row)):
        total += row[i] * vector[i]
    return total


@njit(cache=True, fastmath=SUMS)
def _dots(rows: np.ndarray, vector: np.ndarray, out: np.ndarray) -> None:
    """`rows @ vector`, reading the vector once for every four rows."""
    last = len(rows) - 1
    for k in range(0, len(rows), 4):
        k0, k1 = np.uint64(k), np.uint64(min(k + 1, last))
        k2, k3 = np.uint64(min(k + 2, last)), np.uint64(min(k + 3, last))
        a, b, c, d = 0.0, 0.0, 0.0, 0.0
        for i in range(len(vector)):
            a += rows[k0, i] * vector[i]
            b += rows[k1, i] * vector[i]
            c += rows[k2, i] * vector[i]
            d += rows[k3, i] * vector[i]
        out[k0], out[k1], out[k2], out[k3] = a, b, c, d


@njit(cache=True, fastmath=SUMS)
def _add(row: np.ndarray, weight: float, out: np.ndarray) -> None:
    for i in range(len(row)):
        out[i] += weight * row[i]


@njit(nogil=True, cache=True, fastmath=SUMS)
def make_surfaces(
    values: np.ndarray, basis: np.ndarray, columns: np.ndarray, surfaces: np.ndarray
) -> None:
    """Add the mean of the log rate, less its centre, and the probit surface to `surfaces`."""
    first = len(values) - len(columns)
    at_knots, rate = values[first - len(basis) : first], surfaces[RATE]
    # Four rows at a time, since the cost of one row is that of rewriting the surface.
    whole = len(basis) - len(basis) % 4
    for k in range(0, whole, 4):
        a, b, c, d = at_knots[k], at_knots[k + 1], at_knots[k + 2], at_knots[k + 3]
        A, B, C, D = basis[k], basis[k + 1], basis[k + 2], basis[k + 3]
        for i in range(len(rate)):
            rate[i] += a * A[i] + b * B[i] + c * C[i] + d * D[i]
    for k in range(whole, len(basis)):
        _add(basis[k], at_knots[k], rate)
    for slot in range(len(columns)):
        if values[first + slot] != 0:
            _add(columns[slot], values[first + slot], surfaces[2 * slot // len(columns)])


@njit(cache=True)
def project(
    by_site: np.ndarray, basis: np.ndarray, columns: np.ndarray, used: np.ndarray, out: np.ndarray
) -> None:
    """The transpose of `make_surfaces`, for the knots and the slots that are `used`."""
    _dots(basis, by_site[RATE], out)
    for slot in range(len(columns)):
        surface = 2 * slot // len(columns)
        out[len(basis) + slot] = dot(columns[slot], by_site[surface]) if used[slot] else 0.0


@njit(nogil=True, cache=True)
def log_likelihood(
    values: np.ndarray,
    readings: Readings,
    basis: np.ndarray,
    residual: np.ndarray,
    columns: np.ndarray,
    used: np.ndarray,
) -> tuple[float, np.ndarray, np.ndarray]:
    """With its gradient in the values (of the spline slots, those `used`) and in the surfaces."""
    first = len(values) - len(columns)
    scalars = first - len(basis)
    surfaces, slopes = np.zeros((2, len(residual))), np.empty((2, len(residual)))
    by_site, scores = np.empty(len(residual)), np.zeros((scalars, 1))
    make_surfaces(values, basis, columns, surfaces)
    site_likelihood(readings, values[:scalars], surfaces, residual, by_site, slopes, scores)
    gradient = np.zeros(len(values))
    for k in range(scalars):
        gradient[k] = scores[k, 0]
    project(slopes, basis, columns, used, gradient[scalars:])
    total = 0.0
    for value in by_site:
        total += value
    return total, gradient, slopes
