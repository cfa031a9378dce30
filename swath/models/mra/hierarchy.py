"""The hierarchy of Villandré and others (2021), section 2.1."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from swath.data.rows import Rows
from swath.distributions.gp import MRA
from swath.geometry.layout import PartitionLayout
from swath.models.hierarchy import Hierarchy
from swath.models.mra.defaults import CoefficientPrior
from swath.models.mra.inputs import KernelInputs
from swath.models.mra.kernel import Component, pymc_covariance
from swath.models.mra.measurement import Measurement
from swath.models.priors import Default
from swath.solvers.families.likelihood import FamilyLikelihood
from swath.solvers.mra.kernel import Kernel
from swath.solvers.mra.solver import MRASolver

LAYOUT_NAMES = "knots", "leaf_size", "neighbours", "knot_growth", "knot_scheme", "splits", "angle"


@dataclass(eq=False)
class MRAHierarchy(Hierarchy):
    """`X` locates the observations, and `defaults` has the prior of each parameter."""

    X: np.ndarray
    time: str | None
    kernel: str
    inputs: KernelInputs
    anisotropic: bool
    defaults: dict[str, Default]
    coefficients: CoefficientPrior
    measurement: Measurement
    layout: PartitionLayout
    shifts: int

    def build(self) -> None:
        pm.modelcontext(None).add_coords({"coefficient_bis": self.design.names})
        field, prior = self.observe(slice(None), self.layout), self.coefficients
        self.__dict__.setdefault("solver", field.solver)
        if prior.root.size:
            mean = prior.mean + prior.root @ field.coefficient_mean
            pm.Deterministic("coefficient_mean", mean, dims="coefficient")
            cov = prior.root @ field.coefficient_cov @ prior.root.T
            pm.Deterministic("coefficient_cov", cov, dims=("coefficient", "coefficient_bis"))

    @property
    def integrated_out(self) -> str:
        return "the field and the coefficients" if self.coefficients.root.size else "the field"

    @property
    def joint_likelihood(self) -> bool:
        return False

    @property
    def components(self) -> list[Component]:
        """The kernel's terms, and then the formula's groups."""
        return self.inputs.components

    @property
    def names(self) -> list[str]:
        """The parameters of the kernel and of the measurement."""
        return list(self.defaults)

    def observe(self, chosen: slice | np.ndarray, layout: PartitionLayout) -> MRA:
        """Equations (1) and (2) for the chosen observations, in the current PyMC model."""
        axes = ("along", "across") if layout.angle else self.coords
        pm.modelcontext(None).add_coord("axis", axes)
        values = {}
        for name, default in self.defaults.items():
            dims = {"axis": axes} if self.anisotropic and name.startswith("range") else default.dims
            pm.modelcontext(None).add_coords(dict(dims or {}))
            values[name] = self.parameter(name, default.prior, tuple(dims) if dims else None)

        seen = self.measurement.likelihood(values, chosen)
        mean = self.known_mean(self.observed)[chosen]
        field = MRA(
            mean_func=lambda _: pt.as_tensor_variable(mean),
            cov_func=pymc_covariance(self.kernel_at(values), self.X.shape[1]),
            **{k: getattr(layout, k) for k in (*LAYOUT_NAMES, "geometry", "time_dim")},
            prediction_sites=layout.prediction_sites,
            space_dims=self.layout.space_dims,
        )
        field.marginal_likelihood(
            self.response,
            X=self.X[chosen],
            y=self.observed.y[chosen],
            **{"likelihood" if isinstance(seen, FamilyLikelihood) else "sigma": seen},
            covariates=self.observed.design[chosen] @ self.coefficients.root,
            coefficient_sd=1.0,
            dims="obs",
        )
        return field

    def kernel_at(self, values: Mapping[str, Any]) -> Kernel:
        return self.inputs.kernel_at(values)

    def known_mean(self, rows: Rows) -> np.ndarray:
        """The latent value's prior mean."""
        return rows.design @ self.coefficients.mean + self.measurement.offset(rows)

    def arguments(self) -> dict[str, Any]:
        """The field's settings, as `MRAModel` names them, with the defaults resolved."""
        own = {name: getattr(self, name) for name in ("kernel", "anisotropic", "shifts")}
        return own | {name: getattr(self.solver.partition.layout, name) for name in LAYOUT_NAMES}

    @cached_property
    def solver(self) -> MRASolver:
        return self.new_solver(0)

    def shifted_solver(self, shift: int) -> MRASolver:
        return self.new_solver(shift) if shift else self.solver

    def new_solver(self, shift: int, unobserved: np.ndarray | None = None) -> MRASolver:
        X, covariates = self.X, self.observed.design @ self.coefficients.root
        if unobserved is not None:
            X = np.vstack([X, unobserved])
            covariates = np.pad(covariates, ((0, len(unobserved)), (0, 0)))
        form = self.kernel_at(dict.fromkeys(self.names, 1.0))
        return MRASolver(X, replace(self.layout, shift=shift), covariates, 1.0, kernel=form)
