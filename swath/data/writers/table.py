"""Parquet, and CSV and TSV in which no text can run as a spreadsheet formula."""

from __future__ import annotations

import re
from pathlib import Path

import pandas as pd
import pyarrow as pa
from pyarrow import csv as arrow_csv

from swath.data.times import as_datetimes, calendar_of, holds_times, time_label, zone_of

# Spreadsheets ignore leading spaces, and some accept the full-width forms.
_FORMULA = "^([\t\r\n]|\\s*[-=+@－＝＋＠])"
_NUMBER = r"[-+]?[0-9]+([.,][0-9]*)?([eE][-+]?[0-9]+)?"


def write_parquet(frame: pd.DataFrame, path: Path) -> None:
    """Write a table with its types."""
    _with_plain_times(frame).to_parquet(path, index=False)


def _with_plain_times(frame: pd.DataFrame) -> pd.DataFrame:
    """Times as `datetime64`, or as text beside a column `calendar` if that cannot hold them."""
    frame, calendars = frame.copy(deep=False), set()
    frame.attrs = {key: value for key, value in frame.attrs.items() if key != "swath_grid"}
    for position, (_, column) in enumerate(frame.items()):
        if calendar := calendar_of(column):
            frame.isetitem(position, column.map(time_label, na_action="ignore").array)
            calendars.add(calendar)
        elif holds_times(column):
            frame.isetitem(position, as_datetimes(column).array)
    is_stated = len(calendars) == 1 and "calendar" not in frame
    return frame.assign(calendar=calendars.pop()) if is_stated else frame


def write_text(frame: pd.DataFrame, path: Path, separator: str) -> None:
    """Write a table, compressed if the name ends in ``.gz``."""
    frame = _with_plain_times(frame)
    columns = [_cells(column) for _, column in frame.items()]
    table = pa.table(columns, names=[str(i) for i in range(len(columns))])
    header = separator.join(_header_cell(str(name)) for name in frame.columns)
    compression = "gzip" if path.suffix.lower() == ".gz" else None
    with path.open("wb") as file, pa.output_stream(file, compression=compression) as stream:
        stream.write(f"{header}\n".encode())
        # Arrow quotes all text, so none of it starts a new cell where semicolons separate.
        options = arrow_csv.WriteOptions(include_header=False, delimiter=separator)
        arrow_csv.write_csv(table, stream, options)


def _header_cell(name: str) -> str:
    name = re.sub(_FORMULA, r"'\1", name)
    return name if re.fullmatch(r"[\w.]+", name) else '"' + name.replace('"', '""') + '"'


def _cells(column: pd.Series) -> pa.Array:
    if column.dtype.kind in "biuf":
        return pa.array(column, from_pandas=True)
    if zone_of(column):  # the offset tells apart the two hours that share a name as clocks go back
        codes, times = pd.factorize(column)
        return pa.array([time.isoformat() for time in times]).take(pa.array(codes, mask=codes < 0))
    if column.dtype.kind == "M":
        times, known = pa.array(column), column.dropna()
        if (known == known.dt.floor("D")).all():
            return times.cast(pa.date32())
        return times.cast(pa.timestamp("s")) if (known == known.dt.floor("s")).all() else times
    text = column.astype("str")
    return pa.array(
        text.where(text.str.fullmatch(_NUMBER), text.str.replace(_FORMULA, r"'\1", regex=True))
    )
