"""Footprints on a map, as the areas that they are."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from swath.data.rows import Rows
from swath.geometry import polygons

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def draw_areas(axes: Axes, rows: Rows, geometry: str, values: np.ndarray, **style: Any) -> Any:
    """Rows that are all areas, the smaller over the larger, and all beneath any points."""
    from matplotlib.collections import PathCollection
    from matplotlib.path import Path

    assert rows.shapes is not None
    library = polygons.shapely()
    outlines = rows.shapes.outlines(rows.xy, geometry)
    outlines = library.orient_polygons(outlines)  # so that holes stay empty
    turns = np.zeros_like(rows.xy)
    if geometry == "sphere":  # into the longitudes of the rows' places
        turns[:, 0] = 360 * np.rint((rows.xy - polygons.centres(outlines, "plane"))[:, 0] / 360)
    order = np.argsort(-library.area(outlines), kind="stable")
    paths = []
    for outline, turn in zip(outlines[order], turns[order], strict=True):
        rings = map(library.get_coordinates, library.get_rings(library.get_parts(outline)))
        paths.append(Path.make_compound_path(*(Path(at + turn, closed=True) for at in rings)))
    drawn = PathCollection(
        paths,
        array=values[order],
        linewidths=0.2,
        edgecolors="face",
        zorder=0.5,
        **style,
    )
    axes.add_collection(drawn)
    axes.autoscale_view()
    return drawn
