"""The hierarchy of Villandré and others (2021), section 2.1, and the three ways to fit it."""

import warnings
from bisect import bisect_left
from collections.abc import Mapping
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import xarray as xr

from swath.distributions.gp import MRA
from swath.errors import ConvergenceWarning
from swath.geometry.layout import PartitionLayout
from swath.inference.laplace import inla
from swath.inference.mcmc import nuts
from swath.inference.objective import Start
from swath.inference.plug_in import ehm
from swath.models.base import SpatialModel
from swath.models.mra.coefficients import draw_coefficients
from swath.models.mra.defaults import (
    CoefficientPrior,
    default_prior,
    warm_start_patches,
)
from swath.models.mra.kernel import (
    Component,
    pymc_covariance,
    solver_kernel,
)
from swath.solvers.mra.kernel import Kernel

LAYOUT_SETTINGS = (
    "knots",
    "leaf_size",
    "neighbours",
    "knot_growth",
    "knot_scheme",
    "splits",
    "angle",
)


class MRAHierarchy(SpatialModel):
    """The part of `MRAModel` that estimates its parameters."""

    anisotropic: bool
    _X: np.ndarray
    _layout: PartitionLayout
    _components: list[Component]
    _names: list[str]
    _medians: dict[str, float]
    _coefficients: CoefficientPrior
    _known_noise: Any

    def _build(self) -> None:
        pm.modelcontext(None).add_coords({"coefficient_bis": self.design.names})
        field, prior = self._observe(slice(None), self._layout), self._coefficients
        self.__dict__.setdefault("_solver", field.solver)
        if prior.root.size:
            mean = prior.mean + prior.root @ field.coefficient_mean
            pm.Deterministic("coefficient_mean", mean, dims="coefficient")
            cov = prior.root @ field.coefficient_cov @ prior.root.T
            pm.Deterministic("coefficient_cov", cov, dims=("coefficient", "coefficient_bis"))

    def _observe(self, chosen: slice | np.ndarray, layout: PartitionLayout) -> MRA:
        """Equations (1) and (2) for the chosen observations, in the current PyMC model."""
        pm.modelcontext(None).add_coord(
            "axis", ("along", "across") if layout.angle else self.coords
        )
        values = {}
        for name in self._names:
            dims = "axis" if self.anisotropic and name.startswith("range") else None
            values[name] = self.parameter(name, default_prior(self._medians[name]), dims)

        design, prior = self.observed.design[chosen], self._coefficients
        noise = self._known_noise[chosen] if np.ndim(self._known_noise) else self._known_noise
        field = MRA(
            mean_func=lambda _: pt.as_tensor_variable(design @ prior.mean),
            cov_func=pymc_covariance(self._kernel_at(values), self._X.shape[1]),
            **{
                k: getattr(layout, k)
                for k in (*LAYOUT_SETTINGS, "geometry", "time_dim", "prediction_sites")
            },
        )
        field.marginal_likelihood(
            self.response,
            X=self._X[chosen],
            y=self.observed.y[chosen],
            sigma=values.get("noise_sd", noise),
            covariates=design @ prior.root,
            coefficient_sd=1.0,
            dims="obs",
        )
        return field

    def _fit_ehm(
        self, *, rng: np.random.Generator, progressbar: bool, max_iterations: int = 500
    ) -> xr.DataTree:
        options = {"max_iterations": max_iterations, "progressbar": progressbar}
        idata = ehm(self.pymc_model, start=self._start(), jacobian=True, **options)  # type: ignore[arg-type]
        return draw_coefficients(idata, rng)

    def _fit_inla(
        self,
        *,
        rng: np.random.Generator,
        progressbar: bool,
        draws: int | None = None,
        rounds: int = 4,
        max_iterations: int = 500,
    ) -> xr.DataTree:
        # With much data the posterior is close to Gaussian, and each draw costs more.
        draws = draws or (1024, 256, 128, 64)[bisect_left([5e3, 5e4, 5e5], len(self.observed))]
        idata = inla(
            self.pymc_model,
            draws=draws,
            rounds=rounds,
            start=self._start(),
            max_iterations=max_iterations,
            random_seed=rng,
            progressbar=progressbar,
        )
        return draw_coefficients(idata, rng)

    def _fit_bhm(
        self,
        *,
        rng: np.random.Generator,
        progressbar: bool,
        draws: int = 500,
        tune: int = 200,
        chains: int = 2,
        target_accept: float = 0.8,
    ) -> xr.DataTree:
        idata = nuts(
            self.pymc_model,
            draws=draws,
            tune=tune,
            chains=chains,
            target_accept=target_accept,
            start=self._start(),
            random_seed=rng,
            progressbar=progressbar,
        )
        return draw_coefficients(idata, rng)

    def _kernel_at(self, values: Mapping[str, Any]) -> Kernel:
        space = len(self.coords)
        columns = {"space": tuple(range(space)), "time": (space,)}
        return solver_kernel(self._components, values, columns)

    def _start(self) -> Start:
        """The best mode from each first guess; with much data, that of some patches."""
        guesses = self._guesses()
        patches = warm_start_patches(self.observed.xy, self.geometry)
        if patches is None and len(guesses) == 1:
            return guesses[0]
        model = self.pymc_model
        if patches is not None:
            shared = {k: getattr(self._layout, k) for k in ("geometry", "time_dim", "angle")}
            with pm.Model(coords={"obs": np.flatnonzero(patches)}, model=None) as model:
                self._observe(patches, PartitionLayout(**shared))
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", ConvergenceWarning)
            modes = [ehm(model, start=each, jacobian=True, progressbar=False) for each in guesses]
        found = [mode for mode in modes if mode.attrs["converged"]]
        return max(found, key=lambda mode: mode.attrs["log_density"], default=guesses[0])

    def _guesses(self) -> list[dict[str, np.ndarray]]:
        """The priors' medians, and the same with the spatial scales in the reverse order.

        Either term of a sum may be the long one, and a search does not cross between the two.
        """
        medians = {
            rv.name: np.full((len(self.coords),) * rv.ndim, self._medians[rv.name])
            for rv in self.pymc_model.free_RVs
            if rv.name in self._medians and rv.name not in self.priors
        }
        ranges = sorted(
            (n for n in medians if n.startswith("range")), key=self._medians.__getitem__
        )
        if self.time or len(ranges) < 2:
            return [medians]
        return [
            medians,
            medians | {a: medians[b] for a, b in zip(ranges, ranges[::-1], strict=True)},
        ]
