"""A mass-balanced tree of four levels, from 2 x 2 to 16 x 16 cells of unequal areas."""

from functools import partial

import numpy as np

import swath
from calibration_studies import study
from calibration_studies.study import INLA, MANY, NUTS, Prior, Run, Study, World, about

EDGES = [np.linspace(0, 1, cells + 1) ** 1.3 for cells in (2, 4, 8, 16)]
PRIORS = {
    "coefficients": Prior("normal", 0, 1, 2),
    "level_sd": about(0.5, len(EDGES)),
    "noise_sd": about(0.3),
}


def finest_cells(level_sd: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Each family's innovations are independent normals, less their projection on the areas."""
    cells = rng.normal(0, level_sd[0], (2, 2))
    for edges, sd in zip(EDGES[1:], level_sd[1:], strict=True):
        side = len(cells)
        area = np.outer(np.diff(edges), np.diff(edges)).reshape(side, 2, side, 2)
        step = rng.normal(0, sd, area.shape)
        along, length = (np.sum(area * each, (1, 3), keepdims=True) for each in (step, area))
        cells = (cells[:, None, :, None] + step - area * along / length).reshape(2 * side, -1)
    return cells


def simulate(n: int, rng: np.random.Generator) -> World:
    true, xy = study.draw_parameters(PRIORS, rng), study.scatter(n, rng)
    column, row = np.searchsorted(EDGES[-1], xy.T) - 1
    latent = study.linear_trend(true["coefficients"], xy)
    latent += finest_cells(true["level_sd"], rng)[row, column]
    return study.split(true, xy, latent, rng.normal(latent[:n], true["noise_sd"]))


_GRID = swath.RectilinearGrid(x_edges=EDGES, y_edges=EDGES)
STUDY = Study(
    PRIORS,
    simulate,
    partial(swath.TreeModel, "value ~ x", coords=study.COORDS, grid=_GRID),
    sizes=(30, 120, 480),
    runs=[Run("inla", MANY, INLA), Run("bhm", MANY, NUTS), *study.plug_ins()],
)
