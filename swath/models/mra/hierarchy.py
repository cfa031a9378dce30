"""The hierarchy of Villandré and others (2021), section 2.1."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import xarray as xr

from swath.data.rows import Rows
from swath.distributions.gp import MRA
from swath.geometry.footprints import Footprints
from swath.geometry.layout import PartitionLayout
from swath.inference.weights import Surfaces
from swath.models.hierarchy import Hierarchy
from swath.models.mra.calibration import BIAS, Calibration, Gain
from swath.models.mra.defaults import CoefficientPrior, warm_start_patches, warm_start_runs
from swath.models.mra.inputs import KernelInputs
from swath.models.mra.kernel import Component, Correlation, pymc_covariance
from swath.models.mra.local_sd import VARIATION, LocalSd
from swath.models.mra.measurement import GaussianNoise, Measurement
from swath.models.priors import Default, is_fixed
from swath.solvers.families.likelihood import FamilyLikelihood
from swath.solvers.mra.kernel import Kernel
from swath.solvers.mra.solver import MRASolver

LAYOUT_NAMES = "knots", "leaf_size", "neighbours", "knot_growth", "knot_scheme", "splits", "angle"
_MOST_ROWS_IN_RUNS = 100_000


class Integrated(NamedTuple):
    """The solver behind an observed variable, and tensors for its coefficients' posterior."""

    solver: Any
    coefficient_mean: Any
    coefficient_cov: Any


@dataclass(eq=False)
class MRAHierarchy(Hierarchy):
    """`X` locates the observations, and `defaults` has the prior of each parameter.

    `coefficients` is the prior of the formula's coefficients, and then of any sensors' biases.
    """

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
    footprint_nodes: int | None = None
    local_sd: LocalSd | None = None
    prediction_knots: int = 0

    def build(self) -> None:
        dims, free = self.effect_dims, self.coefficients.root.any(axis=1)
        labels = [label for _, each in self.effects.values() for label in each]
        pm.modelcontext(None).add_coords(dict.fromkeys(dims, labels or self.design.names))
        field, prior = self.observe(slice(None), self.layout), self.coefficients
        self.__dict__.setdefault("solver", field.solver)
        if prior.root.size:
            root = prior.root[free]
            mean = prior.mean[free] + root @ field.coefficient_mean
            pm.Deterministic("coefficient_mean", mean, dims=dims[0])
            pm.Deterministic("coefficient_cov", root @ field.coefficient_cov @ root.T, dims=dims)

    @property
    def calibration(self) -> Calibration | None:
        """The sensors, if there are several."""
        return self.measurement if isinstance(self.measurement, Calibration) else None

    @property
    def gaussian(self) -> bool:
        """Whether the field is integrated out exactly."""
        return isinstance(self.family, GaussianNoise)

    @property
    def family(self) -> Measurement:
        """The measurement, apart from its sensors."""
        return self.calibration.inner if self.calibration else self.measurement

    @property
    def effects(self) -> dict[str, tuple[str, list[str]]]:
        """The linear terms that are integrated out, each with its dimension and labels."""
        free, count = self.coefficients.root.any(axis=1), len(self.design.names)
        effects = {"coefficients": ("coefficient", self.design.names)} if free[:count].any() else {}
        if self.calibration and free[count:].any():
            effects[BIAS] = "other_sensor", self.calibration.sensors.dims["other_sensor"]
        return effects

    @property
    def effect_dims(self) -> tuple[str, str]:
        """Of the effects' covariance in `pymc_model`."""
        name = "effect" if self.calibration else "coefficient"
        return name, f"{name}_bis"

    def effects_by_name(self, values: xr.DataArray) -> dict[str, xr.DataArray]:
        """From values of them all, along the last dimension."""
        named, along, start = {}, values.dims[-1], 0
        for name, (dim, labels) in self.effects.items():
            part = values[..., start : start + len(labels)].drop_vars(str(along), errors="ignore")
            named[name] = part.rename({along: dim}).assign_coords({dim: labels})
            start += len(labels)
        return named

    @property
    def integrated_out(self) -> str:
        return "the field and the coefficients" if self.coefficients.root.size else "the field"

    @property
    def joint_likelihood(self) -> bool:
        return False

    @property
    def has_evidence(self) -> bool:
        """Whether the density is that of the data, so that its integral can compare models."""
        return True

    @property
    def components(self) -> list[Component]:
        """The kernel's terms, and then the formula's groups."""
        return self.inputs.components

    @property
    def names(self) -> list[str]:
        """The parameters of the kernel and of the measurement."""
        return list(self.defaults)

    @property
    def weights(self) -> list[str]:
        """Those of the `names` that are too many to report, or to integrate over one by one."""
        return self.local_sd.weights if self.local_sd else []

    @property
    def angle_names(self) -> dict[str, Correlation]:
        """The direction of each term that has its own, with that term's spatial factor."""
        factors = [each.spatial for each in self.components if each.spatial]
        return {f.skew_name.replace("skew", "angle"): f for f in factors if f.skew_name}

    @cached_property
    def surfaces(self) -> Surfaces | None:
        """Those of the varying sds, as the search takes them."""
        if not (self.local_sd and self.local_sd.weights):
            return None
        prior = self.priors.get(VARIATION, self.defaults[VARIATION].prior)
        prior = float(prior) if is_fixed(prior) else prior
        return Surfaces(self.local_sd.weights, self.local_sd.at_the_data.gram(), VARIATION, prior)

    def warm_start_rows(self) -> np.ndarray | None:
        """A mask of the observations that a search should start on, if not on them all."""
        runs = warm_start_runs(self.times) if self.times is not None else None
        # A patch holds each of its places at every time, so with times there are fewer, to be wide.
        patches = partial(warm_start_patches, geometry=self.geometry, count=8 if self.time else 40)
        if runs is None:
            return patches(self.observed.xy)
        if runs.sum() > _MOST_ROWS_IN_RUNS:
            runs[runs] = patches(self.observed.xy[runs])
        return runs

    @property
    def times(self) -> np.ndarray | None:
        """Those of the observations, as numbers."""
        return self.X[:, -1] if self.time else None

    def parameters(self, layout: PartitionLayout, flat: bool) -> dict[str, Any]:
        """Add them to the current PyMC model. With `flat`, any surfaces are zero, and not added."""
        axes = ("along", "across") if layout.angle else self.coords
        pm.modelcontext(None).add_coord("axis", axes)
        values: dict[str, Any] = {}
        for name, default in self.defaults.items():
            if flat and name in (VARIATION, *self.weights):
                values[name] = np.zeros([len(each) for each in (default.dims or {}).values()])
                continue
            dims = {"axis": axes} if self.anisotropic and name.startswith("range") else default.dims
            pm.modelcontext(None).add_coords(dict(dims or {}))
            values[name] = self.parameter(name, default.prior, tuple(dims) if dims else None)

        for name, factor in self.angle_names.items():
            lengths = values[str(factor.range_name)]
            pm.Deterministic(name, layout.angle + _turn(lengths, values[str(factor.skew_name)]))
        return values

    def observe(
        self, chosen: slice | np.ndarray, layout: PartitionLayout, flat: bool = False
    ) -> Integrated:
        """Equations (1) and (2) for the chosen observations, in the current PyMC model."""
        values = self.parameters(layout, flat)
        seen = self.measurement.likelihood(values, chosen)
        gain = self.gain(values, self.observed[chosen])
        mean = self.known_mean(self.observed)[chosen] + gain.shift / gain.factor
        scales = {name: scale[chosen] for name, scale in self.scales(values, self.observed).items()}
        field = MRA(
            mean_func=lambda _: pt.as_tensor_variable(mean),
            cov_func=pymc_covariance(self.inputs.kernel_at(values, scales), self.X.shape[1]),
            **{k: getattr(layout, k) for k in (*LAYOUT_NAMES, "geometry", "time_dim")},
            prediction_sites=layout.prediction_sites,
            prediction_knots=0,
            space_dims=self.layout.space_dims,
        )
        field.marginal_likelihood(
            self.response,
            X=self.X[chosen],
            y=self.observed.y[chosen],
            **{"likelihood" if isinstance(seen, FamilyLikelihood) else "sigma": seen},
            covariates=self.covariates(self.observed)[chosen],
            coefficient_sd=1.0,
            footprint=self.footprints and self.footprints[chosen],
            gain=None if np.ndim(gain.factor) == 0 else gain.factor,
            dims="obs",
        )
        return Integrated(field.solver, field.coefficient_mean, field.coefficient_cov)

    def scales(self, values: Mapping[str, Any], rows: Rows) -> dict[str, Any]:
        """By the name of each scaled term's sd, its multiplier in each row."""
        return self.local_sd.of_terms(values, rows) if self.local_sd else {}

    def kernel_at(self, values: Mapping[str, Any], unobserved: Rows | None = None) -> Kernel:
        """For the solver of the observations, or for one that also has `unobserved` rows."""
        scales = self.scales(values, self.observed)
        if unobserved is not None:
            more = self.scales(values, unobserved)
            scales = {name: np.append(scale, more[name]) for name, scale in scales.items()}
        return self.inputs.kernel_at(values, scales)

    def known_mean(self, rows: Rows) -> np.ndarray:
        """The latent value's prior mean."""
        return self._linear(rows) @ self.coefficients.mean + self.measurement.offset(rows)

    def covariates(self, rows: Rows) -> np.ndarray:
        """The latent value's loadings on the solver's standard normal coefficients."""
        return self._linear(rows) @ self.coefficients.root

    def gain(self, values: Mapping[str, Any], rows: Rows) -> Gain:
        """How each row's sensor sees its latent value."""
        calibration = self.calibration
        return calibration.gain(values, rows) if calibration and calibration.has_gain else Gain()

    def footprints_of(self, rows: Rows) -> Footprints | None:
        """The nodes of any rows, if some are areas."""
        if rows.shapes is None:
            return None
        return rows.shapes.footprints(rows.xy, self.geometry, self.footprint_nodes)

    @cached_property
    def footprints(self) -> Footprints | None:
        """Those of the observations."""
        return self.footprints_of(self.observed)

    def _linear(self, rows: Rows) -> np.ndarray:
        if self.calibration is None:
            return rows.design
        return np.hstack([rows.design, self.calibration.indicators(rows)])

    def arguments(self) -> dict[str, Any]:
        """The field's settings, as `MRAModel` names them, with the defaults resolved."""
        own = {name: getattr(self, name) for name in ("kernel", "anisotropic", "shifts")}
        return own | {name: getattr(self.solver.partition.layout, name) for name in LAYOUT_NAMES}

    @cached_property
    def solver(self) -> Any:
        return self.new_solver(0)

    def shifted_solver(self, shift: int) -> MRASolver:
        return self.new_solver(shift) if shift else self.solver

    @cached_property
    def finer_solver(self) -> MRASolver | None:
        """The one that predictions are made on, or corrected by, if that is not the fit's."""
        return self.solver_with(self.prediction_knots) if self.prediction_knots else None

    def solver_with(self, knots: int, shift: int = 0) -> MRASolver:
        """One with bands of this many knots."""
        return self.new_solver(shift, layout=self.layout.finer(knots, len(self.X)))

    def new_solver(
        self,
        shift: int,
        unobserved: np.ndarray | None = None,
        layout: PartitionLayout | None = None,
    ) -> MRASolver:
        layout = layout or self.layout
        X, covariates = self.X, self.covariates(self.observed)
        footprints = self.footprints
        if unobserved is not None:
            X = np.vstack([X, unobserved])
            covariates = np.pad(covariates, ((0, len(unobserved)), (0, 0)))
            footprints = footprints and footprints.with_points(unobserved[:, : len(self.coords)])
        if layout.prediction_sites is not None:
            layout = replace(layout, prediction_sites=self.inputs.padded(layout.prediction_sites))
        form, layout = self.inputs.form, replace(layout, shift=shift)
        return MRASolver(self.inputs.padded(X), layout, covariates, 1.0, footprints, kernel=form)


def _turn(lengths: Any, skew: Any) -> Any:
    """The degrees from the first axis to the direction in which the correlation lasts longest."""
    a, b = lengths[0], lengths[1]
    return pt.arctan2(2 * skew * a * b, a**2 - b**2) * (90 / np.pi)
