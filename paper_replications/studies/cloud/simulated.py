"""The simulated scenes. The paper prints no estimates, so these values are swath's."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import xarray as xr
from cloud_scenes import DATA_MODEL, FINE_SCALE_SD, draw_scene, draw_weights, pixel_centres

import swath

INTERCEPT, SIDE = -1.8, 200
TRUTH = DATA_MODEL | {"fine_scale_sd": FINE_SCALE_SD}
# The sd of the weights, by the number of cells along a side at their resolution.
BASIS_SD = {2: 0.3, 4: 0.2, 8: 0.1, 16: 0.05}
# The three levels of the paper's resolution factor.
BASES = {"coarsest three": (2, 4, 8), "finest three": (4, 8, 16), "all four": (2, 4, 8, 16)}


class Simulated(NamedTuple):
    seed: int
    scene: xr.Dataset
    basis: swath.Basis
    basis_sd: np.ndarray


def scenes(quick: bool, count: int, name: str = "coarsest three") -> Iterator[Simulated]:
    """Scenes of 200 by 200 pixels, under one of the `BASES`."""
    count, shape, cells = (1, (40, 40), (2,)) if quick else (count, (SIDE, SIDE), BASES[name])
    xy, sd = pixel_centres(shape), np.array([BASIS_SD[each] for each in cells])
    basis = swath.bisquare_basis(xy, cells, standardise=True)
    matrix = basis.evaluate(xy)
    for seed in range(count):
        rng = np.random.default_rng(seed)
        logit = INTERCEPT + matrix @ draw_weights(basis, sd, rng)
        yield Simulated(seed, draw_scene(logit.reshape(shape), rng), basis, sd)


def fit_scene(simulated: Simulated, known: bool = False) -> swath.Fit:
    """By "ehm"; or with every parameter `known`, which gives the paper's optimal estimator."""
    seed, scene, basis, basis_sd = simulated
    levels = np.unique(basis.resolution)
    priors = TRUTH | {
        "coefficients": [INTERCEPT],
        "basis_sd": basis_sd,
        "basis_range": [basis.spacing[basis.resolution == level][0] for level in levels],
    }
    model = swath.CloudModel(
        "clear ~ 1", scene, coords=("x", "y"), basis=basis, priors=priors if known else None
    )
    return model.fit("ehm", draws=400, random_seed=seed, progressbar=False)
