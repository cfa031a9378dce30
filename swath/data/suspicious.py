"""Warnings about values that can be read but are probably not what the user means."""

from __future__ import annotations

from collections.abc import Iterable, Sequence

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike, NDArray

from swath.errors import DataWarning, warn

# Runs of nines and the ends of the integer types.
_USUAL_FILL_VALUES = np.array(
    [
        sign * nines
        for sign in (-1, 1)
        for nines in (99, 99.9, 99.99, 999, 999.9, 999.99, 9999, 9999.9, 9999.99, 99999, 999999)
    ]
    + [-8888, -32768, -32767, 32767, 65535, -2147483648, -2147483647, 2147483647]
)
# No measurement is this large; 1e20, NetCDF's 9.97e36 and the largest float32 all are.
_HUGE = 9.9e19


def warn_fill_values(frame: pd.DataFrame, columns: Iterable[str] | None = None) -> None:
    """Warn of values such as -9999 that stand far apart from the rest of their column."""
    for name in frame.columns if columns is None else columns:
        column = frame[name]
        if column.dtype.kind not in "iuf":
            continue
        values = column.to_numpy(dtype=float, na_value=np.nan)
        for fill in _undeclared_fill_values(values):
            warn(
                f"Column {name!r} holds {fill:.10g} in {np.count_nonzero(values == fill):,} of "
                f"{values.size:,} rows, far from its other values. If that marks missing data, "
                f"read it with missing={fill:.10g} (--missing={fill:.10g}), or set it to NaN.",
                DataWarning,
            )


def _undeclared_fill_values(values: NDArray[np.float64]) -> list[float]:
    if values.size == 0:
        return []
    ends = {float(np.fmin.reduce(values)), float(np.fmax.reduce(values))}
    suspects = [
        end
        for end in sorted(ends)
        if np.isfinite(end)
        and (abs(end) > _HUGE or np.isclose(end, _USUAL_FILL_VALUES, rtol=1e-7, atol=0).any())
    ]
    if not suspects:
        return []
    rest = values[np.isfinite(values) & ~np.isin(values, suspects)]
    if rest.size == 0:
        return []
    low, high = rest.min(), rest.max()

    def stands_apart(value: float) -> bool:
        gap = max(low - value, value - high)
        # A lone negative code among positive values, such as -999 in heights up to 4,000.
        wrong_sign = value < 0 <= low
        return bool(wrong_sign or gap > max(high - low, 0.1 * abs(value)))

    return [value for value in suspects if stands_apart(value)]


def warn_swapped_coordinates(
    lon: ArrayLike, lat: ArrayLike, names: Sequence[str] = ("lon", "lat")
) -> None:
    """Warn when the latitudes can only be longitudes and the longitudes could be latitudes."""
    east, north = np.asarray(lon, dtype=float), np.asarray(lat, dtype=float)
    if east.size == 0:
        return
    most_east, most_north = (np.fmax.reduce(abs(values), axis=None) for values in (east, north))
    if most_east <= 90 < most_north <= 360:
        warn(
            f"The coordinates look swapped: latitude {names[1]!r} reaches {most_north:g} degrees, "
            f"while longitude {names[0]!r} stays within 90. Exchange the two columns' names.",
            DataWarning,
        )


def warn_of_copies(places: NDArray[np.float64], values: NDArray[np.float64]) -> None:
    """Warn if places repeat, but never with a new value: that looks like an error of zero."""
    steps = np.round((places - places[0]) * (1e10 / (np.ptp(places, axis=0).max() or 1.0)))
    frame = pd.DataFrame(steps)
    repeats = frame.duplicated()
    if repeats.any() and frame.assign(value=values).duplicated().equals(repeats):
        warn(
            f"{repeats.sum():,} of {len(frame):,} rows repeat the place and the value of another, "
            "as on a global grid that holds a pole or both -180 and 180. Such copies pull "
            "noise_sd towards zero. Drop them, or give the error as noise_sd=.",
            DataWarning,
        )
