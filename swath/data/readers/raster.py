"""GeoTIFF and JPEG 2000 images."""

from __future__ import annotations

import warnings
from functools import cache, partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyproj
from numpy.typing import NDArray

from swath.data.georeference import WGS84, is_true_degrees
from swath.data.readers.fields import Field, read_fields
from swath.data.readers.options import ReadOptions
from swath.data.unpacking import HAS_DEFAULT_FILL
from swath.errors import DataWarning, import_geo, warn

_DEGREES = [
    {"standard_name": "longitude", "units": "degrees_east"},
    {"standard_name": "latitude", "units": "degrees_north"},
]


def read_raster(path: Path, options: ReadOptions, driver: str) -> pd.DataFrame:
    """Read an image with a column per band, located at the centres of its pixels."""
    rasterio = import_geo("rasterio", "Reading GeoTIFF or JPEG 2000")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", rasterio.errors.NotGeoreferencedWarning)
        image = rasterio.open(path, driver=driver)
    with image:
        if image.transform.is_identity:
            warn("The image has no georeferencing, so x and y count its pixels.", DataWarning)
        crs = pyproj.CRS(image.crs.to_wkt(version="WKT2_2019")).to_2d() if image.crs else None
        coordinates, sizes = image_coordinates(crs, image.transform.to_gdal(), image.shape)
        names = [(text or "").strip().replace("/", "_") for text in image.descriptions]
        taken = [*names, *sizes, *(field.name for field in coordinates)]
        bands = [
            Field(
                name if name and taken.count(name) == 1 else f"band_{band}",
                sizes,
                _band_attributes(image, band),
                partial(_band, image, band),
                {HAS_DEFAULT_FILL: False, "dtype": image.dtypes[band - 1]},
            )
            for band, name in zip(image.indexes, names, strict=True)
        ]
        return read_fields(coordinates + bands, options)


def _band_attributes(image: Any, band: int) -> dict[str, Any]:
    scale, offset, units = (each[band - 1] for each in (image.scales, image.offsets, image.units))
    # GDAL keeps a converted file's valid range as a tag, even once the values are unpacked.
    tags = image.tags(band) if "int" in image.dtypes[band - 1] else {}
    attrs = {key: text.strip("{}") for key, text in tags.items() if key.startswith("valid_")}
    attrs |= {"scale_factor": scale, "add_offset": offset} if (scale, offset) != (1, 0) else {}
    return attrs | ({"units": units} if units else {})


def _band(image: Any, band: int) -> NDArray[Any]:
    values = image.read(band, masked=True)
    return values.astype(float).filled(np.nan) if np.ma.is_masked(values) else values.data


def image_coordinates(
    crs: pyproj.CRS | None,
    transform: tuple[float, ...],
    shape: tuple[int, ...],
    group: str = "",
    dims: tuple[str, str] | None = None,
) -> tuple[list[Field], dict[str, int]]:
    """The pixel centres and the CRS of an image with GDAL's transform, and its two dimensions.

    True longitudes and latitudes come too where the axes could be mistaken for them, and for an
    HDF-EOS grid, which is one that names its `dims`.
    """
    left, across_x, down_x, top, across_y, down_y = transform
    row, column = (np.arange(size) + 0.5 for size in shape)
    in_degrees = crs is not None and is_true_degrees(crs)
    plane_names = dims[::-1] if dims else ("x", "y")
    names = ("lon", "lat") if in_degrees else plane_names
    x, y = left + across_x * column, top + down_y * row
    is_rotated = bool(down_x or across_y)
    if is_rotated:
        x, y = x + down_x * row[:, None], y[:, None] + across_y * column
        sizes = dict(zip(("row", "column"), shape, strict=True))
        spans = [sizes, sizes]
    else:
        sizes = dict(zip(dims or names[::-1], shape, strict=True))
        spans = [{dim: size} for dim, size in reversed(sizes.items())]
    described = _DEGREES if in_degrees else _plane_attributes(crs)
    fields = [
        Field(f"{group}/{name}", span, attrs | {"coordinates": name}, values.copy)
        for name, span, attrs, values in zip(names, spans, described, (x, y), strict=True)
    ]
    if crs is None:
        return fields, sizes
    fields.append(Field(f"{group}/crs", {}, {"crs_wkt": crs.to_wkt()}, partial(np.zeros, ())))
    if not in_degrees and (dims or crs.is_geographic):
        x, y = np.broadcast_arrays(x, y if is_rotated else y[:, None])
        degrees = cache(partial(_lon_lat, crs, x, y, abs(across_x)))
        fields.append(Field(f"{group}/lon", sizes, _DEGREES[0], lambda: degrees()[0]))
        fields.append(Field(f"{group}/lat", sizes, _DEGREES[1], lambda: degrees()[1]))
    return fields, sizes


def _plane_attributes(crs: pyproj.CRS | None) -> list[dict[str, str]]:
    units = {"units": crs.axis_info[0].unit_name.replace("metre", "m")} if crs else {}
    if crs and crs.is_geographic:
        return [{"standard_name": f"grid_{name}", **units} for name in ("longitude", "latitude")]
    return [{"standard_name": f"projection_{name}_coordinate", **units} for name in "xy"]


def _lon_lat(crs: pyproj.CRS, x: Any, y: Any, step: float) -> tuple[Any, Any]:
    """Degrees of the pixels that touch the map. Beyond a sinusoidal map's edge they are NaN."""
    lon, lat = pyproj.Transformer.from_crs(crs, WGS84, always_xy=True).transform(x, y)
    if crs.is_projected:
        # PROJ wraps round to the other edge. Near a pole, a pixel touches from two widths away.
        back = pyproj.Transformer.from_crs(WGS84, crs, always_xy=True).transform(lon, lat)[0]
        lon[abs(x) - abs(back) > 5 * step] = np.nan
    return np.where(np.isinf(lon), np.nan, lon), np.where(np.isinf(lat), np.nan, lat)
