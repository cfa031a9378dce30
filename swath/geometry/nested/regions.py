"""Nested regions of any shape, known by their names."""

from collections.abc import Mapping, Sequence
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd

from swath.geometry.nested.grid import NestedGrid


class RegionGrid(NestedGrid):
    """Named regions that nest, such as countries, provinces and districts.

    A row of data belongs to the finest region that it names, so a row with a province and no
    district measures the province's mean. A region that lies in two coarser ones is refused.

    Parameters
    ----------
    table
        One row per finest region.
    levels
        The columns that name its region at each level, coarsest first.
    area
        The column of its area, in any unit.

    Examples
    --------
    >>> table = {"state": ["A", "A", "B"], "county": ["a1", "a2", "b1"], "area": [3, 1, 2]}
    >>> swath.RegionGrid(table, levels=["state", "county"])
    RegionGrid(cells per level: 2, 3)
    """

    def __init__(
        self, table: pd.DataFrame | Mapping[str, Any], levels: Sequence[str], area: str = "area"
    ) -> None:
        self.columns, self._area_column = list(levels), area
        table = pd.DataFrame(table)
        absent = [name for name in [*self.columns, area] if name not in table]
        if absent or not self.columns:
            raise ValueError(
                f"The table of regions needs a column for each level and one of areas; it lacks "
                f"{absent or 'levels'}."
            )
        self._table = table[[*self.columns, area]]
        if self._table.isna().any(axis=None):
            raise ValueError("The table of regions has missing entries; fill or drop those rows.")
        codes, self.names = zip(*(table[name].factorize() for name in self.columns), strict=True)
        parents = []
        for level, (coarse, fine) in enumerate(pairwise(codes), start=1):
            link = coarse[np.unique(fine, return_index=True)[1]]
            torn = np.flatnonzero(link[fine] != coarse)
            if torn.size:
                inner, outer = self.columns[level], self.columns[level - 1]
                raise ValueError(
                    f"The partition is not nested: {inner} '{table[inner].iloc[torn[0]]}' lies in "
                    f"more than one {outer}. Give each part its own name, and list the levels "
                    "coarsest first."
                )
            parents.append(link)
        if self.names[-1].size != len(table):
            raise ValueError(f"The table of regions needs just one row per {self.columns[-1]}.")
        super().__init__(parents, table[area])

    def locate(self, data: pd.DataFrame) -> np.ndarray:
        """The finest region that each row names.

        Parameters
        ----------
        data
            A table with some of the columns in `levels`. A row may name only a coarser region.

        Returns
        -------
        A cell number for each row.
        """
        cells = np.full(len(data), -1, dtype=np.int32)
        for column, names, offset in zip(self.columns, self.names, self.offsets, strict=False):
            if column not in data:
                continue
            named = data[column].notna().to_numpy()
            found = names.get_indexer(data[column][named])
            if (found < 0).any():
                unknown = data[column][named].iloc[int(found.argmin())]
                raise ValueError(f"{column} '{unknown}' is not in the table of regions; add it.")
            cells[named] = found + offset
        if (cells < 0).any():
            raise ValueError(
                f"{np.count_nonzero(cells < 0)} rows name no region. Each needs a value in one of "
                f"the columns {self.columns}."
            )
        return cells

    def to_state(self) -> dict[str, Any]:
        """The constructor's arguments, as plain lists."""
        table = self._table.to_dict("list")
        return {"table": table, "levels": self.columns, "area": self._area_column}
