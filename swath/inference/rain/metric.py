"""The approximate posterior precision that shapes every move of the rain sampler.

It is the Fisher information, estimated from readings simulated along the chain, with each site's
mean parabola for the moves of the terms. It affects how fast the chain mixes, and never what it
converges to.
"""

import numpy as np

from swath.inference.rain.problem import RainProblem
from swath.solvers.rain.coarse import ROUNDING, CoarseSites, pool_sites
from swath.solvers.rain.given_scalars import (
    SiteCurves,
    parabola_slopes,
    probit_parabolas,
    site_curves,
    site_information,
)
from swath.solvers.rain.sites import LOG_SD, PROBIT, RATE, simulate, site_terms

# Pools of sites stand for the sites. There are at least this many to a knot, and this many in all.
POOLS_TO_A_KNOT, FEWEST_POOLS = 10, 1000
WALL_PRECISION = 4.0  # added for a shift of the whole probit


class FisherWindow:
    """Sums of the outer products of each site's scores, and of its `probit_parabolas`."""

    def __init__(self, problem: RainProblem) -> None:
        self.problem, self.count = problem, 0
        scalars = len(problem.scalar_priors)
        self.by_site = np.zeros((2, 2 + scalars, problem.inputs.shape[1]))
        self.among_scalars = np.zeros((scalars, scalars))
        self.parabolas = np.zeros((4, problem.inputs.shape[1]))

    def add(
        self,
        scalars: np.ndarray,
        surfaces: np.ndarray,
        residual: np.ndarray,
        rng: np.random.Generator,
    ) -> None:
        """Add one simulated set of readings."""
        problem = self.problem
        fine = np.exp(scalars[LOG_SD]) * np.sqrt(residual) * rng.standard_normal(len(residual))
        rate, probit = problem.centre + surfaces[RATE] + fine, surfaces[PROBIT]
        site = problem.site
        log_rain = simulate(scalars, rate[site], probit[site], problem.sensor, problem.centre, rng)
        _, slopes, scores = site_terms(problem.gather(log_rain), scalars, surfaces, residual, True)
        self.by_site += slopes[:, None] * np.vstack([slopes, scores])
        self.among_scalars += scores @ scores.T
        self.parabolas += probit_parabolas(
            site_curves(problem.readings, scalars, residual), surfaces
        )
        self.count += 1


class MassMetric:
    """A window's means, summed over pools of neighbouring sites so that they are quick to use."""

    def __init__(self, window: FisherWindow) -> None:
        problem, fisher = window.problem, window.by_site / window.count
        self.parabolas = window.parabolas / window.count
        self.curvature = self.parabolas[-1]
        # Where it surely rains, or surely does not, the probit has no information but a wall.
        fisher[PROBIT, PROBIT] += WALL_PRECISION / len(self.curvature)
        self.among_scalars = window.among_scalars / window.count
        self.among_scalars += ROUNDING * np.diag(self.among_scalars.diagonal())
        # No site counts for nothing: one that is surely dry now may not stay so.
        shares = sum(part / (part.mean() or 1.0) for part in (fisher[RATE, RATE], self.curvature))
        self.sites, self.pool = pool_sites(
            np.vstack([problem.inputs, problem.places]),
            np.sqrt(shares + 0.01),
            max(POOLS_TO_A_KNOT * len(problem.among_knots), FEWEST_POOLS),
        )
        self.fisher = self._pooled(fisher)

    def _pooled(self, by_site: np.ndarray) -> np.ndarray:
        rows = by_site.reshape(-1, len(self.pool))
        return np.reshape([np.bincount(self.pool, row) for row in rows], (*by_site.shape[:-1], -1))

    def information(self, basis: np.ndarray, columns: np.ndarray, active: np.ndarray) -> np.ndarray:
        """Among the scalars, the knots and the active slots, whatever their values."""
        basis, columns = basis.take(self.sites, axis=1), columns.take(self.sites, axis=1)
        scalars = len(self.among_scalars)
        among_weights = CoarseSites(self.sites, basis, columns, self.fisher).information(active)
        out = np.empty((scalars + len(among_weights),) * 2)
        out[:scalars, :scalars], out[scalars:, scalars:] = self.among_scalars, among_weights
        rate, probit = self.fisher[RATE, 2:].T, self.fisher[PROBIT, 2:].T
        slots = len(columns) // 2
        cross = np.vstack([basis @ rate, columns[:slots] @ rate, columns[slots:] @ probit])
        out[scalars:, :scalars], out[:scalars, scalars:] = cross, cross.T
        return out

    def given_scalars(
        self, curves: SiteCurves, basis: np.ndarray, columns: np.ndarray
    ) -> CoarseSites:
        """The information in the two surfaces, at the scalars that made these curves."""
        fisher = self._pooled(site_information(curves, self.curvature))
        basis, columns = basis.take(self.sites, axis=1), columns.take(self.sites, axis=1)
        return CoarseSites(self.sites, basis, columns, fisher)

    def normal_slopes(
        self, curves: SiteCurves, surfaces: np.ndarray, fisher: np.ndarray
    ) -> np.ndarray:
        """The slopes of a log likelihood that is quadratic about the window's mean surfaces."""
        middle, slopes = parabola_slopes(curves, self.parabolas)
        slopes[:, self.sites] -= (fisher * (surfaces - middle)[:, self.sites]).sum(axis=1)
        return slopes
