"""How much of each cell of a grid lies in each of a user's polygons."""

from typing import Any

import numpy as np

from swath.data.cells import cell_corners, cell_polygons
from swath.data.georeference import WGS84, Georeference
from swath.data.vector import geometry_name, holds_shapes, reference_of, shapes_in
from swath.errors import DataWarning, import_geo, warn
from swath.geometry import polygons
from swath.geometry.space import embed
from swath.results.fittable import Fittable
from swath.results.places import Places

# A polygon with less than this share of its area among the cells gets a warning.
_COVERED = 0.95


def as_polygons(by: Any) -> Any:
    """A GeoDataFrame, from one, a GeoSeries or shapely objects; from anything else, None."""
    if geometry_name(by):
        return by
    if getattr(getattr(by, "dtype", None), "name", None) != "geometry":
        by = [by] if hasattr(by, "wkb") else by
        is_plain = isinstance(by, list | tuple) or getattr(by, "dtype", None) == np.dtype(object)
        if not (is_plain and holds_shapes(np.asarray(by, dtype=object).ravel())):
            return None
    return import_geo("geopandas", "Averaging over polygons").GeoDataFrame(geometry=by)


def overlaps(model: Fittable, places: Places, mapped: Any) -> tuple[np.ndarray, ...]:
    """For each polygon and row that meet: the two positions, and the true area that they share.

    Rows that are not a grid's cells count equally. Footprints serve only if every row has one.
    """
    library = polygons.shapely()
    rows = places.rows
    geometry = model.geometry
    regions = _checked(model, mapped)
    reference = model.layout.georeference
    used = np.arange(len(rows))
    if rows.shapes is not None and rows.shapes.is_area.all():
        first = place = used
        cells = rows.shapes.outlines(rows.xy, geometry)
    else:
        used = used if rows.shapes is None else used[~rows.shapes.is_area]
        _, first, place = np.unique(rows.xy[used], axis=0, return_index=True, return_inverse=True)
        corners = _corners(places, used, geometry)
        cells = (
            library.points(rows.xy[used[first]])
            if corners is None
            else cell_polygons(corners[first])
        )
    region, cell, outlines = polygons.meetings(regions, cells, geometry)
    area = np.ones(len(cell))
    if library.area(cells[cell]).any():
        library.prepare(outlines)
        shared = cells[cell]
        cut = ~library.contains_properly(outlines, cells[cell])
        shared[cut] = library.intersection(outlines[cut], shared[cut])
        kept = library.area(shared) > 1e-9 * library.area(cells[cell])
        region, cell, shared = region[kept], cell[kept], shared[kept]
        area = library.area(shared) * _areal_scale(
            polygons.centres(shared, "plane"), reference, geometry
        )
        covered = np.bincount(region, library.area(shared), len(regions)) / library.area(regions)
    else:
        covered = np.bincount(region, minlength=len(regions)) > 0
    _report(covered, mapped.index)
    # A place stands for a row at each of its times.
    by_place = np.argsort(place, kind="stable")
    counts = np.bincount(place)
    pair = np.repeat(np.arange(len(cell)), counts[cell])
    visit = np.arange(len(pair)) - _starts(counts[cell])[pair]
    row = by_place[_starts(counts)[cell[pair]] + visit]
    return region[pair], used[row], area[pair]


def _starts(lengths: np.ndarray) -> np.ndarray:
    """Where each run begins, when runs of these lengths are laid end to end."""
    return np.cumsum(lengths) - lengths


def _checked(model: Fittable, mapped: Any) -> np.ndarray:
    """The polygons, along the model's own axes."""
    if len(model.coords) != 2:
        raise ValueError(f"Polygons need two coordinates, and this model has {len(model.coords)}.")
    reference = model.layout.georeference
    if reference is None and model.geometry == "sphere":
        reference = reference_of(WGS84, model.coords)
    shapes = shapes_in(mapped.geometry, reference)
    refuse = polygons.refuser(mapped.index, "by=")
    if reference and reference.axes != model.coords:
        raise ValueError(f"Polygons need coords with east first, as in coords={reference.axes}.")
    shapes = polygons.checked(shapes, model.geometry, refuse)
    refuse(~shapes.astype(bool), "is a point or missing", "Give polygons, or drop those rows.")
    return shapes


def _corners(places: Places, used: np.ndarray, geometry: str) -> np.ndarray | None:
    """The corners of the `used` rows' cells. Cells left out still bound their neighbours."""
    if places.table.grid is None:
        return cell_corners(places.rows.xy[used], None, geometry)
    xy = np.full((len(places.kept), 2), np.nan)
    xy[places.kept] = places.rows.xy
    corners = cell_corners(xy, places.table.grid, geometry)
    if corners is None:
        return None
    corners = corners[places.kept][used]
    alone = np.isnan(corners).any(axis=(1, 2))
    if alone.any() and not alone.all():  # a cell with no neighbours is like the others
        offsets = np.median((corners - places.rows.xy[used, None])[~alone], axis=0)
        corners[alone] = places.rows.xy[used[alone], None] + offsets
    return corners


def _areal_scale(xy: np.ndarray, reference: Georeference | None, geometry: str) -> np.ndarray:
    """True area for each unit of area on the map, up to a constant."""
    if geometry == "sphere":
        return np.cos(np.radians(xy[:, 1]))
    if reference is None or not (reference.crs and reference.crs.geodetic_crs) or not len(xy):
        return np.ones(len(xy))
    degrees = Georeference(("lon", "lat"))
    step = 1e-6 * (np.abs(xy).max() or 1.0)
    here, east, north = (
        embed(np.column_stack(reference.convert(xy[:, 0] + dx, xy[:, 1] + dy, degrees)), "sphere")
        for dx, dy in ((0, 0), (step, 0), (0, step))
    )
    return np.linalg.norm(np.cross(east - here, north - here), axis=1)


def _report(covered: np.ndarray, labels: Any) -> None:
    if not covered.any():
        raise ValueError(
            "No polygon of by= holds any of the places. Check their CRS: polygons that state none "
            "are taken to be in the model's."
        )
    for bad, problem in (
        (covered == 0, "hold none of the places, so their results are NaN"),
        (
            (covered > 0) & (covered < _COVERED),
            "reach beyond the cells, so their results are for the part inside",
        ),
    ):
        if bad.any():
            first = ", ".join(map(str, labels[bad][:5]))
            warn(f"{bad.sum():,} of {len(bad):,} polygons (first: {first}) {problem}.", DataWarning)
