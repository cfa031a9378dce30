"""HDF5 files that are not NetCDF, such as GPM IMERG and HDF-EOS5."""

from __future__ import annotations

from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from swath.data.readers.fields import Field, read_fields
from swath.data.readers.options import ReadOptions
from swath.errors import import_geo

_CF_SPELLING = {
    "Units": "units",
    "ValidRange": "valid_range",
    "MissingValue": "missing_value",
    "FillValue": "_FillValue",
    "ScaleFactor": "scale_factor",
    "Offset": "add_offset",
}
_BOOKKEEPING = frozenset(
    {"CLASS", "NAME", "DIMENSION_LIST", "REFERENCE_LIST", "DIMENSION_LABELS", "DimensionNames"}
)


def read_hdf5(path: Path, options: ReadOptions) -> pd.DataFrame:
    """Read the numeric arrays of an HDF5 file, from whichever groups hold them."""
    h5py = import_geo("h5py", "Reading HDF5")
    fields = []

    def collect(name: str, item: Any) -> None:
        if isinstance(item, h5py.Dataset) and item.dtype.kind in "iuf" and item.size:
            sizes = dict(zip(_dimensions(item), item.shape, strict=True))
            fields.append(Field(name, sizes, _attributes(item), partial(item.__getitem__, ())))

    with h5py.File(path, "r") as file:
        file.visititems(collect)
        return read_fields(fields, options)


def _dimensions(item: Any) -> list[str]:
    """Name the axes from dimension scales, labels or, failing those, their lengths."""
    if item.is_scale and item.ndim == 1:
        return [item.name.rpartition("/")[2]]
    listed = str(_plain(item.attrs.get("DimensionNames", ""))).split(",")
    names: list[str] = []
    for axis, size in enumerate(item.shape):
        scales = item.dims[axis]
        name = scales[0].name.rpartition("/")[2] if len(scales) else scales.label
        name = name or (listed[axis].strip() if len(listed) == item.ndim else "") or f"axis_{size}"
        names.append(f"{name}_{axis}" if name in names else name)
    return names


def _attributes(item: Any) -> dict[str, Any]:
    attrs = {key: _plain(item.attrs[key]) for key in item.attrs if key not in _BOOKKEEPING}
    respelled = {cf: attrs.pop(key) for key, cf in _CF_SPELLING.items() if key in attrs}
    attrs = respelled | attrs
    return {key: value for key, value in attrs.items() if np.asarray(value).dtype.kind in "iufU"}


def _plain(value: Any) -> Any:
    if isinstance(value, np.ndarray) and value.size == 1:
        value = value.ravel()[0]
    return value.decode(errors="replace") if isinstance(value, bytes) else value
