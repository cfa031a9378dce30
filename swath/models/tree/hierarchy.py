"""The hierarchy of Huang, Cressie and Gabrosek (2000): a trend, a tree of cells, and errors."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from swath.distributions.tree_normal import TreeNormal
from swath.models.hierarchy import Hierarchy
from swath.models.tree.measurement import Measurement
from swath.models.tree.placement import Tree
from swath.solvers.tree.observations import Observations
from swath.solvers.tree.prior import TreePrior


@dataclass(eq=False)
class TreeHierarchy(Hierarchy):
    """`zonal` is the zonal mean in every cell, and `least_squares` the standardised coefficients.

    `scale` is the size of what those two leave, which sets the default priors.
    """

    tree: Tree
    structure: str
    tree_prior: TreePrior
    level: str | None
    shifts: int
    zonal: np.ndarray
    least_squares: np.ndarray
    scale: float
    errors: Measurement
    observations: Observations

    def build(self) -> None:
        tree, data, errors = self.tree, self.observations, self.errors
        pm.modelcontext(None).add_coord("level", range(tree.levels))
        share = self.scale / np.sqrt(tree.levels)
        level_sd = self.parameter("level_sd", pm.LogNormal.dist(np.log(share), 1.5), "level")

        variance = data.known
        if errors.parameter:
            # With one point to a cell the likelihood cannot tell error from the finest level.
            width = 1.5 if errors.identified else np.clip(2 / np.sqrt(len(data.cells)), 0.1, 1.5)
            prior = pm.LogNormal.dist(np.log(errors.guess) / 2, width)
            variance = variance + self.parameter(errors.parameter, prior) ** 2 * data.relative

        trend = self.zonal[data.cells]
        if self.design.names:
            coefficients = self.parameter("coefficients", self._weak_prior, "coefficient")
            trend = trend + pt.dot(errors.mixed(self.observed.design), coefficients)

        TreeNormal(
            self.response,
            mu=trend,
            grid=tree,
            cells=data.cells,
            level_sd=level_sd,
            sigma=pt.sqrt(variance),
            structure=self.structure,
            observed=errors.mixed(self.observed.y),
            dims="obs",
        )

    @property
    def integrated_out(self) -> str:
        mixed = " (and sees the data decorrelated by footprint)"
        return "the field" + ("" if self.errors.mixing is None else mixed)

    @property
    def coefficient_unit(self) -> float:
        return max(self.scale, float(np.std(self.observed.y)))

    def _weak_prior(self, name: str) -> Any:
        """Normal about least squares, with an sd of ten `coefficient_unit`s once standardised."""
        step = pm.Normal("coefficients_standardised", 0, 10, dims="coefficient")
        plain = pt.dot(self.design.unstandardise, self.least_squares + self.coefficient_unit * step)
        return pm.Deterministic(name, plain, dims="coefficient")
