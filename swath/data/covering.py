"""The rows of a footprint's design: the mean of the formula's terms over its area."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.spatial import KDTree

from swath.data.checks import numbers
from swath.data.times import time_values
from swath.geometry import polygons
from swath.geometry.footprints import Shapes
from swath.geometry.space import embed, wrap_longitude

_NODES = 64
_WEIGHT = "(weight)"


@dataclass(frozen=True, eq=False)
class Covering:
    """An area borrows any covariate that it lacks from the points of the model's `data` inside it.

    `footprint` is the column of areas, and `columns` are those of the formula's terms.
    """

    data: pd.DataFrame
    footprint: str
    columns: tuple[str, ...]
    coords: tuple[str, ...]
    geometry: str
    time: str | None
    longitude_centre: float | None = None

    def shapes(self, frame: pd.DataFrame) -> Shapes | None:
        """The rows' checked shapes, unless all are points."""
        if self.footprint not in frame:
            return None
        values = frame[self.footprint].to_numpy()
        shapes = Shapes.read(values, self._places(frame), self.geometry, frame.index)
        return shapes if shapes.is_area.any() else None

    @cached_property
    def _points(self) -> pd.DataFrame:
        shapes = self.shapes(self.data)
        return self.data if shapes is None else self.data[~shapes.is_area]

    @property
    def borrowed(self) -> list[str]:
        """The columns that an area may lack."""
        return [name for name in self.columns if name not in (*self.coords, self.time)]

    def filled(self, frame: pd.DataFrame) -> pd.DataFrame:
        """With a value from inside each area that lacks one, to stand for it in checks."""
        shapes = self.shapes(frame) if frame[self.borrowed].isna().any(axis=None) else None
        if shapes is None or (parts := self._borrowing(frame, shapes)) is None:
            return frame
        rows, first = np.unique(parts.index, return_index=True)
        own = frame.reset_index(drop=True)
        inside = parts.iloc[first].set_axis(rows).reindex(own.index)
        changed = {name: _either(own[name], inside[name]).array for name in self.borrowed}
        return frame.assign(**changed)

    def parts(self, frame: pd.DataFrame, shapes: Shapes) -> tuple[pd.DataFrame, sparse.csr_array]:
        """The rows at which to compute the terms, and the matrix that averages those."""
        own = frame[list(self.columns)].reset_index(drop=True).assign(**{_WEIGHT: 1.0})
        pieces, left = [], np.ones(len(frame), dtype=bool)
        if (borrowing := self._borrowing(frame, shapes)) is not None:
            pieces.append(borrowing[own.columns])
            left[borrowing.index] = False
        rows = np.flatnonzero(left & shapes.is_area)
        if len(rows) and set(self.coords) & set(self.columns):
            nodes = shapes[rows].footprints(self._places(frame)[rows], self.geometry, _NODES)
            assert nodes is not None
            at = self._placed(own.iloc[rows[nodes.owners]], nodes.places)
            pieces.append(at.assign(**{_WEIGHT: nodes.weights})[own.columns])
            left[rows] = False
        every = pd.concat([own[left], *pieces])
        row, weights = every.index.to_numpy(), every.pop(_WEIGHT).to_numpy()
        shares = weights / np.bincount(row, weights)[row]
        averaging = sparse.csr_array((shares, (row, np.arange(len(row)))))
        return every.set_axis(frame.index[row]), averaging

    def _borrowing(self, frame: pd.DataFrame, shapes: Shapes) -> pd.DataFrame | None:
        """Each area that lacks a covariate, once for each finer row in it. Indexed by position."""
        missing, xy = frame[self.borrowed].isna(), self._places(frame)
        rows = np.flatnonzero(missing.any(axis=1) & shapes.is_area & np.isfinite(xy).all(axis=1))
        names = [name for name in self.borrowed if missing[name].iloc[rows].any()]
        if not len(rows) or (finer := self._points.dropna(subset=[*names, *self.coords])).empty:
            return None
        places, place = np.unique(self._places(finer), axis=0, return_inverse=True)
        area, inside = self._inside(shapes[rows], xy[rows], places)
        areas = pd.DataFrame({"row": rows[area], "place": inside})
        points = pd.DataFrame({"point": np.arange(len(finer)), "place": place})
        if self.time:  # a finer row with no time serves at every time
            areas["time"] = _times(frame, self.time)[areas["row"]]
            points["time"] = _times(finer, self.time)
            lasting = points[points["time"].isna()].drop(columns="time")
            pairs = pd.concat([areas.merge(points.dropna()), areas.merge(lasting)])
        else:
            pairs = areas.merge(points)
        if pairs.empty:
            return None
        pairs = pairs.drop_duplicates(["row", "place"])
        at = places[pairs["place"]]
        own = frame[list(self.columns)].iloc[pairs["row"]].reset_index(drop=True)
        theirs = finer.iloc[pairs["point"]].reset_index(drop=True)
        changed = {name: _either(own[name], theirs[name]) for name in names}
        weights = np.cos(np.radians(at[:, 1])) + 1e-9 if self.geometry == "sphere" else 1.0
        parts = self._placed(own.assign(**changed, **{_WEIGHT: weights}), at)
        return parts.set_axis(pairs["row"].to_numpy())

    def _inside(self, shapes: Shapes, xy: np.ndarray, places: np.ndarray) -> np.ndarray:
        """Pairs of an area and a place in it. An area between places takes the nearest."""
        outlines = shapes.outlines(xy, self.geometry)
        points = polygons.shapely().points(places)
        pairs = polygons.meetings(outlines, points, self.geometry)[:2]
        alone = np.setdiff1d(np.arange(len(xy)), pairs[0])
        if len(alone) and len(places) > 1:
            tree = KDTree(embed(places, self.geometry))
            distance, nearest = tree.query(embed(xy[alone], self.geometry))
            is_near = distance <= tree.query(tree.data[nearest], [2])[0][:, 0]
            return np.hstack([pairs, [alone[is_near], nearest[is_near]]])
        return np.array(pairs)

    def _places(self, frame: pd.DataFrame) -> np.ndarray:
        return np.column_stack([numbers(frame, name) for name in self.coords])

    def _placed(self, frame: pd.DataFrame, xy: np.ndarray) -> pd.DataFrame:
        x, y = xy.T
        x = x if self.longitude_centre is None else wrap_longitude(x, self.longitude_centre)
        return frame.assign(**dict(zip(self.coords, (x, y), strict=True)))


def _either(own: pd.Series, other: pd.Series) -> pd.Series:
    """The first column, and the second where that is missing."""
    if own.isna().all():
        return other
    alike = own.dtype == other.dtype or {own.dtype.kind, other.dtype.kind} <= set("iuf")
    return (own if alike else own.astype(object)).where(own.notna(), other)


def _times(frame: pd.DataFrame, name: str) -> np.ndarray:
    times = np.full(len(frame), np.nan)
    known = frame[name].notna().to_numpy()
    if known.any():
        times[known] = time_values(frame[known], name)
    return times
