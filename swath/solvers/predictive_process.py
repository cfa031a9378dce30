"""The bias-corrected predictive process (Banerjee and others, 2008; Finley and others, 2009).

A stationary process is replaced by its kriging predictor from a few knots, plus independent noise
that restores the variance which kriging loses.
"""

import warnings
from collections.abc import Callable
from numbers import Integral
from typing import Any, NamedTuple

import numpy as np
from scipy.cluster.vq import kmeans2
from scipy.linalg import cho_factor, cho_solve
from scipy.spatial.distance import cdist

from swath.geometry.space import embed, great_circle

# The correlation at distance zero between distinct points. It keeps the knots' covariance
# invertible, and the correction positive at a site that is also a knot.
COINCIDENT = 1 - 1e-6
MOST_POINTS_TO_CLUSTER = 20_000
CORRELATIONS = ("matern12", "matern32", "matern52", "expquad")


def check_correlation(correlation: Any) -> str:
    """Refuse an unknown name."""
    if not isinstance(correlation, str) or correlation not in CORRELATIONS:
        known = ", ".join(map(repr, CORRELATIONS))
        raise ValueError(f"correlation must be one of {known}, not {correlation!r}.")
    return correlation


def distances(
    a: np.ndarray, b: np.ndarray, geometry: str, correlation: str = "matern12"
) -> np.ndarray:
    """Between the rows of a and of b. On the sphere they are in kilometres.

    Only the exponential correlation is valid along great circles, so the others take chords.
    """
    chords = cdist(embed(a, geometry), embed(b, geometry))
    return great_circle(chords) if geometry == "sphere" and correlation == "matern12" else chords


def correlate(scaled: Any, correlation: str, exp: Callable[[Any], Any] = np.exp) -> Any:
    """Between distinct points, `scaled` ranges apart. For tensors, pass their `exp`."""
    if correlation == "matern12":
        return COINCIDENT * exp(-scaled)
    if correlation == "expquad":
        return COINCIDENT * exp(-(scaled**2) / 2)
    if correlation == "matern32":
        return COINCIDENT * (1 + 3**0.5 * scaled) * exp(-(3**0.5) * scaled)
    return COINCIDENT * (1 + 5**0.5 * scaled + 5 / 3 * scaled**2) * exp(-(5**0.5) * scaled)


def place_knots(knots: Any, xy: np.ndarray, geometry: str) -> np.ndarray:
    """Knots as given, or that many k-means centres of the points. The result is repeatable."""
    if not isinstance(knots, Integral):
        given = np.asarray(knots, dtype=float)
        if given.shape[1:] != xy.shape[1:] or not len(given) or not np.isfinite(given).all():
            raise ValueError(
                f"knots must be a whole number, or finite coordinates in {xy.shape[1]} columns."
            )
        return given
    count = int(knots)
    if count < 1:
        raise ValueError(f"knots must be at least 1, not {count}.")
    sites = np.unique(xy, axis=0)
    if len(sites) <= count:
        return sites
    sites = np.random.default_rng(0).permutation(sites)[: max(MOST_POINTS_TO_CLUSTER, count)]
    points = embed(sites, geometry)
    middle = points.mean(axis=0)
    points = points - middle
    # Each start is the point farthest from those before it, so no corner is left out.
    starts, gaps = [0], np.full(len(points), np.inf)
    for _ in range(count - 1):
        gaps = np.minimum(gaps, ((points - points[starts[-1]]) ** 2).sum(axis=1))
        starts.append(int(gaps.argmax()))
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "One of the clusters is empty")  # it stays in place
        centres = kmeans2(points, points[starts], iter=15, minit="matrix")[0] + middle
    if geometry == "plane":
        return centres
    x, y, z = centres.T
    return np.degrees(np.column_stack([np.arctan2(y, x), np.arctan2(z, np.hypot(x, y))]))


class Kriging(NamedTuple):
    """A unit-variance process at the sites is `knot_values @ weights` plus noise.

    The noise has variance `residual`. `precision` inverts the knots' correlation matrix, whose
    log determinant is `log_determinant`.
    """

    weights: np.ndarray
    residual: np.ndarray
    precision: np.ndarray
    log_determinant: float


def krige(
    among_knots: np.ndarray, to_sites: np.ndarray, length: float, correlation: str = "matern12"
) -> Kriging:
    """From the distances (knot, knot) and (knot, site), and the range."""
    among = correlate(among_knots / length, correlation)
    np.fill_diagonal(among, 1.0)
    factor = cho_factor(among, lower=True)
    precision = np.ascontiguousarray(cho_solve(factor, np.eye(len(among))))
    cross = correlate(to_sites / length, correlation)
    weights = precision @ cross
    residual = np.maximum(1 - np.einsum("ki,ki->i", weights, cross), 1 - COINCIDENT)
    return Kriging(weights, residual, precision, 2 * float(np.log(factor[0].diagonal()).sum()))
