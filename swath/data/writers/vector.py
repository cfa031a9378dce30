"""GeoJSON, GeoPackage and shapefiles."""

import os
import tempfile
from pathlib import Path
from typing import Any

import pandas as pd

from swath.data.atomic import atomic_path, check_writable
from swath.data.vector import holds_shapes
from swath.errors import import_geo
from swath.geometry import polygons

DRIVERS = {"geojson": "GeoJSON", "geopackage": "GPKG", "shapefile": "ESRI Shapefile"}
_SHAPEFILE_PARTS = (".dbf", ".shx", ".prj", ".cpg", ".qix", ".sbn", ".sbx", ".shp")


def write_vector(frame: Any, path: str | os.PathLike[str], kind: str) -> None:
    """Write a GeoDataFrame. GeoJSON is in longitude and latitude, as its standard demands."""
    library = import_geo("pyogrio", "Writing GeoJSON, GeoPackage or shapefiles")
    if kind == "geojson":
        if frame.crs is None and abs(frame.total_bounds).max() > 360:
            raise ValueError("GeoJSON is in degrees, and these places have no CRS. Write .gpkg.")
        frame = frame if frame.crs is None else frame.to_crs(4326)
    options = {"driver": DRIVERS[kind], "layer": Path(path).stem}
    if kind != "shapefile":
        with atomic_path(path) as partial:
            library.write_dataframe(frame, partial, **options)
        return
    if frame.geom_type.str.removeprefix("Multi").nunique() > 1:
        raise ValueError("A shapefile cannot hold both points and polygons. Write .gpkg.")
    target = check_writable(path)
    with tempfile.TemporaryDirectory(prefix=".partial-", dir=target.parent) as folder:
        library.write_dataframe(frame, Path(folder, "new.shp"), driver=DRIVERS[kind])
        for ending in _SHAPEFILE_PARTS:
            old = target if ending == ".shp" else target.with_suffix(ending)
            if (new := Path(folder, f"new{ending}")).exists():
                new.replace(old)
            else:
                old.unlink(missing_ok=True)


def shapes_as_text(frame: pd.DataFrame) -> pd.DataFrame:
    """A plain table, with WKT in place of any shapely object."""
    texts = {}
    for name in (name for name, column in frame.items() if holds_shapes(column)):
        values = frame[name].to_numpy(dtype=object, copy=True)
        texts[name] = pd.Series(polygons.as_text(values), frame.index, dtype="str")
    if not texts:
        return frame
    plain = pd.DataFrame(frame).assign(**texts)
    plain.attrs = frame.attrs
    return plain
