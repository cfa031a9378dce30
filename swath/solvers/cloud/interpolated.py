"""Sparing a large map most of its quadrature: a pixel's summary is smooth in its inputs."""

from collections.abc import Callable

import numpy as np
from scipy.ndimage import map_coordinates

type Summarise = Callable[[np.ndarray, np.ndarray, np.ndarray], np.ndarray]

# Of the linear predictor's mean and of its sd. These keep the error below a thousandth.
_STEPS = np.array([0.04, 0.02])
_LEAST_SAVING = 4


def by_table(
    summarise: Summarise, mean: np.ndarray, sd: np.ndarray, evidence: np.ndarray
) -> np.ndarray:
    """`summarise` of these, as (field, pixel).

    Most pixels read 0, 1 or nothing, and so share their evidence. Where there are many of one
    kind, they are interpolated from a grid over the mean and the sd.
    """
    found, left = [], np.ones(len(mean), dtype=bool)
    for shared in (-np.inf, 0.0, np.inf):
        at = np.flatnonzero(evidence == shared)
        if not len(at):
            continue
        places = np.array([mean[at], sd[at]]) / _STEPS[:, None]
        first = np.floor(places.min(axis=1, keepdims=True))
        shape = (places - first).max(axis=1).astype(int) + 2
        if shape.prod() * _LEAST_SAVING > len(at):
            continue
        grid = (np.indices(shape).reshape(2, -1) + first) * _STEPS[:, None]
        tables = summarise(grid[0], grid[1], np.full(shape.prod(), shared)).reshape(-1, *shape)
        values = [map_coordinates(table, places - first, order=1) for table in tables]
        found.append((at, np.array(values)))
        left[at] = False
    rest = summarise(mean[left], sd[left], evidence[left])
    result = np.empty((len(rest), len(mean)))
    for at, part in [(np.flatnonzero(left), rest), *found]:
        result[:, at] = part
    return result
