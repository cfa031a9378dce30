"""The patterns that a stack of images shares, by probabilistic principal components with gaps.

    value[image, place]  =  level[image]  +  loadings[image] @ patterns[place]  +  error

Each place's patterns are standard normal, and each image's errors have a variance of their own.
EM estimates the images' side, after which the places' side follows in closed form.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.sparse.linalg import svds

_ITERATIONS, _MOST_PLACES = 40, 10_000
# No image is trusted to have less than this share of the typical error variance. Otherwise one of
# a few images would become a pattern by itself.
_LEAST_VARIANCE = 0.5
# An image's error variance starts from the typical one, with the weight of this many places.
_PRIOR_PLACES = 20


@dataclass(frozen=True, eq=False)
class Factors:
    """The images' side: each one's level, loadings and error variance."""

    levels: np.ndarray
    loadings: np.ndarray
    variances: np.ndarray

    @classmethod
    def fit(cls, values: np.ndarray, count: int) -> "Factors":
        """For a matrix (image, place) with NaN in its gaps. Each image has some value."""
        seen = np.isfinite(values)
        # A sample of the places is enough, so long as it has some of each image's.
        sample = np.random.default_rng(0).random(values.shape[1]) < _MOST_PLACES / values.shape[1]
        for own in seen[seen[:, sample].sum(axis=1) < _PRIOR_PLACES]:
            sample[np.flatnonzero(own)[:: own.sum() // _PRIOR_PLACES + 1]] = True
        values, levels = values[:, sample], np.nanmean(values[:, sample], axis=1)
        centred = np.nan_to_num(values - levels[:, None])
        spread = np.mean(centred**2) or 1.0
        start = np.random.default_rng(0).normal(size=centred.shape)
        left, sizes, _ = svds(centred + 1e-6 * np.sqrt(spread) * start, count, rng=0)
        loadings = left * sizes / np.sqrt(values.shape[1])
        factors = cls(levels, loadings, np.full(len(values), spread / 4))
        for _ in range(_ITERATIONS):
            factors = factors._improved(values, 1e-8 * spread)
        return factors

    def _improved(self, values: np.ndarray, floor: float) -> "Factors":
        patterns, seen = Patterns(self, values), np.isfinite(values).astype(float)
        y, counts = np.nan_to_num(values - self.levels[:, None]), seen.sum(axis=1)
        design = np.column_stack([np.ones(values.shape[1]), patterns.mean])
        squares = design[:, :, None] * design[:, None]
        squares[:, 1:, 1:] += patterns.cov
        gram, projected = np.tensordot(seen, squares, 1), y @ design

        # An image with few places leans on the loadings of the others.
        centre = np.append(0.0, np.average(self.loadings, 0, counts))
        spread = np.average((self.loadings - centre[1:]) ** 2, 0, counts) + 0.01 * centre[1:] ** 2
        ridge = self.variances[:, None] * np.append(0.0, 1 / (spread + floor))
        steadied = gram + ridge[:, :, None] * np.eye(len(centre))
        found = np.linalg.solve(steadied, (projected + ridge * centre)[..., None])[..., 0]

        explained = 2 * projected - np.einsum("tij,tj->ti", gram, found)
        errors = (y**2).sum(axis=1) - (found * explained).sum(axis=1)
        typical = max(np.median(errors / counts), floor)
        variances = (errors + _PRIOR_PLACES * typical) / (counts + _PRIOR_PLACES)
        variances = np.maximum(variances, _LEAST_VARIANCE * typical)
        return Factors(self.levels + found[:, 0], found[:, 1:], variances)


@dataclass(frozen=True, eq=False)
class Patterns:
    """The places' side: the posterior of each one's patterns."""

    factors: Factors
    values: np.ndarray

    @cached_property
    def cov(self) -> np.ndarray:
        loadings = self.factors.loadings
        squares = loadings[:, :, None] * loadings[:, None] / self.factors.variances[:, None, None]
        gram = np.tensordot(np.isfinite(self.values).T.astype(float), squares, 1)
        return np.linalg.inv(gram + np.eye(loadings.shape[1]))

    @cached_property
    def mean(self) -> np.ndarray:
        """As (place, pattern)."""
        factors = self.factors
        y = np.nan_to_num(self.values - factors.levels[:, None])
        pull = y.T @ (factors.loadings / factors.variances[:, None])
        return np.einsum("pij,pj->pi", self.cov, pull)

    def without(self, image: int) -> np.ndarray:
        """The mean that the other images alone would give."""
        loadings, variance = self.factors.loadings[image], self.factors.variances[image]
        errors = self.values[image] - self.factors.levels[image] - self.mean @ loadings
        pull = self.cov @ loadings
        return self.mean - pull * np.nan_to_num(errors / (variance - pull @ loadings))[:, None]
