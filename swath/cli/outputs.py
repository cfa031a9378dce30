"""Checking output paths before the work starts, and writing to them after it."""

import math
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from swath.cli.options import OutputOptions, RunOptions
from swath.cli.terminal import say, writing
from swath.data.atomic import atomic_path, check_writable
from swath.data.checks import check_interval
from swath.data.conforming import foreign_axes
from swath.data.gathering import CELL, UNNAMED
from swath.data.grid import grid_of
from swath.data.names import find_column, fold
from swath.data.regular import horizontal_axes, regular_grid_of
from swath.data.write import as_grid, check_output, output_format, write
from swath.data.writers.vector import DRIVERS

_PLOT_ENDINGS = (".png", ".pdf", ".svg", ".jpg", ".jpeg")
_MEANINGS = {
    "mean": "predictive mean",
    "sd": "predictive standard deviation",
    "lower": "lower end of the predictive interval",
    "upper": "upper end of the predictive interval",
}


def check_paths(inputs: Sequence[str | Path | None], outputs: Mapping[str, Path | None]) -> None:
    """Refuse outputs that cannot be written, or that would replace an input or each other."""
    taken = {Path(path).expanduser().resolve(): "an input" for path in inputs if path}
    for option, path in outputs.items():
        if path is None:
            continue
        target = check_writable(path)
        for other, role in taken.items():
            linked = target.exists() and other.exists() and target.samefile(other)
            if linked or target.is_relative_to(other):
                raise ValueError(f"{option} {path} would overwrite {role}. Choose another name.")
        taken[target] = f"the file of {option}"
        if option == "--out":
            output_format(path)
        elif option == "--save" and path.suffix.lower() not in (".nc", ".nc4"):
            raise ValueError(f"--save writes NetCDF, so end {path} in .nc.")
        elif option == "--plot":
            check_plot_ending(path)


def check_plot_ending(path: Path) -> None:
    """Refuse a name that is not an image's."""
    if path.suffix.lower() not in _PLOT_ENDINGS:
        raise ValueError(f"Cannot tell the image format of {path}. End it in .png, .pdf or .svg.")


def copies_columns(output: OutputOptions) -> bool:
    """Whether the output is text or a vector file, which repeats every column of its input."""
    return output.out is not None and output_format(output.out) in ("csv", "tsv", *DRIVERS)


def save_figure(figure: Any, path: Path, quiet: bool) -> None:
    """Write a Matplotlib figure atomically."""
    with writing(), atomic_path(path) as partial:
        figure.savefig(partial, dpi=150)
    say(f"Wrote {path}", quiet)


class Destination:
    """The places to predict at and the files for the result, checked before any fitting."""

    def __init__(
        self, model: Any, frame: pd.DataFrame, output: OutputOptions, run: RunOptions
    ) -> None:
        from swath.results.places import locating_columns

        self.quiet = run.quiet
        check_interval(output.interval)
        if output.plot and len(model.coords) != 2:
            raise ValueError("--plot draws maps, which need two coordinates.")
        self.model, self.output, self.frame = model, output, frame
        self.grid = model.grid if frame is model.data else grid_of(frame)
        coords = locating_columns(model, foreign_axes(model.layout, frame))[0]
        self.labels = [find_column(frame, n) for n in (model.time, *coords[::-1]) if n]
        if output.whole_grid and self.grid is None:
            self.frame = self._whole_grid()
        if output.out:
            check_output(self._located({}), output.out)
        if absent := self._absent_cells():
            say(
                f"{absent:,} cells of the grid have no row. --whole-grid fills them too.", run.quiet
            )

    def _absent_cells(self) -> int:
        """How many cells of a gridded output no row of the table covers."""
        out = self.output.out
        if self.grid or out is None or output_format(out) not in ("netcdf", "geotiff"):
            return 0
        return math.prod(as_grid(self._located({})).sizes.values()) - len(self.frame)

    def deliver(self, fit: Any, *, own_rows: bool) -> None:
        """Predict, and write what was asked for."""
        out, plot = self.output.out, self.output.plot
        if not (out or plot):
            return
        new = None if own_rows and not self.output.whole_grid else self.frame
        prediction = fit.predict(new, self.output.target, self.output.interval)
        if out:
            with writing():
                write(self._result(prediction, output_format(out)), out)
            say(f"Wrote {out}", self.quiet)
        if plot:
            from swath.results.map_places import places_to_map

            # Scattered rows of the model's own give way to a map.
            own = new is not None or not places_to_map(fit.model, None, None).is_new
            figure = fit.plot(
                new, prediction=prediction if own else None, target=self.output.target
            )
            save_figure(figure, plot, self.quiet)

    def _whole_grid(self) -> pd.DataFrame:
        """The table, followed by a row for each cell that it lacks."""
        found = regular_grid_of(self.frame, self.labels) if len(self.model.coords) == 2 else None
        if found is None:
            raise ValueError(
                "--whole-grid needs rows that are cells of a regular grid, one each. For scattered "
                "points, --save the fit, and give swath predict a file of the places that you want."
            )
        located = {fold(name) for name in self.labels}
        needed = filter(None, [*self.model.layout.inputs, self.model.mask])
        if unknown := [name for name in needed if fold(name) not in located]:
            raise ValueError(f"--whole-grid cannot supply {unknown[0]!r} for the cells it adds.")
        grid, cells = found
        every = pd.DataFrame({name: grid.spread(var) for name, var in grid.coords.items()})
        return pd.concat([self.frame, every.drop(index=cells)], ignore_index=True)

    def _located(self, columns: Mapping[str, np.ndarray]) -> xr.Dataset:
        """Columns on the input's grid, or at its points."""
        if self.grid is not None:
            result = self.grid.unflatten(columns)
        else:
            coords = {name: ("point", self.frame[name].to_numpy()) for name in self.labels}
            result = xr.Dataset({name: ("point", v) for name, v in columns.items()}, coords)
            if self.model.time:
                result[self.labels[0]].attrs["axis"] = "T"
        if len(self.model.coords) == 2 and horizontal_axes(result) is None:
            # The names do not say which way each runs, so take them in the order of --coords.
            for name, axis in zip(self.labels[::-1], "XY", strict=False):
                if name in result.coords and result[name].ndim == 1:
                    result[name].attrs["axis"] = axis
        reference = self.model.layout.georeference
        return reference.label(result) if reference else result

    def _result(self, prediction: xr.Dataset, kind: str) -> xr.Dataset | pd.DataFrame:
        values = {str(name): var.values.ravel() for name, var in prediction.items()}
        renamed = {name: f"{name}_input" for name in values if name in self.frame}
        if kind not in ("netcdf", "geotiff"):
            table = self.frame.rename(columns=renamed).assign(**values)
            # A vector file's polygons are its geometry, and need no second column.
            copies = [name for name in (UNNAMED, CELL) if name in table and "geometry" in table]
            return table.drop(columns=[n for n in copies if table[n].equals(table["geometry"])])
        response = {fold(name) for name in self.model.layout.formula.response_columns}
        data = [name for name in self.frame if kind == "netcdf" and fold(name) in response]
        result = self._located(values | {renamed.get(n, n): self.frame[n].to_numpy() for n in data})
        known = self.grid.attrs if self.grid else {}
        for name in data:
            result[renamed.get(name, name)].attrs.update(known.get(name, {}))
        for name in values:
            meaning = {"long_name": f"{self.model.response}: {_MEANINGS.get(name, name)}"}
            result[name].attrs.update(meaning | prediction[name].attrs)
        described = {"model": self.model.name, "formula": self.model.formula}
        return result.assign_attrs(prediction.attrs | described)
