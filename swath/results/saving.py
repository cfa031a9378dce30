"""The saved fit: one NetCDF file of plain arrays and JSON, whose format `Fit.save` describes."""

import ast
import json
import os
from dataclasses import dataclass
from functools import partial
from importlib.metadata import version
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from swath.data.atomic import atomic_path
from swath.data.formula import FirstRules, SecondRules, parse_formula
from swath.data.grid import Grid, remember_grid, source_grid
from swath.data.storage import decode_column, encode_column
from swath.errors import DataWarning, warn
from swath.results.fittable import Fittable

FORMAT_VERSION = 1
_GROUPS = ("swath_data", "swath_grid", "swath_arrays")


@dataclass(frozen=True, eq=False)
class SavedFit:
    """A file's contents: `recipe` holds the model's name and constructor arguments."""

    recipe: dict[str, Any]
    data: pd.DataFrame
    idata: xr.DataTree


def save_fit(model: Fittable, idata: xr.DataTree, path: str | os.PathLike[str]) -> None:
    """Write the file atomically: an interrupted write leaves any old one whole."""
    arrays: dict[str, xr.Variable] = {}

    def plain(value: Any) -> Any:
        if isinstance(value, np.generic):
            return value.item()
        if not isinstance(value, np.ndarray):
            raise TypeError(f"A saved fit holds no code, so it cannot hold {value!r}.")
        name = f"array_{len(arrays)}"
        arrays[name] = xr.Variable([f"{name}_{axis}" for axis in range(value.ndim)], value)
        return {"swath_array": name}

    recipe = {
        "formula_rules": {FirstRules: 1, SecondRules: 2}.get(type(model.formula), 3),
        "model": model.name,
        "formula": model.formula,
        "coords": model.coords,
        "geometry": model.geometry,
        "priors": model._saved_priors(),
        "arguments": model._arguments(),
    }
    tree = idata.copy()
    for node in tree.subtree:
        node.attrs = {key: _attribute(v) for key, v in node.attrs.items() if v is not None}
    tree.attrs.update(
        swath_format=FORMAT_VERSION,
        swath_version=version("swath"),
        swath_model=json.dumps(recipe, default=plain),
    )
    tree["swath_data"] = _frame_to_dataset(model.data)
    tree["swath_arrays"] = xr.Dataset(arrays)
    if grid := model.grid or source_grid(model.data):
        tree["swath_grid"] = grid.to_dataset().assign_attrs(rows="whole" if model.grid else "some")
    # The checksums make a damaged file fail to load, where it might have given other numbers.
    packed = {"zlib": True, "complevel": 1, "fletcher32": True}
    encoding = {
        node.path: {
            name: packed
            for name, variable in node.data_vars.items()
            if variable.dtype.kind in "biuf" and variable.size > 1
        }
        for node in tree.subtree
    }
    with atomic_path(path) as draft:
        tree.to_netcdf(draft, engine="netcdf4", encoding=encoding)


def read_fit(path: str | os.PathLike[str]) -> SavedFit:
    """Read a whole saved fit into memory, and close the file."""
    file = Path(path).expanduser()
    if not file.is_file():
        raise FileNotFoundError(f"There is no file {path}.")
    try:
        with xr.open_datatree(file.resolve(), engine="netcdf4") as opened:
            _check_format(opened.attrs.get("swath_format"), path)
            tree = opened.load().copy()
        recipe = json.loads(tree.attrs.pop("swath_model"), object_hook=partial(_as_array, tree))
        data = _dataset_to_frame(tree["swath_data"].to_dataset())
        if "swath_grid" in tree.children:
            cells = _times_as_saved(tree["swath_grid"].to_dataset(), data)
            remember_grid(data, Grid.from_dataset(cells), cells.attrs.get("rows", "whole"))
        if recipe.get("formula_rules", 1) == 1:
            recipe["formula"] = _under_first_rules(recipe["formula"])
        elif recipe["formula_rules"] == 2:
            recipe["formula"] = SecondRules(recipe["formula"])
    except (OSError, RuntimeError, KeyError, AttributeError, json.JSONDecodeError) as error:
        raise ValueError(
            f"{path} is truncated, damaged or not a saved fit ({error}). Copy it again from its "
            "source, or fit and save again."
        ) from None
    idata = tree.drop_nodes(_GROUPS, errors="ignore")
    for node in idata.subtree:
        for variable in node.variables.values():
            variable.encoding = {}
    return SavedFit(recipe, data, idata)


def _as_array(tree: xr.DataTree, entry: dict[str, Any]) -> Any:
    """The array that an entry of the JSON refers to. Any other entry stays as it is."""
    return tree["swath_arrays"][entry["swath_array"]].values if "swath_array" in entry else entry


def _under_first_rules(formula: str) -> FirstRules:
    terms = parse_formula(FirstRules(formula)).expressions.values()
    if any(isinstance(node, ast.BitXor) for term in terms for node in ast.walk(term.tree)):
        warn(
            f"When this fit was made, ^ inside a term of {formula!r} meant exclusive-or, and it "
            "still does here. If you meant a power, fit the model again.",
            DataWarning,
        )
    return FirstRules(formula)


def _times_as_saved(cells: xr.Dataset, data: pd.DataFrame) -> xr.Dataset:
    """Undo xarray's decoding of a time that the model took as numbers, and keep its epoch."""
    numeric = {name.casefold() for name in data.select_dtypes("number")}
    counted = {
        name: xr.coders.CFDatetimeCoder().encode(variable)
        for name, variable in cells.variables.items()
        if str(name).casefold() in numeric
    }
    return cells.assign_coords(counted)


def _check_format(found: Any, path: str | os.PathLike[str]) -> None:
    if not isinstance(found, int | np.integer):
        raise ValueError(
            f"{path} is not a saved fit. Those are written by fit.save(path), or by "
            "`swath fit --save`; swath.read opens data and predictions."
        )
    if found > FORMAT_VERSION:
        raise ValueError(
            f"{path} has format version {found}, which is newer than the {FORMAT_VERSION} that "
            "this swath reads. Upgrade swath."
        )


def _attribute(value: Any) -> Any:
    if isinstance(value, bool | np.bool_):
        return int(value)
    if isinstance(value, str | int | float | np.number | np.ndarray):
        return value
    return json.dumps(value, default=str)


def _frame_to_dataset(frame: pd.DataFrame) -> xr.Dataset:
    """Columns go under their position, since NetCDF does not take every name."""
    index = frame.index if frame.index.nlevels == 1 else pd.RangeIndex(len(frame))
    variables = {
        f"column_{i}": encode_column(column) for i, (_, column) in enumerate(frame.items())
    }
    variables["index"] = encode_column(index.to_series())
    return xr.Dataset(variables, attrs={"columns": json.dumps(list(frame.columns))})


def _dataset_to_frame(dataset: xr.Dataset) -> pd.DataFrame:
    names = json.loads(dataset.attrs["columns"])
    frame = pd.DataFrame(
        {name: decode_column(dataset[f"column_{i}"].variable) for i, name in enumerate(names)}
    )
    return frame.set_axis(pd.Index(decode_column(dataset["index"].variable)))
