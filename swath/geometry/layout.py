"""The settings of an MRA partition, and their defaults."""

import math
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any, Literal

import numpy as np
import pandas as pd

from swath.errors import whole_number
from swath.geometry.space import check_geometry

KNOT_SCHEMES = ("boundary", "band", "places", "random", "cube")
# Knots and their growth, for data on a surface, in a few layers of one, and in a volume.
_DEFAULTS = {"flat": (12, 1.3), "slab": (32, 1.3), "solid": (24, 1.5)}
_LEAF_SIZE = 128
# Under the "places" scheme the root has a knot at each place, at a cost cubic in their number.
_MOST_PLACES, _FEWEST_VISITS = 600, 16
_LEAN_RECORDS: dict[str, Any] = {"knots": 16, "knot_growth": 1.3}
# Their predictions have a knot for each place on each cut, if the places are this few.
_MOST_PLACES_CUT_IN_TIME, _KNOTS_FOR_MORE_PLACES = 200, 48
# Up to this many rows make one leaf, which is exact: in a fit, and in predictions.
_EXACT_FIT, _EXACT_PREDICTION = 400, 1000
# Up to this many rows a fit doubles its knots, for a rough kernel and for a smooth one.
_FEW_ROWS = {False: 1500, True: 5000}
# Predictions' knots up to each number of rows, for a smooth kernel. A rough one takes half.
_PREDICTION_KNOTS = {25_000: 96, 80_000: 48, 300_000: 24}


@dataclass(frozen=True, eq=False)
class PartitionLayout:
    """How to cut the domain and place knots. `swath.gp.MRA` describes each setting.

    `space_dims` names the columns to cut along; by default, all but time.
    """

    knots: int | None = None
    leaf_size: int | None = None
    geometry: str = "plane"
    time_dim: int | None = None
    neighbours: int | Literal["all"] | None = None
    knot_growth: float | None = None
    knot_scheme: str = "boundary"
    splits: tuple[int, ...] | None = None
    prediction_sites: Any = None
    shift: int = 0
    space_dims: tuple[int, ...] | None = None
    angle: float = 0.0

    def __post_init__(self) -> None:
        check_geometry(self.geometry)
        for name in ("knots", "leaf_size", "neighbours"):
            value = getattr(self, name)
            if value is not None and (name, value) != ("neighbours", "all"):
                whole_number(name, value)
        whole_number("shift", self.shift, least=0)
        for count in self.splits or ():
            whole_number("Each of splits", count, least=0)
        if self.knot_growth is not None and not 0 < self.knot_growth < math.inf:
            raise ValueError(f"knot_growth must be a positive number, not {self.knot_growth!r}.")
        if not (isinstance(self.angle, Real) and math.isfinite(self.angle)):
            raise ValueError(f"angle must be a number of degrees, not {self.angle!r}.")
        if self.knot_scheme not in KNOT_SCHEMES:
            raise ValueError(f"knot_scheme must be in {KNOT_SCHEMES}, not {self.knot_scheme!r}.")
        if self.prediction_sites is not None and self.knot_scheme != "cube":
            raise ValueError("prediction_sites serve as knots only under knot_scheme='cube'.")

    @property
    def is_on_cuts(self) -> bool:
        """Whether the knots follow the cuts, and do not fill the regions."""
        return self.knot_scheme in ("boundary", "band", "places")

    @property
    def is_open(self) -> bool:
        """Whether every setting of the approximation is left to its default."""
        given = self.knots, self.leaf_size, self.neighbours, self.knot_growth, self.splits
        return all(each is None for each in given) and self.knot_scheme == "boundary"

    def for_few_rows(self, rows: int, is_smooth: bool) -> "PartitionLayout":
        """An open layout made exact or finer, if the rows are few enough for that to be cheap."""
        if self.is_open and rows <= _EXACT_FIT:
            return replace(self, leaf_size=_EXACT_FIT)
        if self.is_open and rows <= _FEW_ROWS[is_smooth] and self.time_dim is None:
            return replace(self, knots=2 * _DEFAULTS["flat"][0])
        return self

    def for_long_records(self, X: np.ndarray, is_refined: bool) -> "PartitionLayout":
        """An open layout under the "places" scheme, if a few places are seen at many times.

        It can be leaner if it `is_refined` for predictions.
        """
        if not self._places_with_long_records(X):
            return self
        return replace(self, knot_scheme="places", **(_LEAN_RECORDS if is_refined else {}))

    def prediction_knots(self, X: np.ndarray, is_smooth: bool, layers: int) -> int:
        """The knots of a finer partition for predictions, or 0 if the fit's own is to serve."""
        if not self.is_open or len(X) <= _EXACT_FIT:
            return 0
        if places := self._places_with_long_records(X):
            return places if places <= _MOST_PLACES_CUT_IN_TIME else _KNOTS_FOR_MORE_PLACES
        most = next((knots for size, knots in _PREDICTION_KNOTS.items() if len(X) <= size), 0)
        knots = most // (1 if is_smooth else 2) // max(layers, 1)
        usual = _DEFAULTS["flat" if self.time_dim is None else "slab"][0]
        return knots if knots > usual else 0

    def _places_with_long_records(self, X: np.ndarray) -> int:
        """The number of places, if the layout is open and few are seen many times; else 0."""
        if not self.is_open or self.time_dim is None or len(X) <= _EXACT_FIT:
            return 0
        space = self.space_dims or np.delete(range(X.shape[1]), self.time_dim)
        places = len(pd.DataFrame(X[:, list(space)]).drop_duplicates())
        is_long = len(space) and places <= _MOST_PLACES and len(X) > _FEWEST_VISITS * places
        return places if is_long else 0

    def finer(self, knots: int, rows: int) -> "PartitionLayout":
        """A layout with this many knots, in bands, which serve the gaps between data best."""
        if rows <= _EXACT_PREDICTION:
            return self._with_only(knots, _EXACT_PREDICTION, "band")
        if self.knot_scheme != "places":
            return self._with_only(knots, max(_LEAF_SIZE, 16 * knots // 3), "band")
        return self._with_only(knots, max(_LEAF_SIZE, 3 * knots), "places")

    def for_patches(self) -> "PartitionLayout":
        """A quick layout, for a first estimate from a part of the data."""
        layout = self._with_only(None, _LEAF_SIZE, "boundary")
        is_long = self.knot_scheme == "places"
        return replace(layout, knot_scheme="places", **_LEAN_RECORDS) if is_long else layout

    def _with_only(self, knots: int | None, leaf_size: int, scheme: str) -> "PartitionLayout":
        axes = {k: getattr(self, k) for k in ("geometry", "time_dim", "space_dims", "angle")}
        return PartitionLayout(knots, leaf_size, knot_scheme=scheme, **axes)

    def with_defaults(self, shape: str) -> "PartitionLayout":
        """The same layout with every open setting chosen."""
        knots, growth = _DEFAULTS[shape]
        knots = self.knots or knots
        # The paper's schemes fill a region, so its descendants need all of its knots.
        paper = not self.is_on_cuts
        return replace(
            self,
            knots=knots,
            leaf_size=self.leaf_size or _LEAF_SIZE,
            neighbours=self.neighbours or ("all" if paper else math.ceil(3.6 * knots)),
            knot_growth=self.knot_growth or (1.0 if self.neighbours == "all" or paper else growth),
        )

    def counts(self, height: float) -> tuple[int, float]:
        """The most own and inherited knots of a region `height` halvings above the leaves."""
        assert self.knots and self.knot_growth and self.neighbours
        # A region's cost is cubic in its knots, so their growth stops.
        most = min(max(160 / self.knots, 2.0), 8.0)
        own = max(1, round(self.knots * min(self.knot_growth ** max(height - 1, 0), most)))
        if self.neighbours == "all":
            return own, math.inf
        growth = max(self.knot_growth, 1.0) ** max(height, 0)
        return own, round(self.neighbours * min(growth, most))


def check_prediction_knots(knots: Any) -> int | None:
    """A whole number from 0, or None for the default."""
    return None if knots is None else whole_number("prediction_knots", knots, least=0)


#: The name by which scripts written for the first release import it.
Layout = PartitionLayout
