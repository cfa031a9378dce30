"""`swath.read`: a file of any supported format as a table."""

from __future__ import annotations

import os
import re
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

from swath.data.names import find_lon_lat
from swath.data.readers import hdf4, hdf5, netcdf, raster, table, vector, workbook
from swath.data.readers.options import ReadOptions
from swath.data.suspicious import warn_fill_values, warn_swapped_coordinates

_Reader = Callable[[Path, ReadOptions], pd.DataFrame]
_BINARY_SUFFIXES = (
    *(".nc", ".nc4", ".h5", ".he5", ".hdf", ".hdf5"),
    *(".tif", ".tiff", ".parquet", ".xlsx", ".gpkg", ".shp", ".geojson"),
)


def read(
    path: str | os.PathLike[str],
    *,
    columns: str | Sequence[str] | None = None,
    group: str | None = None,
    missing: float | str | Sequence[float | str] = (),
    encoding: str | None = None,
    separator: str | None = None,
    decimal: str | None = None,
    dayfirst: bool | None = None,
    header_line: int | None = None,
    names: Sequence[str] | None = None,
) -> pd.DataFrame:
    """Read a local file into a DataFrame with one row per cell or point.

    The format is told from the file's contents: CSV or TSV (also compressed), Excel (.xlsx),
    Parquet, NetCDF or Zarr, and with the ``geo`` extra GeoTIFF, JPEG 2000, HDF5 or HDF4, and as a
    GeoDataFrame GeoJSON, GeoPackage or a shapefile. Missing values become NaN. Dates become
    ``datetime64`` in UTC, or ``cftime`` objects in a model calendar. A table read from a grid
    remembers it, so that predictions come back on that grid.

    Parameters
    ----------
    path
        The file, or the folder of a Zarr store.
    columns
        The columns or variables to read. A grid's coordinates always come with them. By default
        all of a table's, or all on a file's main grid.
    group
        The group of a NetCDF, Zarr or HDF file to read, if several hold a grid of their own; or the
        sheet of a workbook, or the layer of a GeoPackage.
    missing
        Values that mark missing data though the file does not say so, such as ``-9999``.
    encoding, separator, decimal, dayfirst
        For text: the code page, the character between cells, the decimal mark, and whether
        01/02/2024 is in February. Each is needed only when a message asks for it.
    header_line, names
        For text: the line, counted from 1, that names the columns; and names to use in its place.

    Examples
    --------
    >>> data = swath.read("oisst.nc", columns="sst")
    >>> data = swath.read("stations.csv", missing=-9999, dayfirst=True)
    """
    options = ReadOptions(
        columns=[columns] if isinstance(columns, str) else columns,
        group=group,
        missing=[missing] if isinstance(missing, str | int | float | np.number) else list(missing),
        encoding=encoding,
        separator=separator,
        decimal=decimal,
        dayfirst=dayfirst,
        header_line=header_line,
        names=names,
    )
    return read_with(path, options)


def read_with(path: str | os.PathLike[str], options: ReadOptions) -> pd.DataFrame:
    """Do the work of `read`."""
    if re.match(r"\w{2,}://", os.fspath(path)):
        raise ValueError(f"Cannot read {path}: swath reads local files only. Download it first.")
    file = Path(path).expanduser().absolute()
    if not file.exists():
        raise FileNotFoundError(f"There is no file {path}. Check its name and folder.")
    try:
        frame = _choose_reader(file)(file, options)
    except ValueError as error:
        raise ValueError(f"Cannot read {path}. {error}") from error
    except PermissionError:
        raise
    except (OSError, RuntimeError) as error:
        raise ValueError(
            f"Cannot read {path}. It is damaged or cut short ({error}). Fetch or save it again."
        ) from error
    _mask(frame, options.missing)
    warn_fill_values(frame)
    pair = find_lon_lat(frame)
    if pair and all(frame[name].dtype.kind in "iuf" for name in pair):
        warn_swapped_coordinates(frame[pair[0]], frame[pair[1]], pair)
    return frame


def _choose_reader(path: Path) -> _Reader:
    if path.is_dir():
        if any((path / name).exists() for name in ("zarr.json", ".zgroup")):
            return netcdf.read_zarr
        if path.suffix.lower() == ".parquet":
            return table.read_parquet
        raise ValueError("It is a folder, and not a Zarr store. Name a file inside it.")
    if not path.is_file():
        # A pipe can be read only once, and only text comes through one.
        return table.read_text
    with path.open("rb") as file:
        start = file.read(520)
    if re.match(rb"CDF[\x01\x02\x05]", start):
        return netcdf.read_netcdf
    # MATLAB and some agencies put a block of their own before the HDF5 signature.
    if b"\x89HDF" in (start[:4], start[512:516]):
        is_netcdf = path.suffix.lower() in (".nc", ".nc4", ".cdf", ".netcdf")
        return netcdf.read_netcdf if is_netcdf or _made_by_netcdf(path) else hdf5.read_hdf5
    if start.startswith(b"\x0e\x03\x13\x01"):
        return hdf4.read_hdf4
    if start.startswith((b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")):
        return partial(raster.read_raster, driver="GTiff")
    if start.startswith(b"\0\0\0\x0cjP  "):
        return partial(raster.read_raster, driver="JP2OpenJPEG")
    if re.match(rb"PAR1[\x00-\x08\x15-\x1f]", start):
        return table.read_parquet
    if start.startswith((b"SQLite format 3\0", b"\0\0\x27\x0a")):
        return vector.read_vector
    if path.suffix.lower() in (".geojson", ".json") and re.match(rb"(\xef\xbb\xbf)?\s*\{", start):
        return vector.read_geojson
    if start.startswith(b"PK") and workbook.is_workbook(path):
        return workbook.read_workbook
    if path.suffix.lower() in _BINARY_SUFFIXES:
        raise ValueError(
            f"It is not the {path.suffix} file that its name promises. A failed download often "
            "leaves an empty file or a web page: fetch it again."
        )
    return table.read_text


def _made_by_netcdf(path: Path) -> bool:
    with path.open("rb") as file:
        start = file.read(1 << 16)
    return b"_NCProperties" in start or b"_Netcdf4Dimid" in start


def _mask(frame: pd.DataFrame, missing: Sequence[float | str]) -> None:
    """Blank the cells that hold one of the user's codes for missing."""
    codes = pd.to_numeric(pd.Series(missing, dtype=object), errors="coerce").dropna()
    words = [value for value in missing if isinstance(value, str)]
    for name, column in frame.items() if missing else ():
        if column.dtype.kind in "iuf":
            values = column.to_numpy(dtype=float, na_value=np.nan)
            # Single precision holds -9999.9 only roughly.
            tolerance = 1e-7 if column.dtype.kind == "f" else 0
            marked = np.zeros(len(values), dtype=bool)
            for code in codes:
                marked |= np.isclose(values, code, rtol=tolerance, atol=0)
        else:
            marked = column.isin(words).to_numpy()
        if marked.any():
            frame[name] = column.mask(marked)
