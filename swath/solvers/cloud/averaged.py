"""A pixel's likelihood averaged over a Gaussian latent value, for expectation propagation.

It is linear in the chance of clear sky, so only that chance need be averaged.
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import expit, log_expit

from swath.solvers.cloud.family import slope_and_curvature
from swath.solvers.cloud.links import LOGIT, Link
from swath.solvers.cloud.states import Named, States
from swath.solvers.families.binary import log_chance
from swath.solvers.families.data_model import Integrals
from swath.solvers.families.family import Rows


def averaged_logit(mean: np.ndarray, variance: np.ndarray, link: Link) -> tuple[np.ndarray, ...]:
    """The logit of the mean chance of clear sky, and its first two derivatives in `mean`."""
    log_rarer, slope, curvature = log_chance(-np.abs(mean), variance, link.is_probit)
    rarer, sign = np.exp(log_rarer), np.where(mean > 0, -1.0, 1.0)
    rise = slope / (1 - rarer)
    bend = rarer * rise**2 - curvature / (1 - rarer)
    return sign * (log_rarer - np.log1p(-rarer)), rise, sign * bend


@dataclass(frozen=True, eq=False)
class AveragedCloud:
    """The data model as an `IntegrableFamily`."""

    states: States
    link: Link = LOGIT

    def propagate(
        self, rows: Rows, mean: np.ndarray, variance: np.ndarray, named: Named, score: bool
    ) -> Integrals:
        logit, rise, bend = averaged_logit(mean, variance, self.link)
        if_cloudy, if_clear = self.states.log_densities(rows["response"], named)
        value = np.logaddexp(if_cloudy + log_expit(-logit), if_clear + log_expit(logit))
        clear = expit(logit + if_clear - if_cloudy)
        scores = self.states.scores(rows["response"], clear, named) if score else {}
        return value, *slope_and_curvature(expit(logit), clear, rise, bend), scores

    def measure(
        self, rows: Rows, latent: np.ndarray, named: Named, rng: np.random.Generator
    ) -> np.ndarray:
        return self.states.draw(rng.random(latent.shape) < self.link.chance(latent), named, rng)
