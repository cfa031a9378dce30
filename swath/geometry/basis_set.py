"""A set of spatial basis functions, which can be evaluated anywhere, combined and saved."""

from collections.abc import Iterator
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse
from scipy.spatial import KDTree

from swath.geometry.basis_matrix import BasisMatrix
from swath.geometry.bisquare import Bisquares
from swath.geometry.space import check_geometry, embed
from swath.geometry.user_basis import Columns, Function, Tabular
from swath.geometry.wavelets import Wavelets

Part = Bisquares | Wavelets | Columns | Tabular | Function
_SAVED_PARTS = {"bisquares": Bisquares, "wavelets": Wavelets, "columns": Columns, "table": Tabular}
_BLOCK_ROWS = 65_536


@dataclass(frozen=True, eq=False, repr=False)
class Basis:
    """A set of functions of space, for `SREModel`, `CloudModel` or `LowRankNormal`.

    Make one with `swath.bisquare_basis`, `swath.wavelet_basis` or `swath.custom_basis`, and not
    with this constructor. Join two with `+`, which keeps their resolutions apart.

    Attributes
    ----------
    geometry
        "plane" or "sphere".
    parts, kept
        The families of functions that it is made of, and the numbers of those in use among them.
    mean, sd
        Each function is `(f - mean) / sd`. These are 0 and 1 unless it was standardised.
    """

    parts: tuple[Part, ...]
    geometry: str
    kept: np.ndarray
    mean: np.ndarray
    sd: np.ndarray

    @classmethod
    def of(cls, part: Part, geometry: str) -> "Basis":
        """All the functions of one `part`, as they are, on the plane or sphere of `geometry`."""
        size = len(part.resolution)
        return cls((part,), geometry, np.arange(size), np.zeros(size), np.ones(size))

    @property
    def size(self) -> int:
        """The number of functions, r."""
        return len(self.kept)

    @cached_property
    def resolution(self) -> np.ndarray:
        """Each function's resolution: 0 for the coarsest, then 1, 2, ..."""
        offsets = np.cumsum([0, *(part.resolution.max() + 1 for part in self.parts[:-1])])
        levels = [part.resolution + at for part, at in zip(self.parts, offsets, strict=True)]
        return np.unique(np.concatenate(levels)[self.kept], return_inverse=True)[1]

    @cached_property
    def centres(self) -> np.ndarray:
        """Each function's centre in the data's coordinates; NaN for a user's own."""
        return np.vstack([part.centres for part in self.parts])[self.kept]

    @cached_property
    def spacing(self) -> np.ndarray:
        """The distance between centres at each function's resolution; NaN if it has no lattice."""
        return np.concatenate([part.spacing for part in self.parts])[self.kept]

    @property
    def columns(self) -> tuple[str, ...]:
        """The columns of the data that `evaluate` needs."""
        return tuple(str(n) for p in self.parts if isinstance(p, Columns) for n in p.names)

    def __repr__(self) -> str:
        counts = " + ".join(map(str, np.bincount(self.resolution)))
        return f"Basis({counts} functions on the {self.geometry})"

    def __add__(self, other: "Basis") -> "Basis":
        if not isinstance(other, Basis):
            return NotImplemented
        if (other.geometry, other.centres.shape[1]) != (self.geometry, self.centres.shape[1]):
            raise ValueError("Bases can be joined only if they have the same geometry and axes.")
        offset = sum(len(part.resolution) for part in self.parts)
        return Basis(
            self.parts + other.parts,
            self.geometry,
            np.concatenate([self.kept, other.kept + offset]),
            np.concatenate([self.mean, other.mean]),
            np.concatenate([self.sd, other.sd]),
        )

    def select(self, which: ArrayLike) -> "Basis":
        """Some of the functions.

        Parameters
        ----------
        which
            A mask, or the functions' numbers.

        Returns
        -------
        A basis of those alone.
        """
        at = np.asarray(which)
        if at.size == 0 or self.kept[at].size == 0:
            raise ValueError("No basis function is left. Keep at least one.")
        return replace(self, kept=self.kept[at], mean=self.mean[at], sd=self.sd[at])

    def evaluate(self, xy: ArrayLike, data: Any = None) -> BasisMatrix:
        """The functions' values at some points.

        Parameters
        ----------
        xy
            One row a point; on the sphere, longitude and latitude in degrees.
        data
            A table or mapping with the `columns`, if the basis has any.

        Returns
        -------
        A sparse matrix (point, function) that `LowRankNormal` takes. `toarray()` makes it dense.
        """
        shift, blocks = self.mean / self.sd, []
        for block in self.raw_blocks(xy, data):
            values = block.data / self.sd[block.indices]
            scaled = sparse.csr_array((values, block.indices, block.indptr), block.shape)
            blocks.append(BasisMatrix(scaled, shift))
        return BasisMatrix.stack(blocks or [BasisMatrix(sparse.csr_array((0, self.size)), shift)])

    def unreached(self, xy: np.ndarray, covered: np.ndarray) -> np.ndarray:
        """Which places lie beyond the region that the basis was laid over.

        Parameters
        ----------
        xy
            The places to ask about, one to a row.
        covered
            Places that are known to be inside, such as those of the data.

        Returns
        -------
        True where a place is more than a spacing from every centre of the finest bisquares, and
        from all of `covered`. A basis with no bisquares reaches everywhere.
        """
        kinds = [np.full(len(part.resolution), isinstance(part, Bisquares)) for part in self.parts]
        spacing = np.where(np.concatenate(kinds)[self.kept], self.spacing, np.inf)
        far = np.full(len(xy), np.isfinite(spacing.min()))
        for sites in (self.centres[spacing == spacing.min()], covered):
            if far.any():
                tree = KDTree(embed(sites, self.geometry), balanced_tree=False)
                points = embed(xy[far], self.geometry)
                far[far] = np.isinf(tree.query(points, distance_upper_bound=spacing.min())[0])
        return far

    def standardised(self, xy: ArrayLike, data: Any = None) -> "Basis":
        """The functions with mean 0 and variance 1 over some points.

        Parameters
        ----------
        xy
            One row a point; on the sphere, longitude and latitude in degrees.
        data
            A table or mapping with the `columns`, if the basis has any.

        Returns
        -------
        A new basis. A function that is constant over the points is left as it is.
        """
        total = np.zeros(self.size)
        squares = np.zeros(self.size)
        rows = 0
        for block in self.raw_blocks(xy, data):
            total += np.bincount(block.indices, block.data, self.size)
            squares += np.bincount(block.indices, block.data**2, self.size)
            rows += block.shape[0]
        mean = total / rows
        variance = squares / rows - mean**2
        varies = variance > 1e-12 * squares / rows
        return replace(self, mean=mean * varies, sd=np.sqrt(np.where(varies, variance, 1.0)))

    def to_state(self) -> dict[str, Any]:
        """Plain lists, numbers and strings, from which `from_state` rebuilds the basis."""
        names = {kind: name for name, kind in _SAVED_PARTS.items()}
        parts = [part.tabulated() if isinstance(part, Function) else part for part in self.parts]
        saved = [{"kind": names[type(part)], **_encode(part)} for part in parts]
        return _encode(self) | {"parts": saved}

    @classmethod
    def from_state(cls, state: dict[str, Any]) -> "Basis":
        """The basis whose `to_state` gave `state`."""
        parts = tuple(_SAVED_PARTS[part["kind"]](**_decode(part)) for part in state["parts"])
        return cls(parts, **_decode(state))

    def raw_blocks(self, xy: ArrayLike, data: Any) -> Iterator[sparse.csr_array]:
        """`evaluate` of `xy` and `data` before standardisation, a block of rows at a time."""
        points = check_points(xy, self.geometry, self.centres.shape[1])
        if absent := [name for name in self.columns if data is None or name not in data]:
            raise ValueError(f"The basis needs the columns {absent}. Add them to the data.")
        named = {name: np.asarray(data[name]) for name in self.columns}
        parts, kept = self._parts_in_use()
        for start in range(0, len(points), _BLOCK_ROWS):
            rows = slice(start, start + _BLOCK_ROWS)
            values = {name: column[rows] for name, column in named.items()}
            pieces = [part.evaluate(points[rows], values) for part in parts]
            block = pieces[0] if len(pieces) == 1 else sparse.hstack(pieces, format="csr")
            if not np.array_equal(kept, np.arange(block.shape[1])):
                block = block[:, kept]
            block.sum_duplicates()
            yield block

    def _parts_in_use(self) -> tuple[list[Part], np.ndarray]:
        """The parts that have a kept function, and `kept` as numbered among those alone."""
        sizes = [len(part.resolution) for part in self.parts]
        owner = np.repeat(np.arange(len(sizes)), sizes)
        used = np.unique(owner[self.kept])
        return [self.parts[at] for at in used], (np.cumsum(np.isin(owner, used)) - 1)[self.kept]


def _encode(instance: Any) -> dict[str, Any]:
    state = {}
    for name in (field.name for field in fields(instance)):
        value = getattr(instance, name)
        if sparse.issparse(value):
            arrays = [value.data.tolist(), value.indices.tolist(), value.indptr.tolist()]
            value = {"csr": arrays, "shape": list(value.shape)}
        state[name] = value.tolist() if isinstance(value, np.ndarray) else value
    return state


def _decode(state: dict[str, Any]) -> dict[str, Any]:
    values = {}
    for name in state.keys() - {"kind", "parts"}:
        value = state[name]
        if isinstance(value, dict):
            value = sparse.csr_array(tuple(value["csr"]), tuple(value["shape"]))
            value.check_format()
        values[name] = np.array(value) if isinstance(value, list) else value
    return values


def check_points(xy: ArrayLike, geometry: str, axes: int | None = None) -> np.ndarray:
    """`xy` as a finite array with one row a point."""
    check_geometry(geometry)
    points = np.asarray(xy, dtype=float)
    points = points[:, None] if points.ndim == 1 else points
    axes = 2 if geometry == "sphere" else axes
    if points.ndim != 2 or axes not in (None, points.shape[1]):
        raise ValueError(f"Coordinates must have shape (n, {axes or 2}), not {np.shape(xy)}.")
    if not np.isfinite(points).all():
        raise ValueError("Some coordinates are missing or infinite. Drop those rows.")
    if geometry == "sphere" and np.any(np.abs(points[:, 1]) > 90):
        raise ValueError("Latitudes must lie in [-90, 90]. Give longitude first, in degrees.")
    return points
