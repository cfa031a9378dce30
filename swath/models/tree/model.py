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
from swath.models.tree.placement import Tree, given_grid, grid_for, place
from swath.models.tree.prediction import TreePredictor
from swath.models.tree.trend import zonal_trend
from swath.solvers.tree.observations import Observations
from swath.solvers.tree.prior import tree_prior


class TreeModel(SpatialModel[TreeFit]):
    """A trend plus a field on nested cells, each the area-weighted mean of its children.

        datum  =  trend + the value of its cell + error
        root   ~  N(0, level_sd[0]²), independently
        child  =  its parent + w,   w ~ N(0, d) independently, given that sum(area × w) = 0

    This is the mass-balanced model of Huang, Cressie and Gabrosek (2000). A Kalman filter on the
    tree integrates the cells' values out, in time linear in their number. The paper's whole recipe
    is "ozone ~ 0" with `zonal_mean="median", noise_band=1, structure="heterogeneous"` and the
    instrument's `footprint`.

    Parameters
    ----------
    formula, data, coords, geometry
        "response ~ terms"; a DataFrame, Dataset or DataArray, whose missing responses are the gaps;
        the names of its coordinates; and "sphere" or "plane", by default as those names suggest.
        There must be two coordinates.
    grid
        The nested cells: `swath.global_grid`, `swath.regular_grid`, a `swath.RectilinearGrid` or a
        `swath.RegionGrid`. The default covers every row, gaps included. Data over 300° of longitude
        and 100° of latitude get the paper's global grid, unless they lie on a lattice of about 0.5°
        or finer. Any other lattice keeps its own cells, joined in pairs along each axis. Scattered
        points get square cells over their box, about two to a row, up to about 4 million.
    structure
        "homogeneous" has d = `level_sd[j]`² at level j. "heterogeneous" makes a cell's variance a
        linear spline of its area, which has the homogeneous variance at each level's largest area.
        "basic" is the homogeneous model without mass balance.
    zonal_mean
        Whether the trend includes a mean for each latitude. By default it does if the grid goes
        round the globe and the formula has no covariates. "median" takes the mean of the cells'
        medians, which outliers and crowded cells cannot pull.
    noise_sd
        The measurement error: a number, a column of known errors, or left out and estimated. A new
        row with no error gets the mean error variance.
    noise_band
        In place of `noise_sd`, pool the error variance from the scatter within cells, in bands of
        latitude this many degrees wide.
    footprint
        The diameter of a measurement's footprint, in kilometres on the sphere. Errors within a
        cell are then correlated by the overlap of their discs, and the observed variable of
        `pymc_model` is the data after decorrelation.
    level
        A column that gives the level, from 0 for the coarsest, of the cell whose mean a row
        measures. Such a row's covariates should be that cell's means. Where the column is missing
        the row is a point.
    shifts
        Average predictions over this many trees, whose coarser edges lie in different places. They
        share the unshifted tree's parameters, and give the mean of their means and of their
        covariances. With rows at a coarser `level`, each mean honours those by conjugate gradients,
        and the covariance is the unshifted tree's. Thousands of such rows take about a hundred
        sweeps of the tree for each value of the parameters, of which "inla" and "bhm" use about a
        dozen for maps and up to 100 for draws.
    priors
        Replacements for the priors below, by name. A number fixes a parameter.

    Priors
    ------
    The nugget is the variogram of near neighbours, extended to distance zero. A repeat is a point
    beyond the first in a finest cell. There are enough repeats to tell error from the finest level
    if they number at least 10, and 1% of the rows. Copies of one measurement, as a lattice has at a
    pole or at both -180° and 180°, count as one, or they would drive the error to zero. Points at a
    pole are always copies, and other repeats are if no cell holds two different values.

    level_sd
        For each level, coarsest first: lognormal with median s/√levels and log sd 1.5, where s is
        the root mean square that the trend leaves. A fixed value must be positive.
    coefficients
        Normal about least squares, with an sd of 10 response sds for each standardised covariate.
    noise_sd
        Unless it is given or pooled by band: lognormal about the nugget's square root, with log sd
        1.5. With too few repeats that narrows to 2/√rows, but at least 0.1, and EM holds the sd at
        the nugget's square root.
    fine_scale_sd
        Beside a given `noise_sd`, the further scatter of points within a cell. Its prior is the
        same, for what those errors leave of the nugget. It exists if there are enough repeats or
        `priors` names it, but never with `footprint`; fixing it at 0 removes it. It is part of
        `target="process"` at a point, but not of a cell's average.

    Fit options
    -----------
    The default method is "inla".

    start
        Starting values by name. EM takes those of the sds that it estimates.
    max_iterations
        For "ehm" and "inla", the most steps of the search: by default 500.
    draws
        For "inla" and each chain of "bhm": by default 1,000.
    rounds
        For "inla", the most rounds of importance sampling: by default 4.
    tune, chains, target_accept
        For "bhm": by default 300, 2 and 0.8.

    Results
    -------
    fit
        A [`TreeFit`][swath.models.tree.fit.TreeFit]. Its pointwise log likelihood, for `az.loo`, is
        of each observation given all the others. A new point beyond the grid is taken as an unseen
        descendant of the smallest cell that could reach it, so its sd grows with distance.
    fit.idata["history"]
        Under "ehm" without `priors`, the `log_likelihood` at each step.
    model.tree
        The grid in use.

    Examples
    --------
    >>> ozone = swath.read("data/toms_ozone.csv.gz")
    >>> fit = swath.TreeModel("ozone ~ 1", ozone, coords=("lon", "lat")).fit("ehm")
    >>> coarsest, *_, finest = fit.predict_levels()
    >>> covariance = fit.cell_covariance(coarsest["cell"])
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
        zonal = zonal_trend(tree, rows.xy, residual, self.zonal_mean)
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
        names = ["level_sd", "coefficients", *([errors.parameter] if errors.parameter else [])]
        self.priors = check_priors(priors, names, may_vanish=["fine_scale_sd"])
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
