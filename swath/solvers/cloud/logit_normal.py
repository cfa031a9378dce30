"""The chance of clear sky once the fine-scale term is integrated out.

π(m) = E sigmoid(m + sd ε), for standard normal ε, or E Φ(m + sd ε) under the probit link. Its
logit is odd and smooth, so a short quintic spline replaces one quadrature per pixel.
"""

import math
from dataclasses import dataclass
from functools import cache, lru_cache

import numpy as np
from scipy.interpolate import make_interp_spline
from scipy.special import expit, log_ndtr

from swath.compiled import njit

_LOGISTIC_VARIANCE = math.pi**2 / 3
# Beyond this sd, π keeps its shape (it is the normal distribution function) and only widens.
_WIDEST = 16.0


@dataclass(frozen=True, eq=False)
class MarginalLogit:
    """logit π on [0, ∞): one row of Taylor coefficients for every `step` along m."""

    step: float
    coefficients: np.ndarray

    def __call__(self, mean: np.ndarray) -> np.ndarray:
        """The logit and its first two derivatives, stacked along a new first axis."""
        flat = np.array(mean, dtype=float, order="C").ravel()
        return _evaluate(self.coefficients, self.step, flat).reshape(3, *np.shape(mean))

    def p_cloudy(self, mean: np.ndarray, evidence: np.ndarray) -> np.ndarray:
        """sigmoid(-logit - evidence), for `mean` of shape (pixel,) or (draw, pixel)."""
        rows = np.require(np.atleast_2d(mean), float, ["C", "W"])
        return _p_cloudy(self.coefficients, self.step, rows, evidence).reshape(mean.shape)

    def inverse(self, logit: np.ndarray, guess: np.ndarray) -> np.ndarray:
        """The m that gives `logit`, and the derivative there. `guess` must have its sign."""
        flat = (np.array(each, dtype=float, order="C").ravel() for each in (logit, guess))
        return _invert(self.coefficients, self.step, *flat).reshape(2, *np.shape(logit))


@lru_cache(maxsize=4096)
def marginal_logit(sd: float) -> MarginalLogit:
    """The table for one fine-scale sd. It gives NaN if that is not a finite sd."""
    if not 0 <= sd < 1e100:
        return MarginalLogit(1.0, np.full((1, 6), np.nan))
    if sd > _WIDEST:
        widest = marginal_logit(_WIDEST)
        stretch = math.sqrt((sd**2 + _LOGISTIC_VARIANCE) / (_WIDEST**2 + _LOGISTIC_VARIANCE))
        return MarginalLogit(widest.step * stretch, widest.coefficients)
    step = 0.125 * math.sqrt(1 + sd**2 / _LOGISTIC_VARIANCE)
    knots = np.arange(math.ceil((sd**2 + 4 * sd + 24) / step))
    # The trapezoid rule converges geometrically here. The lower tail's mass lies near ε = sd.
    width = 0.6 / max(sd, 1.0)
    nodes = np.arange(-8.0, sd + 8.0, width)
    weights = width * np.exp(-(nodes**2) / 2) / math.sqrt(2 * math.pi)
    tail = expit(sd * nodes - step * knots[:, None]) @ weights
    logit = np.log1p(-tail) - np.log(tail)
    logit[0] = 0.0
    return _spline(logit, step, last_slope=1.0)


def marginal_probit(sd: float) -> MarginalLogit:
    """The same under the probit link, where π(m) = Φ(m / sqrt(1 + sd²))."""
    unit = _logit_of_normal_cdf()
    return MarginalLogit(unit.step * math.hypot(1.0, sd), unit.coefficients)


@cache
def _logit_of_normal_cdf() -> MarginalLogit:
    step, last = 0.0625, 40.0
    z = np.arange(0.0, last + step, step)
    return _spline(log_ndtr(z) - log_ndtr(-z), step, last_slope=last + 1 / last)


def _spline(logit: np.ndarray, step: float, last_slope: float) -> MarginalLogit:
    """Odd at 0, and a straight line beyond the last value."""
    knots = np.arange(len(logit))
    ends = [(2, 0.0), (4, 0.0)], [(1, step * last_slope), (2, 0.0)]
    spline = make_interp_spline(knots, logit, k=5, bc_type=ends)
    coefficients = np.column_stack([spline(knots, k) / math.factorial(k) for k in range(6)])
    coefficients[-1, 2:] = 0.0
    return MarginalLogit(step, coefficients)


@njit(nogil=True, cache=True, inline="always")
def look_up(table: np.ndarray, rate: float, mean: float) -> tuple[float, float, float]:
    """The logit and its first two derivatives, from a table with `rate` rows to a unit."""
    x, sign, last = abs(mean) * rate, math.copysign(1.0, mean), len(table) - 1
    k = int(x) if x < last else last
    t = x - k
    c0, c1, c2 = table[k, 0], table[k, 1], table[k, 2]
    c3, c4, c5 = table[k, 3], table[k, 4], table[k, 5]
    return (
        sign * (c0 + t * (c1 + t * (c2 + t * (c3 + t * (c4 + t * c5))))),
        rate * (c1 + t * (2 * c2 + t * (3 * c3 + t * (4 * c4 + t * 5 * c5)))),
        sign * rate**2 * (2 * c2 + t * (6 * c3 + t * (12 * c4 + t * 20 * c5))),
    )


@njit(nogil=True, cache=True)
def _evaluate(table: np.ndarray, step: float, mean: np.ndarray) -> np.ndarray:
    out, rate = np.empty((3, len(mean))), 1 / step
    for i in range(len(mean)):
        out[0, i], out[1, i], out[2, i] = look_up(table, rate, mean[i])
    return out


@njit(nogil=True, cache=True, error_model="numpy")
def _p_cloudy(table: np.ndarray, step: float, mean: np.ndarray, evidence: np.ndarray) -> np.ndarray:
    out, rate = np.empty(mean.shape), 1 / step
    for draw in range(len(mean)):
        for i in range(len(evidence)):
            out[draw, i] = 1 / (1 + math.exp(look_up(table, rate, mean[draw, i])[0] + evidence[i]))
    return out


@njit(nogil=True, cache=True, error_model="numpy")
def _invert(table: np.ndarray, step: float, logit: np.ndarray, guess: np.ndarray) -> np.ndarray:
    """By Newton's method, which cannot go astray on an odd function that is convex above 0."""
    out, rate = np.empty((2, len(logit))), 1 / step
    for i in range(len(logit)):
        mean, rise = guess[i], 1.0
        for _attempt in range(50):
            found, rise, _ = look_up(table, rate, mean)
            mean -= (found - logit[i]) / rise
            if not abs(found - logit[i]) > 1e-3:
                break
        out[0, i], out[1, i] = mean, rise
    return out
