"""A fitted model, and everything that can be asked of it."""

from __future__ import annotations

import copy
import os
from collections.abc import Iterator
from functools import partial
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr

from swath.data.checks import check_interval
from swath.data.rows import Data, Rows
from swath.errors import warn, whole_number
from swath.inference.objective import double_precision, interpreted_mode
from swath.inference.progress import progress
from swath.results import plots
from swath.results.fittable import Fittable, Predictor
from swath.results.html import fit_html
from swath.results.map_places import places_to_map, prediction_to_map
from swath.results.memory import require_memory
from swath.results.places import find_places
from swath.results.predictive import Summary, draws_summary
from swath.results.regions import regions_of
from swath.results.saving import save_fit
from swath.results.scores import gaussian_crps, sample_crps, score_table
from swath.results.series import series_at, series_figure
from swath.results.streaming import stream_to_zarr
from swath.results.summary import describe_fit, parameter_table
from swath.solvers.cluster.context import use_client
from swath.solvers.threads import limit_threads

if TYPE_CHECKING:
    from matplotlib.figure import Figure

TARGETS = ("observation", "process", "latent")
_SCORING_DRAWS = 200
_SCORING_ROWS = 100_000


class Fit[P: Predictor]:
    """A fitted model.

    `model.fit` and `swath.load` return one. To make one from PyMC's own sampler, call
    `swath.Fit(model, pm.sample(model=model.pymc_model))`. Those draws are copied, checked for
    convergence and completed with whatever the PyMC model integrates out.

    Printing a fit shows its method, diagnostics and parameters. Whatever here takes random draws
    gives the same result on every call, and after saving and loading, unless it is given another
    `random_seed`.

    Parameters
    ----------
    model
        One of swath's models.
    idata
        A DataTree with at least four draws of every free variable of `model.pymc_model`, as from
        `pm.sample` or `swath.inla`. Draws for other data are refused.
    threads, progressbar
        A cap on the threads that predictions use, and whether they show progress.

    Attributes
    ----------
    model
        The model that was fitted.
    idata
        An xarray DataTree for ArviZ. It holds all the fitted state. Its `attrs` have the
        diagnostics, any `problems`, and the `seconds` that the fit took.
    threads, progressbar
        As given to `model.fit`. They apply to predictions too, and may be changed.
    """

    _in_data_units = frozenset({"mean", "sd", "lower", "upper"})

    def __new__(cls, model: Any = None, *arguments: Any, **options: Any) -> Self:
        return super().__new__(getattr(model, "_fit_class", cls) if cls is Fit else cls)

    def __init__(
        self,
        model: Fittable,
        idata: xr.DataTree,
        *,
        threads: int | None = None,
        progressbar: bool = False,
    ) -> None:
        if not isinstance(model, Fittable):
            raise ValueError(
                "Fit takes one of swath's models, such as an MRAModel, and then the draws; not "
                f"a {type(model).__name__}. For a model of your own, use PyMC's calls."
            )
        is_ours = isinstance(idata, xr.DataTree) and "prediction_seed" in idata.attrs
        self.model = model
        self.idata = idata if is_ours else model._adopted(idata)
        self.threads, self.progressbar = threads, progressbar

    @property
    def method(self) -> str:
        """One of "ehm", "inla" and "bhm"."""
        return str(self.idata.attrs["method"])

    @property
    def converged(self) -> bool:
        """Whether the fit passed its diagnostics. If not, printing it says why."""
        return bool(self.idata.attrs.get("converged", 1))

    def summary(self, interval: float = 0.95) -> pd.DataFrame:
        """A table of the parameters.

        Parameters
        ----------
        interval
            The probability of the central intervals.

        Returns
        -------
        A DataFrame with a row for each value, and the columns `mean`, `sd`, `lower` and `upper`.
        Under "bhm" it also has `ess` and `r_hat`. A plugged-in estimate has only `mean`.
        """
        check_interval(interval)
        names = self.model._fitting.summary_variables(self.model._hierarchy, self.idata)
        return parameter_table(self.idata, names, interval)

    def __repr__(self) -> str:
        table = self.summary().rename_axis(None).to_string(float_format="{:.4g}".format, na_rep="-")
        return f"{self.model!r}\n{describe_fit(self.idata)}\n\n{table}"

    def _repr_html_(self) -> str:
        return fit_html(self.model, self.idata, self.summary())

    def predict(
        self,
        new: Data | None = None,
        target: str = "observation",
        interval: float = 0.95,
        *,
        random_seed: Any = None,
        store: str | os.PathLike[str] | None = None,
        client: Any = None,
    ) -> xr.Dataset:
        """The predictive distribution at each place.

        Parameters
        ----------
        new
            A DataFrame, GeoDataFrame, Dataset or DataArray with the coordinates and covariates. By
            default, every row of the model's data, gaps included. A Dataset that holds only
            coordinates serves as a grid. Places in another CRS are reprojected.
        target
            "observation" (a new measurement), "process" (its noise-free mean, on the data's scale)
            or "latent" (the process on the link scale).
        interval
            The probability of the central intervals.
        random_seed
            Left out, the fit's own seed is used, so every call gives the same result.
        store
            The path of a new, local Zarr store. A grid is then read, predicted and written a piece
            at a time, and the result is that store, opened lazily. It appears only when complete,
            and has the input's chunks. Small chunks are joined into pieces of up to a million
            cells, and an input without chunks is cut into such pieces.
        client
            A `dask.distributed.Client` to spread the work over: see docs/dask.md.

        Returns
        -------
        A Dataset of the predictive `mean` and `sd`, the interval's `lower` and `upper` ends, and
        whatever the model adds. A table's predictions lie along `row`, in its order and with its
        index. A grid's, and those of a table that `swath.read` made from a grid, come back on that
        grid with its coordinates and units. Polygons come back as WKT, in the coordinate
        `geometry`. The attributes are `response`, `target`, `interval`, `method` and `converged`.

        Notes
        -----
        A missing coordinate or covariate is an error in a table that you pass. In a grid, or in a
        gap (a row whose response is NaN), that cell is NaN, with a warning. Cells outside the
        model's mask are NaN with none.

        A place with no footprint of its own is a point. But a grid as coarse as the data's cells
        is taken as cells when it is passed as `{sensor: grid}`.
        """
        if client is not None:
            self.model._require_cluster_support("predict")
        with use_client(client):
            if store is not None:
                quiet, rng = copy.copy(self), self._generator(random_seed)
                quiet.progressbar = False
                piece = partial(quiet.predict, target=target, interval=interval, random_seed=rng)
                return stream_to_zarr(self.model, piece, new, store, self.progressbar)
            places = find_places(self.model, new)
            values = self._predict_rows(places.rows, target, interval, random_seed)
        return self._described(places.dataset(values), target).assign_attrs(interval=interval)

    def draws(
        self,
        new: Data | None = None,
        draws: int = 100,
        *,
        target: str = "process",
        random_seed: Any = None,
    ) -> xr.DataArray:
        """Joint draws of the field, given the data.

        All are held in memory at once. For means over regions, `aggregate` needs far less.

        Parameters
        ----------
        new
            A DataFrame, GeoDataFrame, Dataset or DataArray with the coordinates and covariates. By
            default, every row of the model's data, gaps included.
        draws
            How many to take.
        target
            "observation" (a new measurement), "process" (its noise-free mean, on the data's scale)
            or "latent" (the process on the link scale).
        random_seed
            Left out, the fit's own seed is used, so every call gives the same result.

        Returns
        -------
        A DataArray named after the response, along a leading dimension `draw`, and then on the
        grid or along `row`.
        """
        places = find_places(self.model, new)
        values = self._all_draws(places.rows, target, draws, random_seed)
        labelled = self._described(places.dataset({"mean": values}), target)
        return labelled["mean"].rename(self.model.response)

    def aggregate(
        self,
        new: Data | None = None,
        by: Any = None,
        *,
        weights: Any = None,
        target: str = "process",
        interval: float = 0.95,
        threshold: float | None = None,
        draws: int = 500,
        random_seed: Any = None,
    ) -> Any:
        """Means over regions, with uncertainty from joint draws of the field.

        Parameters
        ----------
        new
            A DataFrame, GeoDataFrame, Dataset or DataArray with the coordinates and covariates. By
            default, every row of the model's data, gaps included.
        by
            A column of `new`, a list of up to three columns, or an array with a label per row. A
            Series or DataArray is matched by its index, and rows with no label are left out. Or a
            GeoDataFrame of polygons, which may overlap; one that reaches beyond the cells gets a
            warning. Left out, all rows form one region.
        weights
            A column or an array. Left out, rows count equally, so pass cell areas for a wide range
            of latitudes. In a polygon, a cell's weight is also multiplied by the true area that it
            has inside; scattered rows have no such factor.
        target
            "observation" (a new measurement), "process" (its noise-free mean, on the data's scale)
            or "latent" (the process on the link scale).
        interval
            The probability of the central intervals.
        threshold
            If given, `p_exceed` is the probability that a region's mean is above it.
        draws
            How many joint draws to take. The Monte Carlo error of `mean` is `sd / sqrt(draws)`.
        random_seed
            Left out, the fit's own seed is used, so every call gives the same result.

        Returns
        -------
        For each region, the `mean`, `sd`, `lower` and `upper` of its mean, the `count` of its rows,
        and with a threshold `p_exceed`. They come as a Dataset with a dimension for each column of
        `by`; or for polygons as new columns of their GeoDataFrame, which `.plot("mean")` maps.
        """
        check_interval(interval)
        regions = regions_of(self.model, new, by, weights)
        require_memory("These means", 24 * draws * len(regions.labels), "Lower draws=.")
        batches = self._batches(regions.rows, target, draws, random_seed)
        means = np.vstack([batch @ regions.averaging.T for batch in batches])
        summary = draws_summary(means, interval)
        if threshold is not None:
            summary["p_exceed"] = (means > threshold).mean(axis=0)
        result = self._described(regions.dataset(summary), target)
        return regions.result(result.assign_attrs(interval=interval, draws=draws))

    def score(self, test: Data, interval: float = 0.95) -> dict[str, float]:
        """How well the fit predicts held-out measurements.

        Parameters
        ----------
        test
            Held-out rows, as a table or a grid. Those with no response are skipped. If the data
            have one diameter for their footprints, these rows get it too, and a grid as coarse as
            the data's cells is taken as cells.
        interval
            The probability of the central intervals, 1 - α.

        Returns
        -------
        A dictionary of these scores, and of any that the model adds. Lower is better in all but
        the last.

        | Score | Meaning |
        |---|---|
        | `mae`, `rmse` | The mean absolute and root mean square error of the predictive mean |
        | `crps` | The continuous ranked probability score |
        | `interval` | The interval score: the width, plus 2/α times any miss |
        | `coverage` | The share of the values inside their intervals |

        For a Gaussian model CRPS comes from the mean and sd. Otherwise it is an unbiased estimate
        from 200 draws.
        """
        rows = find_places(self.model, test, observed_only=True).rows
        return self._score_rows(rows, self._predict_rows(rows, "observation", interval), interval)

    def plot(
        self,
        new: Data | None = None,
        *,
        prediction: xr.Dataset | None = None,
        time: Any = None,
        target: str | None = None,
        log: bool = False,
    ) -> Figure:
        """Maps of the data, and of the predictive mean and sd.

        Parameters
        ----------
        new
            A DataFrame, Dataset or DataArray with the coordinates and covariates. By default, an
            image is mapped at its own pixels, gaps included, and scattered points on a grid of
            20,000 cells over their bounding box. There each covariate has its median or its
            commonest level, and a group has a new level; the title says which. A model with a
            mask, a tabulated basis or a `RegionGrid` keeps to its own rows.
        prediction
            A result of `predict`, to map without predicting again. It brings its own places,
            but not their footprints: to draw those, pass the same `new` too.
        time
            In a space-time model, the time to map: by default that with the most gaps.
        target
            "observation", "process" or "latent", as in `predict`. By default it is the first, or
            that of `prediction`.
        log
            Whether colours follow a log scale, which suits counts and skewed amounts. If there are
            zeros or negative values, the scale is linear near zero.

        Returns
        -------
        A Matplotlib figure with three maps. The pixels of a swath are drawn as an image in which
        each place takes its nearest pixel, so they leave no stripes. Gaps are grey, and an image is
        white outside its mask. An arrow on a colour bar means that a few values lie beyond it.
        """
        if prediction is None:
            mapped, target = places_to_map(self.model, new, time), target or "observation"
            values = self._predict_rows(mapped.rows, target, 0.95)
        else:
            predicted = prediction.attrs.get("target", target or "observation")
            if target not in (None, predicted):
                raise ValueError(
                    f"prediction is of the {predicted!r} target, not {target!r}. Leave out "
                    "target=, or leave out prediction=."
                )
            target = predicted
            mapped, values = prediction_to_map(self.model, prediction, new, time)
        return plots.prediction_maps(self.model, mapped, values, target, log)

    def plot_series(
        self,
        place: Any,
        *,
        times: Any = None,
        target: str = "observation",
        interval: float = 0.95,
        radius: float | None = None,
    ) -> Figure:
        """The predictive mean and interval over time at a place, with the observations there.

        The model needs a `time` column. A place within the data's grid moves to the nearest cell.
        There, or at a station, it takes the data's covariates unless you give them, and a time at
        which a varying one is unknown is left out, with a warning. Elsewhere covariates have
        typical values, as in `plot`.

        Parameters
        ----------
        place
            Coordinates in the order of `model.coords`, which has longitude first; a mapping from
            their names, and from any covariates, to values; a list of either; or a DataFrame. There
            may be up to 12 places.
        times
            Where to predict, also beyond the data. By default, the times of the model's data,
            thinned to 2,000.
        target
            "observation" (a new measurement), "process" (its noise-free mean, on the data's scale)
            or "latent" (the process on the link scale).
        interval
            The probability of the central intervals.
        radius
            Show the observations within this distance, in kilometres on the sphere. By default,
            those of the nearest place.

        Returns
        -------
        A Matplotlib figure with a panel for each place.

        Examples
        --------
        >>> fit.plot_series((73.8, 18.5))
        >>> fit.plot_series([(73.8, 18.5), (74.1, 18.9)], times=pd.date_range(start, end))
        >>> fit.plot_series({"lon": 73.8, "lat": 18.5, "elevation": 560})
        """
        series = series_at(self.model, place, times, radius)
        rows = pd.concat([each.frame for each in series], ignore_index=True)
        return series_figure(self.model, series, self.predict(rows, target, interval))

    def plot_variogram(self, *, random_seed: Any = None) -> Figure:
        """The residuals' variogram beside the fitted one, for a fit of `MRAModel`.

        The dots are the semivariance of the response, less its least-squares trend. In a family
        that is not Gaussian, the response is first put roughly on the link scale. The line and the
        band are the mean and the central 95% of the same statistic, at the same pairs of rows, in
        100 data sets simulated with a new field at the parameters' medians. So they allow for the
        trend, the noise, the family and every term of the kernel.

        Up to 200,000 pairs are sampled, evenly in the log of the lag. Along an orbit, where each
        row has a time of its own, "one time" is one of up to 100 spells.

        Parameters
        ----------
        random_seed
            Left out, the fit's own seed is used, so every call gives the same result.

        Returns
        -------
        A Matplotlib figure. It has a panel for each of four directions, from pairs at one time, and
        in a space-time model one for the time lag, from pairs at the nearest places.
        """
        with limit_threads(self.threads):
            return self._variogram(self._generator(random_seed))

    def plot_calibration(self, test: Data) -> Figure:
        """How often held-out values fall inside central intervals of each level.

        Parameters
        ----------
        test
            Held-out rows, as a table or a grid. Those with no response are skipped.

        Returns
        -------
        A figure of the coverage at each level, and of the values' predictive probabilities.
        """
        rows = find_places(self.model, test, observed_only=True).rows
        draws = np.hstack([part for _, part in self._scoring_draws(rows)])
        return plots.calibration(rows.y, draws, self._generator())

    def plot_residuals(self, test: Data) -> Figure:
        """Held-out errors, in predictive sds.

        Parameters
        ----------
        test
            Held-out rows, as a table or a grid. Those with no response are skipped.

        Returns
        -------
        A figure of the errors on the map, against the mean, and as a histogram. For Gaussian data
        that has a standard normal beside it.
        """
        rows = find_places(self.model, test, observed_only=True).rows
        return plots.residuals(self.model, rows, self._predict_rows(rows, "observation", 0.95))

    def compute_log_likelihood(self) -> xr.DataTree:
        """Add the pointwise `log_likelihood` group that `az.loo` needs.

        There is a term for each observation, even where `pymc_model` integrates the field out: it
        is then that observation's density given all the others. That takes a pass over the data
        for each draw, and the result has 8 bytes for each draw and observation.

        Returns
        -------
        `idata`, which is changed in place. The group has the response's name along `chain`, `draw`
        and `obs`, which holds each observation's position in the model's data.
        """
        posterior = self.idata["posterior"]
        size = posterior.sizes["chain"] * posterior.sizes["draw"] * len(self.model.observed)
        require_memory("The pointwise log likelihood", 16 * size, "Fit with fewer draws=.")
        with limit_threads(self.threads):
            values = self._predictor.log_likelihood()
        if values.shape[:2] == (1, 1):
            warn("A plug-in fit has one draw. For az.loo, fit by 'inla' or 'bhm'.", UserWarning)
        return self._add_group("log_likelihood", values)

    def sample_posterior_predictive(
        self, draws: int = 100, *, random_seed: Any = None
    ) -> xr.DataTree:
        """Add `posterior_predictive`: new measurements at the observed rows.

        They are given the fitted field, even where `pymc_model` integrates that out. So they have
        seen the data, and `az.loo_pit` does not apply: use `plot_calibration` on held-out rows.

        Parameters
        ----------
        draws
            How many replicates of the data to take.
        random_seed
            Left out, the fit's own seed is used, so every call gives the same result.

        Returns
        -------
        `idata`, which is changed in place. The group has one chain of replicates, along `obs`.
        """
        values = self._all_draws(self.model.observed, "observation", draws, random_seed)
        return self._add_group("posterior_predictive", values[None])

    def sample_prior_predictive(self, draws: int = 100, *, random_seed: Any = None) -> xr.DataTree:
        """Add the groups `prior` and `prior_predictive`, drawn from `pymc_model`.

        Parameters
        ----------
        draws
            How many data sets to simulate.
        random_seed
            Left out, the fit's own seed is used, so every call gives the same result.

        Returns
        -------
        `idata`, which is changed in place.
        """
        require_memory("These draws", 16 * draws * len(self.model.observed), "Lower draws=.")
        with limit_threads(self.threads), double_precision():
            model = self.model.pymc_model
            reported = [v for v in model.deterministics if v.name in self.idata["posterior"]]
            sample = pm.sample_prior_predictive(
                draws,
                model=model,
                var_names=[v.name for v in (*model.basic_RVs, *reported)],
                random_seed=self._generator(random_seed),
                compile_kwargs={"mode": interpreted_mode()},
            )
        for group in {"prior", "prior_predictive"} & set(sample.children):
            self.idata[group] = sample[group]
        return self.idata

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write one NetCDF file that `swath.load` and ArviZ both open.

        It holds no code, but it does hold the columns of the data that the model uses.

        Parameters
        ----------
        path
            The file. One that exists is replaced only once the new one is whole.

        File format
        -----------
        This is format 1.

        The ArviZ groups
            `idata`, as it is.
        Attributes `swath_format` and `swath_version`
            The number of the format, and the release that wrote the file.
        Attribute `swath_model`
            JSON, with `model`, `formula`, `coords`, `geometry`, `priors`, `arguments` and
            `formula_rules`. Loading calls the model's constructor with them. Every default among
            the `arguments` is resolved, and a file that lacks `skewed`, `nonstationary`,
            `patterns` or `prediction_knots` has them off. `formula_rules` is 3. If it is lower or
            absent, every column of dates is a category. If it is 1 or absent, terms also follow
            NumPy, as they did when the coefficients were fitted: `^` inside one is exclusive-or,
            and loading warns of that.
        Group `swath_data`
            `column_0`, `column_1` and so on, and `index`. The names are in its attribute `columns`.
            Times are integers, with the attributes `time_type` and `zone`. Anything else but
            numbers is stored as codes with `levels`, among which a polygon is `{"wkb": hex}`.
        Group `swath_grid`
            The coordinates and CRS of the grid, if the data came from one. Its attribute `rows` is
            `some` if they are not that whole grid.
        Group `swath_arrays`
            Arrays among the arguments, which the JSON refers to as `{"swath_array": name}`.
        """
        save_fit(self.model, self.idata, path)

    @property
    def _predictor(self) -> P:
        return self.model._predictor_class(self.model._hierarchy, self.idata)

    def _variogram(self, rng: np.random.Generator) -> Figure:
        raise ValueError(
            f"plot_variogram is for fits of MRAModel, not of {type(self.model).__name__}. Use "
            "plot_residuals, or fit an MRAModel to the same data."
        )

    def _generator(self, random_seed: Any = None) -> np.random.Generator:
        """A generator from `random_seed`, or else from the seed that the fit keeps."""
        kept = int(self.idata.attrs["prediction_seed"])
        return np.random.default_rng(kept if random_seed is None else random_seed)

    def _predict_rows(
        self, rows: Rows, target: str, interval: float, random_seed: Any = None
    ) -> Summary:
        """`predict`, from checked rows to plain arrays."""
        _check_target(target)
        check_interval(interval)
        with limit_threads(self.threads), progress("Predicting", 1, self.progressbar) as tick:
            rng = self._generator(random_seed)
            values = dict(self._predictor.summary(rows, target, interval, rng))
            tick()
        return values

    def _score_rows(self, rows: Rows, prediction: Summary, interval: float) -> dict[str, float]:
        """`score`, given the rows' predictions. A model's own `Fit` may add scores."""
        if self.model.gaussian:
            crps = gaussian_crps(rows.y, prediction["mean"], prediction["sd"])
        else:
            crps = np.hstack([sample_crps(y, draws) for y, draws in self._scoring_draws(rows)])
        return score_table(rows.y, prediction, crps, interval)

    def _batches(self, rows: Rows, target: str, count: int, seed: Any) -> Iterator[np.ndarray]:
        _check_target(target)
        whole_number("draws", count)
        with limit_threads(self.threads), progress("Drawing", count, self.progressbar) as tick:
            rng = self._generator(seed)
            for batch in self._predictor.draws(rows, target, count, rng):
                yield batch
                tick(len(batch))

    def _all_draws(self, rows: Rows, target: str, count: int, seed: Any) -> np.ndarray:
        advice = "Lower draws=, or use fit.aggregate, which holds a few draws at a time."
        require_memory("These draws", 16 * count * len(rows), advice)
        return np.vstack(list(self._batches(rows, target, count, seed)))

    def _scoring_draws(self, rows: Rows) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        rng = self._generator()
        for start in range(0, len(rows), _SCORING_ROWS):
            part = rows[start : start + _SCORING_ROWS]
            yield part.y, self._all_draws(part, "observation", _SCORING_DRAWS, rng)

    def _described(self, result: xr.Dataset, target: str) -> xr.Dataset:
        units = self.model.units if self.model.gaussian or target != "latent" else None
        for name in self._in_data_units & set(result) if units else ():
            result[name].attrs["units"] = units
        fitted = {"method": self.method, "converged": int(self.converged)}
        return result.assign_attrs(response=self.model.response, target=target, **fitted)

    def _add_group(self, group: str, values: np.ndarray) -> xr.DataTree:
        coords = {"chain": np.arange(values.shape[0]), "draw": np.arange(values.shape[1])}
        coords["obs"] = np.flatnonzero(self.model.is_observed)
        self.idata[group] = xr.Dataset({self.model.response: (tuple(coords), values)}, coords)
        return self.idata


def _check_target(target: str) -> None:
    if target not in TARGETS:
        raise ValueError(f"target must be 'observation', 'process' or 'latent', not {target!r}.")
