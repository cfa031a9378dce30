"""Two sensors that read the same sites, under two random splines and a predictive process."""

from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd
from scipy.spatial.distance import cdist
from scipy.special import ndtr

import swath
from calibration_studies import study
from calibration_studies.random_effects import lattice
from calibration_studies.study import MANY, Prior, Run, Study, World, about

KNOTS = lattice(3)
MEAN_TERMS, MAX_TERMS = 2.0, 6
# The inputs of a term's hinges.
KINDS = [(0,), (1,), (0, 0), (0, 1), (1, 1)]
CENTRE_TOLERANCE = 0.02
PRIORS = {
    "process_sd": about(0.7),
    "range": about(0.4),
    "noise_sd": about(0.4, 2),
    "probit_slope": Prior("normal", 0.5, 0.5),
    "additive_bias": Prior("normal", 0, 0.5),
    "multiplicative_bias": Prior("normal", 1, 0.3),
    "rate_spline_sigma": about(1.5, log_sd=0.4),
    "probit_spline_sigma": about(1.0, log_sd=0.4),
}


def spline(xy: np.ndarray, n: int, sd: float, rng: np.random.Generator) -> tuple[np.ndarray, int]:
    """A surface and its number of terms. The first n places give the knots and the range."""
    low, high = xy[:n].min(axis=0), xy[:n].max(axis=0)
    inputs = (xy.clip(low, high) - low) / (high - low)
    while (count := rng.poisson(MEAN_TERMS)) > MAX_TERMS:
        pass
    surface = np.full(len(xy), rng.normal(0, sd))
    for kind in rng.integers(len(KINDS), size=count):
        term = rng.normal(0, sd)
        for x in inputs.T[list(KINDS[kind])]:
            term *= np.maximum(rng.choice([-1, 1]) * (x - x[rng.integers(n)]), 0)
        surface += term
    return surface, count


def predictive_process(xy: np.ndarray, length: float, rng: np.random.Generator) -> np.ndarray:
    root = np.linalg.cholesky(np.exp(-cdist(KNOTS, KNOTS) / length))
    loadings = np.linalg.solve(root, np.exp(-cdist(KNOTS, xy) / length))
    kriged = rng.standard_normal(len(KNOTS)) @ loadings
    return rng.normal(kriged, np.sqrt(1 - np.sum(loadings**2, axis=0)))


def simulate(n: int, rng: np.random.Generator) -> World:
    """A world whose `centre` is 0, and in which both sensors saw rain.

    The model takes its centre from the data, so worlds are drawn until the data give the value
    that was assumed. A selection that looks at the data alone leaves the posterior as it is.
    """
    xy = study.scatter(n, rng)
    while True:
        true = study.draw_parameters(PRIORS, rng)
        true["additive_bias"] = np.array([np.nan, true["additive_bias"]])
        true["multiplicative_bias"] = np.array([np.nan, true["multiplicative_bias"]])
        latent, true["rate_spline_count"] = spline(xy, n, true["rate_spline_sigma"], rng)
        probit, true["probit_spline_count"] = spline(xy, n, true["probit_spline_sigma"], rng)
        latent += true["process_sd"] * predictive_process(xy, true["range"], rng)
        wet = rng.random((2, n)) < ndtr(probit + true["probit_slope"] * latent)[:n]
        biased = true["additive_bias"][1] + true["multiplicative_bias"][1] * latent[:n]
        log_amount = rng.normal([latent[:n], biased], true["noise_sd"][:, None])
        if wet.any(axis=1).all() and abs(log_amount[0, wet[0]].mean()) < CENTRE_TOLERANCE:
            break
    rain = wet * np.exp(log_amount)
    world = study.split(true, xy, latent, rain[0])
    readings = [world.data.assign(sensor="a"), world.data.assign(sensor="b", value=rain[1])]
    return replace(world, data=pd.concat(readings, ignore_index=True))


STUDY = Study(
    PRIORS,
    simulate,
    partial(
        swath.RainModel,
        "value ~ 1",
        coords=study.COORDS,
        sensor="sensor",
        reference="a",
        knots=KNOTS,
        mean_terms=MEAN_TERMS,
        max_terms=MAX_TERMS,
    ),
    sizes=(30, 120, 480),
    runs=[
        Run("bhm", MANY, {"chains": 2, "tune": 200, "draws": 400, "max_draws": 16_000}),
        *study.plug_ins(tune=200, draws=400),
    ],
)
