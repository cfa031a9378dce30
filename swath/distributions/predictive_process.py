"""The bias-corrected predictive process as a PyMC building block."""

from dataclasses import dataclass
from numbers import Real
from typing import Any, Self

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from swath.distributions.low_rank_normal import LowRankNormal
from swath.solvers.predictive_process import (
    COINCIDENT,
    check_correlation,
    correlate,
    distances,
    place_knots,
)


class PredictiveProcess:
    """A Gaussian process with covariance sd² correlation(distance / range), reduced to a few knots.

    It is the kriging predictor from the knots, plus independent noise that keeps the variance
    at sd² everywhere. The result is a `swath.LowRankNormal`, so its cost is linear in the points.
    It may be free, or take `observed=`.

    Parameters
    ----------
    name, X
        The variable's name, and its points, one to a row. On the sphere those are longitude and
        latitude in degrees.
    sd, range
        Numbers or random variables. The range is PyMC's `ls`, and in kilometres on the sphere.
    mu
        The mean, such as a `MARS` surface.
    sigma
        Measurement error, for use with `observed=`.
    knots
        How many to place by k-means, or their coordinates.
    correlation
        "matern12", which is exp(−distance / range), "matern32", "matern52" or "expquad". On the
        sphere the first takes great circles. The others are not valid along those, and take chords.
    geometry
        "plane" or "sphere".

    Examples
    --------
    >>> with pm.Model():
    ...     sd, length = pm.HalfNormal("sd"), pm.LogNormal("range", 5, 1)
    ...     y = swath.PredictiveProcess("y", lon_lat, sd=sd, range=length, sigma=0.1,
    ...                                 geometry="sphere", observed=values)
    ...     idata = pm.sample()
    ...     swath.PredictiveProcess.conditional("f", new_lon_lat, given=y)
    ...     draws = pm.sample_posterior_predictive(idata, var_names=["f"])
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
        correlation: str = "matern12",
        geometry: str = "plane",
        **kwargs: Any,
    ) -> Any:
        process = _Process.on(X, sd, range, knots, correlation, geometry)
        parts = process.parts(X, sigma)
        variable = LowRankNormal(name, mu, **parts, **kwargs)
        variable.tag.predictive_process = variable, process, pt.as_tensor_variable(mu), parts
        return variable

    @staticmethod
    def dist(
        X: Any,
        *,
        sd: Any,
        range: Any,
        mu: Any = 0.0,
        sigma: Any = 0.0,
        knots: Any = 100,
        correlation: str = "matern12",
        geometry: str = "plane",
        **kwargs: Any,
    ) -> Any:
        """The unnamed distribution, for `pm.draw` and `pm.logp`.

        Parameters
        ----------
        X, sd, range, mu, sigma, knots, correlation, geometry
            As for the class.
        """
        process = _Process.on(X, sd, range, knots, correlation, geometry)
        return LowRankNormal.dist(mu, **process.parts(X, sigma), **kwargs)

    @staticmethod
    def conditional(
        name: str, X: Any, *, given: Any, mu: Any = None, sigma: Any = 0.0, **kwargs: Any
    ) -> Any:
        """The process at new points, for `pm.sample_posterior_predictive`.

        This is equation (4.2) of Chakraborty and others. Each new point has independent noise of
        its own, even where it repeats an old one.

        Parameters
        ----------
        name, X
            The new variable's name, and its points.
        given
            What `PredictiveProcess` returned, free or observed.
        mu
            The mean at the new points. It may be left out if the old mean is a scalar. For a
            spline "m" it is `swath.MARS.surface(model["m_terms"], X)`.
        sigma
            Measurement error. The default of 0 predicts the process itself.
        """
        made = getattr(getattr(given, "tag", None), "predictive_process", [None])
        # A copy of a variable, as by pm.do, has a tag that still refers to the first model.
        if given is None or made[0] is not given:
            raise ValueError(
                "given must be the variable that PredictiveProcess(name, ...) returned."
            )
        _, process, old_mu, old = made
        if mu is None and old_mu.ndim:
            raise ValueError(
                f"The mean of {given.name!r} varies from point to point. Give its values at the "
                "new points as mu=."
            )
        model = pm.modelcontext(None)
        values = model.rvs_to_values[given] if given in model.observed_RVs else given
        scaled = old["basis"] / old["var"][:, None]
        identity = np.eye(len(process.knots))
        lower = pt.linalg.cholesky(identity / pt.square(process.sd) + scaled.T @ old["basis"])
        root = pt.linalg.solve_triangular(lower, identity, lower=True)
        new = process.parts(X, sigma) | {"cov": root.T @ root}
        kriged = ((values - old_mu) @ scaled @ new["cov"]) @ new["basis"].T
        return LowRankNormal(name, (old_mu if mu is None else mu) + kriged, **new, **kwargs)


@dataclass(frozen=True, eq=False)
class _Process:
    knots: np.ndarray
    sd: Any
    length: Any
    correlation: str
    geometry: str

    @classmethod
    def on(cls, X: Any, sd: Any, length: Any, knots: Any, correlation: str, geometry: str) -> Self:
        for name, value in (("sd", sd), ("range", length)):
            if isinstance(value, Real) and not float(value) > 0:
                raise ValueError(f"{name} must be positive, not {value!r}.")
        knots = place_knots(knots, _points(X, geometry), geometry)
        return cls(knots, sd, length, check_correlation(correlation), geometry)

    def parts(self, X: Any, sigma: Any) -> dict[str, Any]:
        """The arguments of `LowRankNormal` at these points."""
        X, knots = _points(X, self.geometry), self.knots
        if X.shape[1] != knots.shape[1]:
            raise ValueError(
                f"X needs {knots.shape[1]} column(s), as the process has, not {X.shape[1]}."
            )
        among, cross = (
            correlate(
                distances(knots, to, self.geometry, self.correlation) / self.length,
                self.correlation,
                pt.exp,
            )
            for to in (knots, X)
        )
        identity = np.eye(len(knots))
        factor = pt.linalg.cholesky(among + (1 - COINCIDENT) * identity)
        basis = pt.linalg.solve_triangular(factor, cross, lower=True).T
        residual = pt.maximum(1 - (basis**2).sum(axis=1), 1 - COINCIDENT)
        variance = pt.square(self.sd)
        return {
            "basis": pt.specify_shape(basis, (len(X), len(knots))),
            "cov": variance * identity,
            "var": variance * residual + pt.square(sigma),
        }


def _points(X: Any, geometry: str) -> np.ndarray:
    X = np.asarray(X, dtype=float)
    X = X[:, None] if X.ndim == 1 else X
    if X.ndim != 2 or not np.isfinite(X).all() or (geometry == "sphere" and X.shape[1] != 2):
        raise ValueError("X needs a row of finite coordinates per point: two, on the sphere.")
    if geometry == "sphere" and np.abs(X[:, 1]).max() > 90:
        raise ValueError("X has a latitude beyond 90 degrees. Give longitude first, then latitude.")
    return X
