"""The fixed trend m(s) of the paper's (3.4), which stands beside each spline."""

from typing import Any

import numpy as np

from swath.data.design import learn_design
from swath.data.formula import Formula, parse_formula
from swath.data.rows import Rows


def parse_trend(trend: Any) -> Formula:
    """A formula with these terms. None is the constant alone, which every spline has."""
    if trend is not None and (not isinstance(trend, str) or "~" in trend):
        raise ValueError(
            f"trend is the right side of a formula, such as 'lon + lat', not {trend!r}."
        )
    formula = parse_formula(f"rain ~ {'1' if trend is None else trend}")
    if formula.groups:
        group = formula.groups[0]
        raise ValueError(f"trend cannot have the group effect (1|{group}). Use C({group}).")
    return formula


class Trend:
    """The trend's terms but the constant: their `names`, and their `widths` over the readings."""

    def __init__(self, formula: Formula, observed: Rows) -> None:
        self._design, matrix = learn_design(formula, observed.frame)
        self._terms = slice(int(self._design.has_intercept), None)
        self.names, matrix = self._design.names[self._terms], matrix[:, self._terms]
        self._middles, widths = matrix.mean(axis=0), np.ptp(matrix, axis=0)
        self.widths = np.where(widths > 0, widths, 1.0)

    def columns(self, rows: Rows) -> np.ndarray:
        """(row, term), less each term's mean over the readings."""
        if not self.names:
            return np.empty((len(rows), 0))
        return self._design.matrix(rows.frame)[:, self._terms] - self._middles
