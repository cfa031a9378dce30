"""The chance of clear sky once the fine-scale term is integrated out.

π(m) = E sigmoid(m + sd ε), for standard normal ε. Its logit is odd, smooth and linear far from
0, so a short quintic spline replaces one quadrature per pixel.
"""

import math
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from scipy.interpolate import make_interp_spline
from scipy.special import expit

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
    odd = [(2, 0.0), (4, 0.0)]
    spline = make_interp_spline(knots, logit, k=5, bc_type=(odd, [(1, step), (2, 0.0)]))
    coefficients = np.column_stack([spline(knots, k) / math.factorial(k) for k in range(6)])
    coefficients[-1, 2:] = 0.0
    return MarginalLogit(step, coefficients)


@njit(nogil=True, cache=True)
def _evaluate(table: np.ndarray, step: float, mean: np.ndarray) -> np.ndarray:
    out = np.empty((3, len(mean)))
    last, rate = len(table) - 1, 1 / step
    for i in range(len(mean)):
        x, sign = abs(mean[i]) * rate, math.copysign(1.0, mean[i])
        k = int(x) if x < last else last
        t, c = x - k, table[k]
        out[0, i] = sign * (c[0] + t * (c[1] + t * (c[2] + t * (c[3] + t * (c[4] + t * c[5])))))
        out[1, i] = rate * (c[1] + t * (2 * c[2] + t * (3 * c[3] + t * (4 * c[4] + t * 5 * c[5]))))
        out[2, i] = sign * rate**2 * (2 * c[2] + t * (6 * c[3] + t * (12 * c[4] + t * 20 * c[5])))
    return out
