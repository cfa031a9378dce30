"""Excel workbooks. A sheet is read as the text table that it shows, by the same rules."""

import csv
import datetime
import io
import re
import warnings
import zipfile
from dataclasses import replace
from pathlib import Path
from typing import Any
from xml.etree.ElementTree import ParseError

import pandas as pd

from swath.data.names import find_column, fold, list_names
from swath.data.readers.options import ReadOptions
from swath.data.readers.table import parse_text
from swath.errors import DataWarning, warn


def is_workbook(path: Path) -> bool:
    """Whether a file is an .xlsx workbook, whatever its name."""
    try:
        with zipfile.ZipFile(path) as archive:
            return "xl/workbook.xml" in archive.namelist()
    except zipfile.BadZipFile:
        return False


def read_workbook(path: Path, options: ReadOptions) -> pd.DataFrame:
    """Read the sheet that `options.group` names, or else the first that has the columns."""
    sheet = _choose_sheet(_open(path, data_only=True), options)
    for merged in list(sheet.merged_cells.ranges):
        # A label merged down several rows belongs to each.
        value = sheet.cell(merged.min_row, merged.min_col).value
        sheet.unmerge_cells(merged.coord)
        for row in range(merged.min_row, merged.max_row + 1):
            sheet.cell(row, merged.min_col).value = value
    _refuse_uncalculated(path, sheet)
    text = io.StringIO()
    rows = ([_as_text(value, options.decimal) for value in row] for row in sheet.values)
    csv.writer(text, delimiter="\t", lineterminator="\n").writerows(rows)
    return parse_text(text.getvalue().encode(), replace(options, separator="\t", encoding=None))


def _open(path: Path, data_only: bool) -> Any:
    import openpyxl

    try:
        with path.open("rb") as file, warnings.catch_warnings():
            warnings.filterwarnings("ignore", module="openpyxl")  # of styles that it drops
            return openpyxl.load_workbook(file, data_only=data_only, keep_links=False)
    except (zipfile.BadZipFile, KeyError, ParseError, TypeError) as error:
        raise OSError(str(error)) from error


def _choose_sheet(book: Any, options: ReadOptions) -> Any:
    sheets = {sheet.title: sheet for sheet in book.worksheets}
    if options.group is not None:
        return sheets[find_column(sheets, options.group, kind="sheet")]
    shown = [sheet for sheet in sheets.values() if sheet.sheet_state == "visible"]
    tables = [sheet for sheet in shown if sheet.max_row > 1 and sheet.max_column > 1] or shown
    wanted = {fold(name) for name in options.columns or ()}

    def has_columns(sheet: Any) -> bool:
        top = sheet.iter_rows(max_row=min(sheet.max_row, 50), values_only=True)
        return any(wanted <= set(map(fold, row)) for row in top)

    first, *others = list(filter(has_columns, tables)) or tables or book.worksheets
    if others:
        warn(
            f"Only the sheet {first.title!r} was read. To read one of "
            f"{list_names(sheet.title for sheet in others)}, name it with group= (--group).",
            DataWarning,
        )
    return first


def _refuse_uncalculated(path: Path, sheet: Any) -> None:
    """Programs write formulas without their results, which would read as empty cells."""
    empty = [c for row in sheet.rows for c in row if c.value is None and c.data_type == "n"]
    formulas = _open(path, data_only=False)[sheet.title] if empty else sheet
    for cell in empty:
        if formulas[cell.coordinate].data_type == "f":
            raise ValueError(
                f"Cell {cell.coordinate} holds a formula that was never calculated. Open the "
                "workbook in a spreadsheet program, and save it."
            )


def _as_text(value: Any, decimal: str | None) -> str:
    if isinstance(value, float):
        # With exactly three decimals, the point could be taken to group thousands.
        return re.sub(r"(\.\d{3})$", r"\g<1>0", repr(value)).replace(".", decimal or ".")
    if isinstance(value, datetime.date | datetime.time):
        return value.isoformat()
    return "" if value is None else " ".join(str(value).split())
