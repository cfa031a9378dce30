"""A fitted rain model: its own scores and maps."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import xarray as xr

from swath.data.checks import check_interval
from swath.data.rows import Data, Rows
from swath.models.coherence import CoherenceCheckedFit
from swath.models.rain.mra_field import MRARainPredictor
from swath.models.rain.posterior import SPLINES, RainDraws
from swath.models.rain.prediction import RainPredictor
from swath.models.rain.readings import refuse_negative_rain
from swath.results.fit import Fit
from swath.results.places import find_places
from swath.results.plots import draw_map, map_axes
from swath.results.predictive import Summary
from swath.solvers.mars.terms import INPUT, KNOT, SIGN, hinges_of
from swath.solvers.threads import limit_threads

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_TITLES = {
    "p_rain": "Probability of rain",
    "potential": "Potential rate",
    "expected": "Expected rate",
}
_MOST_DOTS = 500


class RainFit(CoherenceCheckedFit[RainPredictor | MRARainPredictor]):
    """A `Fit` whose `score` adds `brier`, for whether it rains, and `wet_coverage`.

    `predict` adds `p_rain` and, for a new reading, `wet_lower` and `wet_upper`: the interval
    for the amount if there is rain.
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
        A figure of the surfaces, the widths of their intervals, and where any spline's knots
        gather.
        """
        from matplotlib.colors import LogNorm

        rows = find_places(self.model, new).rows
        values = self._surfaces(rows, interval, None)
        has_splines = SPLINES[0] in values
        figure, axes = map_axes(self.model, rows.xy, 9 if has_splines else 6)
        wet = self.model.observed.y[self.model.observed.y > 0]
        low, high = np.quantile(wet, [0.01, 0.999]) * [0.5, 1.5]
        for column, (name, title) in enumerate(_TITLES.items()):
            width = values[f"{name}_upper"] - values[f"{name}_lower"]
            panels = (values[name], title), (width, f"Width of its {interval:.0%} interval")
            for row, (shown, label) in enumerate(panels):
                style: dict[str, Any] = {"vmin": 0, "vmax": 1}
                if name != "p_rain":
                    shown, style = shown.clip(low, high), {"norm": LogNorm(low, high)}
                cmap = "magma" if row else "YlGnBu"
                draw_map(axes[3 * row + column], rows.xy, shown, label, cmap=cmap, **style)
        if not has_splines:
            return figure
        for panel, spline, label in zip(axes[6:8], SPLINES, ("log rate", "probit"), strict=True):
            # Far from any rain a spline can plunge, which would leave no colours for the rest.
            floor = values[spline][values["p_rain"] >= values["p_rain"].max() / 100].min()
            draw_map(panel, rows.xy, values[spline], f"Spline of the {label}", vmin=floor)
        self._draw_knots(axes[8])
        return figure

    def _surfaces(self, rows: Rows, interval: float, random_seed: Any) -> Summary:
        check_interval(interval)
        with limit_threads(self.threads):
            return self._predictor.surfaces(rows, interval, self._generator(random_seed))

    def _draw_knots(self, axes: Any) -> None:
        """A term in both coordinates is a dot. Along each edge is a histogram of all its hinges."""
        from matplotlib.patches import StepPatch

        knots, (x, y) = self.spline_knots().astype({"input": str}), self.model.coords
        edges = (
            (x, "vertical", axes.get_xaxis_transform()),
            (y, "horizontal", axes.get_yaxis_transform()),
        )
        for spline, colour in zip(SPLINES, ("C0", "C1"), strict=True):
            mine = knots[knots["spline"] == spline]
            terms = mine.pivot_table("knot", ["sample", "term"], "input", aggfunc="first")
            dots = terms.reindex(columns=[x, y]).dropna()[[x, y]].to_numpy(dtype=float)
            dots = dots[:: 1 + len(dots) // _MOST_DOTS]
            label = spline.removesuffix("_spline")
            axes.plot(*dots.T, ".", color=colour, alpha=0.6, markeredgewidth=0, label=label)
            for (name, orientation, transform), places in zip(
                edges, self.model._hierarchy.network.xy.T, strict=True
            ):
                hinges = mine.loc[mine["input"] == name, "knot"]
                counts, bins = np.histogram(hinges, 30, (places.min(), places.max()))
                heights = 0.15 * counts / max(counts.max(), 1)
                style = {"color": colour, "orientation": orientation, "transform": transform}
                axes.add_artist(StepPatch(heights, bins, fill=False, linewidth=1.5, **style))
        axes.legend(loc="upper right")
        axes.set_title("Where the spline knots gather")
