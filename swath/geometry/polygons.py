"""Shapely polygons: their checks, their centres, and nodes that average over them.

On the sphere an edge is straight in longitude and latitude, as in GeoJSON, and goes the short way
round.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from swath.errors import import_geo
from swath.geometry.space import wrap_longitude

type Refuse = Callable[[np.ndarray, str, str], None]

_POINT, _POLYGON, _MULTIPOLYGON = 0, 3, 6


def shapely() -> Any:
    """The library, which is optional."""
    return import_geo("shapely", "Working with polygons")


def refuser(labels: Any, subject: str) -> Refuse:
    """A function that raises "<subject> <problem> in <these rows>. <cure>" if any row is bad."""

    def refuse(bad: np.ndarray, problem: str, cure: str) -> None:
        if bad.any():
            first = ", ".join(str(labels[row]) for row in np.flatnonzero(bad)[:5])
            where = f"{np.count_nonzero(bad):,} of {len(bad):,} rows (first: {first})"
            raise ValueError(f"{subject} {problem} in {where}. {cure}")

    return refuse


def parsed(values: np.ndarray) -> np.ndarray:
    """Shapely objects from themselves or from WKT, and None from anything else."""
    library = shapely()
    text = np.array([isinstance(value, str) for value in values], dtype=bool)
    shapes = values.astype(object)
    shapes[~library.is_geometry(shapes)] = None
    shapes[text] = library.from_wkt(values[text], on_invalid="ignore")
    return shapes


def checked(values: np.ndarray, geometry: str, refuse: Refuse) -> np.ndarray:
    """Valid polygons, in one piece across the date line, with None for a point or for None."""
    library, shapes = shapely(), parsed(values)
    kinds = library.get_type_id(shapes)
    present = np.array([v is not None for v in values])
    cure = "Give a shapely polygon or its WKT. Widen a line with its .buffer(distance)."
    refuse(present & ~np.isin(kinds, [_POINT, _POLYGON, _MULTIPOLYGON]), "is no polygon", cure)
    refuse(library.is_empty(shapes), "is an empty polygon", "Drop those rows.")
    shapes[kinds == _POINT] = None
    if geometry == "sphere":
        beyond = (np.abs(library.bounds(shapes)) > [540, 90.001, 540, 90.001]).any(axis=1)
        cure = "The CRSs are mixed: give longitude and then latitude, or a GeoDataFrame with a CRS."
        refuse(beyond, "is not in degrees", cure)
        shapes = _joined(shapes)
    invalid = (kinds > _POINT) & ~library.is_valid(shapes)
    if invalid.any():
        reason = library.is_valid_reason(shapes[invalid][0])
        cure = "Mend them with shapely.make_valid(polygon, method='structure'), or drop the rows."
        refuse(invalid, f"crosses itself or is otherwise invalid ({reason})", cure)
    return shapes


def _joined(shapes: np.ndarray) -> np.ndarray:
    """Undo the jump of 360° in a polygon that straddles the seam of its longitudes."""
    library, shapes = shapely(), shapes.copy()
    west, _, east, _ = library.bounds(shapes).T
    for row in np.flatnonzero((east - west > 180) & (library.get_dimensions(shapes) == 2)):
        corners = library.get_coordinates(shapes[row])
        corners[:, 0] = wrap_longitude(corners[:, 0], corners[0, 0])
        if 0 < np.ptp(corners[:, 0]) < 180:
            parts = library.get_parts(library.set_coordinates(shapes[row], corners))
            whole = library.is_valid(parts).all()
            shapes[row] = library.union_all(parts) if whole else library.multipolygons(parts)
    return shapes


def centres(shapes: np.ndarray, geometry: str) -> np.ndarray:
    """The centroids, with NaN for a shape that is None or empty."""
    library = shapely()
    shapes = _joined(shapes) if geometry == "sphere" else shapes
    return library.bounds(library.centroid(shapes))[:, :2]


def quadrature(
    shapes: np.ndarray, geometry: str, count: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For `count` nodes in each polygon: the polygon's position, the place and the area."""
    library = shapely()
    # Grid cells come in thousands, and have a rule that needs no clipping.
    simple = (library.get_type_id(shapes) == _POLYGON) & (library.get_num_coordinates(shapes) == 5)
    hulls = library.area(library.convex_hull(shapes[simple]))
    simple[simple] = hulls < (1 + 1e-9) * library.area(shapes[simple])
    places, sizes = np.empty((len(shapes), count, 2)), np.empty((len(shapes), count))
    corners = library.get_coordinates(shapes[simple]).reshape(-1, 5, 2)
    places[simple], sizes[simple] = _in_quadrilaterals(corners, count)
    if not simple.all():
        places[~simple], sizes[~simple] = _by_halving(shapes[~simple], geometry, count)
    if geometry == "sphere":
        places[..., 1] = places[..., 1].clip(-90, 90)
        sizes *= np.cos(np.radians(places[..., 1]))
    owner, column = np.nonzero(sizes > 0)
    return owner, places[owner, column], sizes[owner, column]


def _in_quadrilaterals(corners: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """A square lattice under the bilinear map, weighted by its Jacobian."""
    side = round(np.sqrt(count))
    steps = 0.5 + (np.arange(side) - (side - 1) / 2) / np.sqrt(side**2 - 1)
    u, v = (each.reshape(-1, 1) for each in np.meshgrid(steps, steps))
    a, b, c, d = (corners[:, None, k] for k in range(4))
    twist = a - b + c - d
    along, across = b - a + v * twist, d - a + u * twist
    jacobian = along[..., 0] * across[..., 1] - along[..., 1] * across[..., 0]
    return a + u * (b - a) + v * across, np.abs(jacobian)


def _by_halving(shapes: np.ndarray, geometry: str, count: int) -> tuple[np.ndarray, np.ndarray]:
    """The centroids of the parts left by cutting each, again and again, across its longer side."""
    library, parts = shapely(), shapes[:, None]
    while parts.shape[1] < count:
        box, middle = library.bounds(parts), library.bounds(library.centroid(parts))
        sides = box[..., 2:] - box[..., :2]
        if geometry == "sphere":
            sides[..., 0] *= np.cos(np.radians(middle[..., 1]))
        cut = np.where(sides[..., :1] >= sides[..., 1:], [True, False], [False, True])
        stay = np.zeros_like(cut)
        box += np.concatenate([-sides, sides], axis=-1)  # so that no edge lies on the window's
        # A box is its low corner and its high one. Each half has one of them moved to the middle.
        halves = [
            library.box(*np.moveaxis(np.where(moved, middle, box), -1, 0))
            for moved in (np.dstack([stay, cut]), np.dstack([cut, stay]))
        ]
        parts = np.hstack([library.intersection(parts, half) for half in halves])
    sizes = np.nan_to_num(library.area(parts))
    weights = (sizes / sizes.sum(axis=1, keepdims=True))[..., None]
    places = np.nan_to_num(library.bounds(library.centroid(parts))[..., :2])
    centre = (weights * places).sum(axis=1, keepdims=True)
    between = (weights * (places - centre) ** 2).sum(axis=1, keepdims=True)
    whole = np.array([_variances(shape) for shape in shapes])[:, None]
    stretch = np.sqrt(whole / np.maximum(between, whole / 2))
    return centre + stretch * (places - centre), sizes


def _variances(shape: Any) -> np.ndarray:
    """The variance of each coordinate over a polygon, by Green's theorem."""
    library = shapely()
    rings = library.get_rings(library.get_parts(library.orient_polygons(shape)))
    corners, ring = library.get_coordinates(rings, return_index=True)
    corners = corners - library.get_coordinates(shape.centroid)
    a, b = corners[:-1], corners[1:]
    cross = (a[:, 0] * b[:, 1] - a[:, 1] * b[:, 0]) * (np.diff(ring) == 0)
    return cross @ (a * a + a * b + b * b) / (6 * cross.sum())


def as_text(values: np.ndarray) -> np.ndarray:
    """WKT, with every digit, in place of the shapely objects among the values."""
    library, texts = shapely(), values.astype(object)
    shapes = library.is_geometry(texts)
    texts[shapes] = library.to_wkt(texts[shapes], rounding_precision=-1)
    return texts


def meetings(
    shapes: np.ndarray, others: np.ndarray, geometry: str
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The pairs that meet: both positions, and the first shape in the second's longitudes."""
    library = shapely()
    copies = [shapes]
    if geometry == "sphere":
        copies += [
            library.transform(shapes, lambda at, t=t: at + np.array([t, 0])) for t in (-360, 360)
        ]
    every = np.concatenate(copies)
    first, second = library.STRtree(others).query(every, predicate="intersects")
    return first % len(shapes), second, every[first]


def astray(xy: np.ndarray, shapes: np.ndarray, geometry: str) -> np.ndarray:
    """Which places lie well outside the bounds of their own shapes."""
    box = shapely().bounds(shapes)
    middle = (box[:, :2] + box[:, 2:]) / 2
    size = (box[:, 2:] - box[:, :2]).max(axis=1)
    away = xy - middle
    if geometry == "sphere":
        away[:, 0] = wrap_longitude(away[:, 0])
    return np.abs(away).max(axis=1) > 2 * size + 1e-4 * np.abs(xy).max(axis=1)
