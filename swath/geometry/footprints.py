"""Rows that are averages over an area, as weighted nodes.

Every rule here is a midpoint rule on equal parts, spread a little about the centre so that the
nodes have the area's own second moments. Equal weights suit a rough field best, and the spreading
removes the leading error for a smooth one.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from numbers import Real
from typing import Any, Self

import numpy as np
from scipy import sparse

from swath.geometry import polygons
from swath.geometry.space import EARTH_RADIUS_KM

NODE_COUNTS = (4, 16, 64, 256, 1024)


@dataclass(frozen=True, eq=False)
class Footprints:
    """Row i averages the nodes from `starts[i]` to `starts[i + 1]`. A point has one node.

    `places` has the spatial coordinates of each node, and a row's `weights` sum to one.
    """

    starts: np.ndarray
    places: np.ndarray
    weights: np.ndarray

    @classmethod
    def of_nodes(cls, row: np.ndarray, places: np.ndarray, sizes: np.ndarray) -> Self:
        """From nodes in any order, each with its row and the area that it stands for."""
        order = np.argsort(row, kind="stable")
        starts = np.append(0, np.cumsum(np.bincount(row)))
        return cls(starts, places[order], (sizes / np.bincount(row, sizes)[row])[order])

    def __len__(self) -> int:
        return len(self.starts) - 1

    def __getitem__(self, rows: slice | np.ndarray) -> Self:
        chosen = self.averaging[rows]
        return type(self)(chosen.indptr.astype(np.int64), self.places[chosen.indices], chosen.data)

    @property
    def counts(self) -> np.ndarray:
        """How many nodes each row has."""
        return np.diff(self.starts)

    @property
    def owners(self) -> np.ndarray:
        """The row of each node."""
        return np.repeat(np.arange(len(self)), self.counts)

    @cached_property
    def averaging(self) -> sparse.csr_array:
        """The (row, node) matrix of weights."""
        return sparse.csr_array((self.weights, np.arange(len(self.weights)), self.starts))

    def at_nodes(self, X: np.ndarray, space: Sequence[int]) -> np.ndarray:
        """X with a row for each node, whose place is put in the columns `space`."""
        if len(X) != len(self):
            raise ValueError(f"There are {len(self):,} footprints for {len(X):,} rows.")
        nodes = np.repeat(X, self.counts, axis=0)
        nodes[:, list(space)] = self.places
        return nodes

    def with_points(self, places: np.ndarray) -> Self:
        """With further rows, which are points."""
        starts = np.append(self.starts, self.starts[-1] + 1 + np.arange(len(places)))
        weights = np.append(self.weights, np.ones(len(places)))
        return type(self)(starts, np.vstack([self.places, places]), weights)


def default_nodes(areas: int) -> int:
    """As many nodes to a footprint as keep a fit of this many footprints quick."""
    if areas <= 128:
        return 64
    return 16 if areas <= 10_000 else 4


def check_nodes(nodes: Any) -> int | None:
    """The argument `footprint_nodes`."""
    if nodes is not None and (not isinstance(nodes, Real) or nodes not in NODE_COUNTS):
        raise ValueError(f"footprint_nodes must be one of {NODE_COUNTS}, not {nodes!r}.")
    return None if nodes is None else int(float(nodes))


@dataclass(frozen=True, eq=False)
class Shapes:
    """What each row covers: a disc of some diameter, a shapely polygon, or neither for a point."""

    diameters: np.ndarray
    polygons: np.ndarray

    @classmethod
    def read(cls, values: Any, xy: np.ndarray, geometry: str, labels: Any = None) -> Self:
        """From one diameter, or for each row a polygon, its WKT, a diameter or nothing.

        Errors name rows by their `labels`, and otherwise by their positions.
        """
        rows = len(xy)
        given = np.asarray(values, dtype=None if hasattr(values, "dtype") else object)
        if given.shape not in ((), (rows,)):
            raise ValueError(
                f"footprint needs one value, or one for each of the {rows:,} rows, not an array "
                f"of shape {given.shape}."
            )
        given, shapes = np.broadcast_to(given, rows), np.full(rows, None)
        refuse = polygons.refuser(np.arange(rows) if labels is None else labels, "The footprint")
        if given.dtype.kind in "iuf":
            diameters = given.astype(float)
        else:
            diameters = np.array([_diameter(value) for value in given], dtype=float)
            others = np.isneginf(diameters)
            if others.any():
                shapes[others] = given[others]
                shapes = polygons.checked(shapes, geometry, refuse)
                diameters[others] = 0.0
        most = np.pi * EARTH_RADIUS_KM if geometry == "sphere" else np.inf
        cure = "A number is a disc's diameter, in kilometres on the sphere; 0 or NaN is a point."
        refuse((diameters < 0) | (diameters >= most), "is a negative or impossible size", cure)
        if xy.shape[1] != 2 and (np.nan_to_num(diameters).any() or shapes.any()):
            raise ValueError(f"Footprints need two spatial coordinates, not {xy.shape[1]}.")
        if shapes.any():
            cure = "The CRSs are mixed, or the coordinates swapped. Give both in one CRS."
            refuse(polygons.astray(xy, shapes, geometry), "is far from its row's place", cure)
        return cls(np.nan_to_num(diameters), shapes)

    def __getitem__(self, rows: slice | np.ndarray) -> Self:
        return type(self)(self.diameters[rows], self.polygons[rows])

    @cached_property
    def is_polygon(self) -> np.ndarray:
        return self.polygons.astype(bool)

    @property
    def is_area(self) -> np.ndarray:
        return self.is_polygon | (self.diameters > 0)

    @property
    def sizes(self) -> np.ndarray:
        """The areas, in the units of the diameters or of the polygons. A point has none."""
        sizes = np.pi * self.diameters**2 / 4
        if self.is_polygon.any():
            sizes[self.is_polygon] = polygons.shapely().area(self.polygons[self.is_polygon])
        return sizes

    def footprints(self, xy: np.ndarray, geometry: str, nodes: int | None) -> Footprints | None:
        """The nodes, given the rows' places. None if every row is a point."""
        if not self.is_area.any():
            return None
        nodes = nodes or default_nodes(int(self.is_area.sum()))
        points, discs = np.flatnonzero(~self.is_area), np.flatnonzero(self.diameters)
        on_discs = _on_discs(xy[discs], self.diameters[discs], _unit_disc(nodes), geometry)
        parts = [
            (points, xy[points], np.ones(len(points))),
            (np.repeat(discs, nodes), on_discs.reshape(-1, 2), np.ones(len(discs) * nodes)),
        ]
        if len(rows := np.flatnonzero(self.is_polygon)):
            owner, places, sizes = polygons.quadrature(self.polygons[rows], geometry, nodes)
            parts.append((rows[owner], places, sizes))
        return Footprints.of_nodes(*map(np.concatenate, zip(*parts, strict=True)))

    def outlines(self, xy: np.ndarray, geometry: str) -> np.ndarray:
        """The polygons, with a polygon of many sides for each disc."""
        outlines = self.polygons.copy()
        discs = np.flatnonzero(self.diameters)
        turns = np.linspace(0, 2 * np.pi, 48, endpoint=False)
        rim = np.column_stack([np.cos(turns), np.sin(turns)])
        rings = _on_discs(xy[discs], self.diameters[discs], rim, geometry)
        if len(discs):
            outlines[discs] = polygons.shapely().polygons(rings)
        return outlines


def _diameter(value: Any) -> float:
    """NaN for a missing value, and minus infinity for one that may be a polygon."""
    if value is None or type(value).__name__ == "NAType":
        return np.nan
    if isinstance(value, Real | str) and not isinstance(value, bool):
        try:
            return max(float("nan" if value == "" else value), -1.0)
        except ValueError:
            pass
    return -np.inf


def _unit_disc(count: int) -> np.ndarray:
    """Opposite pairs along a sunflower's spiral."""
    index = np.arange(count // 2)
    radius = np.sqrt((index + 0.5) / len(index))
    turn = index * np.pi * (np.sqrt(5) - 1) / 2
    half = radius[:, None] * np.column_stack([np.cos(turn), np.sin(turn)])
    values, vectors = np.linalg.eigh(4 * half.T @ half / len(half))
    half = half @ (vectors / np.sqrt(values)) @ vectors.T
    return np.vstack([half, -half])


def _on_discs(
    centres: np.ndarray, diameters: np.ndarray, pattern: np.ndarray, geometry: str
) -> np.ndarray:
    """A pattern of points in the unit disc, laid on each disc so as to keep its areas."""
    radii = diameters[:, None] / 2
    if geometry == "plane":
        return centres[:, None] + radii[..., None] * pattern
    away = 2 * np.arcsin(np.hypot(*pattern.T) * np.sin(radii / EARTH_RADIUS_KM / 2))
    bearing, lat = np.arctan2(*pattern.T), np.radians(centres[:, 1:])
    north, east = np.sin(away) * np.cos(bearing), np.sin(away) * np.sin(bearing)
    height = np.sin(lat) * np.cos(away) + np.cos(lat) * north
    ring = np.cos(lat) * np.cos(away) - np.sin(lat) * north
    lon = centres[:, :1] + np.degrees(np.arctan2(east, ring))
    return np.stack([lon, np.degrees(np.arctan2(height, np.hypot(east, ring)))], axis=-1)
