"""The approximate posterior precision that shapes every move of the rain sampler.

It is the Fisher information, estimated from readings simulated during tuning and fixed
afterwards. It affects how fast the chain mixes, and never what it converges to.
"""

import numpy as np

from swath.inference.rain.problem import RainProblem
from swath.solvers.rain.sites import BIAS, LOG_SD, RATE, simulate, site_terms

SITES_AT_ONCE = 8192


class FisherWindow:
    """Sums of the outer products of each site's scores."""

    def __init__(self, problem: RainProblem) -> None:
        self.problem, self.count = problem, 0
        scalars = len(problem.scalar_priors)
        self.by_site = np.zeros((2, 2 + scalars, problem.inputs.shape[1]))
        self.among_scalars = np.zeros((scalars, scalars))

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
        rate, bias = (problem.centre + surfaces[RATE] + fine), surfaces[BIAS]
        site = problem.site
        log_rain = simulate(scalars, rate[site], bias[site], problem.sensor, problem.centre, rng)
        _, slopes, scores = site_terms(problem.gather(log_rain), scalars, surfaces, residual, True)
        self.by_site += slopes[:, None] * np.vstack([slopes, scores])
        self.among_scalars += scores @ scores.T
        self.count += 1


class MassMetric:
    """`information` is among all the values; `fisher` gives a new term's row of it."""

    def __init__(self, window: FisherWindow, basis: np.ndarray, columns: np.ndarray) -> None:
        self.basis = basis
        self.fisher = window.by_site / window.count
        scalars, slots = len(window.among_scalars), len(columns) // 2
        size = scalars + len(basis) + len(columns)
        places = slice(scalars, size - slots), slice(size - slots, size)
        self.information = np.zeros((size, size))
        for start in range(0, basis.shape[1], SITES_AT_ONCE):
            part = slice(start, start + SITES_AT_ONCE)
            rows = (
                np.vstack([basis[:, part], columns[:slots, part]], dtype=float),
                columns[slots:, part].astype(float),
            )
            for a, b in ((RATE, RATE), (BIAS, RATE), (BIAS, BIAS)):
                block = (rows[a] * self.fisher[a, b, part]) @ rows[b].T
                self.information[places[a], places[b]] += block
            for a in (RATE, BIAS):
                self.information[places[a], :scalars] += rows[a] @ self.fisher[a, 2:, part].T
        self.information[:scalars, :scalars] = window.among_scalars / window.count
        self.information = np.tril(self.information) + np.tril(self.information, -1).T
