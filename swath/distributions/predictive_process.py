"""The bias-corrected predictive process as a PyMC building block."""

from numbers import Real
from typing import Any

import numpy as np
import pytensor.tensor as pt

from swath.distributions.low_rank_normal import LowRankNormal
from swath.solvers.predictive_process import COINCIDENT, distances, place_knots


class PredictiveProcess:
    """A Gaussian process with covariance sd² exp(−distance / range), reduced to a few knots.

    It is the kriging predictor from the knots, plus independent noise that keeps the variance
    at sd² everywhere. The result is a `LowRankNormal`, so its cost is linear in the points.

    Parameters
    ----------
    X
        The points, one to a row. On the sphere: longitude and latitude in degrees.
    sd, range
        Numbers or random variables. On the sphere the range is in great-circle kilometres.
    mu
        The mean, such as a `MARS` surface.
    sigma
        Measurement error, for use with `observed=`.
    knots
        How many to place by k-means, or their coordinates.
    geometry
        "plane" or "sphere".

    Examples
    --------
    >>> with pm.Model():
    ...     sd, length = pm.HalfNormal("sd"), pm.LogNormal("range", 5, 1)
    ...     swath.PredictiveProcess("y", lon_lat, mu=swath.MARS("f", lon_lat), sd=sd, range=length,
    ...                             sigma=0.1, geometry="sphere", observed=y)
    """

    def __new__(
        cls,
        name: str,
        X: Any,
        *,
        sd: Any,
        range: Any,
        mu: Any = 0.0,
        sigma: Any = 0.0,
        knots: Any = 100,
        geometry: str = "plane",
        **kwargs: Any,
    ) -> Any:
        return LowRankNormal(name, mu, **_parts(X, sd, range, sigma, knots, geometry), **kwargs)

    @staticmethod
    def dist(
        X: Any,
        *,
        sd: Any,
        range: Any,
        mu: Any = 0.0,
        sigma: Any = 0.0,
        knots: Any = 100,
        geometry: str = "plane",
        **kwargs: Any,
    ) -> Any:
        """The unnamed distribution, for `pm.draw` and `pm.logp`.

        Parameters
        ----------
        X, sd, range, mu, sigma, knots, geometry
            As for the class.
        """
        return LowRankNormal.dist(mu, **_parts(X, sd, range, sigma, knots, geometry), **kwargs)


def _parts(X: Any, sd: Any, length: Any, sigma: Any, knots: Any, geometry: str) -> dict[str, Any]:
    X = np.asarray(X, dtype=float)
    X = X[:, None] if X.ndim == 1 else X
    if X.ndim != 2 or not np.isfinite(X).all() or (geometry == "sphere" and X.shape[1] != 2):
        raise ValueError("X needs a row of finite coordinates per point: two, on the sphere.")
    if geometry == "sphere" and np.abs(X[:, 1]).max() > 90:
        raise ValueError("X has a latitude beyond 90 degrees. Give longitude first, then latitude.")
    for name, value in (("sd", sd), ("range", length)):
        if isinstance(value, Real) and not float(value) > 0:
            raise ValueError(f"{name} must be positive, not {value!r}.")
    knots = place_knots(knots, X, geometry)
    identity = np.eye(len(knots))
    among = COINCIDENT * pt.exp(-distances(knots, knots, geometry) / length)
    factor = pt.linalg.cholesky(among + (1 - COINCIDENT) * identity)
    cross = COINCIDENT * pt.exp(-distances(knots, X, geometry) / length)
    basis = pt.linalg.solve_triangular(factor, cross, lower=True).T
    residual = pt.maximum(1 - (basis**2).sum(axis=1), 1 - COINCIDENT)
    variance = pt.square(sd)
    return {
        "basis": pt.specify_shape(basis, (len(X), len(knots))),
        "cov": variance * identity,
        "var": variance * residual + pt.square(sigma),
    }
