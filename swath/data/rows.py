"""From a user's table or grid to checked rows: locations, design matrix and response."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import pandas as pd
import xarray as xr

from swath.data.checks import Flaw, describe_rows, inside_mask, numbers, refuse_rows
from swath.data.covering import Covering
from swath.data.design import Design, learn_design, response_values
from swath.data.formula import Formula
from swath.data.georeference import Georeference
from swath.data.grid import Grid, as_dataset, flatten, grid_of, remember_grid, source_grid
from swath.data.names import find_column, find_lon_lat
from swath.data.suspicious import warn_fill_values, warn_swapped_coordinates
from swath.errors import DataWarning, warn
from swath.geometry.footprints import Shapes
from swath.geometry.space import central_longitude, check_geometry, wrap_longitude

type Data = pd.DataFrame | xr.Dataset | xr.DataArray

_FEWEST_OBSERVATIONS = 3
_FILL = "Fill those values, or drop the rows."


@dataclass(frozen=True, eq=False)
class Rows:
    """Complete rows of a table, ready for a model.

    `xy` is (longitude, latitude) in degrees on the sphere, whatever order the user gave, with
    the longitudes wrapped around the data's centre. `y` is NaN where there is no response. If any
    row is an area there are `shapes`, and its row of `design` is the mean over that area.
    """

    frame: pd.DataFrame
    xy: np.ndarray
    design: np.ndarray
    y: np.ndarray
    shapes: Shapes | None = None

    def __len__(self) -> int:
        return len(self.xy)

    def __getitem__(self, index: slice | np.ndarray) -> Self:
        frame = self.frame.iloc[index]
        shapes = self.shapes and self.shapes[index]
        return type(self)(frame, self.xy[index], self.design[index], self.y[index], shapes)


@dataclass(frozen=True, eq=False)
class Table:
    """The columns that were asked for, under the names they were asked by, and their grid."""

    frame: pd.DataFrame
    grid: Grid | None


def column_names(data: Data) -> list:
    """The names that can be asked of a table or grid."""
    data = as_dataset(data)
    if isinstance(data, xr.Dataset):
        return list(dict.fromkeys([*data.variables, *data.dims]))
    if isinstance(data, pd.DataFrame):
        return [*data.columns, *(n for n in data.index.names if n and n not in data.columns)]
    raise TypeError(
        f"The data must be a pandas DataFrame or an xarray Dataset, not "
        f"{type(data).__name__}. swath.read(path) reads a file."
    )


def select_columns(data: Data, required: Iterable[str], optional: Iterable[str] = ()) -> Table:
    """Copy columns out of a table or grid. Letter case and stray spaces do not matter."""
    data = as_dataset(data)
    available = column_names(data)
    spelling = {name: find_column(available, name) for name in required}
    for name in optional:
        try:
            spelling[name] = find_column(available, name)
        except ValueError:
            continue
    if repeated := [name for name in spelling.values() if available.count(name) > 1]:
        raise ValueError(f"The data have several columns named {repeated[0]!r}. Keep one.")

    source, grid = (
        flatten(data, spelling.values()) if isinstance(data, xr.Dataset) else (data, grid_of(data))
    )
    columns = {
        name: (source[found] if found in source else source.index.get_level_values(found)).array
        for name, found in spelling.items()
    }
    frame = pd.DataFrame(columns, index=source.index, copy=True)
    if origin := grid or source_grid(source):
        remember_grid(frame, origin, "some")
    return Table(frame, grid)


def resolve_coords(coords: Sequence[str], geometry: str | None) -> tuple[tuple[str, ...], str]:
    """The coordinate names, longitude first on the sphere, and the geometry that they imply."""
    names = (coords,) if isinstance(coords, str) else tuple(coords)
    if not names or len(set(names)) < len(names) or not all(isinstance(n, str) for n in names):
        raise ValueError(f'coords must name different columns, such as ("lon", "lat"): {coords!r}.')
    lon_lat = find_lon_lat(names) if len(names) == 2 else None
    geometry = geometry or ("sphere" if lon_lat else "plane")
    check_geometry(geometry)
    if geometry == "sphere" and len(names) != 2:
        raise ValueError("On the sphere, coords must name a longitude and a latitude.")
    return (lon_lat or names) if geometry == "sphere" else names, geometry


@dataclass(frozen=True, eq=False)
class Layout:
    """How a model reads rows, as learned from its data. `inputs` are needed to predict.

    A model that can average over areas has a `covering`. Where the column `mask` is not true, there
    is no field.
    """

    formula: Formula
    coords: tuple[str, ...]
    inputs: tuple[str, ...]
    longitude_centre: float | None
    design: Design
    georeference: Georeference | None = None
    covering: Covering | None = None
    mask: str | None = None

    def inside(self, frame: pd.DataFrame) -> np.ndarray:
        """Which rows the mask keeps."""
        return inside_mask(frame, self.mask)

    def usable(self, frame: pd.DataFrame) -> np.ndarray:
        """Which rows inside the mask have every input, at values to predict from."""
        return self.inside(frame) & ~np.logical_or.reduce([f.rows for f in self._flaws(frame)])

    def complete(self, frame: pd.DataFrame, may_skip: bool | np.ndarray) -> np.ndarray:
        """`usable`, with a warning of the other rows that `may_skip` marks, and else an error."""
        flaws = [flaw for flaw in self._flaws(frame) if flaw.rows.any()]
        usable = np.ones(len(frame), dtype=bool)
        for rows, problem, cure in flaws:
            refuse_rows(frame, rows & ~np.asarray(may_skip), problem, cure)
            usable &= ~rows
        if not usable.any():
            raise ValueError(
                f"There is no complete row to predict at. {flaws[0].problem}. {flaws[0].cure}"
            )
        for rows, problem, _ in flaws:
            where = describe_rows(frame, rows)
            warn(f"{problem} in {where}, which are left out or left as NaN.", DataWarning)
        return usable

    def _flaws(self, frame: pd.DataFrame) -> Iterator[Flaw]:
        """Each row's first reason to be unusable."""
        left = np.ones(len(frame), dtype=bool)
        missing, frame = _missing_inputs(frame, self.inputs, self.covering)
        for flaw in (*missing, *_coordinate_flaws(frame, self.coords, self.longitude_centre)):
            yield flaw._replace(rows=flaw.rows & left)
            left &= ~flaw.rows
        if self.design.columns and left.any():
            positions = np.flatnonzero(left)
            located = _located(frame[left], self.coords, self.longitude_centre)[0]
            for flaw in self.design.flaws(located):
                rows = np.zeros_like(left)
                rows[positions] = flaw.rows
                yield flaw._replace(rows=rows & left)
                left &= ~rows

    def rows(self, frame: pd.DataFrame) -> Rows:
        """Rows of any frame that has all the inputs."""
        frame, xy = _located(frame, self.coords, self.longitude_centre)
        has_response = all(name in frame for name in self.formula.response_columns)
        y = response_values(self.formula, frame) if has_response else np.full(len(frame), np.nan)
        shapes = self.covering.shapes(frame) if self.covering else None
        return Rows(frame, xy, self.averaged(self.design.matrix, frame, shapes), y, shapes)

    def averaged(
        self,
        terms: Callable[[pd.DataFrame], np.ndarray],
        frame: pd.DataFrame,
        shapes: Shapes | None,
    ) -> np.ndarray:
        """A function of the formula's columns at each row, or its mean over the row's area."""
        if not self.covering or shapes is None:
            return terms(frame)
        parts, averaging = self.covering.parts(frame, shapes)
        return averaging @ terms(parts)


def learn_layout(
    formula: Formula,
    frame: pd.DataFrame,
    coords: tuple[str, ...],
    geometry: str,
    inputs: tuple[str, ...],
    footprint: str | None = None,
    time: str | None = None,
    new_times: bool = False,
    mask: str | None = None,
) -> tuple[Layout, Rows, np.ndarray]:
    """The layout of a model's data, its observed rows, and which of the data's those are.

    `footprint` is the column of areas, in whichever frames have it, if the model takes areas.
    """
    y = response_values(formula, _within(frame, mask, formula) if mask else frame)
    is_observed = ~np.isnan(y)
    if frame.empty:
        raise ValueError("The data have no rows. If you cut out a region, check its bounds.")
    if is_observed.sum() < _FEWEST_OBSERVATIONS:
        raise ValueError(
            f"The response {formula.response} has a value in only {is_observed.sum()} of "
            f"{len(frame):,} rows. A model needs at least {_FEWEST_OBSERVATIONS}."
        )
    observed = frame[is_observed]
    covering = None
    if footprint:
        covering = Covering(frame, footprint, formula.term_columns, coords, geometry, time)
    for flaw in _missing_inputs(observed, inputs, covering)[0]:
        refuse_rows(observed, *flaw)
    warn_fill_values(observed, formula.columns)
    centre = None
    if geometry == "sphere":
        lon, lat = (numbers(observed, name) for name in coords)
        warn_swapped_coordinates(lon, lat, coords)
        centre = central_longitude(np.nan_to_num(lon, posinf=0, neginf=0))
    observed, xy = _located(observed, coords, centre)
    covering = covering and replace(covering, longitude_centre=centre)
    if covering and (shapes := covering.shapes(observed)) is not None:
        parts, averaging = covering.parts(observed, shapes)
        design, matrix = learn_design(formula, parts, time, new_times)
        rows = Rows(observed, xy, averaging @ matrix, y[is_observed], shapes)
    else:
        design, matrix = learn_design(formula, observed, time, new_times)
        rows = Rows(observed, xy, matrix, y[is_observed])
    reference = georeference_along(frame, coords)
    layout = Layout(formula, coords, inputs, centre, design, reference, covering, mask)
    return layout, rows, is_observed


def _within(frame: pd.DataFrame, mask: str, formula: Formula) -> pd.DataFrame:
    """The response's columns with no values outside the mask, which may be the wrong way round."""
    columns = pd.DataFrame({n: numbers(frame, n) for n in formula.response_columns}, frame.index)
    inside = inside_mask(frame, mask)
    present = columns.notna().all(axis=1).to_numpy()
    hidden, kept = np.sum(present & ~inside), np.sum(present & inside)
    if hidden > kept:
        message = (
            f"The mask {mask!r} leaves out {hidden:,} of the {hidden + kept:,} values of "
            f"{formula.response}. It must be true where the field exists."
        )
        if kept < _FEWEST_OBSERVATIONS:
            raise ValueError(message)
        warn(f"{message} If it is, set the values outside it to NaN.", DataWarning)
    columns[~inside] = np.nan
    return columns


def _missing_inputs(
    frame: pd.DataFrame, inputs: Sequence[str], covering: Covering | None
) -> tuple[list[Flaw], pd.DataFrame]:
    """Where each input is missing, and the frame with what its areas can borrow filled in."""
    cure = _FILL
    if covering and covering.footprint in frame:
        frame = covering.filled(frame)
        cure += " A footprint takes a missing covariate from the data's points inside it, if any."
    flaws = [Flaw(frame[n].isna().to_numpy(), f"Column {n!r} is missing", cure) for n in inputs]
    return flaws, frame


def georeference_along(frame: pd.DataFrame, coords: Sequence[str]) -> Georeference | None:
    """The georeference whose axes are two of these columns, from their grid or else their names."""
    grid = source_grid(frame)
    own = grid.georeference if grid else None
    if own and (named := own.named(coords)):
        return named
    pair = find_lon_lat(coords)
    return Georeference(pair) if pair else None


def _coordinate_flaws(
    frame: pd.DataFrame, coords: tuple[str, ...], longitude_centre: float | None
) -> Iterator[Flaw]:
    columns = {name: numbers(frame, name) for name in coords}
    for name, values in columns.items():
        yield Flaw(np.isinf(values), f"Coordinate {name!r} is infinite", "Drop those rows.")
    if longitude_centre is not None:
        lon, lat = coords
        cure = "Check that the two are not swapped; if they are not degrees, use geometry='plane'."
        yield Flaw(abs(columns[lat]) > 90, f"Latitude {lat!r} is beyond 90 degrees", cure)
        yield Flaw(abs(columns[lon]) > 540, f"Longitude {lon!r} is out of range", cure)


def _located(
    frame: pd.DataFrame, coords: tuple[str, ...], longitude_centre: float | None
) -> tuple[pd.DataFrame, np.ndarray]:
    """Check the coordinates, and wrap the longitude so that a trend in it has no jump."""
    for flaw in _coordinate_flaws(frame, coords, longitude_centre):
        refuse_rows(frame, *flaw)
    columns = {name: numbers(frame, name) for name in coords}
    if longitude_centre is not None:
        columns[coords[0]] = wrap_longitude(columns[coords[0]], longitude_centre)
    return frame.assign(**columns), np.column_stack(list(columns.values()))
