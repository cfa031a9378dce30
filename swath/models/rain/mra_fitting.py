"""The three ways to fit a `RainModel` on the MRA field, which are those of an `MRAModel`."""

from typing import cast

import numpy as np
import xarray as xr
from numpy.random import Generator

from swath.models.mra import fitting
from swath.models.mra.hierarchy import MRAHierarchy
from swath.models.rain.measurement import RainMeasurement
from swath.models.rain.readings import BIASES

OPTIONS, fit = fitting.OPTIONS, fitting.fit


def complete(hierarchy: MRAHierarchy, idata: xr.DataTree, rng: Generator) -> xr.DataTree:
    """Also list the biases by sensor, with the reference's known ones."""
    idata = fitting.complete(hierarchy, idata, rng)
    sensors = cast(RainMeasurement, hierarchy.measurement).sensors
    posterior = idata["posterior"].to_dataset()
    for name, known in BIASES.items():
        bias = np.full((posterior.sizes["chain"], posterior.sizes["draw"], len(sensors)), known)
        if sensors.others:
            bias[..., sensors.others] = posterior[f"other_{name}"]
        posterior[name] = ("chain", "draw", "sensor"), bias
    idata["posterior"] = posterior
    return idata


def memory_needed(hierarchy: MRAHierarchy, method: str, options: dict) -> tuple[float, str]:
    needed = fitting.memory_needed(hierarchy, method, options)[0]
    return needed, "Lower leaf_size= or region_knots=."


def summary_variables(hierarchy: MRAHierarchy, idata: xr.DataTree) -> list[str]:
    return [name.removeprefix("other_") for name in fitting.summary_variables(hierarchy, idata)]
