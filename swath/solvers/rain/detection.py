"""The probability of a site's pattern of wet and dry readings.

Readings at one site share its fine-scale term, so with w wet and d dry the probability is

    F(h, v) = ∫ Φ(x)ʷ Φ(−x)ᵈ N(x; h, v) dx.

Its logarithm is smooth in t = h / √(1 + v) and u = asinh √((w + d) v), and is tabulated once
for each pattern as a bicubic spline. It is even in u, so mirroring is exact at u = 0.
"""

import math
from collections.abc import Iterable
from functools import cache

import numpy as np
from scipy.ndimage import spline_filter
from scipy.special import log_ndtr

from swath.compiled import njit

T_STEP, T_EDGE, T_LIMIT = 0.25, 12.0, 10.0
U_STEP, U_EDGE, U_LIMIT = 0.125, 7.5, 6.75
# Beyond this, readings that all agree have a probability within 1e-10 or so of one.
CERTAIN = 6.5
LOOSE = {"contract", "reassoc", "arcp"}


def _log_probabilities(wet: int, dry: int, t: np.ndarray, variance: float) -> np.ndarray:
    """By the trapezoid rule in asinh x, which resolves both the probit's edge and the tails."""
    if variance == 0:
        return wet * log_ndtr(t) + dry * log_ndtr(-t)
    sd, scale = math.sqrt(variance), math.sqrt(1 + variance)
    reach = math.asinh(T_EDGE * scale + 8 * sd)
    step = min(0.8 * sd / (T_EDGE * scale), 0.5 / math.sqrt(wet + dry))
    s = np.arange(-reach, reach, step)
    x = np.sinh(s)
    terms = wet * log_ndtr(x) + dry * log_ndtr(-x) + np.log(np.cosh(s) * step / sd)
    terms = terms - ((x - scale * t[:, None]) / sd) ** 2 / 2
    top = terms.max(axis=1)
    total = np.exp(np.maximum(terms - top[:, None], -50)).sum(axis=1)
    return top + np.log(total / math.sqrt(2 * math.pi))


@cache
def _table(wet: int, dry: int) -> np.ndarray:
    if wet > dry:
        return _table(dry, wet)[:, ::-1]
    t = np.arange(-T_EDGE, T_EDGE + T_STEP / 2, T_STEP)
    variances = np.sinh(np.arange(0, U_EDGE + U_STEP / 2, U_STEP)) ** 2 / (wet + dry)
    values = [_log_probabilities(wet, dry, t, variance) for variance in variances]
    coefficients = spline_filter(np.array(values), mode="mirror")
    return np.vstack([coefficients[1], coefficients])


def detection_tables(counts: Iterable[int]) -> tuple[np.ndarray, np.ndarray]:
    """Tables for sites with these numbers of readings: `tables[first[count] + wet]`."""
    present = sorted({1, *counts} - {0})
    first = np.zeros(present[-1] + 1, dtype=np.int64)
    tables: list[np.ndarray] = []
    for count in present:
        first[count] = len(tables)
        tables += [_table(wet, count - wet) for wet in range(count + 1)]
    return np.array(tables), first


@njit(cache=True, fastmath=True, forceinline=True)
def _cubic(x: float) -> tuple[tuple[float, ...], tuple[float, ...]]:
    """The four B-splines that are not zero at x in [0, 1), and their derivatives."""
    y = 1 - x
    return (
        (y * y * y / 6, 2 / 3 - x * x * (1 - x / 2), 2 / 3 - y * y * (1 - y / 2), x * x * x / 6),
        (-y * y / 2, x * (1.5 * x - 2), y * (2 - 1.5 * y), x * x / 2),
    )


@njit(cache=True, fastmath=LOOSE, error_model="numpy")
def place_variances(counts: np.ndarray, variances: np.ndarray) -> np.ndarray:
    """By site: 1 / √(1 + v), u, and the derivative of u in v.

    Short loops let the processor overlap the sites, where one long loop would not.
    """
    out = np.empty((3, len(counts)))
    for i in range(len(counts)):
        spread = counts[i] * variances[i] + 1e-12
        root, hypotenuse = math.sqrt(spread), math.sqrt(1 + spread)
        out[0, i] = 1 / math.sqrt(1 + variances[i])
        out[1, i] = root + hypotenuse
        out[2, i] = counts[i] / (2 * root * hypotenuse)
    for i in range(len(counts)):
        # One reading's probability is Φ(t), whatever u is.
        u = math.log(out[1, i]) if counts[i] > 1 else 0.0
        out[1, i] = u if u < U_LIMIT else U_LIMIT
    return out


@njit(cache=True, fastmath=LOOSE, error_model="numpy", forceinline=True)
def log_detection(
    tables: np.ndarray, first: int, count: int, wet: int, t: float, u: float
) -> tuple[float, float, float]:
    """log F and its derivatives in t and u, at a site whose tables start at `first`."""
    if count == 0 or (wet == 0 and t < -CERTAIN) or (wet == count and t > CERTAIN):
        return 0.0, 0.0, 0.0
    if not abs(t) < 1e100:
        return -np.inf, 0.0, 0.0
    inside = min(max(t, -T_LIMIT), T_LIMIT)
    across, down = (inside + T_EDGE) / T_STEP, u / U_STEP
    table, column, row = np.uint64(first + wet), int(across), int(down)
    t_weights, t_slopes = _cubic(across - column)
    u_weights, u_slopes = _cubic(down - row)
    value, by_t, by_u = 0.0, 0.0, 0.0
    for j in range(4):
        place = np.uint64(column - 1 + j)
        a, b = tables[table, np.uint64(row), place], tables[table, np.uint64(row + 1), place]
        c, d = tables[table, np.uint64(row + 2), place], tables[table, np.uint64(row + 3), place]
        level = u_weights[0] * a + u_weights[1] * b + u_weights[2] * c + u_weights[3] * d
        rise = u_slopes[0] * a + u_slopes[1] * b + u_slopes[2] * c + u_slopes[3] * d
        value += t_weights[j] * level
        by_t += t_slopes[j] * level / T_STEP
        by_u += t_weights[j] * rise / U_STEP
    # Past the table, where the probability is below 1e-23, continue as a normal tail.
    beyond = t - inside
    return value + beyond * (by_t - beyond / 2), by_t - beyond, by_u if 0 < u < U_LIMIT else 0.0
