"""HDF4 files: MODIS swaths, and its sinusoidal and geographic grids."""

from __future__ import annotations

import re
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyproj
from numpy.typing import NDArray

from swath.data.georeference import WGS84
from swath.data.readers.fields import Field, read_fields
from swath.data.readers.options import ReadOptions
from swath.data.readers.raster import image_coordinates
from swath.data.unpacking import KNOWN_SCALE
from swath.errors import DataWarning, import_geo, warn

_MODIS_RADIUS_M = 6371007.181
# HDF4's own rule is scale * (stored - offset). The products that keep to it, by their short names:
_MULTIPLIED = r"M[OYC]D(0[3-8]|35|ATML2|16)"
# Land temperature follows CF: scale * stored + offset.
_OFFSET_LAST = r"M[OY]D(11|21)"
# Reflectance and vegetation products give a power of ten to divide by. Their other factors, such as
# 0.01 for an angle and 25 for the range to the sensor, multiply.
_DIVIDED = r"M[OY]D(09|13)|VIP"


def read_hdf4(path: Path, options: ReadOptions) -> pd.DataFrame:
    """Read the scientific data sets of an HDF4 file."""
    library = import_geo("pyhdf.SD", "Reading HDF4")
    try:
        file = library.SD(str(path))
        try:
            return read_fields(_list_fields(file), options)
        finally:
            file.end()
    except library.HDF4Error as error:
        raise OSError(str(error)) from error


def _list_fields(file: Any) -> list[Field]:
    metadata = file.attributes()
    named = re.search(r'SHORTNAME.*?"(\w+)"', metadata.get("CoreMetadata.0", ""), re.DOTALL)
    fields = _eos_grids(metadata.get("StructMetadata.0", ""))
    unnamed: dict[int, str] = {}
    widest_first = sorted(file.datasets().values(), key=lambda entry: -len(entry[1]))
    for dims, shape, *_ in widest_first:
        for i, size in enumerate(shape):
            if dims[i].startswith("fakeDim"):
                unnamed.setdefault(size, _axis_name(dims[i], size, i))
    for name, (dims, shape, *_) in file.datasets().items():
        item = file.select(name)
        # HDF-EOS appends the name of the swath or grid to each dimension.
        owner = dims[-1].partition(":")[2]
        axes = [_axis_name(dim, shape[i], i) for i, dim in enumerate(dims)]
        if len(dims) == 1 and dims[0].startswith("fakeDim"):  # a coordinate, matched by its length
            axes = [unnamed[shape[0]]]
        attrs, doubt = _cf_attributes(item.attributes(), named[1] if named else "")
        sizes = dict(zip(axes, shape, strict=True))
        load = partial(_load, item, name, doubt)
        fields.append(Field(f"{owner}/{name}", sizes, attrs, load, {KNOWN_SCALE: True}))
    return fields


def _load(item: Any, name: str, doubt: str | None) -> NDArray[Any]:
    if doubt:
        warn(
            f"{name!r} was unpacked by HDF4's rule, {doubt}. Some products divide by the factor, "
            "or add the offset last, and swath does not know this one: check its user guide.",
            DataWarning,
        )
    return item.get()


def _axis_name(dim: str, size: int, position: int) -> str:
    """Drop the owner's name, and let unnamed axes of one length and position be the same axis."""
    return f"axis_{position}_{size}" if dim.startswith("fakeDim") else dim.partition(":")[0]


def _cf_attributes(attrs: dict[str, Any], product: str) -> tuple[dict[str, Any], str | None]:
    """Restate the packing as CF's, and give the rule applied if it may be the wrong one."""
    attrs = {k: v.strip("\0 \n") if isinstance(v, str) else v for k, v in attrs.items()}
    if str(attrs.get("units", "")).lower() == "none":
        del attrs["units"]
    if "units" in attrs:
        attrs["units"] = re.sub(
            r"^Seconds since (\S+ \S+).*", r"seconds since \1", str(attrs["units"])
        )
    scale, offset = float(attrs.pop("scale_factor", 1)), float(attrs.pop("add_offset", 0))
    is_known = re.match("|".join([_MULTIPLIED, _OFFSET_LAST, _DIVIDED]), product)
    doubt = f"{scale:g} * (stored - {offset:g})" if (scale > 1 or offset) and not is_known else None
    if re.match(_DIVIDED, product) and scale in (10, 100, 1000, 10000):
        scale = 1 / scale
    if not re.match(_OFFSET_LAST, product):
        offset = -offset * scale
    packing = {} if (scale, offset) == (1, 0) else {"scale_factor": scale, "add_offset": offset}
    return attrs | packing, doubt


def _eos_grids(structure: str) -> list[Field]:
    """Return the coordinates of each HDF-EOS grid, which the file gives only by its corners."""
    fields = []
    for block in structure.split("GridName=")[1:]:
        entries = dict(reversed(re.findall(r"(\w+)=(\S+)", block)))
        if entries.get("Projection") not in ("GCTP_SNSOID", "GCTP_GEO"):
            continue
        corners = f"{entries['UpperLeftPointMtrs']},{entries['LowerRightMtrs']}".split(",")
        edges = [float(corner.strip("()")) for corner in corners]
        crs = pyproj.CRS(proj="sinu", R=_MODIS_RADIUS_M)
        if entries["Projection"] == "GCTP_GEO":
            is_packed = max(map(abs, edges)) > 360
            crs = WGS84
            edges = [_unpack_degrees(edge) if is_packed else edge for edge in edges]
        left, top, right, bottom = edges
        shape = int(entries["YDim"]), int(entries["XDim"])
        transform = (left, (right - left) / shape[1], 0, top, 0, (bottom - top) / shape[0])
        fields += image_coordinates(crs, transform, shape, block.split('"')[1], ("YDim", "XDim"))[0]
    return fields


def _unpack_degrees(packed: float) -> float:
    """Convert DDDMMMSSS.SS to degrees."""
    degrees, rest = divmod(abs(packed), 1e6)
    minutes, seconds = divmod(rest, 1e3)
    return float(np.copysign(degrees + minutes / 60 + seconds / 3600, packed))
