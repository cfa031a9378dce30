"""Pointwise summaries and joint draws of `SREModel`, streamed over blocks of rows."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
import xarray as xr
from numpy.random import Generator
from scipy import special

from swath.data.rows import Rows
from swath.models.coherence import Coherence
from swath.models.new_times import NewLevels
from swath.models.sre.basis import warn_beyond_basis
from swath.models.sre.hierarchy import SREHierarchy
from swath.models.sre.own_observation import observation_behind
from swath.models.sre.posterior import at_times_of, read_draws
from swath.models.sre.process import RandomEffects
from swath.results.parameters import spaced
from swath.results.predictive import Summary, gaussian_summary, mixture_moments
from swath.solvers.cluster.context import map_blocks
from swath.solvers.families.data_model import DataModel
from swath.solvers.families.exponential import Gaussian
from swath.solvers.families.quantiles import node_moments, observation_summary
from swath.solvers.sre import marginals
from swath.solvers.sre.draws import WeightDraws
from swath.solvers.sre.problem import BasisDesign
from swath.solvers.threads import map_threads, row_blocks

_VALUES_PER_BATCH = 4_000_000
_DRAWS_PER_MAP = 2e8
_MIXED_DRAWS = 32


def pointwise_log_likelihood(field: RandomEffects, idata: xr.DataTree) -> np.ndarray:
    """With each row's fine-scale term integrated out, so leave-one-out is stable."""
    problem = field.problem
    draws = read_draws(field, idata, problem.family.parameters)
    result = np.empty((len(draws), len(problem.design)))
    for at, (weights, own) in enumerate(zip(draws.weights, draws.values.T, strict=True)):
        terms = [problem.terms(block, weights, own).value for block in problem.blocks]
        result[at] = np.concatenate(terms)
    return result.reshape(idata["posterior"].sizes["chain"], -1, len(problem.design))


def field_coherence(hierarchy: Any, idata: xr.DataTree, cure: str) -> Coherence:
    """A row's residual is the slope of its log likelihood, which serves every data model."""
    field, family = hierarchy.field, hierarchy.field.data.family

    def residuals(at: np.ndarray) -> np.ndarray:
        draws = read_draws(field, idata, family.parameters)
        design = field.design_at(field.observed[at])
        smooth, values = design.offset + design.dot(draws.mean), np.median(draws.values, axis=1)
        return family.terms(family.prepare(design.rows), smooth, values, False).slope

    return Coherence(hierarchy.observed, hierarchy.geometry, residuals, cure)


@dataclass(frozen=True, eq=False)
class SREPredictor:
    hierarchy: SREHierarchy
    idata: xr.DataTree

    def summary(self, rows: Rows, target: str, interval: float, rng: Generator) -> Summary:
        """With the parts of the mean, if the target is latent."""
        blockwise, design = self._prepare(rows, rng)
        summarise = partial(blockwise.summary, target=target, interval=interval)
        blocks = map_blocks(summarise, row_blocks(len(rows)), build=design)
        return {name: np.concatenate([block[name] for block in blocks]) for name in blocks[0]}

    def draws(self, rows: Rows, target: str, count: int, rng: Generator) -> Iterator[np.ndarray]:
        blockwise, design = self._prepare(rows, rng)
        blocks = list(map(design, row_blocks(len(rows), 4096)))
        draw, chosen = blockwise.draw, spaced(blockwise.draws, count)
        for batch in row_blocks(count, max(4, min(250, _VALUES_PER_BATCH // len(rows)))):
            tasks = zip(blocks, [chosen[batch]] * len(blocks), rng.spawn(len(blocks)), strict=True)
            yield np.vstack(map_threads(lambda task: draw(target, *task), tasks)).T

    def log_likelihood(self) -> np.ndarray:
        return pointwise_log_likelihood(self.hierarchy.field, self.idata)

    @property
    def coherence(self) -> Coherence:
        cure = f"MRAModel(family={self.hierarchy.data.family_name!r})"
        return field_coherence(self.hierarchy, self.idata, cure)

    @cached_property
    def _draws(self) -> WeightDraws:
        return read_draws(self.hierarchy.field, self.idata, self.hierarchy.unpooled.parameters)

    def _prepare(
        self, rows: Rows, rng: Generator
    ) -> tuple["_Blockwise", Callable[[slice], BasisDesign]]:
        """The posterior, and a function that gives the design of a block of these rows."""
        field, draws = at_times_of(rows, self.hierarchy.field, self.idata, self._draws, rng)
        coefficients = field.unstandardise @ draws.mean[field.rank :]
        levels = NewLevels.at(rows, self.hierarchy.row_layout, coefficients)
        if width := _level_columns(levels, slice(1)).shape[1]:
            draws = draws.with_standard_normals(width, rng)
        most = int(np.clip(_DRAWS_PER_MAP / len(self.hierarchy.is_observed), 200, 2000))
        blockwise = _Blockwise(self.hierarchy.unpooled, draws, min(most, len(draws)))
        return blockwise, self._designer(field, rows, levels)

    def _designer(
        self, field: RandomEffects, rows: Rows, levels: NewLevels
    ) -> Callable[[slice], BasisDesign]:
        data_model = self.hierarchy.data
        warn_beyond_basis(field.basis, field.covered, rows)
        behind = observation_behind(rows, field.observed, field.steps)
        # Each row carries the data of the observation behind it, as `marginals` describes.
        data = data_model.row_data(rows)
        for name, values in data_model.row_data(field.observed).items():
            data[f"own_{name}"] = values[behind]
        data["own_response"][behind < 0] = np.nan
        data["own_shift"] = data_model.offset(rows) - data_model.offset(field.observed)[behind]

        def design(at: slice) -> BasisDesign:
            block = field.design_at(rows[at])
            covariates = np.hstack([block.covariates, _level_columns(levels, at)])
            return replace(block, covariates=covariates, rows={k: data[k][at] for k in data})

        return design


def _level_columns(levels: NewLevels, at: slice) -> np.ndarray:
    """The levels of `C(time)` at new times, as covariates with standard normal coefficients."""
    at_its_time = levels.time[at, None] == np.arange(levels.time.max() + 1)
    columns = at_its_time[:, :, None] * levels.loadings[at, None]
    return columns.reshape(len(columns), columns[0].size)


@dataclass(frozen=True, eq=False)
class _Blockwise:
    """A posterior with no data, light enough for a cluster. A summary takes `most_draws` of it."""

    family: DataModel
    draws: WeightDraws
    most_draws: int

    def summary(self, block: BasisDesign, target: str, interval: float) -> Summary:
        summarise = self._gaussian if isinstance(self.family, Gaussian) else self._by_quantiles
        result = summarise(block, target, interval)
        return result | self._parts(block, result["mean"]) if target == "latent" else result

    def draw(
        self, target: str, block: BasisDesign, draws: WeightDraws, rng: Generator
    ) -> np.ndarray:
        noise, seed = rng.standard_normal((len(block), len(draws))), int(rng.integers(2**32))
        drawn = marginals.latent_draws(self.family, block, draws, noise, seed)
        rows = marginals.as_columns(block.rows)
        if target != "latent":
            drawn = self.family.process(rows, drawn)
        if target == "observation":
            drawn = self.family.simulate(rows, drawn, draws.values, rng)
        return drawn

    def _parts(self, block: BasisDesign, mean: np.ndarray) -> Summary:
        trend = block.offset + block.covariates @ self.draws.mean[block.rank :]
        smooth = block.basis @ self.draws.mean[: block.rank]
        fine_scale = np.where(np.isnan(block.rows["own_response"]), 0.0, mean - trend - smooth)
        return {"trend": trend, "smooth": smooth, "fine_scale": fine_scale}

    def _gaussian(self, block: BasisDesign, target: str, interval: float) -> Summary:
        typical = marginals.typical_values(self.family, self.draws)
        # The weights' spread is taken whole, and mixed over a few draws of the two variances.
        values = np.unique(spaced(self.draws, _MIXED_DRAWS).values, axis=1)
        values = values * (typical / np.sqrt(np.mean(values**2, axis=1) + 1e-300))[:, None]
        mean, spread = block.offset + block.dot(self.draws.mean), block.variance(self.draws.cov)
        mean, variance = mixture_moments(
            (1.0, *marginals.latent_moments(self.family, block.rows, mean, spread, each)[:2])
            for each in values.T
        )
        if target == "observation":
            variance = variance + self.family.variance(block.rows, mean, typical)
        return gaussian_summary(mean, variance, interval)

    def _by_quantiles(self, block: BasisDesign, target: str, interval: float) -> Summary:
        tails = special.ndtri([(1 - interval) / 2, (1 + interval) / 2])
        draws = spaced(self.draws, self.most_draws)
        latent = marginals.latent_quantiles(self.family, block, draws, tails)
        rows = marginals.as_columns(block.rows)
        if target == "observation":
            values = marginals.typical_values(self.family, self.draws)
            columns = observation_summary(self.family, rows, latent, values, tails)
        else:
            quantiles = latent if target == "latent" else self.family.process(rows, latent)
            mean, variance = node_moments(quantiles)
            columns = [mean, np.sqrt(variance), *quantiles[:, -2:].T.copy()]
        return dict(zip(("mean", "sd", "lower", "upper"), columns, strict=True))
