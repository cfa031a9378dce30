"""What only a cloud model's fit can do: cloud fractions, and a check of the readings."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import xarray as xr

from swath.data.checks import check_interval
from swath.data.finer import finer_grid
from swath.data.rows import Data
from swath.distributions.cloud_confidence import check_confidence
from swath.inference.progress import progress
from swath.models.cloud import plots
from swath.models.cloud.fraction import cutoff_estimate
from swath.models.cloud.mra_prediction import MRACloudPredictor
from swath.models.cloud.prediction import CloudPredictor, own_values
from swath.models.cloud.squares import find_squares
from swath.models.coherence import CoherenceCheckedFit
from swath.results.places import find_places
from swath.results.predictive import draws_summary
from swath.results.regions import regions_of
from swath.solvers.threads import limit_threads

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class CloudFit(CoherenceCheckedFit[CloudPredictor | MRACloudPredictor]):
    """A fitted `swath.CloudModel`.

    Predictions
    -----------
    Every target also has `p_cloudy`, the chance that the pixel is cloudy given all the data, its
    own value included. A new row has an own value only if the model saw one at that place: a
    response column in `new` is never used.

    target="process"
        The clear-sky probability p. `aggregate` averages this, and `cloud_fraction` the states.
    target="latent"
        logit p, or its probit, with the means of its parts: `trend`, `smooth` and `fine_scale`.
    target="observation"
        A new reading of the pixel in the same state.

    Accuracy
    --------
    On the paper's field, a pixel whose trend and smooth part have an sd below 0.3 logits is
    summarised by quadrature. That takes the medians of the data model's parameters, and three
    values of `fine_scale_sd`, which keeps an interval within 0.01 of its level. Large maps
    interpolate it from a table. Other pixels are summarised from 200 to 1,000 draws, fewer for
    larger maps, and carry that Monte Carlo noise. Under "ehm", p and its logit are averaged over
    `fine_scale_sd`, while `p_cloudy`, new readings and cloud fractions are plug-in values.

    Under `field="mra"` maps take no draws. The other pixels give a pixel's logit a Gaussian
    distribution, whose mean is `trend` plus `smooth`. Its own value is then applied by quadrature,
    and `fine_scale` is what that adds. Joint draws of "latent" and "process" are Gaussian in the
    logit, so at an observed pixel on a cloud's edge they match the map only roughly. Drawn states,
    and so cloud fractions, have exactly the chance `p_cloudy`.
    """

    model: Any

    def cloud_fraction(
        self,
        new: Data | None = None,
        by: Any = None,
        *,
        block: int | None = None,
        weights: Any = None,
        threshold: float = 0.16,
        cutoff: float = 0.95,
        known: Mapping[str, Any] | None = None,
        interval: float = 0.95,
        draws: int = 400,
        random_seed: Any = None,
    ) -> Any:
        """The share of pixels that are cloudy, in square blocks or in regions.

        Parameters
        ----------
        new
            The pixels, by default all those of the model's data.
        block
            The side of a block, in pixels. Blocks start at the first row and column, and the last
            ones may be smaller.
        by, weights
            Regions in place of blocks, and pixel areas, as for `aggregate`. With neither `by`
            nor `block`, all the pixels form one region.
        threshold
            `p_exceed` is the chance that the fraction is at least this, as in the paper: 4
            cloudy pixels of 25 reach 0.16.
        cutoff
            `thresholded` is the operational estimate: the share of values at or below this.
        known
            The true value of every parameter by name, as in a simulation. The result then has
            `optimal`, the paper's OB estimate, which takes one more fit.
        interval, draws
            The probability of the central intervals, and how many joint draws they come from.
        random_seed
            Left out, the fit's own seed is used, so every call gives the same result.

        Returns
        -------
        A Dataset, or for polygons their GeoDataFrame with these columns.

        mean, sd, lower, upper
            The predictive distribution. Under "ehm", `mean` is the paper's EB estimate. A fraction
            takes only the values 0, 1/count, ..., so intervals for small blocks cover more than
            their level.
        p_exceed
            The chance of reaching `threshold`.
        thresholded
            The paper's PI estimate, among the pixels that have a value.
        count
            The number of pixels.
        """
        check_interval(interval)
        for name, value in (("threshold", threshold), ("cutoff", cutoff)):
            if not 0 <= value <= 1:
                raise ValueError(f"{name} must lie in [0, 1], not {value!r}.")
        # Each tail of the interval must have room for a draw.
        if not isinstance(draws, int | np.integer) or (draws + 1) * (1 - interval) < 2 - 1e-9:
            least = int(np.ceil(2 / (1 - interval) - 1e-6))
            raise ValueError(f"This interval needs draws of at least {least}, not {draws!r}.")
        if block is not None and (by is not None or weights is not None):
            raise ValueError("Give either block= or by= and weights=, not both.")
        areas: Any
        if block is None:
            areas = regions_of(self.model, new, by, weights)
            rows = areas.rows
        else:
            places = find_places(self.model, new)
            areas, rows = find_squares(places, block), places.rows

        behind = self._predictor.behind(rows)

        def summary(fit: CloudFit) -> dict[str, np.ndarray]:
            rng = self._generator(random_seed)
            with limit_threads(self.threads), progress("Counting", 1, self.progressbar) as tick:
                values = fit._predictor.fractions(
                    rows, behind, areas.averaging, draws, interval, threshold, rng
                )
                tick()
            return values

        self._check_gaps(rows, areas.averaging)
        values = summary(self)
        own = own_values(self.model.observed, behind)
        values["thresholded"] = cutoff_estimate(own, areas.averaging, cutoff)
        if known is not None:
            options = {"threads": self.threads, "progressbar": self.progressbar}
            ideal = self.model._given(known).fit(
                random_seed=self._generator(random_seed), **options
            )
            values["optimal"] = summary(ideal)["mean"]
        settings = {"interval": interval, "threshold": threshold, "cutoff": cutoff, "draws": draws}
        result = areas.dataset(values).assign_attrs(method=self.method, **settings)
        return result if block else areas.result(result)

    def downscale(self, factor: int, interval: float = 0.95) -> xr.Dataset:
        """The sky on a finer grid than the data's, as in section 7 of the paper.

        It needs `field="mra"` and `footprint="cell"`. Each part of a pixel keeps the pixel's
        covariates; with finer ones, pass their grid to `predict` or `cloud_fraction`.

        Parameters
        ----------
        factor
            How many parts each side of a pixel is cut into.
        interval
            The probability of the central intervals.

        Returns
        -------
        On the finer grid: `p_cloudy`, and the `mean`, `sd`, `lower` and `upper` of the clear-sky
        probability.
        """
        model = self.model
        if model.observed.shapes is None:
            raise ValueError(
                "This fit took its pixels as points, so it has nothing below them. Fit again with "
                "field='mra' and footprint='cell'."
            )
        inputs = model.data[list(model.layout.inputs)]
        finer = finer_grid(inputs, model.grid, model.coords, model.geometry, factor)
        return self.predict(finer, "process", interval)

    def predictive_check(
        self, test: Data | None = None, *, bins: int = 20, draws: int = 50, random_seed: Any = None
    ) -> pd.DataFrame:
        """The share of values at 0, in each bin and at 1, observed and replicated.

        The replicates draw new hidden states. An `observed` share far outside their range is a
        feature of the scene that the model cannot make.

        Parameters
        ----------
        test
            The rows to compare with: by default the model's data.
        bins, draws
            How many bins lie between 0 and 1, and how many replicates to take.
        random_seed
            Left out, the fit's own seed is used, so every call gives the same result.

        Returns
        -------
        A row for each bin, with its ends `from` and `to`, the `observed` share, and the replicates'
        `mean`, `sd` and 95% range, `lower` to `upper`.
        """
        if bins < 1 or draws < 2:
            raise ValueError(f"bins must be at least 1 and draws at least 2, not {bins}, {draws}.")
        rows = find_places(self.model, test, observed_only=True).rows
        check_confidence(rows.y, self.model.response, rows.frame.index)
        edges = np.linspace(0, 1, bins + 1)

        def shares(values: np.ndarray) -> np.ndarray:
            # Exactly 0 falls in the first cell and exactly 1 in the last, with the bins between.
            cell = np.ceil(values * (bins * (1 - 1e-12))).astype(int) + (values == 1)
            return np.bincount(cell, minlength=bins + 2) / len(values)

        with limit_threads(self.threads):
            batches = self._predictor.new_readings(rows, draws, self._generator(random_seed))
            replicated = np.array([shares(draw) for batch in batches for draw in batch])
        columns = {
            "from": [0, *edges[:-1], 1],
            "to": [0, *edges[1:], 1],
            "observed": shares(rows.y),
        }
        return pd.DataFrame(columns | draws_summary(replicated, 0.95))

    def plot_predictive_check(self, test: Data | None = None, **options: Any) -> Figure:
        """`predictive_check` as a histogram.

        Parameters
        ----------
        test, **options
            As for `predictive_check`.

        Returns
        -------
        A figure with the observed shares as bars, and the replicated ones as points.
        """
        return plots.check(self.predictive_check(test, **options), self.model.response)

    def plot_clear_sky(self, new: Data | None = None) -> Figure:
        """Maps of the fitted sky, beside the data.

        Parameters
        ----------
        new
            A DataFrame, Dataset or DataArray with the coordinates and covariates. By default, every
            row of the model's data, gaps included.

        Returns
        -------
        A figure of the clear-sky probability, of `p_cloudy`, and of the logit's three parts.
        """
        rows = find_places(self.model, new).rows
        process, latent = (
            self._predict_rows(rows, target, 0.95) for target in ("process", "latent")
        )
        return plots.clear_sky(self.model, rows, process, latent)
