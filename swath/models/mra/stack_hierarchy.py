"""A stack of images, each a regression on what the others show, plus a field of its own.

    latent[t]  =  X coefficients  +  expected[t]  +  own[t] @ loadings[t]  +  shared[t] @ weights
                  +  variability[t] ** variability_power * W[t]

`Resemblance` gives the columns. The loadings persist in time, and the fields W do not.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt

from swath.custom_ops.log_density import LogDensityOp
from swath.custom_ops.stack import LoadingsLikelihood, StackLikelihood
from swath.data.rows import Rows
from swath.distributions.gp.covariances import SolverCovariance
from swath.distributions.gp.variables import MRANormal
from swath.geometry.layout import PartitionLayout
from swath.geometry.space import embed
from swath.models.mra import defaults
from swath.models.mra.hierarchy import LAYOUT_NAMES, Integrated, MRAHierarchy
from swath.models.mra.kernel import locations, pymc_covariance
from swath.models.mra.resemblance import SHARED_COLUMNS, Columns, Resemblance
from swath.models.priors import Default
from swath.solvers.stack.loadings import LoadingPrior
from swath.solvers.stack.solver import ImageRows, StackParameters, StackPosterior, StackSolver
from swath.solvers.threads import map_threads

POWER = "variability_power"
LOADING_PARAMETERS = "level_sd", "loading_sd", "detail_sd", "persistence", "time_range"
STACK_PARAMETERS = *LOADING_PARAMETERS, POWER


def stack_defaults(resemblance: Resemblance) -> dict[str, Default]:
    """The priors of `STACK_PARAMETERS`."""
    level, lag = float(resemblance.loading_root[0, 0]), 3 * resemblance.step
    medians = {"level_sd": level, "loading_sd": 1.0, "detail_sd": 0.5, "time_range": lag}
    found = {name: Default(defaults.default_prior(x), x) for name, x in medians.items()}
    found["persistence"] = Default(pm.Beta.dist(2.0, 2.0), 0.5)
    found[POWER] = Default(pm.Normal.dist(1.0, 0.3), 1.0)
    return {name: found[name] for name in STACK_PARAMETERS}


@dataclass(frozen=True, eq=False)
class ImageTimes:
    """The images of a stack, and how variable each is."""

    observed: Rows
    time: str
    resemblance: Resemblance

    def of(self, rows: Rows) -> np.ndarray:
        """Each row's time, as a number."""
        if rows is self.observed:
            return self._observed
        return locations(rows, self.time, self.observed)[:, -1]

    def scales(self, values: Mapping[str, Any]) -> Any:
        """The multiplier of each image's sds, and last that of an image that was not seen."""
        return self._variabilities ** values[POWER]

    def scale_of(self, values: Mapping[str, Any], rows: Rows) -> Any:
        """The multiplier in each row."""
        known, times = self.resemblance.times, self.of(rows)
        images = np.searchsorted(known, times).clip(max=len(known) - 1)
        return self.scales(values)[np.where(known[images] == times, images, -1)]

    @cached_property
    def _observed(self) -> np.ndarray:
        return locations(self.observed, self.time, self.observed)[:, -1]

    @cached_property
    def _variabilities(self) -> np.ndarray:
        relative = self.resemblance.variabilities / np.median(self.resemblance.variabilities)
        return np.append(relative, np.sqrt(np.mean(relative**2)))


@dataclass(frozen=True, eq=False)
class LastingCovariates:
    """The formula's columns that differ between places and not between times.

    The patterns were learned around their least-squares `coefficients`. A field with a long range
    lets the detail alone decide a coefficient, which would then undo the patterns' broad shape.
    So their `local_means` keep those coefficients, and only the rest of each column is fitted.
    """

    columns: np.ndarray
    local_means: np.ndarray
    coefficients: np.ndarray


@dataclass(eq=False, kw_only=True)
class StackHierarchy(MRAHierarchy):
    """`X`, the kernel and the layout are those of one image's field, in space alone."""

    images: ImageTimes
    lasting: LastingCovariates

    def observe(
        self, chosen: slice | np.ndarray, layout: PartitionLayout, flat: bool = False
    ) -> Integrated:
        values = self.parameters(layout, flat)
        solver = self.solver if isinstance(chosen, slice) else self._solver(chosen, layout)
        covariance = pymc_covariance(self.inputs.kernel_at(values, {}), self.X.shape[1])
        kernel = SolverCovariance(covariance).at(self.X[:1])
        mean, doubt = (each[chosen] for each in self.mean_and_doubt)
        images = np.searchsorted(self.resemblance.times, solver.times)
        inputs = (
            pt.as_tensor_variable(mean),
            kernel.parameters,
            self.measurement.likelihood(values, chosen) ** 2 + pt.as_tensor_variable(doubt),
            self.images.scales(values)[images],
            pt.stack(self._loading_numbers(values)),
        )
        law, y = StackLikelihood(solver, kernel.form), self.observed.y[chosen]
        variable = MRANormal(self.response, *inputs, law=law, observed=y, dims="obs")
        value = pm.modelcontext(None).rvs_to_values[variable]
        value.tag.by_row = True
        _, b, cov = law(*law.given(value, *inputs))
        count = self.coefficients.root.shape[1]
        return Integrated(solver, b[:count], cov[:count, :count])

    @property
    def resemblance(self) -> Resemblance:
        return self.images.resemblance

    @property
    def integrated_out(self) -> str:
        return "the fields, the loadings and the coefficients"

    @property
    def has_evidence(self) -> bool:
        """The columns are made of the data themselves."""
        return False

    def condition(self, values: Mapping[str, Any], solver: StackSolver) -> StackPosterior:
        """A solver of all the observations, at these values of the parameters."""
        prior = LoadingPrior.of(np.array(self._loading_numbers(values), dtype=float))
        parameters = StackParameters(self.kernel_at(values), self.images.scales(values)[:-1], prior)
        mean, doubt = self.mean_and_doubt
        noise = self.measurement.likelihood(values, slice(None)) ** 2 + doubt
        return StackPosterior(solver, parameters, self.observed.y - mean, noise)

    def loadings_model(self, values: Mapping[str, Any]) -> pm.Model:
        """One of all the data, in which only the `LOADING_PARAMETERS` may move from `values`."""
        likelihood = LoadingsLikelihood(self.solver, self.condition(values, self.solver).evidence)
        with pm.Model(model=None) as model:
            prior = pt.stack(self._loading_numbers(self.parameters(self.layout, flat=True)))
            pm.Potential("loadings", LogDensityOp(likelihood)(prior))
        return model

    def image_rows(self, rows: Rows, time: float) -> tuple[ImageRows, Columns]:
        """Some rows as the solver takes them at this time, and the columns that they come from."""
        points, lasting = embed(rows.xy, self.geometry), self.lasting
        columns, covariates = self.resemblance.at(time, points), self.covariates(rows)
        if len(lasting.columns):
            broad = self.resemblance.at_points(lasting.local_means, points)
            covariates = covariates - broad @ self.coefficients.root[lasting.columns]
            kept = broad @ (lasting.coefficients - self.coefficients.mean[lasting.columns])
            columns = columns._replace(expected=columns.expected + kept)
        shared = np.hstack([covariates, columns.shared])
        return ImageRows(time, rows.xy, shared, columns.own), columns

    @cached_property
    def mean_and_doubt(self) -> np.ndarray:
        """Each observation's known mean, and its `Columns.variance`."""
        result = np.array([self.known_mean(self.observed), np.zeros(len(self.observed))])

        def add(members: np.ndarray) -> None:
            columns = self.image_rows(self.observed[members], self.times[members[0]])[1]
            result[:, members] += columns.expected, columns.variance

        map_threads(add, by_time(self.times))
        return result

    @property
    def times(self) -> np.ndarray:
        return self.images.of(self.observed)

    def arguments(self) -> dict[str, Any]:
        own = {name: getattr(self, name) for name in ("kernel", "anisotropic", "shifts")}
        layout = self.layout.with_defaults("flat")
        return own | {name: getattr(layout, name) for name in LAYOUT_NAMES}

    def new_solver(self, shift: int, unobserved: Any = None, layout: Any = None) -> Any:
        return self._solver(slice(None), replace(layout or self.layout, shift=shift))

    def _solver(self, chosen: slice | np.ndarray, layout: PartitionLayout) -> StackSolver:
        rows, times = self.observed[chosen], self.times[chosen]
        members = by_time(times)
        is_flat = np.all([np.ptp(self.covariates(rows[each]), axis=0) == 0 for each in members], 0)
        return StackSolver.build(
            members,
            lambda each: self.image_rows(rows[each], times[each[0]])[0],
            np.append(is_flat, [False] * SHARED_COLUMNS),
            layout,
        )

    def _loading_numbers(self, values: Mapping[str, Any]) -> list[Any]:
        """The prior of the loadings on `Columns.own`, as `LoadingPrior` lists it."""
        count = self.resemblance.count
        sds = [values["level_sd"], *[values["loading_sd"]] * count, *[values["detail_sd"]] * count]
        return [*sds, values["persistence"], values["time_range"]]


def by_time(times: np.ndarray) -> list[np.ndarray]:
    """The rows at each time, in order of time."""
    members = pd.Series(times).groupby(times).indices
    return [members[time] for time in sorted(members)]
