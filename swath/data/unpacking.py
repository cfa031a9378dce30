"""From stored values to physical ones: one rule for a file and for an xarray object.

xarray unpacks values and times, but knows neither valid ranges nor NetCDF's default fill values,
which netCDF4 masks. Both are stated in stored units, so they are applied here in those, whether or
not xarray has been over the variable already.
"""

import warnings
from functools import cache
from typing import Any

import numpy as np
import xarray as xr
from netCDF4 import Dataset, default_fillvals

from swath.data.names import LATITUDE_NAMES, LONGITUDE_NAMES, fold
from swath.errors import DataWarning, warn

#: Keys of a variable's encoding, by which a reader says what its format or product settles.
HAS_DEFAULT_FILL, KNOWN_SCALE = "swath_has_default_fill", "swath_known_scale"
_SCALING = ("scale_factor", "add_offset")
_CODES = ("_FillValue", "missing_value")
_PACKING = (*_SCALING, *_CODES, "_Unsigned")
#: Attributes that speak of the stored values, and are false of the unpacked ones.
SPENT_ATTRS = (*_PACKING, "valid_range", "valid_min", "valid_max", "actual_range", "_Encoding")
_FOREIGN_SCALES = ("Slope", "slope", "Scale", "radiance_scales", "reflectance_scales")


def unpack(name: str, variable: xr.Variable) -> xr.Variable:
    """Apply fill values, valid ranges, scale factors and time units."""
    attrs = {key: value for key, value in variable.attrs.items() if key not in SPENT_ATTRS}
    if getattr(variable.dtype, "tz", None):  # `values` would drop the zone
        times = np.asarray(variable.to_base_variable().data, dtype=object)
        return xr.Variable(variable.dims, times, attrs)
    values = variable.values
    if values.dtype.kind not in "iuf":
        values = np.char.decode(values, errors="replace") if values.dtype.kind == "S" else values
        return xr.Variable(variable.dims, values, attrs)
    packing = _Packing(name, xr.Variable(variable.dims, values, variable.attrs, variable.encoding))
    missing = packing.filled()
    # Files that declare longitudes valid to 180 and then hold them to 360 are not rare.
    if name not in variable.dims and fold(name) not in LONGITUDE_NAMES | LATITUDE_NAMES:
        missing |= packing.invalid(missing)
    values = np.where(missing, np.nan, packing.values) if missing.any() else packing.values
    result = xr.Variable(variable.dims, values, attrs)
    return _as_times(name, result) if " since " in str(attrs.get("units")) else result


@cache
def _masks_default_fill(kind: str, is_recast: bool) -> bool:
    """Whether netCDF4 masks an unwritten cell. Its releases differ on bytes and on `_Unsigned`."""
    if kind not in default_fillvals or (is_recast and kind.startswith("u")):
        return False
    if not is_recast and kind not in ("i1", "u1"):
        return True
    with Dataset("unwritten.nc", "w", memory=1024) as file:
        variable = file.createVariable("cell", kind)
        variable.setncatts({"_Unsigned": "true"} if is_recast else {})
        return bool(np.ma.is_masked(variable[...]))


class _Packing:
    """A variable's `stored` and physical `values`, and what its attributes say of them."""

    def __init__(self, name: str, variable: xr.Variable) -> None:
        self.name, self.stated = name, variable.encoding | variable.attrs
        values = variable.values.astype(variable.values.dtype.newbyteorder("="), copy=False)
        # Arithmetic in xarray keeps attributes, but drops the encoding that ties them to a file.
        self.is_derived = values.dtype.kind == "f" and {"dtype", *_PACKING}.isdisjoint(self.stated)
        on_disk = np.dtype(variable.encoding.get("dtype", values.dtype))
        self.dtype = self.on_disk = on_disk if on_disk.kind in "iuf" else values.dtype
        sign = {"true": "u", "false": "i"}.get(str(self.stated.get("_Unsigned")).lower())
        if sign and self.dtype.kind != "f":
            self.dtype = np.dtype(f"{sign}{self.dtype.itemsize}")
            values = values.astype(self.dtype) if values.dtype == self.on_disk else values
        self.stored = self.values = values
        self.rounding: Any = 0  # the error of stored values that were worked out again
        # With a factor of an integer type, xarray would work in that type and overflow.
        scaling = {k: self._numbers(k)[0] for k in _SCALING if len(self._numbers(k))}
        scaling = {k: v if v.dtype.kind == "f" else np.float64(v) for k, v in scaling.items()}
        self.scale, self.offset = scaling.get("scale_factor", 1), scaling.get("add_offset", 0)
        if scaling.keys() & variable.attrs.keys():
            self.values = xr.decode_cf(xr.Dataset({0: (variable.dims, values, scaling)}))[0].values
        elif scaling:
            stored = (values.astype(float) - self.offset) / self.scale
            self.stored = stored if self.dtype.kind == "f" else stored.round()
            if self.dtype.kind == "f":
                self.rounding = 2 * np.spacing(abs(values) + abs(self.offset)) / abs(self.scale)
        self._warn_of_doubtful_scale()

    def filled(self) -> np.ndarray:
        """Which cells hold a code for missing, or were never written."""
        codes = [code for key in _CODES for code in self._as_stored(key)]
        filled = np.asarray(np.isin(self.stored, codes))
        # Outside NetCDF, 255 in a byte is an ordinary value. Only NetCDF has an original_shape.
        is_byte = self.dtype.itemsize == 1
        is_netcdf, is_image = "original_shape" in self.stated, "rasterio_dtype" in self.stated
        has_default = self.stated.get(HAS_DEFAULT_FILL, (is_netcdf or not is_byte) and not is_image)
        kind = self.on_disk.str[1:]
        is_recast = self.dtype != self.on_disk
        declared = self.stated.get("_FillValue") is not None and self.dtype.kind != "f"
        if declared or not has_default or not _masks_default_fill(kind, is_recast):
            return filled
        default = np.array(default_fillvals[kind], kind).astype(self.dtype)[()]
        unwritten = (
            (self.stored >= default - self.rounding)
            & (self.stored <= default + self.rounding)
            & ~filled
        )
        if (is_byte or is_recast) and unwritten.any():
            warn(
                f"{unwritten.sum():,} values of {self.name!r} are {default}, NetCDF's mark of an "
                "unwritten cell, and were read as missing. If they are data, pass the variable "
                "through xarray as .astype(float).",
                DataWarning,
            )
        return filled | unwritten

    def invalid(self, missing: np.ndarray) -> np.ndarray:
        """Which further cells lie outside the valid range."""
        limits = self._as_stored("valid_range")
        if len(limits) != 2:
            ends = self._as_stored("valid_min"), self._as_stored("valid_max")
            limits = np.array([end[0] if len(end) else np.nan for end in ends])
        if np.isnan(limits).all() or limits[0] > limits[1]:
            return np.zeros_like(missing)
        known = ~missing & ~np.isnan(self.values)
        outside = _beyond(self.stored, limits, self.rounding)
        # Half a step of slack keeps a value on the limit, however it was rounded.
        physical = _beyond(self.values, limits, abs(self.scale) / 2)
        if self._are_physical(limits, outside & known, physical & known, known):
            outside = physical
        if not (outside := outside & known).any():
            return outside
        found = (
            f"{outside.sum():,} values of {self.name!r} lie outside the valid range that it "
            f"declares ({' to '.join(f'{end:g}'.replace('nan', 'any') for end in limits)})"
        )
        if self.is_derived and self._share(outside, known) > 1 / 3:
            warn(
                f"{found}. They were kept, since the range seems to date from before some "
                "arithmetic. Mask any flags among them, and delete the attribute.",
                DataWarning,
            )
            return np.zeros_like(missing)
        warn(f"{found}, and were read as missing.", DataWarning)
        return outside

    def _are_physical(
        self, limits: np.ndarray, as_stored: np.ndarray, as_physical: np.ndarray, known: np.ndarray
    ) -> bool:
        """Whether limits of packed integers are in physical units, against the convention."""
        given = [self._numbers(key) for key in ("valid_range", "valid_min", "valid_max")]
        are_floats = any(len(each) and each.dtype.kind == "f" for each in given)
        if self.dtype.kind == "f" or not are_floats or (self.scale, self.offset) == (1, 0):
            return False
        steps = (limits[~np.isnan(limits)] - self.offset) / self.scale
        could_be_stored = (abs(steps) <= np.iinfo(self.dtype).max + 1).all()
        return bool((limits % 1 > 0).any()) or (
            could_be_stored
            and self._share(as_physical, known) < 0.1
            and self._share(as_stored, known) > 0.5
        )

    def _share(self, some: np.ndarray, known: np.ndarray) -> float:
        """A share of the distinct values, of which flags are few however many cells they fill."""
        return len(np.unique(self.stored[some])) / max(len(np.unique(self.stored[known])), 1)

    def _numbers(self, key: str) -> np.ndarray:
        """An attribute as an array of numbers, which is empty if it holds none."""
        value = np.ravel(self.stated.get(key, []))
        if value.dtype.kind in "iuf":
            return value
        try:
            return np.array(" ".join(value.astype(str)).replace(",", " ").split(), dtype=float)
        except ValueError:
            return np.array([])

    def _as_stored(self, key: str) -> np.ndarray:
        given = self._numbers(key)
        if self.dtype.kind == "f":  # a double-precision -9999.9 equals no single-precision value
            with np.errstate(over="ignore"):
                return given.astype(self.dtype)
        if self.dtype == self.on_disk or given.dtype.kind == "f":
            return given
        return np.where(given.astype(self.on_disk) == given, given.astype(self.dtype), given)

    def _warn_of_doubtful_scale(self) -> None:
        if self.scale in (1e3, 1e4) and self.dtype.kind != "f" and KNOWN_SCALE not in self.stated:
            warn(
                f"{self.name!r} was multiplied by its scale_factor of {self.scale:g}, as CF "
                "prescribes. Copies of MODIS and VIIRS vegetation products mean it as a divisor: "
                f"if this is one, divide the values by {self.scale**2:g}.",
                DataWarning,
            )
        foreign = [key for key in _FOREIGN_SCALES if (self._numbers(key) != 1).any()]
        if foreign and self.values.dtype.kind != "f":
            warn(
                f"{self.name!r} has the attribute {foreign[0]!r}, which follows no convention, so "
                "its values are as stored. Scale them as the product's guide says.",
                DataWarning,
            )


def _beyond(values: np.ndarray, limits: np.ndarray, slack: Any) -> np.ndarray:
    return (values < limits[0] - slack) | (values > limits[1] + slack)


def _as_times(name: str, variable: xr.Variable) -> xr.Variable:
    """Dates as `datetime64` where it can hold them, and otherwise as `cftime` objects."""
    # Through cftime, xarray would turn a missing time into the epoch.
    known = ~np.isnan(variable.values)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", xr.SerializationWarning)
            numbers = xr.Variable("time", variable.values[known], variable.attrs)
            dates = xr.coders.CFDatetimeCoder().decode(numbers).load()
    except (ValueError, OverflowError):
        warn(
            f"{name!r} stays numbers, since {variable.attrs['units']!r} gives no definite dates.",
            DataWarning,
        )
        return variable
    values = np.full(variable.shape, None, dtype=dates.dtype)
    values[known] = dates.values
    return xr.Variable(variable.dims, values, dates.attrs)
