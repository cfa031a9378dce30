"""The direction in which values at scattered points change least."""

import math

import numpy as np
from scipy.spatial import KDTree

_MOST_CENTRES = 20_000
_NEIGHBOURS = 20


def grain_angle(xy: np.ndarray, values: np.ndarray, groups: np.ndarray) -> float:
    """Whole degrees anticlockwise from the x axis, in [-90, 90), from near pairs in a group.

    The squared difference over a step of length h in direction t is fitted by a gamma regression
    with log mean a + b log h + c cos 2t + d sin 2t, which is least where (c, d) points back.
    """
    order = np.lexsort([values, *xy.T, groups])  # any row order gives the same answer
    xy, values, groups = xy[order], values[order], groups[order]
    points = np.column_stack([xy, groups * 2 * np.ptp(xy, axis=0).sum()])
    centres = np.arange(0, len(xy), math.ceil(len(xy) / _MOST_CENTRES))
    near = KDTree(points).query(points[centres], min(_NEIGHBOURS + 1, len(xy)))[1]
    first, second = np.repeat(centres, near.shape[1]), near.ravel()
    steps = (xy[second] - xy[first]) @ [1, 1j]
    usable = (steps != 0) & (groups[first] == groups[second])
    steps = steps[usable]
    squares = (values[second] - values[first])[usable] ** 2
    if not squares.any():
        return 0.0

    twice, log_length = 2 * np.angle(steps), np.log(np.abs(steps))
    design = np.column_stack(
        [np.ones(len(steps)), log_length - log_length.mean(), np.cos(twice), np.sin(twice)]
    )
    projection = np.linalg.pinv(design, rcond=1e-8)
    weights = np.zeros(4)
    for _ in range(30):  # damped Fisher scoring
        step = projection @ (squares / squares.mean() * np.exp(-design @ weights) - 1)
        weights += step / max(1.0, np.abs(design @ step).max())
    angle = np.round(np.degrees(np.arctan2(-weights[3], -weights[2])) / 2)
    return float((angle + 90) % 180 - 90)
