"""One table from data that come as several sensors' tables and grids, or with footprints."""

from collections.abc import Collection, Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from swath.data import vector
from swath.data.cells import cell_corners, cell_polygons, typical_area
from swath.data.checks import check_column_or_number, inside_mask, numbers
from swath.data.georeference import Georeference
from swath.data.grid import Grid, as_dataset, remember_grid, source_grid, units_of
from swath.data.names import find_column
from swath.data.rows import Data, Layout, Table, column_names, georeference_along, select_columns
from swath.errors import DataWarning, warn
from swath.geometry import polygons

type Sources = Data | Mapping[Any, Data]

#: As `footprint`, where no column has this name: the cells of the grids.
CELL = "cell"
#: The column for footprints that came in none of the user's.
UNNAMED = "(footprint)"
# A grid whose cells have this many times the area of another's is the coarse one.
_COARSER = 3.0
_AS_POINTS = (
    "This model takes each polygon as a point at its centroid. MRAModel takes polygons as areas, "
    "and fit.aggregate(grid, by=polygons) gives any model's means over them."
)


def is_mapping(data: Any) -> bool:
    """Whether data are several sensors' own, by name."""
    return isinstance(data, Mapping) and not isinstance(data, xr.Dataset)


def sensor_column(data: Any, sensor: str | None) -> str | None:
    """The argument `sensor`. A mapping's keys need a column, whether or not it is named."""
    if sensor is not None and not isinstance(sensor, str):
        raise ValueError(f"sensor must be the name of a column, not {sensor!r}.")
    return sensor or ("sensor" if is_mapping(data) else None)


def default_coords(data: Any) -> tuple[str, str]:
    """The coordinates of a GeoDataFrame's geometry, or of several with one kind of CRS."""
    parts = list(data.values()) if is_mapping(data) else [data]
    found = {vector.natural_coords(part) if vector.geometry_name(part) else None for part in parts}
    if len(found) != 1 or (coords := found.pop()) is None:
        raise ValueError('Name the coordinates, as in coords=("lon", "lat").')
    return coords


def check_footprint(footprint: Any) -> Any:
    """The argument `footprint`, where 0 is a point, as False is."""
    if isinstance(footprint, int | float) and not footprint:
        return False
    return check_column_or_number("footprint", footprint)


@dataclass(frozen=True, eq=False)
class Gathering:
    """The columns that a model takes from its data, or with a `layout` from new places.

    `footprint` is as `MRAModel` has it. `covariates` are those of the `required` columns that a
    footprint may borrow. A model that has no `areas` can only take polygons as points. The cells
    of a new grid are footprints from the area `least_cell` on. A sensor whose data lack the column
    `mask` lies wholly inside it.
    """

    coords: tuple[str, ...]
    geometry: str
    required: Sequence[str]
    optional: Sequence[str] = ()
    responses: Sequence[str] = ()
    covariates: Sequence[str] = ()
    sensor: str | None = None
    footprint: Any = False
    areas: bool = False
    layout: Layout | None = None
    least_cell: float | None = None
    mask: str | None = None

    def gather(self, data: Any) -> tuple[Table, Any]:
        """The table, and the footprint with its default resolved."""
        if self.footprint is None and not is_mapping(data):
            name = vector.geometry_name(data)
            by_shape = name and not vector.has_columns(data, self.coords)
            default = name if by_shape and _has_polygons(data[name]) else False
            return replace(self, footprint=default).gather(data)
        parts: Mapping[Any, Table]
        parts = self._parts(data) if is_mapping(data) else {None: self._part(data, self.required)}
        table = self._stacked(parts) if is_mapping(data) else parts[None]
        frame, column = table.frame, self.column
        if self.footprint is False:
            return table, False
        if isinstance(self.footprint, float):
            frame = frame if column in frame else frame.assign(**{column: self.footprint})
            return replace(table, frame=frame), self.footprint
        frame = self._with_cells(parts, frame, is_mapping(data))
        if column not in frame and self.footprint and not self.layout:
            if self.footprint != CELL:
                first = next(iter(data.values())) if is_mapping(data) else data
                find_column(column_names(first), column)  # raises, with the nearest name
            raise ValueError(
                f"footprint={CELL!r} needs a column of that name, or data on a grid with at least "
                "two cells each way. Give each row's polygon or diameter in a column."
            )
        return replace(table, frame=frame), column if column in frame else False

    @property
    def column(self) -> str:
        """Where the footprints go."""
        return footprint_column(CELL if self.footprint is None else self.footprint)

    @property
    def _reference(self) -> Georeference | None:
        return self.layout.georeference if self.layout else None

    def _part(self, data: Any, required: Sequence[str]) -> Table:
        """One table or grid, with any polygons in the CRS of its coordinates."""
        if vector.geometry_name(data):
            data = self._from_geometry(data)
        if self.footprint is False:
            return select_columns(data, required, self.optional)
        if isinstance(data, pd.DataFrame) and vector.has_columns(data, [self.column]):
            name = find_column(data, self.column)
            if data[name].dtype.name == "geometry":
                own = georeference_along(data, self.coords) or self._reference
                data = data.assign(**{name: vector.shapes_in(data[name], own)})
            data = self._with_covariates(
                vector.with_centres(data, name, self.coords, self.geometry)
            )
        return select_columns(data, required, [*self.optional, self.column])

    def _from_geometry(self, data: Any) -> pd.DataFrame:
        name = str(vector.geometry_name(data))
        by_shape = not vector.has_columns(data, self.coords)
        frame = vector.plain_table(data, self.coords, self.geometry, self._reference)
        if not _has_polygons(frame[name]) or vector.has_columns(frame, [self.column]):
            return frame
        if by_shape and not self.areas:
            warn(_AS_POINTS, DataWarning)
        # New polygons are areas, unless they come with places and the data's were not.
        as_new = self.layout and (by_shape or self.column != UNNAMED)
        if self.areas and (as_new or (by_shape and self.column == CELL)):
            return frame.assign(**{self.column: frame[name]})
        return frame

    def _with_covariates(self, frame: pd.DataFrame) -> pd.DataFrame:
        """New footprints may lack a covariate altogether."""
        absent = [name for name in self.covariates if not vector.has_columns(frame, [name])]
        return frame.assign(**dict.fromkeys(absent, np.nan)) if self.layout else frame

    def _parts(self, data: Mapping[Any, Any]) -> dict[Hashable, Table]:
        if self.sensor is None or not data:
            raise ValueError(
                "A mapping of data needs at least one table or grid, and a model with sensor=."
            )
        parts: dict[Hashable, Table] = {}
        lenient = replace(self, optional=[*self.required, *self.optional])
        for key, part in data.items():
            if isinstance(part, xr.DataArray) and part.name is None and len(self.responses) == 1:
                part = part.rename(self.responses[0])
            try:
                parts[key] = lenient._part(as_dataset(part), self.coords)
                if not self.layout and not set(parts[key].frame) & set(self.covariates):
                    select_columns(part, self.responses)
            except (ValueError, TypeError) as error:
                raise type(error)(f"In the data of {key!r}: {error}") from None
        return parts

    def _stacked(self, parts: Mapping[Hashable, Table]) -> Table:
        """In a model's data, a part that has only covariates is no sensor."""
        frames, references = [], {"the fit": self._reference}
        for key, part in parts.items():
            measures = self.layout or set(self.responses) <= set(part.frame)
            references[str(key)] = georeference_along(part.frame, self.coords)
            frames.append(part.frame.assign(**{str(self.sensor): key if measures else None}))
            frames[-1].attrs = {}
        if self.mask and any(self.mask in each for each in frames):
            frames = [each.assign(**{self.mask: inside_mask(each, self.mask)}) for each in frames]
        frame = self._with_covariates(pd.concat(frames, ignore_index=True))
        for name in self.required:
            find_column(frame, name)
        vector.remember_reference(frame, _one_reference(references))
        _remember_units(frame, parts.values(), self.responses)
        return Table(frame, None)

    def _with_cells(
        self, parts: Mapping[Hashable, Table], frame: pd.DataFrame, several: bool
    ) -> pd.DataFrame:
        """With the cells of each grid that has no footprints, unless it is plainly the fine one."""
        least, asked = self.least_cell, self.footprint == CELL
        wants_cells = least is not None if self.layout else asked or several
        if not wants_cells or len(self.coords) != 2:
            return frame
        ends = np.cumsum([len(part.frame) for part in parts.values()])
        groups: list[tuple[np.ndarray, Grid | None]] = [
            (np.arange(end - len(part.frame), end), part.grid)
            for end, part in zip(ends, parts.values(), strict=True)
            if self.column not in part.frame and set(self.coords) <= set(part.frame)
        ]
        if groups and not several and groups[0][1] is None and self.sensor in frame:
            by_sensor = frame.groupby(self.sensor, dropna=False, observed=True).indices
            groups = [(rows, None) for rows in by_sensor.values()]
        if not groups:
            return frame
        xy = np.column_stack([numbers(frame, name) for name in self.coords])
        found = [(rows, cell_corners(xy[rows], grid, self.geometry)) for rows, grid in groups]
        grids = [(rows, at, typical_area(at)) for rows, at in found if at is not None]
        if least is None and grids:
            areas = [area for *_, area in grids]
            if max(areas) >= _COARSER * min(areas):
                least = _COARSER * min(areas)
            elif asked:
                least = 0.0
        coarse = [(rows, at) for rows, at, area in grids if least is not None and area >= least]
        if not coarse:
            return frame
        cells = np.array(frame.get(self.column, np.full(len(frame), None)), dtype=object)
        for rows, corners in coarse:
            cells[rows] = cell_polygons(corners)
        return frame.assign(**{self.column: cells})


def footprint_column(footprint: Any) -> str:
    """Where the footprints of a resolved argument are."""
    return footprint if isinstance(footprint, str) else UNNAMED


def _has_polygons(column: pd.Series) -> bool:
    return bool((polygons.shapely().get_dimensions(column.to_numpy(dtype=object)) > 0).any())


def _remember_units(frame: pd.DataFrame, parts: Collection[Table], names: Sequence[str]) -> None:
    """Note on stacked parts the units of each of these columns, if all that have it agree."""
    attrs = {}
    for name in names:
        units = {units_of(part.frame, name) for part in parts if name in part.frame}
        if len(units) == 1 and (shared := units.pop()):
            attrs[name] = {"units": shared}
    if attrs:
        grid = source_grid(frame) or Grid((), (), {})
        remember_grid(frame, replace(grid, attrs=attrs), "some")


def _one_reference(references: Mapping[str, Georeference | None]) -> Georeference | None:
    """The first that states a CRS, unless another differs from it."""
    stated = {key: each for key, each in references.items() if each and each.stated_crs}
    first = next(iter(stated.values()), None)
    for each in stated.values():
        assert first and first.crs and each.crs
        same_units = each.unit_sizes(each.crs) == first.unit_sizes(first.crs)
        if not (each.crs.equals(first.crs, ignore_axis_order=True) and same_units):
            names = ", ".join(f"{key} in {r.crs.name}" for key, r in stated.items() if r.crs)
            raise ValueError(
                f"The data have mixed CRSs, or axes in different units: {names}. Reproject them "
                "to one, as with to_crs."
            )
    return first
