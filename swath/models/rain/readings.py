"""What both fields ask of the readings: their checks, their sensors, and the sensors' priors."""

from typing import Any

import numpy as np
import pymc as pm

from swath.data.checks import refuse_rows
from swath.data.rows import Rows
from swath.models.sensors import Sensors

BIASES = {"additive_bias": 0.0, "multiplicative_bias": 1.0}  # and the reference's values


def refuse_negative_rain(rows: Rows) -> None:
    """Rain rates are zero or positive."""
    cure = "Rain is 0 or more: set fill values to NaN, and give the rate, not its logarithm."
    refuse_rows(rows.frame, rows.y < 0, "Rain is negative", cure)


def refuse_one_place(xy: np.ndarray) -> None:
    """A field needs readings at two places or more."""
    if not np.ptp(xy, axis=0).any():
        raise ValueError("Every reading is at one place. Check that coords names the location.")


def rain_sensors(rows: Rows, column: str | None, reference: Any) -> Sensors:
    """The sensors, each of which must have seen rain."""
    refuse_negative_rain(rows)
    sensors = Sensors.find(rows, column, reference, merit=rows.y > 0)
    wet = np.bincount(sensors.of(rows), rows.y > 0)
    if not wet.any():
        raise ValueError("No reading is positive, so there is no rain to model. Add wet data.")
    if not wet.all():
        raise ValueError(
            f"The sensor {sensors.names[wet.argmin()]!r} has no positive value, so its biases "
            "cannot be learned. Drop its rows, or add a period in which it saw rain."
        )
    return sensors


def log_centre(rows: Rows, sensors: Sensors) -> float:
    """The mean log of the reference's positive readings."""
    return float(np.log(rows.y[(rows.y > 0) & (sensors.of(rows) == sensors.reference)]).mean())


def sensor_priors(centre: float) -> dict[str, Any]:
    """The defaults. All are on the scale of log rain, where a change of units is only a shift."""
    return {
        "noise_sd": pm.LogNormal.dist(np.log(0.5), 1),
        "probit_slope": pm.Normal.dist(0, 5),
        "additive_bias": pm.Normal.dist(0, 3 + abs(centre)),
        "multiplicative_bias": pm.Normal.dist(1, 1),
    }
