"""Text tables (CSV, TSV and their relatives) and Parquet."""

from __future__ import annotations

import csv
import io
from collections import Counter
from pathlib import Path

import pandas as pd
import pyarrow as pa
from pyarrow import csv as arrow_csv

from swath.data.readers import cells, dates
from swath.data.readers.decoding import decompress, to_utf8
from swath.data.readers.layout import WHITESPACE, TextLayout, find_layout, is_number, split_rows
from swath.data.readers.options import ReadOptions
from swath.data.readers.totals import warn_of_unlabelled_total, without_totals
from swath.errors import DataWarning, warn

_SAMPLE_BYTES = 1 << 18
_COMMON_MISSING = ["", "NA", "N/A", "n/a", "#N/A", "NaN", "nan", "null", "NULL"]


def read_parquet(path: Path, options: ReadOptions) -> pd.DataFrame:
    """Read a Parquet file, or a folder of them."""
    try:
        frame = pd.read_parquet(path)
    except (pa.ArrowException, OSError) as error:
        raise ValueError(f"It is damaged or cut short ({error}). Fetch it again.") from error
    frame = frame.reset_index(drop=not any(frame.index.names))
    frame.columns = [str(name).strip() for name in frame.columns]
    wanted = options.select(frame.columns)
    calendar = dates.stated_calendar(frame)
    frame = frame if options.carry_others else frame[wanted]
    for name, column in frame.items():
        if calendar and (times := dates.to_calendar(str(name), column, calendar)) is not None:
            frame[name] = times
        elif isinstance(column.dtype, pd.DatetimeTZDtype):
            frame[name] = dates.naive_utc(column)
        elif column.dtype == object:
            kind = pd.api.types.infer_dtype(column)
            if kind in ("date", "decimal"):
                frame[name] = dates.naive_utc(column) if kind == "date" else column.astype(float)
    return frame


def read_text(path: Path, options: ReadOptions) -> pd.DataFrame:
    """Read a delimited table from a file."""
    return parse_text(decompress(path.read_bytes()), options)


def parse_text(data: bytes, options: ReadOptions) -> pd.DataFrame:
    """Read a delimited table.

    Arrow parses a clean file in one pass. Only the columns that it leaves as text are looked at
    again, and only a file with irregular rows is gone through line by line.
    """
    data = to_utf8(data, options.encoding)
    sample = data[:_SAMPLE_BYTES].decode(errors="ignore")
    lines = io.StringIO(sample).readlines()
    layout = find_layout(lines[:-1] if len(data) > _SAMPLE_BYTES else lines, options)
    names = [name or f"column_{i + 1}" for i, name in enumerate(layout.names)]
    wanted = options.select(dict.fromkeys(names))
    repeated = [name for name, count in Counter(names).items() if count > 1 and name in wanted]
    if repeated:
        raise ValueError(
            f"Two columns are called {repeated[0]!r}. Rename one, in the file or with names= "
            "(--names), or say where the header is with header_line= (--header-line)."
        )
    start = len("".join(lines[: layout.skip_lines]).encode())
    body = _Body(without_totals(data, start, layout.separator), start, layout, options)
    others = [name for name in names if name not in wanted and names.count(name) == 1]

    def parse(as_text: list[str]) -> pd.DataFrame:
        frame = body.parse([i for i, name in enumerate(names) if name in as_text])
        return frame.set_axis(names, axis=1).reset_index(drop=True)

    copied = others if options.carry_others else []
    frame = parse(as_text=names if options.decimal == "," else copied)
    numerals = _find_numerals(frame[wanted])
    if options.decimal is None and any(column.example(",") for column in numerals):
        # Among decimal commas, what Arrow took for a decimal point may group thousands.
        frame = parse(as_text=names)
        numerals = _find_numerals(frame[wanted])
    numbers = cells.to_numbers(numerals, options.decimal, layout.separator)
    calendar = dates.stated_calendar(frame) if names.count("calendar") == 1 else None
    columns = {
        name: _finish(name, numbers.get(name, frame[name]), name in numbers, options, calendar)
        for name in wanted
    }
    if options.carry_others:
        columns = {
            name: columns.get(name, frame[name]) for name in names if name in wanted + others
        }
    # A separator at the end of each line makes a column with neither name nor values.
    kept = {name: col for name, col in columns.items() if name in layout.names or col.count()}
    result = pd.DataFrame(kept, copy=False)
    warn_of_unlabelled_total(result)
    return result


class _Body:
    """The rows below the header."""

    def __init__(self, data: bytes, start: int, layout: TextLayout, options: ReadOptions) -> None:
        self.rows = pa.py_buffer(data)[start:]
        self.layout = layout
        self.missing = _COMMON_MISSING + [code for code in options.missing if isinstance(code, str)]
        self.separator = layout.separator
        self.quoted = b'"' in data
        self.spaced = b" " in data or b"\t" in data or not data.isascii()
        self.regular = False
        # Arrow reads an unclosed quote to the end of the file, and a quote after a space as text.
        odd_quotes = self.quoted and (
            data.count(b'"', start) % 2 or f'{layout.separator} "'.encode() in data
        )
        # Files joined end to end repeat their header.
        header = data[data.rfind(b"\n", 0, max(start - 1, 0)) + 1 : start]
        repeats = bool(header) and data.find(b"\n" + header, start) >= 0
        if odd_quotes or repeats or layout.separator == WHITESPACE:
            self._make_regular()

    def parse(self, as_text: list[int]) -> pd.DataFrame:
        """Return the rows that hold anything, with text trimmed."""
        names = [str(i) for i in range(len(self.layout.names))]
        try:
            table = arrow_csv.read_csv(
                pa.BufferReader(self.rows),
                arrow_csv.ReadOptions(column_names=names, block_size=1 << 21),
                arrow_csv.ParseOptions(delimiter=self.separator, newlines_in_values=self.quoted),
                arrow_csv.ConvertOptions(
                    column_types={names[i]: pa.string() for i in as_text},
                    null_values=self.missing,
                    strings_can_be_null=True,
                ),
            )
        except pa.ArrowInvalid as error:
            if self.regular:
                raise ValueError(f"It is not a table ({error}).") from error
            self._make_regular()
            return self.parse(as_text)
        frame = pd.DataFrame({name: self._to_series(table[name]) for name in names}, copy=False)
        if not all(frame[name].hasnans for name in names):
            return frame
        frame = frame.dropna(how="all")
        for name in names:  # whole numbers that only the empty rows had turned into floats
            if pa.types.is_integer(table[name].type) and not frame[name].hasnans:
                frame[name] = table[name].drop_null().to_numpy()
        return frame

    def _to_series(self, column: pa.ChunkedArray) -> pd.Series:
        if pa.types.is_null(column.type) or (
            pa.types.is_boolean(column.type) and column.null_count
        ):
            column = column.cast(pa.float64())
        elif pa.types.is_date(column.type):
            column = column.cast(pa.timestamp("us"))
        elif pa.types.is_time(column.type):
            column = column.cast(pa.string())
        series = column.to_pandas()
        if not (self.spaced and pa.types.is_string(column.type)):
            return series
        text = series.str.strip()
        # Arrow has already found the missing values that had no spaces round them.
        return text if text.equals(series) else text.mask(text.isin(self.missing))

    def _make_regular(self) -> None:
        """Rewrite the rows so that each has one cell per column."""
        width, skip = len(self.layout.names), self.layout.skip_lines
        lines = io.StringIO(self.rows.to_pybytes().decode())
        out = io.StringIO()
        writer = csv.writer(out, lineterminator="\n")
        named = max((i + 1 for i, name in enumerate(self.layout.names) if name), default=width)
        notes, short, line = [], [], skip
        try:
            for row in split_rows(lines, self.separator, strict=True):
                line, found = skip + row.line, row.cells
                if found == self.layout.names or (found[0].startswith("#") and len(found) != width):
                    continue
                if any(found[width:]):
                    raise ValueError(
                        f"Line {line} has {len(found)} cells, but the table has {width} columns. "
                        "Put quotes round text that holds the separator, or name the right one "
                        "with separator= (--separator)."
                    )
                if len(found) == 1 < width and not is_number(found[0]):
                    notes.append(line)
                    continue
                if len(found) < named:
                    short.append(line)
                writer.writerow((found + [""] * width)[:width])
        except csv.Error as error:
            raise ValueError(f"A quote is misplaced or unclosed after line {line}.") from error
        if notes:
            warn(f"{_lines(notes)} text and no cells, and was skipped as a note.", DataWarning)
        if short:
            warn(
                f"{_lines(short)} fewer than {named} cells, so its last columns were read as "
                "missing. Check that the file is not cut short.",
                DataWarning,
            )
        self.rows = pa.py_buffer(out.getvalue().encode())
        self.separator, self.quoted, self.regular = ",", True, True


def _lines(numbers: list[int]) -> str:
    others = f" (like {len(numbers) - 1:,} more)" if len(numbers) > 1 else ""
    return f"Line {numbers[0]}{others} has"


def _find_numerals(frame: pd.DataFrame) -> list[cells.Numerals]:
    text = [name for name in frame.columns if isinstance(frame[name].dtype, pd.StringDtype)]
    return [found for name in text if (found := cells.find_numerals(name, frame[name]))]


def _finish(
    name: str, column: pd.Series, converted: bool, options: ReadOptions, calendar: str | None
) -> pd.Series:
    if calendar and (times := dates.to_calendar(name, column, calendar)) is not None:
        return times
    if column.dtype.kind == "M":
        return dates.naive_utc(column)
    if column.dtype.kind in "if":
        return dates.dates_from_numbers(name, column)
    if converted or column.dtype.kind == "b":
        return column
    times = dates.to_dates(name, column, options.dayfirst)
    return cells.to_labels(name, column) if times is None else times
