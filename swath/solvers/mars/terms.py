"""Spline terms, and the tables that hold a whole surface.

A term is a product of hinges, max(sign * (x[input] - knot), 0). It is stored as (input, sign, knot,
input_2, sign_2, knot_2, ...), with room for at least two. A sign of 0 marks an absent hinge.

A table has a row for the constant and one for each possible term, and a last column for the
weight. Unused rows are all zero. Knots and weights are in the inputs' own units, so a table
needs nothing else to be evaluated.
"""

import numpy as np

from swath.compiled import njit

INPUT, SIGN, KNOT, WEIGHT = 0, 1, 2, -1
HINGE = 3  # columns to a hinge


def field_names(max_order: int) -> list[str]:
    """The columns of a table whose terms have up to this many hinges."""
    suffixes = ["", *(f"_{place}" for place in range(2, max(max_order, 2) + 1))]
    return [name + suffix for suffix in suffixes for name in ("input", "sign", "knot")] + ["weight"]


def hinges_of(terms: np.ndarray) -> np.ndarray:
    """Terms, with or without their weights, as (..., hinge, field)."""
    count = terms.shape[-1] // HINGE
    return terms[..., : count * HINGE].reshape(*terms.shape[:-1], count, HINGE)


@njit(nogil=True, cache=True)
def fill_column(term: np.ndarray, inputs: np.ndarray, scale: float, out: np.ndarray) -> None:
    """Write `scale` times the term into `out`. `inputs` has a row for each input."""
    for i in range(len(out)):
        out[i] = scale
    for start in range(0, len(term) - KNOT, HINGE):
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
    """The surfaces of tables (..., row, field) at the rows of X, with shape (..., len(X))."""
    tables = np.array(tables, dtype=float, order="C")
    inputs = np.array(np.transpose(X), dtype=float, order="C")
    if tables.ndim < 2 or tables.shape[-1] % HINGE != 1 or tables.shape[-1] < 2 * HINGE:
        raise ValueError(
            "A table of spline terms has 7 columns, or 10, 13 and so on, but this has shape "
            f"{tables.shape}. Pass the variable whose name ends in '_terms'."
        )
    used = hinges_of(tables)[..., INPUT]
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
