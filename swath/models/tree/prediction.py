"""Predictions of a `TreeModel`, over its parameters, its trend and its shifted trees."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import xarray as xr
from numpy.random import Generator
from scipy import sparse

from swath.data.rows import Rows
from swath.geometry.nested.rectilinear import RectilinearGrid
from swath.models.priors import is_fixed
from swath.models.tree.hierarchy import TreeHierarchy
from swath.models.tree.placement import place
from swath.models.tree.shifts import Member
from swath.results.parameters import Values, cubature_values, map_draws, spaced_values
from swath.results.predictive import Summary, gaussian_summary, mixture_moments
from swath.solvers.tree.kalman import TreePosterior
from swath.solvers.tree.observations import Parameters

_VALUES_PER_BATCH = 4_000_000
_MOST_PARAMETER_DRAWS = 100


@dataclass(frozen=True, eq=False)
class Query:
    """What to predict: offset + design @ coefficients + the tree at `cells` + independent terms.

    Those terms have the variance `known + relative * noise_variance`, and for a row `outside` the
    grid also that of the levels below its cell. `design` is standardised; cell -1 is no cell.
    """

    cells: np.ndarray
    design: np.ndarray
    offset: np.ndarray
    known: Any = 0.0
    relative: Any = 0.0
    outside: Any = False


type Conditioned = list[tuple[Member, TreePosterior]]


class TreePredictor:
    """The posterior predictive distribution of a fit.

    Moments integrate over the variances by cubature, and over the coefficients exactly, since the
    prediction is linear in them. A plug-in fit still allows for the error of its trend.

    Shifted trees give the mean of their means and the mean of their covariances. The second errs
    on the safe side, since an average's squared error is at most the average squared error.
    Coarse rows enter only a shifted tree's mean, so with those the covariance is the unshifted one.
    """

    def __init__(self, hierarchy: TreeHierarchy, idata: xr.DataTree) -> None:
        self.hierarchy, self.idata = hierarchy, idata
        self.members = [Member(hierarchy, shift) for shift in range(hierarchy.shifts)]
        self._names = parameter_names(idata)
        posterior = idata["posterior"].to_dataset()
        middle = {name: posterior[name].mean(("chain", "draw")).values for name in self._names}
        self._centre = _parameters(hierarchy, middle)
        positive = [name for name in self._names if name != "coefficients"]
        self._cubature = [
            (weight, _parameters(hierarchy, middle | values))
            for weight, values in cubature_values(idata, positive)
        ]
        self._plug_in = idata.attrs["method"] == "ehm"

    def summary(self, rows: Rows, target: str, interval: float, rng: Generator) -> Summary:
        return gaussian_summary(*self.moments(self.at_rows(rows, target)), interval)

    def draws(self, rows: Rows, target: str, count: int, rng: Generator) -> Iterator[np.ndarray]:
        return self.query_draws(self.at_rows(rows, target), count, rng)

    def log_likelihood(self) -> np.ndarray:
        """log p(each observation | all the others, the parameters), for every posterior draw."""
        data, mixing = self.hierarchy.observations, self.hierarchy.errors.mixing
        unmix = (
            sparse.eye_array(len(data.cells), format="csr") if mixing is None else mixing.T.tocsr()
        )
        squared = unmix.power(2)

        def conditional(values: Values) -> np.ndarray:
            posterior = data.condition(
                self.hierarchy.tree_prior, _parameters(self.hierarchy, values)
            )
            weight = 1 / posterior.noise
            # The diagonal of the data's precision matrix P, and P times the residuals.
            precision = squared @ weight - (unmix @ weight) ** 2 * posterior.variance[data.cells]
            pull = unmix @ posterior.gradient()[1]
            return 0.5 * (np.log(precision / (2 * np.pi)) - pull**2 / precision)

        return map_draws(conditional, self.idata, self._names)

    def at_rows(self, rows: Rows, target: str) -> Query:
        """The query for `target` at the rows of a table."""
        hierarchy, errors = self.hierarchy, self.hierarchy.errors
        found = place(hierarchy.tree, rows, hierarchy.level, extrapolate=True)
        observed = target == "observation"
        # An estimated noise belongs to a new observation, and a fine-scale term to any point.
        relative: Any = observed
        if errors.parameter == "fine_scale_sd":
            relative = found.outside | (found.cells >= hierarchy.tree.offsets[-2])
        offset = hierarchy.zonal[found.cells]
        if found.outside.any() and isinstance(hierarchy.tree, RectilinearGrid):
            nearest = hierarchy.tree.nearest(rows.xy[found.outside])[0]
            offset[found.outside] = hierarchy.zonal[nearest]
        known = errors.stated_variance(rows) if observed else 0.0
        design = hierarchy.design.standardised(rows.design)
        return Query(found.cells, design, offset, known, relative, found.outside)

    def moments(self, query: Query) -> tuple[np.ndarray, np.ndarray]:
        """Means and variances."""

        def component(parameters: Parameters) -> tuple[np.ndarray, np.ndarray]:
            mean, trees = self._condition(parameters, query)
            variance = sum(member.variance(posterior, query.cells) for member, posterior in trees)
            return mean, variance / len(trees) + self._independent(query, parameters)

        mean, variance = mixture_moments((w, *component(values)) for w, values in self._cubature)
        for effect in self._trend_effects(query):
            variance += effect**2
        return mean + query.offset + query.design @ self._centre.coefficients, variance

    def covariance(self, query: Query) -> np.ndarray:
        """The covariance matrix of a query about cells alone."""
        means, total = [], np.zeros((len(query.cells),) * 2)
        for weight, parameters in self._cubature:
            mean, trees = self._condition(parameters, query)
            means.append(mean)
            for member, posterior in trees:
                total += weight / len(trees) * posterior.covariance(member.weights[query.cells])
        total += np.cov(means, rowvar=False, aweights=[w for w, _ in self._cubature], bias=True)
        return total + sum(np.outer(effect, effect) for effect in self._trend_effects(query))

    def query_draws(self, query: Query, count: int, rng: Generator) -> Iterator[np.ndarray]:
        """Joint draws in batches (draw, row). Each takes its error from one shifted tree."""
        batch = max(1, _VALUES_PER_BATCH // max(self.hierarchy.tree.size, len(query.cells)))
        effects = np.array(list(self._trend_effects(query)) if self._plug_in else [])
        for share, values in spaced_values(self.idata, self._names, count, _MOST_PARAMETER_DRAWS):
            parameters = _parameters(self.hierarchy, values)
            field, trees = self._condition(parameters, query)
            mean = query.offset + query.design @ parameters.coefficients + field
            sd = np.sqrt(self._independent(query, parameters))
            shares = rng.multinomial(share, np.full(len(trees), 1 / len(trees)))
            for (member, posterior), total in zip(trees, shares, strict=True):
                for start in range(0, total, batch):
                    size = min(batch, total - start)
                    errors = posterior.draws(size, rng) - posterior.mean[:, None]
                    draws = mean + member.read(errors, query.cells).T
                    if len(effects):
                        draws += rng.standard_normal((size, len(effects))) @ effects
                    if np.any(sd):
                        draws += sd * rng.standard_normal(draws.shape)
                    yield draws

    def _condition(
        self, parameters: Parameters, query: Query, value: np.ndarray | None = None
    ) -> tuple[np.ndarray, Conditioned]:
        """The trees' average mean at the query's cells, and the trees that give its error."""
        if value is None:
            value = self.hierarchy.observations.residual(parameters)
        total, trees = np.zeros(len(query.cells)), []
        for member in self.members:
            posterior = member.condition(parameters, value)
            total += member.read(member.mean(posterior, parameters, value), query.cells)
            if not len(member.coarse):
                trees.append((member, posterior))
        return total / len(self.members), trees

    def _independent(self, query: Query, parameters: Parameters) -> Any:
        variance = query.known + query.relative * parameters.noise_variance
        if np.any(query.outside):
            tree = self.hierarchy.tree
            added = parameters.level_variance * self.hierarchy.tree_prior.freedom / tree.sizes
            below = np.append(np.cumsum(added[::-1])[::-1], 0.0)
            variance = variance + query.outside * below[tree.level_of(query.cells) + 1]
        return variance

    def _trend_effects(self, query: Query) -> Iterator[np.ndarray]:
        """How the prediction moves with each independent standard error of the coefficients."""
        for direction in self._trend_root.T:
            column = self.hierarchy.observations.design @ direction
            yield query.design @ direction - self._condition(self._centre, query, column)[0]

    @cached_property
    def _trend_root(self) -> np.ndarray:
        hierarchy = self.hierarchy
        if not hierarchy.design.names or is_fixed(hierarchy.priors.get("coefficients")):
            return np.zeros((len(hierarchy.design.names), 0))
        if self._plug_in:
            return hierarchy.observations.trend_root(hierarchy.tree_prior, self._centre)
        draws = np.concatenate(np.asarray(self.idata["posterior"]["coefficients"]))
        centred = np.linalg.solve(hierarchy.design.unstandardise, (draws - draws.mean(axis=0)).T)
        return np.linalg.qr(centred.T, mode="r").T / np.sqrt(len(draws))


def parameter_names(idata: xr.DataTree) -> list[str]:
    """The parameters that this fit has."""
    names = ("coefficients", "level_sd", "noise_sd", "fine_scale_sd")
    return [name for name in names if name in idata["posterior"]]


def _parameters(hierarchy: TreeHierarchy, values: Values) -> Parameters:
    sd = values.get("noise_sd", values.get("fine_scale_sd", 0.0))
    standardised = np.linalg.solve(hierarchy.design.unstandardise, values.get("coefficients", []))
    return Parameters(values["level_sd"] ** 2, float(sd) ** 2, standardised)
