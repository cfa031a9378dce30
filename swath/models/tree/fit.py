"""A fitted tree: maps at every resolution, and the covariance of any cells."""

from typing import Any

import numpy as np
import xarray as xr

from swath.data.rows import Data
from swath.geometry.nested.rectilinear import RectilinearGrid
from swath.geometry.nested.regions import RegionGrid
from swath.models.tree.prediction import Query, TreePredictor
from swath.models.tree.trend import design_in_cells
from swath.results.fit import Fit
from swath.results.memory import require_memory
from swath.solvers.threads import limit_threads


class TreeFit(Fit[TreePredictor]):
    """A fitted `swath.TreeModel`, which also maps every level of its grid."""

    model: Any

    def predict_levels(
        self, new: Data | None = None, *, draws: int = 0, random_seed: Any = None
    ) -> list[xr.Dataset]:
        """Maps of the noise-free average over each cell, trend included, at every level.

        A trend in the coordinates is evaluated at the finest cells' centres. Other covariates are
        averaged over each cell's rows; an empty cell borrows from its surroundings, with a warning.

        Parameters
        ----------
        new
            Rows over which covariates other than the coordinates are averaged in each finest cell:
            by default the model's data.
        draws
            If positive, a variable `draws` holds that many, joint over all cells and levels.
        random_seed
            Left out, the fit's own seed is used, so every call gives the same result.

        Returns
        -------
        One Dataset per level, coarsest first, with each cell's `mean`, `sd` and `area`. The
        coordinate `cell` numbers the cells for `cell_covariance`.
        """
        if draws < 0:
            raise ValueError(f"draws must not be negative: {draws}.")
        tree = self.model.tree
        needed = 8 * tree.size * (2 * draws + 3 * len(self.model.design.names) + 12)
        require_memory("These maps", needed, "Lower draws=, or use a coarser grid=.")
        with limit_threads(self.threads):
            predictor = self._predictor
            query = self._query(np.arange(tree.size), new)
            mean, variance = predictor.moments(query)
            variables = {"mean": mean, "sd": np.sqrt(variance), "area": tree.area}
            if draws:
                batches = predictor.query_draws(query, draws, self._generator(random_seed))
                variables["draws"] = np.vstack(list(batches))
        return [self._level(level, variables) for level in range(tree.levels)]

    def cell_covariance(self, cells: Any, new: Data | None = None) -> np.ndarray:
        """The posterior covariance of the averages over some cells, at any levels.

        Parameters
        ----------
        cells
            Cell numbers: the `cell` coordinate of `predict_levels`, or `model.tree.locate(xy)`.
        new
            Rows over which covariates other than the coordinates are averaged in each finest cell:
            by default the model's data.

        Returns
        -------
        A matrix with a row and a column for each of `cells`.
        """
        cells, size = np.ravel(cells), self.model.tree.size
        if not (cells.size and cells.dtype.kind in "iu" and 0 <= cells.min() <= cells.max() < size):
            raise ValueError(f"cells must be one or more cell numbers, from 0 to {size - 1}.")
        require_memory("This covariance", 40.0 * cells.size**2, "Ask for fewer cells.")
        with limit_threads(self.threads):
            return self._predictor.covariance(self._query(cells, new))

    def _query(self, cells: np.ndarray, new: Data | None) -> Query:
        model = self.model
        design = model.design.standardised(design_in_cells(model, cells, new))
        return Query(cells, design, model._hierarchy.zonal[cells])

    def _level(self, level: int, variables: dict[str, np.ndarray]) -> xr.Dataset:
        tree, cells = self.model.tree, self.model.tree.cells(level)
        axes: dict[str, Any]
        if isinstance(tree, RegionGrid):
            axes = {tree.columns[level]: np.asarray(tree.names[level])}
        else:
            axes = dict(zip(self.model.coords[::-1], tree.centres(level)[::-1], strict=True))
        dims, shape = tuple(axes), tuple(len(axis) for axis in axes.values())
        result = xr.Dataset(coords=axes, attrs={"level": level})
        result.coords["cell"] = dims, np.arange(cells.start, cells.stop).reshape(shape)
        for name, values in variables.items():
            lead = values.shape[:-1]
            part = values[..., cells].reshape(lead + shape).copy()
            result[name] = ("draw",) * len(lead) + dims, part
        if isinstance(tree, RectilinearGrid) and tree.geometry == "sphere":
            result["area"].attrs["units"] = "km2"
            result[dims[0]].attrs["units"] = "degrees_north"
            result[dims[1]].attrs["units"] = "degrees_east"
        return self._described(result, "process")
