"""An exact Gaussian process, seen at points by one sensor, and over discs by a biased one."""

from dataclasses import replace
from functools import partial

import numpy as np
from scipy.linalg import block_diag

from calibration_studies import mra, study
from calibration_studies.study import Prior, Study, World, about

DISCS, DIAMETER = 12, 0.25
#: The truth takes far more points for a disc than the model does.
TRUE_NODES, MODEL_NODES = 128, 16
PRIORS = mra.FIELD_PRIORS | {
    "noise_sd": about(0.2, 2),
    "additive_bias": Prior("normal", 0, 0.5, 1),
}


def unit_disc(count: int) -> np.ndarray:
    """Evenly spread points, along a spiral that turns by the golden angle."""
    steps = np.arange(count) + 0.5
    angles = np.pi * (3 - np.sqrt(5)) * steps
    return np.sqrt(steps / count)[:, None] * np.column_stack([np.cos(angles), np.sin(angles)])


def simulate(n: int, rng: np.random.Generator) -> World:
    """The first of the n rows are the discs, which may overlap."""
    true, xy = study.draw_parameters(PRIORS, rng), study.scatter(n, rng)
    nodes = xy[:DISCS, None] + DIAMETER / 2 * unit_disc(TRUE_NODES)
    points = np.vstack([*nodes, xy[DISCS:]])
    means = block_diag(*[np.full(TRUE_NODES, 1 / TRUE_NODES)] * DISCS, np.eye(len(xy) - DISCS))
    field = mra.normal_draw(means @ mra.correlations(points, true["range"]) @ means.T, rng)
    latent = study.linear_trend(true["coefficients"], xy) + true["field_sd"] * field
    is_disc = np.arange(n) < DISCS
    noise_sd = np.where(is_disc, *true["noise_sd"])
    seen = rng.normal(latent[:n] + true["additive_bias"] * is_disc, noise_sd)
    world = study.split(true, xy, latent, seen)
    data = world.data.assign(
        sensor=np.where(is_disc, "coarse", "fine"), diameter=np.where(is_disc, DIAMETER, np.nan)
    )
    return replace(world, data=data)


STUDY = Study(
    PRIORS,
    simulate,
    partial(
        mra.MODEL,
        sensor="sensor",
        reference="fine",
        footprint="diameter",
        footprint_nodes=MODEL_NODES,
    ),
    sizes=(42,),
    runs=mra.inla_runs(),
)
