"""Telling measurement noise from fine-scale variation by the semivariogram at short range."""

import math

import numpy as np
from scipy.spatial import KDTree

_NEIGHBOURS = 12
_MOST_POINTS = 50_000
_LEAST_SHARE = 0.01


def noise_share(points: np.ndarray, residual: np.ndarray) -> float:
    """The share of the residuals' variance that is left as the distance goes to zero.

    A straight line through the semivariogram of near neighbours is carried to the origin (Kang,
    Liu and Cressie, 2009). Residuals with no clear dependence between neighbours are all noise.
    """
    chosen = np.arange(0, len(points), math.ceil(len(points) / _MOST_POINTS))
    distance, other = KDTree(points).query(points[chosen], min(_NEIGHBOURS + 1, len(points)))
    apart = other != chosen[:, None]
    variance = np.mean(residual**2) + 1e-300
    halves = ((residual[other] - residual[chosen, None]) ** 2 / (2 * variance))[apart]
    distance = distance[apart]
    if halves.mean() > 1 - 2 / np.sqrt(len(chosen)):
        return 1.0
    near = distance <= np.quantile(distance, 0.9)
    distance, halves = distance[near], halves[near]
    slope = np.cov(distance, halves)[0, 1] / distance.var(ddof=1) if np.ptp(distance) else 0.0
    return float(np.clip(halves.mean() - max(slope, 0) * distance.mean(), _LEAST_SHARE, 1))
