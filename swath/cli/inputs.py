"""Reading the files that a command names, and holding rows out of them."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
import pandas as pd

from swath.cli.options import FileOptions, comma_list
from swath.data.names import find_column, find_lon_lat, fold, list_names
from swath.data.read import read_with
from swath.data.readers.options import ReadOptions
from swath.data.vector import geometry_name, natural_coords

_SEPARATOR_WORDS = {"tab": "\t", "\\t": "\t", "space": " "}
_PLANE_NAMES = (("x", "y"), ("easting", "northing"))
USUAL_COORDINATES = ("lon", "long", "lng", "longitude", "lat", "latitude", *sum(_PLANE_NAMES, ()))


def read_columns(
    path: str,
    files: FileOptions,
    required: Sequence[str],
    optional: Sequence[str] = (),
    *,
    carry_others: bool = False,
) -> pd.DataFrame:
    """Read only what is needed, so that a flaw in another column stops nothing."""
    if files.day_first and files.month_first:
        raise ValueError("Give --day-first or --month-first, not both.")
    options = ReadOptions(
        columns=required,
        optional=optional,
        carry_others=carry_others,
        group=files.group,
        missing=files.missing or (),
        encoding=files.encoding,
        separator=_SEPARATOR_WORDS.get(files.separator or "", files.separator),
        decimal=files.decimal,
        dayfirst=files.day_first if files.day_first or files.month_first else None,
        header_line=files.header_line,
        names=None if files.names is None else comma_list(files.names),
    )
    return read_with(path, options)


def named_files(arguments: Sequence[str]) -> dict[str, str]:
    """Each FILE or NAME=FILE by its sensor's name, which by default is the file's own."""
    named: dict[str, str] = {}
    for text in arguments:
        name, path = Path(text).name.partition(".")[0], text
        if len(arguments) > 1 and "=" in text and not Path(text).exists():
            name, path = split_assignment(text, "DATA")
        if name in named:
            raise ValueError(f"Two files would be the sensor {name!r}. Give each as NAME=FILE.")
        named[name] = path
    return named


def guess_coords(frame: pd.DataFrame) -> tuple[str, str]:
    """The coordinates, if their names leave no doubt."""
    names = {fold(name): name for name in frame.columns}
    planar = [(names[x], names[y]) for x, y in _PLANE_NAMES if x in names and y in names]
    found = find_lon_lat(frame) or (planar[0] if planar else None)
    if found is None and geometry_name(frame):
        return natural_coords(frame)
    if found is None:
        raise ValueError("No columns are called lon and lat, or x and y. Name two with --coords.")
    return found


def split_assignment(text: str, option: str) -> tuple[str, str]:
    """The two sides of NAME=VALUE."""
    name, equals, value = text.partition("=")
    if not (name.strip() and equals and value.strip()):
        raise ValueError(f"{option} takes NAME=VALUE, not {text!r}.")
    return name.strip(), value.strip()


def find_label(column: pd.Series, typed: str) -> object:
    """The value in a column that the user means by this text."""
    values = column.dropna().drop_duplicates()
    spelled = {f"{v:.15g}" if isinstance(v, float) else str(v): v for v in values.tolist()}
    spelled = {text.removesuffix(" 00:00:00"): value for text, value in spelled.items()}
    try:
        return spelled[find_column(spelled, typed)]
    except ValueError:
        raise ValueError(
            f"Column {column.name!r} has no value {typed!r}. It has {list_names(spelled)}."
        ) from None


def rows_where(frame: pd.DataFrame, condition: str) -> np.ndarray:
    """Which rows meet COLUMN=VALUE."""
    name, value = split_assignment(condition, "--test-rows")
    column = frame[find_column(frame, name)]
    return (column == find_label(column, value)).to_numpy()


def hide(frame: pd.DataFrame, response: Sequence[str], rows: np.ndarray) -> pd.DataFrame:
    """The table with these rows turned into gaps."""
    names = [find_column(frame, name) for name in response]
    return frame.assign(**{name: frame[name].mask(rows) for name in names})
