"""Change of support: weighted means over a user's regions."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy import sparse

from swath.data.checks import refuse_rows
from swath.data.rows import Data, Rows
from swath.results.fittable import Fittable
from swath.results.overlaps import as_polygons, overlaps
from swath.results.places import Places, find_places


@dataclass(frozen=True, eq=False)
class Regions:
    """`averaging` (region, row) turns values at `rows` into the means of the labelled regions.

    If they are polygons, `mapped` is the GeoDataFrame of them all, and `labels` has the positions
    of those that hold any row.
    """

    labels: pd.Index
    rows: Rows
    averaging: sparse.csr_array
    mapped: Any = None

    def result(self, dataset: xr.Dataset) -> Any:
        """For polygons, their GeoDataFrame with the results as columns."""
        if self.mapped is None:
            return dataset
        table = dataset.to_dataframe().reindex(range(len(self.mapped))).set_axis(self.mapped.index)
        table["count"] = table["count"].fillna(0).astype(int)
        result = self.mapped.rename(columns={name: f"{name}_input" for name in table})
        result = result.assign(**{str(name): column.array for name, column in table.items()})
        result.attrs = dict(dataset.attrs)
        return result

    def dataset(self, variables: Mapping[str, np.ndarray]) -> xr.Dataset:
        """A value per region, and its `count` of rows, with a dimension per defining column."""
        table = pd.DataFrame(variables, index=self.labels)
        table["count"] = np.diff(self.averaging.indptr)
        return table.to_xarray()


def _column_names(*choices: Any) -> list[str]:
    """The column names among arguments that may each be a name, a tuple of names or values."""
    names = [c for choice in choices for c in (choice if isinstance(choice, tuple) else [choice])]
    return [name for name in names if isinstance(name, str)]


def _values(places: Places, choice: Any, argument: str) -> pd.Series:
    """A column, or an array with a value per row or cell, at the rows that are kept."""
    frame, grid = places.table.frame, places.table.grid
    if isinstance(choice, str):
        return frame[choice][places.kept]
    name = getattr(choice, "name", None) or "region"
    if isinstance(choice, xr.DataArray) and grid is not None:
        shared = [dim for dim in choice.indexes if dim in choice.dims and dim in grid.coords]
        try:
            choice = choice.sel({dim: grid.coords[str(dim)].values for dim in shared})
        except KeyError:
            raise ValueError(f"{argument}= is on another grid than the rows. Regrid it.") from None
        choice = grid.spread(choice.variable)
    elif isinstance(choice, pd.Series) and not choice.index.equals(frame.index):
        if not (choice.index.is_unique and frame.index.isin(choice.index).all()):
            raise ValueError(
                f"{argument}= has another index than the rows. To match them by position, pass "
                "its .to_numpy()."
            )
        choice = choice.reindex(frame.index)
    values = np.ravel(choice)
    if len(values) != len(frame):
        raise ValueError(
            f"{argument}= must name a column, or hold one value for each of the "
            f"{len(frame):,} rows; it holds {len(values):,}."
        )
    return pd.Series(values, index=frame.index, name=name)[places.kept]


def regions_of(model: Fittable, new: Data | None, by: Any, weights: Any) -> Regions:
    """Group the rows of `new` as `Fit.aggregate` describes. Rows with no label are left out."""
    if (mapped := as_polygons(by)) is not None:
        return _within_polygons(model, new, mapped, weights)
    if isinstance(by, list | tuple):
        are_names = len(by) <= 3 and all(isinstance(name, str) for name in by)
        by = tuple(by) if are_names else np.asarray(by)
    places = find_places(model, new, also=_column_names(by, weights))
    by = np.full(len(places.kept), "all") if by is None else by
    keys = [_values(places, key, "by") for key in (by if isinstance(by, tuple) else [by])]
    inside = np.logical_and.reduce([key.notna().to_numpy() for key in keys])
    if not inside.any():
        raise ValueError("by= is missing in every row, so there is no region to average over.")
    if len(keys) == 1:
        codes, labels = pd.factorize(keys[0][inside].to_numpy(), sort=True)
        labels = pd.Index(labels, name=keys[0].name)
    else:
        codes, labels = pd.MultiIndex.from_arrays([k[inside] for k in keys]).factorize(sort=True)
        labels = labels.set_names([key.name for key in keys])

    rows = places.rows[inside]
    size = _weights(places, weights, inside)
    return Regions(labels, rows, _averaging(labels, codes, np.arange(len(rows)), size))


def _within_polygons(model: Fittable, new: Data | None, mapped: Any, weights: Any) -> Regions:
    places = find_places(model, new, also=_column_names(weights))
    region, row, area = overlaps(model, places, mapped)
    held, codes = np.unique(region, return_inverse=True)
    inside, columns = np.unique(row, return_inverse=True)
    size = area * _weights(places, weights, inside)[columns]
    averaging = _averaging(mapped.index[held], codes, columns, size)
    return Regions(pd.Index(held, name="region"), places.rows[inside], averaging, mapped)


def _weights(places: Places, weights: Any, inside: np.ndarray) -> np.ndarray:
    frame = places.rows.frame.iloc[inside]
    if weights is None:
        return np.ones(len(frame))
    size = _values(places, weights, "weights").to_numpy(dtype=float)[inside]
    bad = ~(np.isfinite(size) & (size >= 0))
    refuse_rows(frame, bad, "weights= is missing or negative", "Mend those values.")
    return size


def _averaging(
    labels: pd.Index, codes: np.ndarray, columns: np.ndarray, size: np.ndarray
) -> sparse.csr_array:
    totals = np.bincount(codes, size)
    if (totals == 0).any():
        raise ValueError(f"The weights of region {labels[np.argmin(totals)]!r} are all zero.")
    return sparse.csr_array((size / totals[codes], (codes, columns)))
