"""Making a basis: bisquare functions or W-wavelets laid over the data, or a user's own."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from swath.geometry.basis_matrix import BasisMatrix
from swath.geometry.basis_set import Basis, Part, check_points
from swath.geometry.bisquare import Bisquares
from swath.geometry.lattice import (
    Resolutions,
    bounding_box,
    cells_per_resolution,
    check_count,
    lattices,
)
from swath.geometry.space import central_longitude, wrap_longitude
from swath.geometry.user_basis import Columns, Function, Tabular, as_sparse
from swath.geometry.wavelets import Wavelets

__all__ = ["Basis", "bisquare_basis", "custom_basis", "resolve_basis", "wavelet_basis"]

DEFAULT_RESOLUTIONS = 3
# A function that the data only graze would be, once standardised, a spike on a few points.
_LEAST_PEAK = 0.05


def bisquare_basis(
    xy: ArrayLike,
    resolutions: Resolutions = DEFAULT_RESOLUTIONS,
    *,
    geometry: str = "plane",
    margin: bool = True,
    standardise: bool = False,
) -> Basis:
    """Multi-resolution bisquare functions that cover the points `xy`.

    A function is (1 - (d/w)²)² within w of its centre and 0 beyond, where w is 1.5 times the
    spacing. On the sphere d is the chord. There, data within 75° of their centre get a square
    lattice in an equal-area projection, which works across the date line and over a pole. Wider
    data get Fibonacci lattices of 12, 48, 192, ... centres.

    Parameters
    ----------
    xy
        One row a point; on the sphere, longitude and latitude in degrees. Include the places
        to be predicted, since a function that is below 0.05 at every point is dropped.
    resolutions
        How many: 3 lays 2, 4 and 8 square cells along the region's longest side, with a centre in
        each, so that no two resolutions share a centre. Or those numbers themselves, such as
        `(2, 5)`. On a square, 2, 3, 4 and 5 resolutions have 52, 152, 476 and 1,632 functions, and
        a point lies under about 7 of each resolution.
    geometry
        "plane" or "sphere".
    margin
        Whether to add a ring of centres beyond the edge. The 4 + 25 functions that Sengupta and
        Cressie (2013) simulate from are `(2, 5)` without it.
    standardise
        Whether each function gets mean 0 and variance 1 over `xy`.

    Returns
    -------
    A `Basis`, coarsest resolution first.
    """
    points = _region(xy, geometry)
    levels = lattices(points, geometry, cells_per_resolution(resolutions), margin)
    resolution = np.repeat(np.arange(len(levels)), [len(centres) for centres, _ in levels])
    spacing = np.array([step for _, step in levels])[resolution]
    part = Bisquares(np.vstack([centres for centres, _ in levels]), spacing, resolution, geometry)
    return _fitted_to(points, Basis.of(part, geometry), standardise)


def wavelet_basis(
    xy: ArrayLike,
    resolutions: Resolutions = DEFAULT_RESOLUTIONS,
    *,
    geometry: str = "plane",
    standardise: bool = False,
) -> Basis:
    """Quadratic W-wavelets on the box around `xy`.

    These are the columns of the inverse quadratic W-transform, whose filters are (-1, 3, 3, -1) and
    (-1, 3, -3, 1), as documented for `Wtransform` in the R package fields. swath takes their limit
    on an infinitely fine grid, which is piecewise quadratic, so the data need not lie on a dyadic
    grid. Outside the box a function keeps its value at the edge.

    Parameters
    ----------
    xy
        One row a point. On the sphere the box is in longitude and latitude, and does not wrap.
    resolutions
        How many, starting from 4 cells along the longest side; or the cells of each, which must
        double at each step, such as `(8, 16)`. The first holds the father wavelets, and each
        further one three mother wavelets to a cell. On a 2:1 region, `(8, 16)` gives 32 + 96.
    geometry
        "plane" or "sphere".
    standardise
        Whether each function gets mean 0 and variance 1 over `xy`.

    Returns
    -------
    A `Basis`: fathers first, then levels of mothers.
    """
    points = _region(xy, geometry)
    cells = np.array(cells_per_resolution(resolutions)) * (2 if np.ndim(resolutions) == 0 else 1)
    if np.any(cells[1:] != 2 * cells[:-1]):
        raise ValueError(f"Wavelet resolutions must double, such as (4, 8), not {resolutions!r}.")
    box = points.copy()
    if geometry == "sphere":
        box[:, 0] = wrap_longitude(box[:, 0], central_longitude(box[:, 0]))
    low, high = bounding_box(box)
    if np.any(low == high):
        raise ValueError("Wavelets need points that vary along every axis. Use bisquares.")
    counts = np.maximum(np.round(cells[0] * (high - low) / np.max(high - low)), 1)
    check_count(np.prod(counts * (cells[-1] / cells[0])))
    part = Wavelets(low, high, counts.astype(int), len(cells), geometry)
    return _fitted_to(points, Basis.of(part, geometry), standardise)


def custom_basis(
    functions: Any, xy: ArrayLike, *, geometry: str = "plane", resolution: ArrayLike | None = None
) -> Basis:
    """A user's own functions.

    Parameters
    ----------
    functions
        Names of columns of the data, which new data must then have too; or a function from an
        array of coordinates to a dense or sparse matrix; or such a matrix with one row for each
        row of `xy`, which can be evaluated only at those points. A saved fit keeps only a
        function's values at the model's rows.
    xy, geometry
        The points, one to a row, and whether they lie on the "plane" or the "sphere".
    resolution
        A whole number for each function. Those with the same number share a variance. By default
        they all do.

    Returns
    -------
    A `Basis` of those functions, as they are.
    """
    points = _region(xy, geometry)
    functions = [functions] if isinstance(functions, str) else functions
    if isinstance(functions, BasisMatrix):
        functions = functions.toarray() if functions.shift.any() else functions.sparse

    def levels(size: int) -> np.ndarray:
        given = np.zeros(size, dtype=int) if resolution is None else np.asarray(resolution)
        if given.shape != (size,) or given.dtype.kind not in "iu":
            raise ValueError(f"resolution must be {size} whole numbers, one per function.")
        return np.unique(given, return_inverse=True)[1]

    axes = points.shape[1]
    part: Part
    if callable(functions):
        size = as_sparse(functions(points[:2]), len(points[:2])).shape[1]
        part = Function(levels(size), axes, points.copy(), functions, geometry)
    elif isinstance(functions, list | tuple) and {type(name) for name in functions} == {str}:
        part = Columns(levels(len(functions)), axes, np.array(functions))
    else:
        values = as_sparse(functions, len(points))
        part = Tabular(levels(values.shape[1]), axes, points.copy(), values, geometry)
        part.check_single_valued()
    return Basis.of(part, geometry)


def resolve_basis(
    basis: Any,
    xy: np.ndarray,
    geometry: str,
    resolutions: Resolutions | None = None,
    standardise: bool = False,
    data: Any = None,
) -> Basis:
    """The basis meant by a model's `basis=` and `resolutions=`."""
    makers: dict[str, Any] = {"bisquare": bisquare_basis, "wavelet": wavelet_basis}
    if basis is None or isinstance(basis, str):
        if basis is not None and basis not in makers:
            raise ValueError(
                f"basis must be 'bisquare', 'wavelet', a Basis, a matrix, a function or a list "
                f"of column names, not {basis!r}."
            )
        levels = DEFAULT_RESOLUTIONS if resolutions is None else resolutions
        return makers[basis or "bisquare"](xy, levels, geometry=geometry, standardise=standardise)
    if resolutions is not None:
        raise ValueError("Give either resolutions or a basis of your own, not both.")
    if isinstance(basis, dict):
        basis = Basis.from_state(basis)
    if not isinstance(basis, Basis):
        basis = custom_basis(basis, xy, geometry=geometry)
    if basis.geometry != geometry:
        raise ValueError(
            f"The basis is on the {basis.geometry} and the model on the {geometry}. "
            "Give both the same geometry=."
        )
    return basis.standardised(xy, data) if standardise else basis


def _region(xy: ArrayLike, geometry: str) -> np.ndarray:
    points = check_points(xy, geometry)
    if len(points) == 0:
        raise ValueError("A basis needs points to cover, and there are none.")
    return points


def _fitted_to(points: np.ndarray, basis: Basis, standardise: bool) -> Basis:
    """Without the functions that are next to nothing at every point."""
    reached = np.zeros(basis.size, dtype=bool)
    for block in basis.raw_blocks(points, None):
        reached[block.indices[np.abs(block.data) >= _LEAST_PEAK]] = True
    basis = basis.select(reached)
    return basis.standardised(points) if standardise else basis
