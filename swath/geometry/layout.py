"""The settings of an MRA partition, and their defaults."""

import math
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any, Literal

from swath.errors import whole_number
from swath.geometry.space import check_geometry

KNOT_SCHEMES = ("boundary", "random", "cube")
# Knots and their growth, for data on a surface, in a few layers of one, and in a volume.
_DEFAULTS = {"flat": (12, 1.3), "slab": (32, 1.3), "solid": (24, 1.5)}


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

    def with_defaults(self, shape: str) -> "PartitionLayout":
        """The same layout with every open setting chosen."""
        knots, growth = _DEFAULTS[shape]
        knots = self.knots or knots
        # The paper's schemes fill a region, so its descendants need all of its knots.
        paper = self.knot_scheme != "boundary"
        return replace(
            self,
            knots=knots,
            leaf_size=self.leaf_size or 128,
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


#: The name by which scripts written for the first release import it.
Layout = PartitionLayout
