"""An exact Gaussian process whose sd, and its noise's, vary over the map."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from scipy.spatial.distance import cdist

from calibration_studies import mra, study
from calibration_studies.study import Study, World, about
from swath.geometry.surface_basis import SurfaceBasis

PRIORS = mra.GAUSSIAN.priors | {"sd_variation": about(0.4, log_sd=0.5)}
#: Between the field's surface and the noise's.
CORRELATION = 0.6


def surface_functions(xy: np.ndarray, n: int) -> np.ndarray:
    """Bisquares, centred and scaled over the first n places.

    Where they lie is a part of the model that depends on those places alone, so swath is asked.
    """
    layout = SurfaceBasis.fit(xy[:n], "plane")
    values = np.maximum(1 - (cdist(xy, layout.centres) / (1.5 * layout.spacings)) ** 2, 0) ** 2
    return (values - values[:n].mean(axis=0)) / np.sqrt(values[:n].var(axis=0).sum())


def local_field_sd(functions: np.ndarray, values: Mapping[str, Any]) -> np.ndarray:
    return _local(values, "field_sd", np.asarray(values["field_sd_weights"]) @ functions.T)


def local_noise_sd(functions: np.ndarray, values: Mapping[str, Any]) -> np.ndarray:
    shared, own = values["field_sd_weights"], values["noise_sd_weights"]
    weights = CORRELATION * shared + np.sqrt(1 - CORRELATION**2) * own
    return _local(values, "noise_sd", np.asarray(weights) @ functions.T)


def _local(values: Mapping[str, Any], sd: str, surface: np.ndarray) -> np.ndarray:
    return np.asarray(values[sd]) * np.exp(np.asarray(values["sd_variation"]) * surface)


def simulate(n: int, rng: np.random.Generator) -> World:
    true, xy = study.draw_parameters(PRIORS, rng), study.scatter(n, rng)
    functions = surface_functions(xy, n)
    weights = rng.standard_normal((2, functions.shape[1]))
    values = true | {"field_sd_weights": weights[0], "noise_sd_weights": weights[1]}
    field = mra.normal_draw(mra.correlations(xy, true["range"]), rng)
    trend = study.linear_trend(true["coefficients"], xy)
    latent = trend + local_field_sd(functions, values) * field
    seen = rng.normal(latent[:n], local_noise_sd(functions[:n], values))
    at_a_place = {
        "local field_sd": partial(local_field_sd, functions[n]),
        "local noise_sd": partial(local_noise_sd, functions[n]),
    }
    derived = {name: (float(sd(values)), sd) for name, sd in at_a_place.items()}
    return replace(study.split(true, xy, latent, seen), derived=derived)


STUDY = Study(PRIORS, simulate, partial(mra.MODEL, nonstationary=True), (250,), mra.inla_runs())
