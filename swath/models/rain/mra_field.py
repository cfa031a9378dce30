"""The log rate as an MRA field: one that all the sensors share, plus one of each sensor's own."""

import re
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, cast

import numpy as np
from numpy.random import Generator

from swath.data.rows import Rows
from swath.models.mra.hierarchy import MRAHierarchy
from swath.models.mra.measurement import Mixture
from swath.models.mra.prediction import MRAPredictor
from swath.models.mra.settings import mra_hierarchy
from swath.models.rain.measurement import RainMeasurement
from swath.models.rain.readings import BIASES
from swath.models.sensors import Sensors
from swath.results.fittable import Fittable
from swath.results.parameters import cubature_values
from swath.results.predictive import Summary

ONE_SENSOR_KERNEL = "matern12(space)"
SENSORS_KERNEL = "matern12(space) + matern12(space) * same(sensor)"
# The MRA takes the sensors as a stack of images, and finds each row's image in this column.
_IMAGE = " image"


def lay_field(
    model: Fittable,
    sensors: Sensors,
    priors: Mapping[str, Any] | None,
    kernel: str | None,
    settings: Mapping[str, Any],
) -> tuple[MRAHierarchy, str]:
    """The hierarchy and its kernel. The `settings` are those of `mra_hierarchy`."""
    if kernel is None:
        kernel = SENSORS_KERNEL if sensors.others else ONE_SENSOR_KERNEL
    # The model as the MRA is to see it. `copy.copy` would pickle the data.
    stack, stacked_kernel = object.__new__(type(model)), kernel
    vars(stack).update(vars(model))
    if isinstance(kernel, str):
        if "time" in kernel.lower():
            raise ValueError("RainModel has no time axis. Give a kernel of space and same(sensor).")
        stacked_kernel = re.sub(r"same\s*\(\s*sensor\s*\)", "same(time)", kernel, flags=re.I)
    if stacked_kernel != kernel:
        if not sensors.others:
            raise ValueError("same(sensor) needs two sensors or more. Leave it out of the kernel.")
        stack.time, stack.observed = _IMAGE, _stacked(model.observed, sensors)
    free = {name: f"other_{name}" for name in BIASES if sensors.others}
    hierarchy = mra_hierarchy(
        stack,
        RainMeasurement(model.observed, sensors),
        {free.get(name, name): prior for name, prior in (priors or {}).items()},
        signed=("probit_intercept", "probit_slope", *free.values()),
        kernel=stacked_kernel,
        **settings,
    )
    model.priors = dict(priors or {})
    return hierarchy, kernel


def _stacked(rows: Rows, sensors: Sensors) -> Rows:
    return replace(rows, frame=rows.frame.assign(**{_IMAGE: sensors.of(rows).astype(float)}))


class MRARainPredictor(MRAPredictor):
    """A reading is by its row's sensor. Every other target is as the reference sees it."""

    @property
    def measurement(self) -> RainMeasurement:
        return cast(RainMeasurement, self.hierarchy.measurement)

    def summary(self, rows: Rows, target: str, interval: float, rng: Generator) -> Summary:
        rows, mixture = self._seen(rows, target), self._mixture()
        moments = self._moments(rows, mixture)
        return self.measurement.summary(rows, *moments, mixture, target, interval)

    def surfaces(self, rows: Rows, interval: float, rng: Generator) -> Summary:
        rows, mixture = self._seen(rows, "process"), self._mixture()
        return self.measurement.surfaces(rows, *self._moments(rows, mixture), mixture, interval)

    def _mixture(self) -> Mixture:
        return cubature_values(self.idata, self.hierarchy.names)

    def _moments(self, rows: Rows, mixture: Mixture) -> tuple[np.ndarray, np.ndarray]:
        """The log rate's mean and variance, by (value in the mixture, row)."""
        parts = [self.latent_moments(rows, [(1.0, values)]) for _, values in mixture]
        mean, variance = np.swapaxes(parts, 0, 1)
        return mean, variance

    def _seen(self, rows: Rows, target: str) -> Rows:
        sensors = self.measurement.sensors
        if target != "observation" and sensors.column in rows.frame:
            rows = replace(rows, frame=rows.frame.drop(columns=sensors.column))
        return _stacked(rows, sensors)
