"""Warnings for the low-rank fields, which take all that they miss to be independent by row."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import wraps
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy import sparse
from scipy.spatial import KDTree

from swath.data.rows import Data, Rows
from swath.errors import DataWarning, warn
from swath.geometry.space import embed
from swath.results.fit import Fit
from swath.results.fittable import Predictor
from swath.results.regions import regions_of

_PAIRS = 4000
# A mean over a gap suffers from a correlation that a map of single rows hardly shows.
_HARMLESS_IN_GAPS, _HARMLESS_IN_MAPS = 0.1, 0.2
_STANDARD_ERRORS = 5.0


@dataclass(frozen=True, eq=False)
class Coherence:
    """A fit's residuals around its smooth field, and the model to use if they are coherent.

    `residuals` takes positions in `observed`. If the model is right, its results have mean zero.
    """

    observed: Rows
    geometry: str
    residuals: Callable[[np.ndarray], np.ndarray]
    cure: str

    def correlation(self) -> float:
        """Between the residuals of nearest neighbours, or 0 if chance could have made it."""
        if np.ptp(self.observed.y) == 0:
            return 0.0
        points = embed(self.observed.xy, self.geometry)
        count = min(_PAIRS, len(points))
        chosen = np.random.default_rng(0).choice(len(points), count, replace=False)
        tree = KDTree(points, leafsize=64, compact_nodes=False, balanced_tree=False)
        nearest = tree.query(points[chosen], 2)[1]
        neighbour = np.where(nearest[:, 0] == chosen, nearest[:, 1], nearest[:, 0])
        pairs = np.unique(np.sort([chosen, neighbour], axis=0), axis=1)
        first, second = self.residuals(pairs.ravel()).reshape(2, -1)
        products = first * second
        # This standard error holds however much the residuals' variances differ.
        if not products.sum() > _STANDARD_ERRORS * np.linalg.norm(products):
            return 0.0
        return float(products.sum() / (np.linalg.norm(first) * np.linalg.norm(second)))

    def warn_of_blur(self) -> None:
        """Warn, at the end of a fit, if its map has lost detail that the data have."""
        harm = "This fit blurs the field, and is too sure of means over areas"
        self._warn(harm, _HARMLESS_IN_MAPS)

    def warn_of_gaps(self, rows: Rows, averaging: sparse.csr_array) -> None:
        """Warn if some regions, the rows of `averaging`, have few observed places."""
        if np.array_equal(rows.xy, self.observed.xy):
            return
        unobserved = ~_places(rows).isin(_places(self.observed)).to_numpy()
        mostly = averaging @ unobserved.astype(float) > 0.5
        if gaps := np.count_nonzero(mostly & (np.diff(averaging.indptr) > 1)):
            harm = f"The intervals of {gaps:,} regions that are mostly without data are too narrow"
            self._warn(harm, _HARMLESS_IN_GAPS)

    def _warn(self, harm: str, harmless: float) -> None:
        if (correlation := self.correlation()) > harmless:
            warn(
                f"{harm}: the model takes rows to be independent around its smooth field, but the "
                f"residuals of neighbours have correlation {correlation:.2f}. Use {self.cure}, "
                "whose field has every scale.",
                DataWarning,
            )


def _places(rows: Rows) -> pd.Series:
    # Adding zero turns -0.0 into 0.0, whose bits differ.
    return pd.util.hash_pandas_object(pd.DataFrame(rows.xy + 0.0), index=False)


class CoherenceCheckedFit[P: Predictor](Fit[P]):
    """A fit that checks regions in gaps, if its predictor has a `coherence`."""

    @wraps(Fit.aggregate)
    def aggregate(self, new: Data | None = None, by: Any = None, **options: Any) -> xr.Dataset:  # type: ignore[override]
        means = super().aggregate(new, by, **options)
        regions = regions_of(self.model, new, by, options.get("weights"))
        self._check_gaps(regions.rows, regions.averaging)
        return means

    def _check_gaps(self, rows: Rows, averaging: sparse.csr_array) -> None:
        if coherence := getattr(self._predictor, "coherence", None):
            coherence.warn_of_gaps(rows, averaging)
