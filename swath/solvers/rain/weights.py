"""The passes over the sites that the rain sampler repeats.

One vector holds the scalars, the process at the knots, and then the slots of the rate's spline
and of the bias's. A spline's first slot is its constant. Matrices with a column for each site
are single precision, since reading them is the cost; sums are double.
"""

import math

import numpy as np

from swath.compiled import njit
from swath.solvers.mars.jumps import OLD, forecast, plan_jump
from swath.solvers.mars.prior import NO_MOVE, TermPrior, propose
from swath.solvers.mars.terms import HINGE, INPUT, SIGN, fill_column
from swath.solvers.rain.sites import BIAS, RATE, Readings, site_likelihood

SUMS = {"reassoc", "contract"}


@njit(cache=True, fastmath=SUMS)
def _dot(row: np.ndarray, vector: np.ndarray) -> float:
    total = 0.0
    for i in range(len(row)):
        total += row[i] * vector[i]
    return total


@njit(cache=True, fastmath=SUMS)
def _dots(rows: np.ndarray, vector: np.ndarray, low: int, high: int, out: np.ndarray) -> None:
    """`rows @ vector` over a stretch of sites, reading the vector once for every four rows."""
    last = len(rows) - 1
    for k in range(0, len(rows), 4):
        k0, k1 = np.uint64(k), np.uint64(min(k + 1, last))
        k2, k3 = np.uint64(min(k + 2, last)), np.uint64(min(k + 3, last))
        a, b, c, d = 0.0, 0.0, 0.0, 0.0
        for i in range(np.uint64(low), np.uint64(high)):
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
    """Add the mean of the log rate, less its centre, and the bias to `surfaces`."""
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
    _dots(basis, slopes[RATE], np.int64(0), len(residual), gradient[scalars:])
    for slot in range(len(columns)):
        if used[slot]:
            gradient[first + slot] = _dot(columns[slot], slopes[2 * slot // len(columns)])
    total = 0.0
    for value in by_site:
        total += value
    return total, gradient, slopes


@njit(nogil=True, cache=True)
def screen_jumps(
    uniforms: np.ndarray,
    prior: TermPrior,
    weight_sds: np.ndarray,
    inputs: np.ndarray,
    terms: np.ndarray,
    active: np.ndarray,
    columns: np.ndarray,
    basis: np.ndarray,
    fisher: np.ndarray,
    covariance: np.ndarray,
    values: np.ndarray,
    gradient: np.ndarray,
    slopes: np.ndarray,
    cross: np.ndarray,
    proposed: np.ndarray,
) -> tuple[int, int, int, int, float]:
    """Propose jumps, one for each row of `uniforms`, until one passes the screen.

    A row's last entry is the surface, and the one before it decides the screen.
    `fisher[surface]` is each site's information between that surface and the rate, the bias and
    the scalars. Returns the rows consumed, the move (NO_MOVE if none passed), the places in
    `values` removed and added, and the log odds. `cross` is left holding the new term's row of
    the precision matrix.
    """
    slots, first = len(columns) // 2, len(values) - len(columns)
    scalars = first - len(basis)
    weighted = np.empty((2, columns.shape[1]))
    for row in range(len(uniforms)):
        u = uniforms[row]
        surface = int(u[-1])
        start, stop = surface * slots + 1, (surface + 1) * slots
        move, removed, added, log_odds = propose(
            prior, weight_sds[surface], terms[start:stop], active[start:stop], u
        )
        if move == NO_MOVE:
            continue
        proposed[surface, move] += 1
        if removed >= 0:
            removed += first + start
        if added >= 0:
            new = start + added
            added, term, column, scale = first + new, terms[new], columns[new], 1.0
            for hinge in (0, HINGE):
                if term[hinge + SIGN] != 0:
                    scale /= prior.widths[int(term[hinge + INPUT])]
            fill_column(term, inputs, scale, column)
            # Sites are in order of the first input, so a hinge in it is zero on a whole stretch.
            low, high = np.int64(0), len(column)
            while low < high and column[low] == 0:
                low += 1
            while low < high and column[high - 1] == 0:
                high -= 1
            for i in range(np.uint64(low), np.uint64(high)):
                weighted[RATE, i] = fisher[surface, RATE, i] * column[i]
                weighted[BIAS, i] = fisher[surface, BIAS, i] * column[i]
            for k in range(scalars):
                cross[k] = _dot(column[low:high], fisher[surface, 2 + k, low:high])
            _dots(basis, weighted[RATE], low, high, cross[scalars:])
            for slot in range(len(columns)):
                cross[first + slot] = 0.0
                if active[slot] or slot == new:
                    pair = weighted[slot // slots, low:high]
                    cross[first + slot] = _dot(columns[slot, low:high], pair)
            cross[added] += weight_sds[surface] ** -2
            gradient[added] = _dot(column[low:high], slopes[surface, low:high])
        jump = plan_jump(covariance, cross, removed, added)
        if u[-2] < math.exp(forecast(jump, values, gradient, log_odds, np.int64(OLD))[0]):
            return row + 1, move, removed, added, log_odds
    return len(uniforms), NO_MOVE, -1, -1, 0.0
