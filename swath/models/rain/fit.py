"""A fitted rain model: its own scores and maps."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import xarray as xr

from swath.data.checks import check_interval
from swath.data.rows import Data, Rows
from swath.models.coherence import CoherenceCheckedFit
from swath.models.rain import plots
from swath.models.rain.mra_field import MRARainPredictor
from swath.models.rain.posterior import SPLINES, RainDraws
from swath.models.rain.prediction import RainPredictor
from swath.models.rain.readings import refuse_negative_rain
from swath.results.fit import Fit
from swath.results.places import find_places
from swath.results.predictive import Summary
from swath.solvers.mars.terms import INPUT, KNOT, SIGN, hinges_of
from swath.solvers.threads import limit_threads

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class RainFit(CoherenceCheckedFit[RainPredictor | MRARainPredictor]):
    """A fitted `swath.RainModel`.

    Predictions
    -----------
    Every target also has `p_rain`. At a site with readings, predictions are conditional on them.
    Under `field="mra"`, "process" and "latent" are as the reference sees them, whatever sensor a
    row names, and pointwise summaries take no random draws.

    target="observation"
        A new reading by the row's sensor, or by the reference if it names none. `wet_lower` and
        `wet_upper` bound the amount given that it rains.
    target="process"
        The expected rate, P(rain) exp Y. `aggregate` averages this by default.
    target="latent"
        The log potential rate Y.

    Scores
    ------
    `score` adds `brier`, for whether it rains, and `wet_coverage`, the share of positive readings
    between `wet_lower` and `wet_upper`. The pointwise log likelihood is of a reading given the
    others at its site, with Y integrated out; under `field="mra"`, given all the others.
    """

    _in_data_units = Fit._in_data_units | {"wet_lower", "wet_upper"}

    def _score_rows(self, rows: Rows, prediction: Summary, interval: float) -> dict[str, float]:
        refuse_negative_rain(rows)
        wet = rows.y > 0
        inside = (prediction["wet_lower"] <= rows.y) & (rows.y <= prediction["wet_upper"])
        return super()._score_rows(rows, prediction, interval) | {
            "brier": float(np.mean((prediction["p_rain"] - wet) ** 2)),
            "wet_coverage": float(inside[wet].mean()) if wet.any() else np.nan,
        }

    def maps(
        self, new: Data | None = None, interval: float = 0.95, *, random_seed: Any = None
    ) -> xr.Dataset:
        """The model's surfaces.

        Parameters
        ----------
        new
            A DataFrame, Dataset or DataArray with the coordinates and covariates. By default, every
            row of the model's data, gaps included.
        interval
            The probability of the central intervals.
        random_seed
            Left out, the fit's own seed is used, so every call gives the same result.

        Returns
        -------
        `p_rain`, `potential` (the median rate if it rains, exp Y) and `expected` (their product),
        each with `_lower` and `_upper`. `rate_spline` and `probit_spline` are the posterior means
        of the paper's μ_y and μ_π, trends included. Under `field="mra"` there are no splines, and
        the surfaces are those that the reference sees.
        """
        places = find_places(self.model, new)
        result = places.dataset(self._surfaces(places.rows, interval, random_seed))
        for name in result if self.model.units else ():
            if str(name).startswith(("potential", "expected")):
                result[name].attrs["units"] = self.model.units
        return result.assign_attrs(interval=interval, method=self.method)

    def spline_knots(self) -> pd.DataFrame:
        """Where the two splines bend.

        Returns
        -------
        A row for each hinge in each posterior draw: its `sample`, `spline`, `term`, `input`, `sign`
        and `knot`.
        """
        if not isinstance(self._predictor, RainPredictor):
            raise ValueError("field='mra' has no splines. For spline_knots, use field='mars'.")
        tables = RainDraws.of(self.idata, conditional=False).tables
        hinges = hinges_of(tables)
        present = hinges[..., SIGN] != 0
        (sample, spline, term, _), hinges = np.nonzero(present), hinges[present]
        names = self.model._hierarchy.network.input_names
        return pd.DataFrame(
            {
                "sample": sample,
                "spline": pd.Categorical.from_codes(spline, SPLINES),
                "term": term,
                "input": pd.Categorical.from_codes(hinges[:, INPUT].astype(int), names),
                "sign": hinges[:, SIGN].astype(int),
                "knot": hinges[:, KNOT],
            }
        )

    def plot_maps(self, new: Data | None = None, interval: float = 0.95) -> Figure:
        """Maps of the surfaces that `maps` gives.

        Parameters
        ----------
        new
            A DataFrame, Dataset or DataArray with the coordinates and covariates. By default, every
            row of the model's data, gaps included.
        interval
            The probability of the central intervals.

        Returns
        -------
        A figure of the surfaces and the widths of their intervals. Under the paper's field it also
        has both splines, and where their knots gather: a dot is a term in both coordinates, and
        each edge has a histogram of that coordinate's knots.
        """
        rows = find_places(self.model, new).rows
        surfaces = self._surfaces(rows, interval, None)
        knots = self.spline_knots() if isinstance(self._predictor, RainPredictor) else None
        return plots.maps(self.model, rows, surfaces, interval, knots)

    def _surfaces(self, rows: Rows, interval: float, random_seed: Any) -> Summary:
        check_interval(interval)
        with limit_threads(self.threads):
            return self._predictor.surfaces(rows, interval, self._generator(random_seed))
