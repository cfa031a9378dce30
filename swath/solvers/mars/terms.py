"""Spline terms, and the tables that hold a whole surface.

A term is a product of at most two hinges, max(sign * (x[input] - knot), 0). It is stored as
(input, sign, knot, input_2, sign_2, knot_2), where a sign of 0 marks an absent hinge.

A table has a row for the constant and one for each possible term, and a seventh column for the
weight. Unused rows are all zero. Knots and weights are in the inputs' own units, so a table
needs nothing else to be evaluated.
"""

import numpy as np

from swath.compiled import njit

FIELDS = ("input", "sign", "knot", "input_2", "sign_2", "knot_2", "weight")
INPUT, SIGN, KNOT, WEIGHT = 0, 1, 2, 6
HINGE = 3  # columns to a hinge


@njit(nogil=True, cache=True)
def fill_column(term: np.ndarray, inputs: np.ndarray, scale: float, out: np.ndarray) -> None:
    """Write `scale` times the term into `out`. `inputs` has a row for each input."""
    for i in range(len(out)):
        out[i] = scale
    for start in (0, HINGE):
        sign, knot = term[start + SIGN], term[start + KNOT]
        if sign != 0:
            x = inputs[int(term[start + INPUT])]
            for i in range(len(out)):
                out[i] *= max(sign * (x[i] - knot), 0.0)


@njit(nogil=True, cache=True)
def _sum_terms(tables: np.ndarray, inputs: np.ndarray, out: np.ndarray) -> None:
    column = np.empty(inputs.shape[1])
    for draw in range(len(tables)):
        for row in range(tables.shape[1]):
            term = tables[draw, row]
            if term[WEIGHT] != 0:
                fill_column(term, inputs, term[WEIGHT], column)
                for i in range(len(column)):
                    out[draw, i] += column[i]


def evaluate(tables: np.ndarray, X: np.ndarray) -> np.ndarray:
    """The surfaces of tables (..., rows, 7) at the rows of X, with shape (..., len(X))."""
    tables = np.array(tables, dtype=float, order="C")
    inputs = np.array(np.transpose(X), dtype=float, order="C")
    if tables.ndim < 2 or tables.shape[-1] != len(FIELDS):
        raise ValueError(
            f"A table of spline terms has {len(FIELDS)} columns, but this has shape "
            f"{tables.shape}. Pass the variable whose name ends in '_terms'."
        )
    used = tables[..., [INPUT, HINGE + INPUT]]
    if not np.all((used >= 0) & (used < len(inputs))):
        raise ValueError(
            f"X has {len(inputs)} column(s), but the spline uses column {used.max():g}. "
            "Pass the inputs that it was fitted to, in the same order."
        )
    flat = tables.reshape(-1, *tables.shape[-2:])
    out = np.zeros((len(flat), inputs.shape[1]))
    _sum_terms(flat, inputs, out)
    return out.reshape(*tables.shape[:-2], inputs.shape[1])


def count_terms(tables: np.ndarray) -> np.ndarray:
    """How many terms each table has, beside the constant."""
    return (tables[..., SIGN] != 0).sum(axis=-1)
