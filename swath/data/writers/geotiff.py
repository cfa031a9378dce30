"""GeoTIFF, north up, with one band per variable."""

from __future__ import annotations

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from swath.data.georeference import Georeference
from swath.errors import DataWarning, import_geo, warn


def north_up(dataset: xr.Dataset) -> tuple[xr.Dataset, tuple[str, str], dict[str, Any]]:
    """The dataset in an image's order, its rows and columns, and its CRS and transform."""
    rasterio = import_geo("rasterio", "Writing GeoTIFF")
    reference = Georeference.of_dataset(dataset)
    if reference is None:
        raise ValueError(
            "A GeoTIFF needs a regular grid, and no coordinates here say that they run east and "
            "north. Call them x and y, or give them the attributes axis='X' and axis='Y'."
        )
    if (found := reference.transform(dataset)) is None:
        raise ValueError(
            "A GeoTIFF needs a regular grid with even steps, two cells or more each way and one "
            "value in each. These data are scattered, repeated, uneven or on a swath. Write .nc or "
            ".csv instead."
        )
    dims, (_, across, shear_x, _, shear_y, down) = found
    if shear_x == shear_y == 0:
        turned = [dim for dim, wrong in zip(dims, (down > 0, across < 0), strict=True) if wrong]
        dataset = dataset.isel({dim: slice(None, None, -1) for dim in turned})
    transform = rasterio.Affine.from_gdal(*(reference.transform(dataset) or found)[1])
    return dataset, dims, {"crs": reference.crs and reference.crs.to_wkt(), "transform": transform}


def write_geotiff(dataset: xr.Dataset, path: Path) -> None:
    """Write each variable as a band, or as one band per time."""
    rasterio = import_geo("rasterio", "Writing GeoTIFF")
    dataset, dims, placement = north_up(dataset)
    if placement["crs"] is None:
        warn(
            "The GeoTIFF has no CRS, since the data state none that PROJ knows. To give one, "
            "use result.assign_attrs(crs='EPSG:32633').",
            DataWarning,
        )
    bands = list(_bands(dataset, dims))
    if not bands:
        raise ValueError("There is no numeric variable on the grid to write.")
    height, width = bands[0][1].shape
    profile: dict[str, Any] = {
        "driver": "GTiff",
        "height": height,
        "width": width,
        "count": len(bands),
        "dtype": "float64",
        "nodata": np.nan,
        "compress": "deflate",
        "interleave": "band",
        "bigtiff": "if_safer",
    }
    with rasterio.open(path, "w", **profile, **placement) as image:
        for number, (name, band) in enumerate(bands, start=1):
            image.write(band.values.astype(float), number)
            image.set_band_description(number, name)
            image.set_band_unit(number, str(band.attrs.get("units", "")))


def _bands(dataset: xr.Dataset, dims: tuple[str, str]) -> Iterator[tuple[str, xr.DataArray]]:
    for name, variable in dataset.data_vars.items():
        if not set(dims) <= set(variable.dims) or variable.dtype.kind not in "biuf":
            continue
        layers = variable.transpose(..., *dims)
        for index in np.ndindex(layers.shape[:-2]):
            labels = [
                str(layers.get_index(dim)[i]).removesuffix(" 00:00:00")
                for dim, i in zip(layers.dims, index, strict=False)
                if layers.sizes[dim] > 1
            ]
            yield " ".join([str(name), *labels]), layers[index]
