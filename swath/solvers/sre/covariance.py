"""The structured covariance of multi-resolution basis weights, in space and time.

Resolutions are independent. Within one, two weights have the covariance

    sd^2 exp(-distance between centres / range) exp(-time apart / time_range),

so that each weight is a first-order autoregression. Functions that lie on no lattice are
independent of one another. The weights are ordered by function, and within that by time.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy.spatial.distance import cdist

from swath.geometry.basis_set import Basis
from swath.geometry.space import embed

_JITTER = 1e-8
# So far apart that no range joins two weights, yet finite, so that a derivative is 0.
_UNRELATED = 1e150


def resolution_spacings(basis: Basis) -> np.ndarray:
    """The distance between centres at each resolution; NaN where there is no lattice."""
    levels = range(basis.resolution.max() + 1)
    return np.array([basis.spacing[basis.resolution == level].max() for level in levels])


def correlation(apart: np.ndarray, length: float) -> np.ndarray:
    """exp(-apart / length) among some points, kept positive definite."""
    matrix = np.exp(apart * (-1 / length))
    matrix.flat[:: len(matrix) + 1] += _JITTER
    return matrix


def _kronecker(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """`np.kron` of square matrices, without the overhead that small ones feel."""
    return (a[:, None, :, None] * b[:, None, :]).reshape(len(a) * len(b), -1)


class Level(NamedTuple):
    """One resolution: its functions, the distances between them, and the index of its block."""

    functions: np.ndarray
    distances: np.ndarray
    block: Any


@dataclass(frozen=True, eq=False)
class StructuredCovariance:
    """K as a function of each resolution's sd, range and time range."""

    basis: Basis
    times: np.ndarray

    @property
    def size(self) -> int:
        return self.basis.size * len(self.times)

    @cached_property
    def lags(self) -> np.ndarray:
        return np.abs(self.times[:, None] - self.times)

    @cached_property
    def levels(self) -> list[Level]:
        numbers, levels = np.arange(self.size).reshape(self.basis.size, -1), []
        for level, spacing in enumerate(resolution_spacings(self.basis)):
            functions = np.flatnonzero(self.basis.resolution == level)
            distances = _UNRELATED * (1 - np.eye(len(functions)))
            if np.isfinite(spacing):
                points = embed(self.basis.centres[functions], self.basis.geometry)
                distances = cdist(points, points)
            at = numbers[functions].ravel()
            # A slice is many times quicker than a list of indices.
            run = slice(at[0], at[-1] + 1)
            block = (run, run) if np.all(np.diff(at) == 1) else np.ix_(at, at)
            levels.append(Level(functions, distances, block))
        return levels

    def matrix(self, sds: np.ndarray, ranges: np.ndarray, time_ranges: np.ndarray) -> np.ndarray:
        cov = np.zeros((self.size, self.size))
        for level, sd, length, duration in zip(self.levels, sds, ranges, time_ranges, strict=True):
            space, time = correlation(level.distances, length), correlation(self.lags, duration)
            cov[level.block] = _kronecker(space, sd**2 * time)
        return cov

    def pullback(
        self, sds: np.ndarray, ranges: np.ndarray, time_ranges: np.ndarray, cotangent: np.ndarray
    ) -> np.ndarray:
        """Three rows: the gradients in those, of a function whose gradient in K is `cotangent`."""
        gradients = []
        for level, sd, length, duration in zip(self.levels, sds, ranges, time_ranges, strict=True):
            space, time = correlation(level.distances, length), correlation(self.lags, duration)
            block = cotangent[level.block].reshape((len(space), len(time)) * 2)
            by_time = np.einsum("isjt,ij->st", block, space)
            stretched = np.einsum("isjt,ij->st", block, space * level.distances)
            in_sd = 2 * sd * np.vdot(by_time, time)
            in_range = (sd / length) ** 2 * np.vdot(stretched, time)
            in_time_range = (sd / duration) ** 2 * np.vdot(by_time, time * self.lags)
            gradients.append((in_sd, in_range, in_time_range))
        return np.array(gradients).T
