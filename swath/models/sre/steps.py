"""Time in a random effects process, as section 7 proposes: new basis weights at each time."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
import pymc as pm
from scipy.sparse import csr_array

from swath.data.rows import Rows
from swath.data.times import is_dates, time_values
from swath.geometry.basis import Basis
from swath.geometry.basis_matrix import BasisMatrix
from swath.models.priors import Default

# The weights have one dense covariance matrix, and each step of a fit factorises it.
_MOST_WEIGHTS = 4000


@dataclass(frozen=True, eq=False)
class TimeSteps:
    """The `times` at which there are weights: numbers, or days if the `column` holds `dates`."""

    column: str
    dates: bool
    times: np.ndarray

    @classmethod
    def of(cls, column: str, observed: Rows) -> "TimeSteps":
        times = np.unique(time_values(observed.frame, column))
        if len(times) < 2:
            raise ValueError(f"Every observation has the same {column!r}. Leave time= out.")
        return cls(column, is_dates(observed.frame[column]), times)

    def check(self, basis: Basis, covariance: str) -> None:
        """Refuse what the process cannot carry through time."""
        if covariance != "structured":
            raise ValueError(
                "time= takes neither covariance='unstructured' nor paper_priors, whose K says "
                "nothing of time. Leave one of them out."
            )
        if basis.mean.any():
            raise ValueError("time= does not take a standardised basis. Leave standardise out.")
        cure = "Round the times, as with .dt.floor('D'); lower resolutions=; or use MRAModel."
        self.require_room(basis, cure)

    def require_room(self, basis: Basis, cure: str) -> None:
        if basis.size * len(self.times) > _MOST_WEIGHTS:
            raise ValueError(
                f"{basis.size:,} basis functions at {len(self.times):,} values of {self.column!r} "
                f"make more than the {_MOST_WEIGHTS:,} weights that SREModel can hold. {cure}"
            )

    def default_range(self) -> Default:
        """Its median lies midway, on the log scale, between one step and the whole span."""
        median = np.ptp(self.times) / np.sqrt(len(self.times) - 1)
        return Default(pm.LogNormal.dist(np.log(median), 1.5), median)

    def values(self, rows: Rows) -> np.ndarray:
        if is_dates(rows.frame[self.column]) != self.dates:
            kind = "dates" if self.dates else "numbers"
            raise ValueError(f"The model's {self.column!r} held {kind}. Give {kind} here too.")
        return time_values(rows.frame, self.column)

    def numbers(self, rows: Rows) -> np.ndarray:
        """The place of each row's time among `times`."""
        return pd.Index(self.times).get_indexer(pd.Index(self.values(rows))).astype(np.int32)

    def including(self, rows: Rows) -> "TimeSteps":
        """With any other times of these rows at the end."""
        others = np.setdiff1d(self.values(rows), self.times)
        return replace(self, times=np.append(self.times, others))

    def spread(self, matrix: BasisMatrix, rows: Rows) -> BasisMatrix:
        """S with a column for each function at each time. A row uses those of its own time."""
        sparse, count = matrix.sparse, len(self.times)
        columns = sparse.indices * count + np.repeat(self.numbers(rows), np.diff(sparse.indptr))
        shape = len(rows), count * sparse.shape[1]
        return BasisMatrix(
            csr_array((sparse.data, columns, sparse.indptr), shape), np.zeros(shape[1])
        )
