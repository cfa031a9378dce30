"""The parameters of a spatial random effects model, as a PyMC model of their own."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import xarray as xr
from arviz_base import dict_to_dataset
from pymc.backends.arviz import coords_and_dims_for_inferencedata

from swath.custom_ops.log_density import LogDensityOp
from swath.inference.objective import Objective
from swath.solvers.sre.problem import Problem
from swath.solvers.sre.surrogate import Surrogate


@dataclass(frozen=True, eq=False)
class Priors:
    """A problem and the priors above it.

    `covariance` and `parameters` are called inside a model's context. The first declares what
    it needs and returns K; the second returns the family's parameters in their order.
    """

    problem: Problem
    covariance: Callable[[], Any]
    parameters: Callable[[], Sequence[Any]]
    coords: Mapping[str, Any]
    #: Called last, to add any further terms in those parameters.
    extend: Callable[[], None] | None = None


class Setting(NamedTuple):
    """One value of all the parameters: by name, and as K and the family's vector of `values`."""

    named: dict[str, np.ndarray]
    basis_cov: np.ndarray
    values: np.ndarray


class Point(NamedTuple):
    """A setting, with its place on the unconstrained scale and the log density there."""

    vector: np.ndarray
    log_density: float
    setting: Setting


@dataclass(eq=False)
class SurrogateMarginal:
    """The likelihood of K and the family's parameters; flat while there is no surrogate."""

    profile: bool
    surrogate: Surrogate | None = None

    def value(self, basis_cov: np.ndarray, values: np.ndarray) -> Sequence[Any]:
        if self.surrogate is None:
            return (0.0,)
        return self.surrogate.marginal(basis_cov, values, self.profile, gradient=False)

    def value_and_gradient(self, basis_cov: np.ndarray, values: np.ndarray) -> Sequence[Any]:
        assert self.surrogate is not None
        return self.surrogate.marginal(basis_cov, values, self.profile, gradient=True)


class ParameterModel:
    """The parameters' posterior under a surrogate, over one unconstrained vector."""

    def __init__(
        self, priors: Priors, marginal: SurrogateMarginal, start: Mapping[str, Any]
    ) -> None:
        with pm.Model(coords=priors.coords, model=None) as self.model:
            basis_cov = pm.Deterministic("K", pt.as_tensor(priors.covariance()))
            declared = priors.parameters()
            values = pm.Deterministic("values", pt.stack(declared) if declared else pt.zeros(0))
            pm.Potential("likelihood", LogDensityOp(marginal)(basis_cov, values))
            if priors.extend is not None:
                priors.extend()
            if not self.model.free_RVs:  # keeps the vector from being empty
                pm.Normal("unused")
        free = [variable.name for variable in self.model.free_RVs]
        self.objective = Objective(self.model, start={n: start[n] for n in free if n in start})
        if (
            not np.isfinite(self.objective.start).all()
            or self.at(self.objective.start).log_density == -np.inf
        ):
            # A user's prior may rule the starting values out.
            self.objective = Objective(self.model)

    def at(self, vector: np.ndarray) -> Point:
        log_density, named = self.objective.value_and_variables(vector)
        named.pop("unused", None)
        return Point(vector, log_density, Setting(named, named.pop("K"), named.pop("values")))

    def dataset(self, arrays: Mapping[str, np.ndarray], leading: tuple[str, ...]) -> xr.Dataset:
        """Stacked values of the parameters and the weights, with their dims and coords."""
        coords, dims = coords_and_dims_for_inferencedata(self.model)
        dims |= {"basis_weights": ["basis"], "coefficients": ["coefficient"]}
        dims["basis_covariance"] = ["basis", "basis_2"]
        known: dict[Any, Any] = {name: dims[name] for name in arrays if name in dims}
        return dict_to_dataset(dict(arrays), coords=coords, dims=known, sample_dims=list(leading))
