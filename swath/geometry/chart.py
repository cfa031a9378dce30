"""The coordinates in which the MRA measures distance and cuts regions."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from swath.geometry.space import EARTH_RADIUS_KM, check_geometry, embed, frame_at, wrap_longitude

# A frame for data with no centre faces this longitude, so that no cut follows 0° or 180°.
_PLAIN_LONGITUDE = np.radians(37.3)


@dataclass(frozen=True)
class Layer:
    """Some `terms` of a kernel, which need knots of their own. The other fields are columns of X.

    A row sees the layer times its `multiplier`. Rows that differ in their `labels` see independent
    copies of it. It varies along `dims`, and repeats along each (column, period) of `cycles`. A
    layer that is `at_places` does not change with time, and has a knot at each observed place.
    """

    terms: tuple[int, ...]
    multiplier: int | None = None
    labels: tuple[int, ...] = ()
    dims: tuple[int, ...] = ()
    cycles: tuple[tuple[int, float], ...] = ()
    at_places: bool = False


@dataclass(frozen=True, eq=False)
class Chart:
    """Turns rows of X into points, one axis per row: space, then time, then any other columns.

    On the sphere, space is (east, north, up) in kilometres at the centre of the data. Data that
    wrap much of the globe get the polar axis as north. An `angle`, in degrees, turns the first two
    axes anticlockwise. `scales` are columns that multiply terms which have no layer of their own.
    """

    columns: int
    space: tuple[int, ...]
    time: int | None
    frame: np.ndarray | None
    angle: float = 0.0
    layers: tuple[Layer, ...] = ()
    scales: tuple[int, ...] = ()

    @classmethod
    def fit(
        cls, X: np.ndarray, geometry: str, time_dim: int | None, space_dims: tuple[int, ...] | None
    ) -> "Chart":
        """The chart for a set of locations."""
        check_geometry(geometry)
        columns = X.shape[1]
        if time_dim is not None and not -columns <= time_dim < columns:
            raise ValueError(f"time_dim is {time_dim}, but X has only {columns} columns.")
        time = None if time_dim is None else time_dim % columns
        space = tuple(range(columns)) if space_dims is None else space_dims
        space = tuple(column for column in space if column != time)
        if geometry == "plane":
            return cls(columns, space, time, None)
        if len(space) < 2:
            raise ValueError("On the sphere, X needs a longitude column and then a latitude one.")
        return cls(columns, space[:2], time, _local_frame(_on_sphere(X[:, space[:2]])))

    @property
    def space_axes(self) -> int:
        """How many of the leading axes are spatial."""
        return len(self.space) if self.frame is None else 3

    @property
    def _others(self) -> list[int]:
        rest = [c for c in range(self.columns) if c not in self.space and c != self.time]
        return rest if self.time is None else [self.time, *rest]

    @property
    def measured(self) -> int:
        """How many axes stand for columns of X."""
        return self.space_axes + len(self._others)

    @property
    def is_numbered(self) -> bool:
        """Whether each observation may have multipliers of its own."""
        return bool(self.layers or self.scales)

    def axis(self, column: int) -> int:
        """The axis of a column that is not one of space."""
        return self.space_axes + self._others.index(column)

    def points(self, X: ArrayLike) -> np.ndarray:
        """An (axes, rows) array.

        With layers or scales, there follow a point's loading on each layer, and an axis in which
        the partition numbers its observations from 1. A new point has 0 there.
        """
        X = as_locations(X)
        points = self._unturned(X)
        if self.angle:
            if self.space_axes < 2:
                raise ValueError("angle= needs two spatial columns to turn. Leave it out.")
            cos = np.cos(np.radians(self.angle))
            sin = np.sin(np.radians(self.angle))
            points[:2] = cos * points[0] + sin * points[1], cos * points[1] - sin * points[0]
        if not self.is_numbered:
            return points
        ones = np.ones(len(X))
        multipliers = [layer.multiplier for layer in self.layers]
        loadings = [ones if column is None else X[:, column] for column in multipliers]
        return np.vstack([points, *loadings, np.zeros(len(X))])

    def only(self, points: np.ndarray, terms: Sequence[int]) -> np.ndarray:
        """The points, with no loading on a layer that has none of these terms."""
        others = [k for k, each in enumerate(self.layers) if set(each.terms).isdisjoint(terms)]
        points = points.copy()
        points[self.measured + np.array(others, dtype=int)] = 0.0
        return points

    def _unturned(self, X: np.ndarray) -> np.ndarray:
        if X.shape[1] != self.columns:
            raise ValueError(f"Locations need {self.columns} columns, as X has, not {X.shape[1]}.")
        if self.frame is None:
            return np.ascontiguousarray(X[:, [*self.space, *self._others]].T)
        x, y, z = _on_sphere(X[:, self.space]).T
        # Not a matrix product, whose rounding may depend on the row: equal places must stay equal.
        space = [a * x + b * y + c * z for a, b, c in self.frame]
        return np.array([*space, *X[:, self._others].T])

    def axes(self, dims: tuple[int, ...]) -> np.ndarray:
        """Which axes each of a kernel's columns stands for, as a (dims, axes) matrix of 0 and 1."""
        if max(dims, default=0) >= self.columns:
            raise ValueError(f"The kernel uses column {max(dims)}, but X has {self.columns}.")
        owners = list(self.space)
        if self.frame is not None:
            if len(set(dims) & set(self.space)) == 1:
                raise ValueError(
                    "On the sphere a covariance takes longitude and latitude together: "
                    f"put both columns {list(self.space)} in its active_dims."
                )
            owners.append(self.space[0])
        unowned = [-1] * (len(self.layers) + self.is_numbered)
        return np.equal.outer(dims, owners + self._others + unowned).astype(float)


def as_locations(X: ArrayLike) -> np.ndarray:
    """X as a finite float matrix."""
    X = np.asarray(X, dtype=float)
    if X.ndim != 2:
        raise ValueError(
            f"Locations must be a matrix with a row per point, not of shape {X.shape}. "
            "For one coordinate, use X[:, None]."
        )
    if not np.isfinite(X).all():
        count = int((~np.isfinite(X).all(axis=1)).sum())
        raise ValueError(f"{count} locations have missing or infinite coordinates. Drop them.")
    return X


def _on_sphere(lon_lat: np.ndarray) -> np.ndarray:
    lon, lat = lon_lat.T
    if np.any(np.abs(lat) > 90.001):
        raise ValueError(
            "Latitudes must lie between -90 and 90. Put longitude before latitude, in degrees, "
            "or use geometry='plane'."
        )
    # Rounding to 0.1 mm makes 190.1 and -169.9 the same number, and so the same partition.
    lon = wrap_longitude(np.round(wrap_longitude(lon), 9))
    return embed(np.column_stack([lon, lat]), "sphere")


def _local_frame(points: np.ndarray) -> np.ndarray:
    x, y, z = points.mean(axis=0) / EARTH_RADIUS_KM
    ring = np.hypot(x, y)
    has_side = ring > 0.05 * np.abs(points[:, :2]).max() / EARTH_RADIUS_KM
    lon = np.arctan2(y, x) if has_side else _PLAIN_LONGITUDE
    lat = np.arctan2(z, ring) if np.hypot(ring, z) > 0.5 else 0.0
    return frame_at(lon, lat)
