"""The chance of a success, when its logit or probit is Gaussian."""

import math

import numpy as np
from scipy import special

from swath.compiled import njit
from swath.solvers.families.quadrature import log_normal_cdf

# The logistic function is this mixture of normal distribution functions, to 2e-9 (Monahan and
# Stefanski, 1992).
_SHARES = np.array(
    [
        *(0.003246343272134, 0.051517477033972, 0.195077912673858, 0.315569823632818),
        *(0.274149576158423, 0.131076880695470, 0.027912418727972, 0.001449567805354),
    ]
)
_SCALES = np.array(
    [
        *(1.365340806296348, 1.059523971016916, 0.830791313765644, 0.650732166639391),
        *(0.508135425366489, 0.396313345166341, 0.308904252267995, 0.238212616409306),
    ]
)


@njit(nogil=True, cache=True, error_model="numpy")
def _probit(m: float, v: float) -> tuple[float, float, float]:
    scale = 1 / math.sqrt(1 + v)
    value, ratio = log_normal_cdf(m * scale)
    return value, ratio * scale, ratio * (ratio + m * scale) * scale**2


@njit(nogil=True, cache=True, error_model="numpy")
def _logit(m: float, v: float) -> tuple[float, float, float]:
    # The mixture's lower tail is too light. There, use chance(m) = exp(m + v/2) chance(-m - v).
    reflected = m < -v / 2
    x = -m - v if reflected else m
    if x < 0 and x * x > 900 * v:
        value, slope, curvature = _probit(x / 1.7, v / 1.7**2)
        slope, curvature = slope / 1.7, curvature / 1.7**2
    else:
        chance = rise = bend = 0.0
        for k in range(len(_SHARES)):
            scale = 1 / math.sqrt(1 / _SCALES[k] ** 2 + v)
            z = x * scale
            density = _SHARES[k] * scale * math.exp(-z * z / 2) / math.sqrt(2 * math.pi)
            chance += _SHARES[k] * 0.5 * math.erfc(-z / math.sqrt(2.0))
            rise += density
            bend += density * z * scale
        value, slope = math.log(chance), rise / chance
        curvature = slope * slope + bend / chance
    return (value + m + v / 2, 1 - slope, curvature) if reflected else (value, slope, curvature)


@njit(nogil=True, cache=True, error_model="numpy")
def _log_chances(mean: np.ndarray, variance: np.ndarray, probit: bool) -> np.ndarray:
    out = np.empty((3, len(mean)))
    for i in range(len(mean)):
        terms = _probit(mean[i], variance[i]) if probit else _logit(mean[i], variance[i])
        out[0, i], out[1, i], out[2, i] = terms
    return out


def log_chance(mean: np.ndarray, variance: np.ndarray, probit: bool) -> np.ndarray:
    """Three rows: the log chance, its derivative in the mean, and minus its second derivative."""
    return _log_chances(np.array(mean, dtype=float), np.array(variance, dtype=float), probit)


def chance_moments(
    mean: np.ndarray, variance: np.ndarray, probit: bool
) -> tuple[np.ndarray, np.ndarray]:
    """The mean and variance of the chance itself."""
    log_rarer, slope, _ = log_chance(-np.abs(mean), variance, probit)
    rarer = np.exp(log_rarer)
    # The mean of p (1 - p), which for the logistic function is its slope.
    if probit:
        both = 2 * special.owens_t(mean / np.sqrt(1 + variance), 1 / np.sqrt(1 + 2 * variance))
    else:
        both = rarer * slope
    return np.where(mean < 0, rarer, 1 - rarer), np.maximum(rarer * (1 - rarer) - both, 0.0)
