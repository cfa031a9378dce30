"""An exact Gaussian process, under four families of data."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
from scipy.spatial.distance import cdist
from scipy.special import expit

import swath
from calibration_studies import study
from calibration_studies.study import INLA, MANY, NUTS, ON_REQUEST, Prior, Run, Study, World, about

FIELD_PRIORS = {
    "coefficients": Prior("normal", 0, 1, 2),
    "field_sd": about(1.0),
    "range": about(0.2),
}
# Under a log link a wider prior would give counts of many millions now and then.
LOG_LINK_PRIORS = FIELD_PRIORS | {"field_sd": about(0.7, log_sd=0.5)}
MODEL = partial(swath.MRAModel, "value ~ x", coords=study.COORDS, kernel="matern12(space)")

#: Data from the latent values, the true parameters and a generator.
type Measure = Callable[[np.ndarray, Mapping[str, Any], np.random.Generator], np.ndarray]


def inla_runs(replicates: int = MANY) -> list[Run]:
    return [Run("inla", replicates, INLA), Run("ehm", ON_REQUEST)]


def correlations(xy: np.ndarray, length: float) -> np.ndarray:
    return np.exp(-cdist(xy, xy) / length)


def normal_draw(covariance: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    return np.linalg.cholesky(covariance) @ rng.standard_normal(len(covariance))


def family_study(
    family: str,
    priors: Mapping[str, Prior],
    measure: Measure,
    sizes: tuple[int, ...],
    runs: Sequence[Run],
) -> Study:
    def simulate(n: int, rng: np.random.Generator) -> World:
        true, xy = study.draw_parameters(priors, rng), study.scatter(n, rng)
        latent = study.linear_trend(true["coefficients"], xy)
        latent += true["field_sd"] * normal_draw(correlations(xy, true["range"]), rng)
        return study.split(true, xy, latent, measure(latent[:n], true, rng))

    return Study(priors, simulate, partial(MODEL, family=family), sizes, runs)


GAUSSIAN = family_study(
    "gaussian",
    FIELD_PRIORS | {"noise_sd": about(0.3)},
    lambda latent, true, rng: rng.normal(latent, true["noise_sd"]),
    sizes=(20, 80, 320),
    runs=[Run("inla", MANY, INLA), Run("bhm", MANY, NUTS), *study.plug_ins(51)],
)
BERNOULLI = family_study(
    "bernoulli",
    FIELD_PRIORS,
    lambda latent, true, rng: rng.binomial(1, expit(latent)),
    sizes=(80,),
    runs=inla_runs(),
)
POISSON = family_study(
    "poisson",
    LOG_LINK_PRIORS,
    lambda latent, true, rng: rng.poisson(np.exp(latent)),
    sizes=(50,),
    runs=inla_runs(),
)
GAMMA = family_study(
    "gamma",
    LOG_LINK_PRIORS | {"shape": about(4.0)},
    lambda latent, true, rng: rng.gamma(true["shape"], np.exp(latent) / true["shape"]),
    sizes=(50,),
    runs=inla_runs(450),
)
