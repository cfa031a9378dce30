"""The level of `C(time)` at a time with no observations: a new draw, like the fitted levels."""

from dataclasses import dataclass
from functools import partial
from typing import Self

import numpy as np
import pandas as pd
from numpy.random import Generator
from scipy import special

from swath.data.design import Design
from swath.data.rows import Layout, Rows
from swath.data.times import time_values


@dataclass(frozen=True, eq=False)
class NewLevels:
    """How far each row's level lies from the mean of the fitted ones, which its design has.

    That is `loadings[row] @ z[time[row]]`, with a standard normal vector z for each time. It has
    several entries if slopes vary with the time too, as in `C(date) * elevation`.
    """

    loadings: np.ndarray
    time: np.ndarray

    @classmethod
    def at(cls, rows: Rows, layout: Layout, coefficients: np.ndarray) -> Self:
        """For any rows, given the estimated coefficients. Those at observed times have none."""
        design = layout.design
        if not (design.time_levels and design.at_new_times(rows.frame).any()):
            return cls(np.empty((len(rows), 0)), np.zeros(len(rows), dtype=int))
        loadings = layout.averaged(
            partial(_loadings, design, coefficients), rows.frame, rows.shapes
        )
        times = time_values(rows.frame, design.time_levels.column)
        return cls(loadings, np.unique(times, return_inverse=True)[1])

    @property
    def variance(self) -> np.ndarray:
        """The variance that its time's new level adds to each row."""
        return np.sum(self.loadings**2, axis=1)

    def draw(self, count: int, rng: Generator) -> np.ndarray:
        """Joint draws of the rows' departures from the mean level, as (draw, row)."""
        z = rng.standard_normal((count, self.time.max() + 1, self.loadings.shape[1]))
        return np.einsum("drk,rk->dr", z[:, self.time], self.loadings)


def _loadings(design: Design, coefficients: np.ndarray, frame: pd.DataFrame) -> np.ndarray:
    """A root of the levels' sample covariance, widened to that of one more level.

    The 95% interval of a further draw from n is Student's, with the scale s sqrt(1 + 1/n). This
    Gaussian has the same one.
    """
    is_new = design.at_new_times(frame)
    levels, kind = design.over_times(frame[is_new], lambda matrices: matrices @ coefficients)
    n = levels.shape[1]
    widening = np.sqrt(1 + 1 / n) * special.stdtrit(n - 1, 0.975) / special.ndtri(0.975)
    deviations = (levels - levels.mean(axis=1, keepdims=True)) / np.sqrt(n - 1)
    directions, sizes, _ = np.linalg.svd(widening * deviations, full_matrices=False)
    root = (directions * sizes)[:, sizes > 1e-8 * sizes[0]]
    loadings = np.zeros((len(frame), root.shape[1]))
    loadings[is_new] = root[kind]
    return loadings
