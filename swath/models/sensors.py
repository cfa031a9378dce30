"""Which instrument made each reading, and the one that the others are measured against."""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import pandas as pd
import pytensor.tensor as pt

from swath.data.checks import refuse_rows
from swath.data.names import list_names
from swath.data.rows import Rows


@dataclass(frozen=True)
class Sensors:
    """The sorted `names` in a `column`; with no column, one sensor. `reference` is a position."""

    column: str | None
    names: tuple[str, ...]
    reference: int

    @classmethod
    def find(
        cls, rows: Rows, column: str | None, reference: Any, merit: np.ndarray | None = None
    ) -> Self:
        """With no `reference`, it is the sensor with the most rows, or the most of their merit."""
        if column is None:
            if reference is not None:
                raise ValueError("reference= needs sensor=, the column that names the sensors.")
            return cls(None, ("sensor",), 0)
        missing = rows.frame[column].isna().to_numpy()
        problem = f"Column {column!r} is missing"
        refuse_rows(rows.frame, missing, problem, "Name the sensor, or drop the rows.")
        found = cls(column, tuple(sorted(set(_labels(rows.frame[column])))), 0)
        if reference is None:
            return replace(found, reference=int(np.bincount(found.of(rows), merit).argmax()))
        if _label(reference) not in found.names:
            raise ValueError(
                f"The reference {reference!r} is not a sensor with readings. Column "
                f"{column!r} has {list_names(found.names)}; choose one of those."
            )
        return replace(found, reference=found.names.index(_label(reference)))

    def __len__(self) -> int:
        return len(self.names)

    @property
    def others(self) -> list[int]:
        """The positions of all but the reference."""
        return [k for k in range(len(self)) if k != self.reference]

    @property
    def dims(self) -> dict[str, list[str]]:
        """The labels of a parameter of every sensor, and of one that the reference lacks."""
        return {"sensor": list(self.names), "other_sensor": [self.names[k] for k in self.others]}

    def of(self, rows: Rows) -> np.ndarray:
        """Each row's sensor. A row that names none is the reference's."""
        if self.column is None or self.column not in rows.frame:
            return np.full(len(rows), self.reference)
        labels = _labels(rows.frame[self.column])
        codes = pd.Index(self.names).get_indexer(labels)
        unknown = (codes < 0) & pd.notna(labels)
        problem = f"The sensor is one with no readings ({list_names(set(labels[unknown]))})"
        refuse_rows(rows.frame, unknown, problem, f"The fit knows {list_names(self.names)}.")
        return np.where(codes < 0, self.reference, codes)

    def with_reference(self, others: Any, value: float) -> Any:
        """A value for every sensor, from those of the others, as a tensor or an array."""
        join = pt.concatenate if isinstance(others, pt.TensorVariable) else np.concatenate
        return join([others[: self.reference], np.array([value]), others[self.reference :]])

    def arguments(self) -> dict[str, Any]:
        """`sensor` and `reference`, as a model takes them."""
        reference = None if self.column is None else self.names[self.reference]
        return {"sensor": self.column, "reference": reference}


def _labels(column: pd.Series) -> np.ndarray:
    """Sensor names as text, the same for 1 and 1.0, since a gap turns integers into floats."""
    codes, levels = pd.factorize(column)
    return np.array([*map(_label, levels), None], dtype=object)[codes]


def _label(value: Any) -> str:
    is_whole = isinstance(value, float | np.floating) and float(value).is_integer()
    return str(int(value) if is_whole else value)
