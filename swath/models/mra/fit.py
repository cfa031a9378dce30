"""What only a fit of an `MRAModel` can say: its groups, varying coefficients and local sds."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from swath.data.checks import check_interval
from swath.data.names import list_names
from swath.data.rows import Data, Rows
from swath.models.mra import checks
from swath.models.mra.local_sd import NOISE
from swath.models.mra.prediction import MRAPredictor
from swath.results import plots
from swath.results.fit import Fit
from swath.results.map_places import places_to_map, with_typical_inputs
from swath.results.places import find_places
from swath.results.predictive import Summary, gaussian_summary
from swath.results.variogram import variogram_figure
from swath.solvers.threads import limit_threads

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_REPLICATES = 100


class MRAFit(Fit[MRAPredictor]):
    """A fitted `MRAModel`: a `Fit` that also gives the terms of its kernel one at a time."""

    def group_effects(self, group: str | None = None, interval: float = 0.95) -> xr.Dataset:
        """The effect of each observed level of a group, on the link scale.

        Parameters
        ----------
        group
            The column in `(1|group)`, or in the kernel's term `same(group)`. It may be left out if
            there is one.
        interval
            The probability of the central intervals.

        Returns
        -------
        `mean`, `sd`, `lower`, `upper` and the `count` of observations, along the group's levels.
        """
        check_interval(interval)
        hierarchy = self.model._hierarchy
        inputs, groups = hierarchy.inputs, [each.group for each in hierarchy.components]
        group = _chosen(group, groups, "group effect", "Add (1|column) to the formula.")
        codes = hierarchy.X[:, inputs.columns["label", group][0]]
        _, first, counts = np.unique(codes, return_index=True, return_counts=True)
        values = self._part(hierarchy.X[first], None, [groups.index(group)], interval)
        levels = np.asarray(inputs.levels(group))
        table = {name: (group, column) for name, column in (values | {"count": counts}).items()}
        table = {(f"{name}_" if name == group else name): column for name, column in table.items()}
        return self._described(xr.Dataset(table, {group: levels}), "latent").assign_attrs(
            interval=interval
        )

    def varying_coefficient(
        self, column: str | None = None, new: Data | None = None, interval: float = 0.95
    ) -> xr.Dataset:
        """How much the latent value changes with one unit of a column, at each place.

        It is the sum of the kernel's terms in `linear(column)`, and of the formula's coefficient if
        the column stands there as a term by itself. With `bias_field=True`, "bias[name]" gives the
        whole bias of the sensor of that name.

        Parameters
        ----------
        column
            The name inside `linear`. It may be left out if there is one.
        new
            A DataFrame, Dataset or DataArray with the coordinates, and with the time or group if
            the coefficient varies with them. By default, every row of the model's data.
        interval
            The probability of the central intervals.

        Returns
        -------
        `mean`, `sd`, `lower` and `upper`, laid out as `predict` lays them out.
        """
        check_interval(interval)
        column, terms = self._varying(column)
        places = find_places(self.model, self._filled(new, terms))
        result = places.dataset(self._coefficient(column, places.rows, interval))
        return result.assign_attrs(column=column, interval=interval, converged=int(self.converged))

    def plot_coefficient(
        self, column: str | None = None, new: Data | None = None, *, time: Any = None
    ) -> Figure:
        """Maps of a varying coefficient and of its sd.

        Parameters
        ----------
        column
            The name inside `linear`. It may be left out if there is one.
        new, time
            As for `plot`.

        Returns
        -------
        The figure, with two maps.
        """
        column, terms = self._varying(column)
        rows = places_to_map(self.model, self._filled(new, terms), time).rows
        return plots.coefficient_maps(self.model, column, rows, self._coefficient(column, rows))

    def local_sd(self, new: Data | None = None) -> xr.Dataset:
        """The sd of each term of the kernel, and of the noise, at each place.

        Parameters
        ----------
        new
            A DataFrame, Dataset or DataArray with the coordinates, and with any column that the sds
            vary with. By default, every row of the model's data.

        Returns
        -------
        The posterior mean of each sd that varies, under that sd's name and on the link scale, laid
        out as `predict` lays out its results.
        """
        places = find_places(self.model, self._filled_for_sds(new))
        result = places.dataset(self._local_sds(places.rows))
        return result.assign_attrs(converged=int(self.converged))

    def plot_local_sd(self, new: Data | None = None, *, time: Any = None) -> Figure:
        """Maps of `local_sd`.

        Parameters
        ----------
        new, time
            As for `plot`.

        Returns
        -------
        The figure, with a map for each sd that varies.
        """
        rows = places_to_map(self.model, self._filled_for_sds(new), time).rows
        return plots.sd_maps(self.model, rows, self._local_sds(rows))

    def check_approximation(self, new: Data | None = None, *, time: Any = None) -> dict[str, float]:
        """Compare the approximation with a finer one, at the fitted parameters.

        Parameters
        ----------
        new, time
            The places at which to compare predictions, as for `plot`.

        Returns
        -------
        `log_likelihood_gain`, for each row, with twice the knots, by which a fit is judged.
        Then, over the places, the typical and the worst error of the latent mean, in predictive
        sds, and of the latent sd, as a share of it.
        """
        predictor, rows = self._predictor, places_to_map(self.model, new, time).rows
        with limit_threads(self.threads):
            gain = checks.likelihood_gain(predictor, predictor.at_the_centre())
            return {"log_likelihood_gain": gain} | checks.prediction_errors(predictor, rows)

    def _filled_for_sds(self, new: Data | None) -> Data | None:
        if (local := self.model._hierarchy.local_sd) is None:
            raise ValueError(
                "This model is stationary, so each sd is the same everywhere: see fit.summary(). "
                "To let them vary, give MRAModel nonstationary=True."
            )
        return None if new is None else with_typical_inputs(self.model, new, local.varies_with)[0]

    def _local_sds(self, rows: Rows) -> dict[str, np.ndarray]:
        hierarchy, sds = self.model._hierarchy, defaultdict[str, Any](float)
        for weight, values in self._predictor.mixture():
            for name, scale in hierarchy.scales(values, rows).items():
                sds[name] += weight * values[name] * np.abs(scale)
            if hierarchy.local_sd.has_noise:
                sensors = hierarchy.calibration and hierarchy.calibration.sensors
                sd = values[NOISE][sensors.of(rows)] if sensors else values[NOISE]
                sds[NOISE] += weight * sd * hierarchy.local_sd.of_noise(values, rows)
        return dict(sds)

    def _variogram(self, rng: np.random.Generator) -> Figure:
        measurement, observed = self.model._hierarchy.family, self.model.observed
        data = measurement.data
        known, offset = data.row_data(observed), measurement.offset(observed)

        def on_the_link_scale(y: np.ndarray) -> np.ndarray:
            return data.family.transformed(known | {"response": y}) - offset

        def replicates() -> Iterator[np.ndarray]:
            for batch in self._predictor.simulations(_REPLICATES, rng):
                yield from map(on_the_link_scale, batch)

        return variogram_figure(self.model, on_the_link_scale(observed.y), replicates(), rng)

    def _varying(self, column: str | None) -> tuple[str, list[int]]:
        """The column's name, and the terms that it multiplies."""
        linear = [each.multiplier for each in self.model._hierarchy.components]
        names = [each and (each.column or "time") for each in linear]
        cure = 'Give a kernel such as "matern12(space) + matern12(space) * linear(column)".'
        column = _chosen(column, names, "varying coefficient", cure)
        return column, [number for number, name in enumerate(names) if name == column]

    def _filled(self, new: Data | None, terms: list[int]) -> Data | None:
        """New places need only the columns that these terms vary with."""
        factors = [f for k in terms for f in self.model._hierarchy.components[k].correlations]
        needed = [f.column for f in factors if f.over == "label"]
        needed += [self.model.time for f in factors if f.source[0] == "time"]
        return None if new is None else with_typical_inputs(self.model, new, needed)[0]

    def _coefficient(self, column: str, rows: Rows, interval: float = 0.95) -> Summary:
        hierarchy, terms = self.model._hierarchy, self._varying(column)[1]
        inputs, linear = hierarchy.inputs, hierarchy.components[terms[0]].multiplier
        X = inputs.of(rows)
        X[:, inputs.columns[linear.source][0]] = 1 / inputs.size(linear.column)
        own = str(linear.column or self.model.time).casefold()
        names = [
            *self.model.design.names,
            *(hierarchy.calibration.columns if hierarchy.calibration else ()),
        ]
        weights = np.array([name.casefold() == own for name in names], dtype=float)
        return self._part(X, weights, terms, interval)

    def _part(
        self, X: np.ndarray, weights: np.ndarray | None, terms: list[int], interval: float
    ) -> dict[str, np.ndarray]:
        weights = np.zeros(len(self.model.design.names)) if weights is None else weights
        with limit_threads(self.threads):
            moments = self._predictor.term_moments(X, weights, terms)
        return dict(gaussian_summary(*moments, interval))


def _chosen(asked: str | None, names: list[str | None], kind: str, cure: str) -> str:
    known = list(dict.fromkeys(name for name in names if name))
    if not known:
        raise ValueError(f"This model has no {kind}. {cure}")
    found = [name for name in known if asked is None or name.casefold() == str(asked).casefold()]
    if len(found) != 1:
        raise ValueError(f"Name the {kind}, which is one of {list_names(known)}, not {asked!r}.")
    return found[0]
