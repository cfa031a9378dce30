"""A pixel's latent value when its linear predictor is Gaussian: a normal tilted by its reading.

The density is proportional to N(y; mean, sd²) (g0 (1 - p) + g1 p), with p = sigmoid(y), or
Φ(y) under the probit link.
"""

import math

import numpy as np
from scipy.special import ndtri

from swath.compiled import njit

FIELDS = ("mean", "sd", "lower", "upper", "p_mean", "p_sd", "p_cloudy")
#: Up to this sd the grid reaches as far as any tilt could move the mass.
WIDEST = 12.0
# Beside this sd the sigmoid is a step, so wider logits are scaled down to it.
_STEP_LIKE = 1000.0
_REACH = 6.0
_LONGEST_ODDS, _SHORTEST_ODDS = math.exp(500.0), math.exp(-400.0)


@njit(nogil=True, cache=True)
def _normal_chances(y: float) -> tuple[float, float]:
    """Φ(y) and Φ(-y)."""
    rarer = 0.5 * math.erfc(abs(y) / math.sqrt(2.0))
    return (1 - rarer, rarer) if y > 0 else (rarer, 1 - rarer)


@njit(nogil=True, cache=True, error_model="numpy")
def tilted_summary(
    mean: np.ndarray, sd: np.ndarray, evidence: np.ndarray, tail: float, probit: bool
) -> np.ndarray:
    """One row for each of `FIELDS`, by the trapezoid rule. `evidence` is log g1/g0."""
    out = np.empty((7, len(mean)))
    density, below = np.empty(1024), np.empty(1024)
    for i in range(len(mean)):
        scale = max(sd[i] / _STEP_LIKE, 1.0)
        m, s = mean[i] / scale, sd[i] / scale
        g1, g0 = 1 / (1 + math.exp(-evidence[i])), 1 / (1 + math.exp(evidence[i]))
        # In units of sd. The tilt moves the mass by at most one variance, and no further than 0.
        to_zero = max((m if g0 > g1 else -m) / s, 0.0)
        move, step = s if s <= WIDEST else min(to_zero, WIDEST), min(0.25, 0.75 / s)
        if probit:  # its tails are those of a normal, so it can pull further
            move, step = min(to_zero * s * s / (1 + s * s), 2 * WIDEST), min(0.25, 0.3 / s)
        first = -_REACH - move * (g0 > g1)
        count = int((2 * _REACH + move) / step) + 1
        if count > len(density):
            density, below = np.empty(2 * count), np.empty(2 * count)
        # Both factors follow recurrences along the grid, so the loop needs no exponential.
        normal, ratio = math.exp(-first * first / 2), math.exp(-step * (first + step / 2))
        shrink, fall = math.exp(-step * step), math.exp(-s * step)
        odds = math.exp(-min(max(m + s * first, -500.0), 400.0))
        anchor = _normal_chances(m)[0] if probit else 1 / (1 + math.exp(min(-m, 500.0)))
        mass = t1 = t2 = p1 = p2 = cloudy = 0.0
        for k in range(count):
            t, p = first + k * step, 1 / (1 + odds)
            p, q = _normal_chances(m + s * t) if probit else (p, odds * p)
            if_cloudy = normal * g0 * q
            f = if_cloudy + normal * g1 * p
            density[k], below[k] = f, mass + f / 2
            mass += f
            cloudy += if_cloudy
            t1 += f * t
            t2 += f * t * t
            p1 += f * (p - anchor)
            p2 += f * (p - anchor) ** 2
            normal, ratio, odds = normal * ratio, ratio * shrink, odds * fall
            # Far from 0 the odds are held within bounds, where the recurrence does not apply.
            y = m + s * (first + (k + 1) * step)
            if y < -499.0:
                odds = _LONGEST_ODDS if y < -500.0 else math.exp(-y)
            elif y > 400.0:
                odds = _SHORTEST_ODDS
        out[0, i] = m + s * t1 / mass
        out[1, i] = s * math.sqrt(t2 / mass - (t1 / mass) ** 2)
        out[4, i] = anchor + p1 / mass
        out[5, i] = math.sqrt(max(p2 / mass - (p1 / mass) ** 2, 0.0))
        out[6, i] = cloudy / mass

        for k in range(1, count - 1):  # the Euler-Maclaurin correction of the running sum
            below[k] -= (density[k + 1] - density[k - 1]) / 24
        k = 0
        for end in range(2):
            level = mass * (tail if end == 0 else 1 - tail)
            while k < count - 2 and below[k + 1] < level:
                k += 1
            share = min(max((level - below[k]) / (below[k + 1] - below[k]), 0.0), 1.0)
            growth = density[k + 1] / density[k] - 1
            if abs(growth) > 1e-9:  # within one step the density is about exponential
                share = math.log1p(share * growth) / math.log1p(growth)
            out[2 + end, i] = m + s * (first + (k + share) * step)
        out[:4, i] *= scale
    return out


def mix_summaries(masses: np.ndarray, summaries: np.ndarray, tail: float) -> np.ndarray:
    """The `FIELDS` of a mixture, from those of its parts: (part, field, pixel)."""
    if len(masses) == 1:
        return summaries[0]
    mixed = np.einsum("k,kfi->fi", masses, summaries)
    for mean, sd in ((0, 1), (4, 5)):
        apart = summaries[:, mean] - mixed[mean]
        mixed[sd] = np.sqrt(masses @ (summaries[:, sd] ** 2 + apart**2))
    sds = np.ascontiguousarray(summaries[:, 1])
    for end, sign in ((2, 1.0), (3, -1.0)):
        mixed[end] = sign * _lower_end(masses, sign * summaries[:, end], sds, tail, ndtri(tail))
    return mixed


@njit(nogil=True, cache=True, error_model="numpy")
def _lower_end(
    masses: np.ndarray, ends: np.ndarray, sds: np.ndarray, tail: float, score: float
) -> np.ndarray:
    """A mixture's quantile at `tail`. Each part is taken as normal around its own such quantile."""
    out = np.empty(ends.shape[1])
    for i in range(len(out)):
        y, low, high = 0.0, np.inf, -np.inf
        for k in range(len(masses)):
            y, low, high = y + masses[k] * ends[k, i], min(low, ends[k, i]), max(high, ends[k, i])
        for _ in range(50):
            excess, density = -tail, 0.0
            for k in range(len(masses)):
                z = score + (y - ends[k, i]) / sds[k, i]
                excess += masses[k] * _normal_chances(z)[0]
                density += masses[k] * math.exp(-z * z / 2) / (math.sqrt(2 * math.pi) * sds[k, i])
            low, high = (low, y) if excess > 0 else (y, high)
            y -= excess / density
            if not low <= y <= high:
                y = (low + high) / 2
            elif abs(excess) < 0.03 * tail:  # the step just taken has all but removed it
                break
        out[i] = y
    return out
