"""NetCDF files and Zarr stores."""

from __future__ import annotations

import math
import warnings
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from typing import Any

import netCDF4
import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray

from swath.data.readers.fields import Field, read_fields
from swath.data.readers.options import ReadOptions
from swath.data.unpacking import HAS_DEFAULT_FILL


def read_netcdf(path: Path, options: ReadOptions) -> pd.DataFrame:
    """Read a NetCDF file of any version, with or without groups."""
    return _read(path, options, "netcdf4")


def read_zarr(path: Path, options: ReadOptions) -> pd.DataFrame:
    """Read a Zarr store on the local disk."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Failed to open Zarr store with consolidated")
        return _read(path, options, "zarr")


def _read(path: Path, options: ReadOptions, engine: str) -> pd.DataFrame:
    with ExitStack() as stack:
        try:
            # open_groups ignores decode_cf=False, so each decoder is switched off by name.
            groups = xr.open_groups(
                path,
                engine=engine,
                mask_and_scale=False,
                decode_times=False,
                decode_timedelta=False,
                decode_coords=False,
                concat_characters=False,
            )
        except KeyError as error:
            raise ValueError("Its arrays do not name their axes. Save it with xarray.") from error
        for dataset in groups.values():
            stack.enter_context(dataset)
        if "/posterior" in groups:
            raise ValueError("It is a saved fit and not data. Open it with swath.load.")
        if engine == "netcdf4":
            _check_whole(path, groups["/"])
        if "crs" in groups["/"].attrs:  # outside CF, but usual among files made by xarray
            for variable in groups["/"].variables.values():
                variable.attrs.setdefault("crs", groups["/"].attrs["crs"])
        fields = [
            _field(f"{group.rstrip('/')}/{name}", variable, path if engine == "netcdf4" else None)
            for group, dataset in groups.items()
            for name, variable in dataset.variables.items()
            # Records, and matrices with one axis twice, have no place in a table of cells.
            if variable.dtype.kind != "V" and len(variable.sizes) == variable.ndim
        ]
        return read_fields(fields, options)


def _check_whole(path: Path, dataset: xr.Dataset) -> None:
    """Refuse a classic NetCDF file that is cut short, whose lost end would read as zeros."""
    with path.open("rb") as file:
        classic = file.read(3) == b"CDF"
    stored = sum(math.prod(v.shape) * v.dtype.itemsize for v in dataset.variables.values())
    if classic and path.stat().st_size < stored:
        raise OSError(f"its arrays need {stored:,} bytes")


def _field(path: str, variable: xr.Variable, netcdf: Path | None) -> Field:
    sizes = {str(dim): size for dim, size in variable.sizes.items()}
    if variable.dtype == "S1" and sizes:
        sizes.popitem()
    encoding = {}
    if netcdf and variable.dtype.kind in "iu" and variable.dtype.itemsize == 1:
        with netCDF4.Dataset(netcdf) as file:  # bytes have a default fill only if they were filled
            encoding[HAS_DEFAULT_FILL] = file[path].get_fill_value() is not None
    return Field(path, sizes, dict(variable.attrs), partial(_values, variable), encoding)


def _values(variable: xr.Variable) -> NDArray[Any]:
    if variable.dtype == "S1" and variable.ndim:
        # Classic NetCDF spells text along a last axis of single characters.
        return np.ascontiguousarray(variable.values).view(f"S{variable.shape[-1]}")[..., 0]
    return variable.values
