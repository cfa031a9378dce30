"""GeoJSON, GeoPackage and shapefiles, as GeoDataFrames."""

import json
import re
from dataclasses import replace
from pathlib import Path
from typing import Any

import pandas as pd

from swath.data.names import LATITUDE_NAMES, LONGITUDE_NAMES, find_column, fold, list_names
from swath.data.readers.options import ReadOptions
from swath.errors import import_geo

# A model takes these from the geometry, so a file need not have them.
_COORDINATES = {*LONGITUDE_NAMES, *LATITUDE_NAMES, "x", "y", "easting", "northing", "geometry"}
_LINKED_CRS = re.compile(
    rb'"crs"\s*:\s*\{(?:[^{}]|\{[^{}]*\})*?"type"\s*:\s*"(?:link|url)"', re.IGNORECASE
)


def read_vector(path: Path, options: ReadOptions) -> pd.DataFrame:
    """One layer, which `group` names if there are several."""
    library = import_geo("pyogrio", "Reading GeoJSON, GeoPackage or shapefiles")
    import_geo("geopandas", "Reading GeoJSON, GeoPackage or shapefiles")
    layers = [str(name) for name, kind in library.list_layers(path) if kind]
    if options.group is None and len(layers) != 1:
        raise ValueError(f"Its layers are {list_names(layers)}. Choose one with group=.")
    layer = find_column(layers, options.group or layers[0], kind="layer")
    frame = library.read_dataframe(path, layer=layer, encoding=options.encoding)
    if options.columns is None or options.carry_others:
        return frame
    needed = [name for name in options.columns if fold(name) not in _COORDINATES]
    wanted = replace(options, columns=needed, optional=[*options.columns, *options.optional])
    return frame[list(dict.fromkeys([*wanted.select(frame), "geometry"]))]


def read_geojson(path: Path, options: ReadOptions) -> pd.DataFrame:
    """As `read_vector`, unless GDAL would fetch the CRS from a link or pass over a flaw."""
    data = path.read_bytes()
    if _LINKED_CRS.search(data):
        raise ValueError("Its CRS is a link, and swath fetches nothing. Give the CRS by name.")
    features = _features(data)
    for number, feature in enumerate(features, start=1):
        if not isinstance(feature, dict) or feature.get("type") != "Feature":
            raise ValueError(f'Its feature {number} lacks "type": "Feature". Add that.')
    frame = read_vector(path, options)
    for number, (feature, shape) in enumerate(zip(features, frame["geometry"], strict=False), 1):
        if shape is None and feature.get("geometry") is not None:
            raise ValueError(
                f"The geometry of its feature {number} cannot be read. Check its type, and that "
                "its coordinates are numbers without quotes."
            )
    return frame


def _features(data: bytes) -> list[Any]:
    """The features of a collection. GDAL alone judges any other form, such as a sequence."""
    try:
        features = json.loads(data).get("features")
    except UnicodeDecodeError:
        raise ValueError("It is not UTF-8, as GeoJSON must be. Save it so.") from None
    except json.JSONDecodeError:
        return []
    return features if isinstance(features, list) else []
