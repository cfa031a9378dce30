"""The mass-balanced tree: its arguments, and the data as the tree sees them."""

from collections.abc import Mapping, Sequence
from typing import Any, Literal

import numpy as np

from swath.data.checks import check_column_or_number
from swath.data.names import list_names
from swath.data.rows import Data
from swath.errors import whole_number
from swath.geometry.nested.rectilinear import RectilinearGrid
from swath.geometry.nested.regions import RegionGrid
from swath.models.base import SpatialModel
from swath.models.noise import KnownNoise
from swath.models.priors import check_priors
from swath.models.tree import fitting
from swath.models.tree.fit import TreeFit
from swath.models.tree.hierarchy import TreeHierarchy
from swath.models.tree.measurement import Measurement, check_length
from swath.models.tree.placement import Tree, finest_row, given_grid, grid_for, place
from swath.models.tree.prediction import TreePredictor
from swath.solvers.tree import level2
from swath.solvers.tree.observations import Observations
from swath.solvers.tree.prior import tree_prior


class TreeModel(SpatialModel[TreeFit]):
    """A trend plus a field on nested cells, each the area-weighted mean of its children.

    Parameters
    ----------
    formula, data, coords, geometry
        "response ~ terms"; a DataFrame, Dataset or DataArray, whose missing responses are the gaps;
        the names of its coordinates; and "sphere" or "plane", by default as those names suggest.
    grid
        The nested cells. By default the paper's grid for global data, the data's own cells if
        they lie on a lattice, and otherwise square cells, about two to a point.
    noise_sd
        The measurement error: a number, a column of known errors, or left out and estimated.
    structure
        "homogeneous" has one variance per level, and "heterogeneous" makes variance a spline of
        cell area. "basic" is the paper's model without mass balance.
    zonal_mean
        Whether the trend includes a mean for each latitude. By default it does if the grid is
        global and the formula has no covariates. "median" takes the mean of the cells' medians, as
        the paper does, which outliers and crowded cells cannot pull.
    footprint
        The diameter of a measurement's footprint, in kilometres on the sphere. Errors within a
        cell are then correlated by the overlap of their footprints.
    noise_band
        Pool the error variance within bands of latitude this many degrees wide.
    level
        A column that gives the level, from 0 for the coarsest, of the cell whose mean a row
        measures. Where it is missing the row is a point.
    shifts
        Average predictions over this many trees with shifted edges, to soften the blocks.
    priors
        Replacements for the priors of "level_sd", "coefficients", and "noise_sd" or, if errors
        are known, "fine_scale_sd".

    Examples
    --------
    >>> fit = swath.TreeModel("ozone ~ 1", data, coords=("lon", "lat")).fit("ehm")
    >>> coarsest, *_, finest = fit.predict_levels()
    """

    name = "tree"
    _on_cluster = ("inla",)
    _fitting = fitting
    _predictor_class = TreePredictor
    _fit_class = TreeFit

    def __init__(
        self,
        formula: str,
        data: Data,
        *,
        coords: Sequence[str],
        geometry: str | None = None,
        priors: Mapping[str, Any] | None = None,
        grid: Tree | None = None,
        noise_sd: float | str | None = None,
        structure: str = "homogeneous",
        zonal_mean: bool | Literal["median"] | None = None,
        footprint: float | None = None,
        noise_band: float | None = None,
        level: str | None = None,
        shifts: int = 1,
    ) -> None:
        tree = given_grid(grid)
        columns = [name for name in (noise_sd, level) if isinstance(name, str)]
        regions = tree.columns if isinstance(tree, RegionGrid) else []
        super().__init__(formula, data, coords=coords, geometry=geometry, extras=columns + regions)
        if len(self.coords) != 2:
            given = list_names(self.coords)
            raise ValueError(f'TreeModel needs two coords, such as ("lon", "lat"), not {given}.')
        self._require_variation()
        #: The nested grid.
        self.tree = tree = tree or grid_for(self.data, self.coords, self.geometry)
        self._maps_anywhere = not regions
        self.structure, self.level, self.shifts = structure, level, whole_number("shifts", shifts)
        self.noise_sd, self.noise_band, self.footprint = noise_sd, noise_band, footprint
        if zonal_mean is None:
            is_global = isinstance(tree, RectilinearGrid) and tree.periodic
            zonal_mean = is_global and not self.design.columns
        self.zonal_mean = zonal_mean if isinstance(zonal_mean, str) else bool(zonal_mean)
        self._check_arguments()
        prior = tree_prior(tree, structure)

        rows = self.observed
        cells = place(tree, rows, level, extrapolate=False).cells
        design = self.design.standardised(rows.design)
        least_squares = np.linalg.lstsq(design, rows.y)[0]
        residual = rows.y - design @ least_squares
        zonal = np.zeros(tree.size)
        if self.zonal_mean and isinstance(tree, RectilinearGrid):
            row, latitudes = finest_row(tree, rows.xy), tree.centres()[1]
            groups = tree.nearest(rows.xy)[0] if self.zonal_mean == "median" else None
            by_row = level2.zonal_mean(row, residual, latitudes, groups)
            zonal = tree.average_upward(np.repeat(by_row, tree.shape()[1]))
        residual -= zonal[cells]
        scale = float(max(np.sqrt(np.mean(residual**2)), 1e-5 * np.std(rows.y)))

        errors = Measurement(
            tree,
            rows,
            cells,
            residual,
            scale=scale,
            geometry=self.geometry,
            noise=None if noise_sd is None else KnownNoise(noise_sd, rows),
            noise_band=noise_band,
            footprint=footprint,
            fine_scale="fine_scale_sd" in (priors or {}),
        )
        names = ["level_sd", "coefficients", *filter(None, [errors.parameter])]
        self.priors = check_priors(priors, names, may_vanish=("level_sd", "fine_scale_sd"))
        value = errors.mixed(rows.y) - zonal[cells]
        data = Observations(cells, value, errors.mixed(design), errors.known, errors.relative)
        self._hierarchy = TreeHierarchy(
            self, tree, structure, prior, level, shifts, zonal, least_squares, scale, errors, data
        )

    def _arguments(self) -> dict[str, Any]:
        names = "noise_sd", "structure", "zonal_mean", "footprint", "noise_band", "level", "shifts"
        return {"grid": self.tree.to_state()} | {name: getattr(self, name) for name in names}

    def _check_arguments(self) -> None:
        check_column_or_number("noise_sd", self.noise_sd)
        check_length("footprint", self.footprint, "a positive diameter")
        check_length("noise_band", self.noise_band, "a positive width")
        if self.zonal_mean not in (True, False, "median"):
            raise ValueError(
                f'zonal_mean must be True, False or "median", not {self.zonal_mean!r}.'
            )
        if self.level is not None and not isinstance(self.level, str):
            raise ValueError(f"level must be the name of a column, not {self.level!r}.")
        if self.noise_sd is not None and self.noise_band is not None:
            raise ValueError("noise_band estimates the errors that noise_sd gives. Use only one.")
        if isinstance(self.tree, RegionGrid):
            if self.zonal_mean or self.noise_band or self.shifts > 1:
                raise ValueError("zonal_mean, noise_band and shifts need a grid of rectangles.")
        elif self.tree.geometry != self.geometry:
            raise ValueError(
                f"The grid is on the {self.tree.geometry} and the data are on the "
                f"{self.geometry}. Give both the same geometry=."
            )
