"""What only a fit of a stack can show: its patterns, and each image's loadings on them."""

from __future__ import annotations

from typing import TYPE_CHECKING, cast

import numpy as np
import pandas as pd
import xarray as xr

from swath.data.names import fold
from swath.data.rows import Data, Rows
from swath.data.times import time_values
from swath.errors import whole_number
from swath.geometry.space import embed
from swath.models.mra.fit import MRAFit
from swath.models.mra.stack_prediction import StackPredictor
from swath.results.map_places import places_to_map, with_typical_inputs
from swath.results.pattern_maps import pattern_maps
from swath.results.places import find_places
from swath.solvers.threads import limit_threads

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class StackFit(MRAFit):
    """A fitted `MRAModel` with `patterns`.

    An image is its level, plus its loadings times the patterns, plus what it alone shows. The
    patterns are uncorrelated over the observed places, have a root mean square of 1 there, and come
    in order of size. So the loadings are in the data's units.
    """

    def patterns(self, new: Data | None = None) -> xr.Dataset:
        """The patterns at each place.

        Parameters
        ----------
        new
            A DataFrame, Dataset or DataArray with the coordinates. By default, one image of the
            model's grid, or the distinct places of its table.

        Returns
        -------
        `pattern_1`, `pattern_2` and so on, laid out as `predict` lays out its results.
        """
        new = self._one_image() if new is None else new
        places = find_places(self.model, with_typical_inputs(self.model, new)[0])
        return places.dataset(self._patterns_at(places.rows))

    def loadings(self) -> xr.Dataset:
        """Each image's level and loadings, at every time in the model's data, seen or not.

        Returns
        -------
        `mean` and `sd` along the time and `pattern`, whose first label is "level". They leave out
        the formula's terms, and the further loadings on the patterns' fine detail.
        """
        resemblance, time = self.model._hierarchy.resemblance, str(self.model.time)
        dates = self.model.data[[time]].dropna().drop_duplicates()
        times, order = np.unique(time_values(dates, time), return_index=True)
        with limit_threads(self.threads):
            mean, variance = cast(StackPredictor, self._predictor).loading_moments(times)
        names = ["level", *(f"pattern_{k + 1}" for k in range(resemblance.count))]
        table = {"mean": ((time, "pattern"), mean), "sd": ((time, "pattern"), np.sqrt(variance))}
        return xr.Dataset(table, {time: dates[time].iloc[order].to_numpy(), "pattern": names})

    def plot_patterns(self, count: int = 4) -> Figure:
        """Maps of the largest patterns, beside the images' loadings on them over time.

        Parameters
        ----------
        count
            The most patterns to show.

        Returns
        -------
        The figure. The loadings have bands of two sds.
        """
        rows = places_to_map(self.model, None, None).rows
        shown = dict(list(self._patterns_at(rows).items())[: whole_number("count", count)])
        return pattern_maps(self.model, rows, shown, self.loadings())

    def _patterns_at(self, rows: Rows) -> dict[str, np.ndarray]:
        resemblance = self.model._hierarchy.resemblance
        values = resemblance.patterns_at(embed(rows.xy, self.model.geometry))
        return {f"pattern_{k + 1}": each for k, each in enumerate(values.T)}

    def _one_image(self) -> pd.DataFrame | xr.Dataset:
        model = self.model
        if model.grid is None or len(model.grid.dims) <= len(model.coords):
            return model.observed.frame.drop_duplicates(list(model.coords))
        cells = model.grid.unflatten(
            {name: model.data[name].to_numpy() for name in [model.mask] if name}
        )
        along = next(cells[name].dims for name in cells.variables if fold(name) == fold(model.time))
        return cells.isel(dict.fromkeys(along, 0))
