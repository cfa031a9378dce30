"""Predictions on the paper's field."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import xarray as xr
from numpy.random import Generator
from scipy import sparse

from swath.data.rows import Rows
from swath.models.cloud.fraction import fraction_summary
from swath.models.cloud.hierarchy import CloudHierarchy
from swath.models.cloud.maps import pixel_draws, pixel_maps
from swath.models.coherence import Coherence
from swath.models.sre.basis import warn_beyond_basis
from swath.models.sre.own_observation import observation_behind
from swath.models.sre.posterior import read_draws
from swath.models.sre.prediction import field_coherence, pointwise_log_likelihood
from swath.results.parameters import spaced
from swath.results.predictive import Summary
from swath.solvers.cloud.pixels import Scene
from swath.solvers.cloud.sky import Sky
from swath.solvers.sre.problem import BasisDesign


def own_values(observed: Rows, behind: np.ndarray) -> np.ndarray:
    """The value of the observation `behind` each row, or NaN."""
    return np.where(behind < 0, np.nan, observed.y[behind])


@dataclass(frozen=True, eq=False)
class CloudPredictor:
    hierarchy: CloudHierarchy
    idata: xr.DataTree

    def summary(self, rows: Rows, target: str, interval: float, rng: Generator) -> Summary:
        return pixel_maps(self.sky, self.scene(rows), target, interval, rng)

    def draws(self, rows: Rows, target: str, count: int, rng: Generator) -> Iterator[np.ndarray]:
        return pixel_draws(self.sky, self.scene(rows), target, count, rng)

    def log_likelihood(self) -> np.ndarray:
        return pointwise_log_likelihood(self.hierarchy.field, self.idata)

    def new_readings(self, rows: Rows, count: int, rng: Generator) -> Iterator[np.ndarray]:
        """Readings of new hidden states, in batches (draw, pixel)."""
        scene = self.scene(rows, np.full(len(rows), -1))
        return pixel_draws(self.sky, scene, "observation", count, rng)

    def behind(self, rows: Rows) -> np.ndarray:
        """The observation at each row's place, or -1."""
        return observation_behind(rows, self.hierarchy.observed)

    def fractions(
        self,
        rows: Rows,
        behind: np.ndarray,
        averaging: sparse.csr_array,
        count: int,
        interval: float,
        threshold: float,
        rng: Generator,
    ) -> Summary:
        """The predictive distribution of each region's cloudy share."""
        sky, scene = spaced(self.sky, count), self.scene(rows, behind)
        return fraction_summary(sky, scene, averaging, interval, threshold, rng)

    @property
    def coherence(self) -> Coherence:
        return field_coherence(self.hierarchy, self.idata, "field='mra'")

    @cached_property
    def sky(self) -> Sky:
        family = self.hierarchy.mask.family
        draws = read_draws(self.hierarchy.field, self.idata, family.parameters)
        values = [np.broadcast_to(x, len(draws)) for x in family.complete(draws.values)]
        group = self.idata.children.get("fine_scale")
        quantiles = None if group is None else np.asarray(group["sd"])
        return Sky.of(replace(draws, values=np.array(values)), family.link, quantiles)

    def scene(self, rows: Rows, behind: np.ndarray | None = None) -> Scene:
        """Rows as pixels. A pixel's own value is the one that the model saw there, if any."""
        field = self.hierarchy.field
        warn_beyond_basis(field.basis, field.covered, rows)
        own = own_values(field.observed, self.behind(rows) if behind is None else behind)

        def design(at: slice | np.ndarray) -> BasisDesign:
            return replace(field.design_at(rows[at]), rows={"response": own[at]})

        return Scene(own, design)
