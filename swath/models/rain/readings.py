"""What both fields ask of the readings: their checks, their sensors and their typical size."""

from typing import Any

import numpy as np

from swath.data.checks import refuse_rows
from swath.data.rows import Rows
from swath.models.sensors import Sensors


def refuse_negative_rain(rows: Rows) -> None:
    """Rain rates are zero or positive."""
    cure = "Rain is 0 or more: set fill values to NaN, and give the rate, not its logarithm."
    refuse_rows(rows.frame, rows.y < 0, "Rain is negative", cure)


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
