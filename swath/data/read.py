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

    The format is told from the file's contents: CSV or TSV (also with gzip, bzip2 or xz, or alone
    in a zip), Excel (`.xlsx`), Parquet, NetCDF or Zarr; and with the `geo` extra GeoTIFF,
    JPEG 2000, HDF5, HDF4, GeoJSON, GeoPackage or a shapefile.

    Parameters
    ----------
    path
        The file, or the folder of a Zarr store.
    columns
        The columns or variables to read. A grid's coordinates always come with them. By default
        all of a table's, or all on a file's main grid, with a warning of those left out.
    group
        The group of a NetCDF, Zarr or HDF file to read, if several hold a grid of their own; or the
        sheet of a workbook, or the layer of a GeoPackage.
    missing
        Values that mark missing data though the file does not say so, such as -9999. They apply to
        every column.
    encoding
        The code page of text, such as "cp1251". A byte-order mark overrides it.
    separator
        The character between cells. A space means any run of spaces and tabs.
    decimal
        The decimal mark: "." or ",".
    dayfirst
        Whether 01/02/2024 is in February.
    header_line
        The line, counted from 1, that names the columns.
    names
        Names for a table without a header, or in place of its own.

    Returns
    -------
    A DataFrame, or for a vector file a GeoDataFrame. Names keep their letter case and lose stray
    spaces. Missing values are NaN. Dates are `datetime64` in UTC, or `cftime` objects in a model
    calendar and, in a grid, outside the years 1678 to 2262. A table read from a grid remembers it,
    so that predictions come back on that grid.

    Raises
    ------
    ValueError
        If the file cannot be read safely. The message names the cause and the option that settles
        it. A likely guess, or a value that looks wrong, gives a `swath.DataWarning` instead.

    Examples
    --------
    >>> data = swath.read("oisst.nc", columns="sst")
    >>> data = swath.read("stations.csv", missing=-9999, dayfirst=True)

    Tables
    ------
    These give the same table as a clean file:

    - UTF-8, UTF-16 and UTF-32 with a byte-order mark, UTF-16 without, and any line ends.
    - Commas, semicolons, tabs, bars or runs of spaces between cells, and Excel's `sep=` line.
    - A title or comments above the header, a row of units below it, the header repeated, and
      empty rows.
    - Decimal commas, grouped thousands, and negatives written `−1`, `(1)` or `1-`.
    - Missing values as an empty cell, `NA`, `n/a`, `NaN`, `null` or `#N/A`. Among numbers and
      dates, also `None`, `missing`, `-`, `.`, `?` and spreadsheet errors such as `#DIV/0!`.
    - Dates as `2012-05-18`, `2012/5/18`, `18.05.2012`, `18 May 2012` or `May 18, 2012`, with or
      without a time; `18/05/2012` and `5/18/2012` if some date in the column shows the order; and
      `20120518` in a column called `date`.

    | Found | Result |
    |---|---|
    | `01/02/2024`, with no day above 12 in the column | Error; set `dayfirst` |
    | Only numbers like `1,234` in a column | Other columns settle the mark; or see below |
    | Not UTF-8, with accents among plain letters | Read as cp1252, with a warning |
    | Not UTF-8, in another script | Error; set `encoding` |
    | Text among decimal numbers or dates | Error with the row; correct it or set `missing` |
    | Text among whole numbers, such as `2A` | Kept as labels, with a warning |
    | A row with too many cells, or an unclosed quote | Error with the line |
    | A row with too few cells | The rest are missing, with a warning |
    | No header | Columns `column_1`, `column_2` and so on, with a warning; set `names` |
    | Two-digit years | Read as 1969 to 2068, with a warning |
    | Serial dates in a column called `date` | Kept as numbers, with a warning |
    | Labels that differ only in case | Kept apart, with a warning |
    | Closing rows labelled `Total` or the like, as no others are | Left out, with a warning |
    | A last row with gaps, whose numbers are their columns' sums | Kept, with a warning |

    If no column settles the decimal mark, `1,234` is a decimal, with a warning, where semicolons
    separate. Otherwise it is an error; set `decimal`.

    A workbook's sheet is read by the same rules. Without `group`, it is the first visible table
    that has the `columns`, with a warning if there are others. A cell merged down several rows
    fills each. Hidden rows are read. Formulas give their saved results, and one that has none is
    an error.

    Grids
    -----
    Cells keep the file's own order: descending latitude, (lon, lat) order and longitudes from 0
    to 360 stay as they are. Variables with fewer axes are repeated along the others. Dimensions
    of length one become constant columns. An axis with no coordinate gets a column of positions,
    as on a swath whose longitude and latitude are two-dimensional.

    NetCDF, Zarr and HDF5
        Variables are found in any group, and so are their longitude and latitude. Where groups
        have grids of their own, a variable in `columns` picks its group; write `"night/temp"` if
        several have it. Otherwise a name used in two groups is prefixed with its group.
    HDF5 and HDF4
        Axes without names are matched by length. If that leaves a choice, as for 12 months and 12
        latitudes, the file is refused.
    HDF-EOS grids in HDF4
        Sinusoidal and geographic ones get `lon` and `lat`. At the sinusoidal map's edge, pixels
        that touch it are wrapped, and those beyond have no longitude.
    GeoTIFF and JPEG 2000
        Pixel centres are `lon` and `lat`, or `x` and `y` if projected. A rotated pole or a CRS in
        grads gives both: its own `x` and `y`, and `lon` and `lat` in WGS 84. Bands are named by
        their descriptions, or `band_1`, `band_2` and so on.

    A variable's CRS is that of its own `grid_mapping`, as WKT or as CF's parameters. Failing that,
    it is the only grid mapping, or an attribute such as `crs="EPSG:32633"`. East and north are
    told by the attributes `axis` and `standard_name`, or by names such as `x`, `easting` and
    `rlon`. Their `units` may differ from the CRS's: kilometres, feet, or a geostationary
    satellite's scan angles in radians. A stored `GeoTransform` is never used, since a crop makes
    it false.

    Missing and packed values
    -------------------------
    A value is missing where netCDF4 would mask it:

    - at `_FillValue` or any `missing_value`;
    - at NetCDF's default fill, such as -32767, if there is no `_FillValue`. netCDF4 does this for
      bytes (255 or -127) before its release 1.7.6, and for `_Unsigned` integers since. swath
      follows the installed release, with a warning. Images follow GDAL's mask instead;
    - outside `valid_range`, or `valid_min` and `valid_max`, in stored units, with a warning.

    `_Unsigned`, `scale_factor` and `add_offset` are applied. swath departs from netCDF4 thus:

    - A code or a limit in another type than the values, or as text, is applied.
    - The limits of packed integers are taken in physical units if they are fractional; or if they
      are floats that would reject most distinct values as stored, and few as unpacked.
    - Limits in the wrong order, or on an axis, a longitude or a latitude, are ignored.
    - 9.97e36, the default fill of floats, is missing even beside another `_FillValue`.
    - Values that xarray has computed are kept, with a warning, if over a third of the distinct
      ones lie outside the range, which then dates from before the arithmetic.
    - A `scale_factor` of 1,000 or 10,000 multiplies, with a warning, since copies of vegetation
      products mean it as a divisor.
    - `Slope`, `radiance_scales` and other factors outside CF are not applied, with a warning.

    In HDF4 the rule depends on the product's short name. MYD and MCD twins follow MOD.

    | Product | Value |
    |---|---|
    | MOD03 to MOD08, MOD16, MOD35, MODATML2 | `scale_factor * (stored - add_offset)`, HDF4's own |
    | MOD11, MOD21 | `scale_factor * stored + add_offset` |
    | MOD09, MOD13, VIP | Divided by a factor of 10, 100, 1,000 or 10,000. Other factors multiply |
    | Any other | HDF4's rule, with a warning if the factor is above 1 or there is an offset |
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
