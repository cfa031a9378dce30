"""Measurement errors that the user knows."""

from typing import Any

import numpy as np

from swath.data.checks import check_column_or_number, errors_or, known_errors
from swath.data.rows import Rows


class KnownNoise:
    """A `noise_sd=` argument, number or column. `sd` is that of the observations."""

    def __init__(self, noise_sd: float | str, observed: Rows) -> None:
        given = check_column_or_number("noise_sd", noise_sd)
        self.column = given if isinstance(given, str) else None
        self.sd: Any = given if self.column is None else known_errors(observed.frame, self.column)
        self.mean_square = float(np.mean(np.broadcast_to(self.sd, len(observed)) ** 2))

    def at(self, rows: Rows) -> np.ndarray | float:
        """The sd of new measurements: their own, or else the data's root mean square."""
        if self.column is None:
            return self.sd
        return errors_or(rows.frame, self.column, np.sqrt(self.mean_square))
