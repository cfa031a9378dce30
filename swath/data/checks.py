"""Checks on a table's values, with errors that name the rows and the cure."""

from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import pandas as pd


class Flaw(NamedTuple):
    """Why some rows cannot be used, in the order that `refuse_rows` takes."""

    rows: np.ndarray
    problem: str
    cure: str


def describe_rows(frame: pd.DataFrame, bad: np.ndarray) -> str:
    """Such as "3 of 100 rows (first: 4, 17, 60)", by the table's own index."""
    first = ", ".join(str(label) for label in frame.index[np.flatnonzero(bad)[:5]])
    return f"{np.count_nonzero(bad):,} of {len(frame):,} rows (first: {first})"


def refuse_rows(frame: pd.DataFrame, bad: np.ndarray, problem: str, cure: str) -> None:
    """Raise "<problem> in <these rows>. <cure>" if any row is bad."""
    if np.any(bad):
        raise ValueError(f"{problem} in {describe_rows(frame, np.asarray(bad))}. {cure}")


def numbers(frame: pd.DataFrame, column: str) -> np.ndarray:
    """A column as floats, with NaN where it is missing."""
    values = frame[column]
    if values.dtype.kind in "mM":
        raise ValueError(f"Column {column!r} holds times, where numbers are needed. Convert it.")
    if values.dtype.kind not in "biuf":
        parsed = pd.to_numeric(values.astype(object), errors="coerce")
        text = (parsed.isna() & values.notna()).to_numpy()
        if text.any():
            problem = f"Column {column!r} holds text, such as {values[text].iloc[0]!r},"
            refuse_rows(frame, text, problem, "Make those values numbers or NaN.")
        values = parsed
    return values.to_numpy(dtype=float, na_value=np.nan)


def inside_mask(frame: pd.DataFrame, mask: str | None) -> np.ndarray:
    """The rows in which the column `mask` is true, or all if there is no such column."""
    if mask is None or mask not in frame:
        return np.ones(len(frame), dtype=bool)
    values = numbers(frame, mask)
    refuse_rows(
        frame,
        ~(np.isin(values, (0, 1)) | np.isnan(values)),
        f"The mask {mask!r} is neither true nor false, 1 nor 0,",
        "Make it by a comparison that is true where the field exists.",
    )
    return values == 1


def known_errors(frame: pd.DataFrame, column: str, what: str = "error") -> np.ndarray:
    """A column of measurement standard deviations, or of `what`, which must all be positive."""
    values = numbers(frame, column)
    problem = f"The {what} {column!r} is missing, infinite or not positive"
    refuse_rows(frame, ~(np.isfinite(values) & (values > 0)), problem, "Fill or drop those rows.")
    return values


def errors_or(frame: pd.DataFrame, column: str, typical: float) -> np.ndarray:
    """New rows' known errors, with `typical` where a value, or the whole column, is missing."""
    given = numbers(frame, column) if column in frame else np.full(len(frame), np.nan)
    problem = f"Column {column!r} is negative or infinite"
    refuse_rows(frame, (given < 0) | np.isinf(given), problem, "Set those values to NaN.")
    return np.where(np.isnan(given), typical, given)


def check_column_or_number(argument: str, value: Any) -> Any:
    """An optional argument that is a column's name or one positive number."""
    if value is None or isinstance(value, str):
        return value
    if isinstance(value, Real) and not isinstance(value, bool) and 0 < float(value) < np.inf:
        return float(value)
    raise ValueError(
        f"{argument} must be a positive number or the name of a column, not {value!r}."
    )


def check_interval(interval: float) -> None:
    """Refuse an interval's probability unless it lies strictly between 0 and 1."""
    if not 0 < interval < 1:
        raise ValueError(f"interval must lie between 0 and 1, such as 0.95, not {interval!r}.")
