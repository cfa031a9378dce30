"""Poisson counts and a cloud mask, over the same field of 4 + 16 bisquare functions."""

from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np
from scipy.spatial.distance import cdist
from scipy.special import expit

import swath
from calibration_studies import study
from calibration_studies.study import MANY, Prior, Run, Study, World, about

CELLS_PER_SIDE = (2, 4)
POISSON_PRIORS = {
    "coefficients": Prior("normal", 0.5, 0.5, 2),
    "basis_sd": about(0.3, 2),
    "basis_range": about(0.3, 2),
    "fine_scale_sd": about(0.25),
}
CLOUD_PRIORS = {
    "coefficients": Prior("normal", 0, 1, 2),
    "basis_sd": about(0.7, 2),
    "basis_range": about(0.3, 2),
    "fine_scale_sd": about(0.6),
    "p_zero": Prior("beta", 4, 3),
    "p_one": Prior("beta", 4, 3),
    "cloudy_beta": about(3.0, log_sd=0.4),
    "clear_beta": about(0.5, log_sd=0.4),
}


def lattice(cells: int) -> np.ndarray:
    """The centres of the unit square's cells."""
    middles = (np.arange(cells) + 0.5) / cells
    return np.stack(np.meshgrid(middles, middles), axis=-1).reshape(-1, 2)


def latent_field(true: Mapping[str, Any], xy: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    latent = rng.normal(study.linear_trend(true["coefficients"], xy), true["fine_scale_sd"])
    for cells, sd, length in zip(
        CELLS_PER_SIDE, true["basis_sd"], true["basis_range"], strict=True
    ):
        centres = lattice(cells)
        functions = np.maximum(1 - (cdist(xy, centres) * cells / 1.5) ** 2, 0) ** 2
        root = np.linalg.cholesky(np.exp(-cdist(centres, centres) / length))
        latent += functions @ (sd * root @ rng.standard_normal(len(centres)))
    return latent


def simulate_counts(n: int, rng: np.random.Generator) -> World:
    true, xy = study.draw_parameters(POISSON_PRIORS, rng), study.scatter(n, rng)
    latent = latent_field(true, xy, rng)
    return study.split(true, xy, latent, rng.poisson(np.exp(latent[:n])))


def simulate_mask(n: int, rng: np.random.Generator) -> World:
    true, xy = study.draw_parameters(CLOUD_PRIORS, rng), study.scatter(n, rng)
    latent = latent_field(true, xy, rng)
    clear = rng.random(n) < expit(latent[:n])
    sure = rng.random(n) < np.where(clear, true["p_one"], true["p_zero"])
    between = rng.beta(1, np.where(clear, true["clear_beta"], true["cloudy_beta"]))
    # A Beta value can round to 1, which would read as the point mass.
    return study.split(true, xy, latent, np.where(sure, clear, between.clip(max=1 - 1e-15)))


_SQUARE = np.vstack([[0, 0], [1, 1], lattice(4)])
_SHARED = {
    "coords": study.COORDS,
    "basis": swath.bisquare_basis(_SQUARE, CELLS_PER_SIDE, margin=False),
}
_RUNS = [
    Run("inla", MANY, {"draws": 400}),
    Run("bhm", MANY, {"chains": 2, "tune": 150, "draws": 400}),
    *study.plug_ins(draws=400),
]
POISSON = Study(
    POISSON_PRIORS,
    simulate_counts,
    partial(swath.SREModel, "value ~ x", family="poisson", **_SHARED),
    sizes=(30, 120, 480),
    runs=_RUNS,
)
CLOUD = Study(
    CLOUD_PRIORS,
    simulate_mask,
    partial(swath.CloudModel, "value ~ x", **_SHARED),
    sizes=(100, 400, 1600),
    runs=_RUNS,
)
