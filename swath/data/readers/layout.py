"""Finding the separator, the header and the first data row of a text table."""

from __future__ import annotations

import csv
import re
from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from itertools import islice

from swath.data.names import find_lon_lat
from swath.data.readers.cells import is_missing
from swath.data.readers.options import ReadOptions
from swath.errors import DataWarning, warn

WHITESPACE = " "
_SEPARATORS = ("\t", ";", "|", ",")
_SAMPLE_ROWS = 300
_NUMBER = re.compile(r"[-+−(]?(\d[\d.,'\u00a0\u202f]*|[.,]\d+)([eE][-+]?\d+)?[-)]?")
# NumPy and many instruments write the header as a comment; Excel reads a "sep=" line.
_PREFIX = re.compile(r'^#+ +|^#(?=[a-z])|^"?sep=."?$')
_UNIT = re.compile(
    r"[\[(].*[\])]|deg(rees?)?([ _].*|[CFKNE])?|°.*|%|-|units?|[kcm]?m|[KCF]|kelvin|celsius|UTC"
    r"|\w+/\w+|ppm|ppb|h?Pa|met(er|re)s?",
    re.IGNORECASE,
)


@dataclass(frozen=True)
class Row:
    """The cells of one record, and its last line in the file, counted from 1."""

    line: int
    cells: list[str]


@dataclass(frozen=True)
class TextLayout:
    """How a table is laid out. ``skip_lines`` lines come before its data."""

    separator: str
    names: list[str]
    skip_lines: int


def split_rows(lines: Iterable[str], separator: str, *, strict: bool = False) -> Iterator[Row]:
    """Yield the records that hold anything, with their cells trimmed."""
    if separator == WHITESPACE:
        lines = (line.replace("\t", " ").strip() + "\n" for line in lines)
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=True, strict=strict)
    for record in reader:
        cells = [cell.strip() for cell in record]
        if any(cells) and not cells[0].startswith("```"):
            yield Row(reader.line_num, cells)


def is_number(cell: str) -> bool:
    """Whether a cell is written as a number, with either decimal mark."""
    return _NUMBER.fullmatch(cell) is not None


def find_layout(lines: list[str], options: ReadOptions) -> TextLayout:
    """Work out a table's layout from its first lines."""
    declared = re.fullmatch(r'"?sep=(.)"?\s*', lines[0]) if lines else None
    lines = [_PREFIX.sub("", line) if line[0] in '#"s' else line for line in lines]
    separator = options.separator or (declared[1] if declared else _guess_separator(lines))
    rows = _sample(lines, separator)
    if not rows:
        raise ValueError("It is empty. Check the export that made it.")
    if options.header_line is None:
        header, first_data = _find_header(rows)
    else:
        header = next((i for i, row in enumerate(rows) if row.line >= options.header_line), None)
        if header is None:
            raise ValueError(f"There is no header at line {options.header_line}.")
        first_data = header + 1
    if header is None:
        skipped = next((i for i, row in enumerate(rows) if any(map(is_number, row.cells))), 0)
    else:
        has_units = first_data > header + 1 and _is_units(rows[header + 1].cells)
        skipped = header + 1 + has_units
    if skipped == len(rows):
        raise ValueError("It has a header but no rows of data. Check the export that made it.")
    names = _names(None if header is None else rows[header], rows[skipped:], options)
    return TextLayout(separator, names, rows[skipped - 1].line if skipped else 0)


def _sample(lines: list[str], separator: str) -> list[Row]:
    try:
        return list(islice(split_rows(lines, separator), _SAMPLE_ROWS))
    except csv.Error as error:
        raise ValueError(f"It is not a table ({error}). Look for an unclosed quote.") from error


def _usual_width(rows: list[Row]) -> int:
    """The commonest number of cells in the later rows, which are below any title."""
    counts = Counter(len(row.cells) for row in rows[len(rows) // 2 :])
    return max(counts, key=lambda width: (counts[width], width), default=0)


def _guess_separator(lines: list[str]) -> str:
    """Choose the separator that leaves most of the text as whole numbers in rows of one width."""
    scores = {}
    text = "".join(lines)
    for separator in filter(text.__contains__, _SEPARATORS):
        rows = _sample(lines, separator)
        width = _usual_width(rows)
        if width > 1:
            regular = [row.cells for row in rows if len(row.cells) == width]
            digits = sum(len(cell) for cells in regular for cell in cells if is_number(cell))
            scores[separator] = (digits, len(regular))
    best = max(scores, key=scores.__getitem__, default=WHITESPACE)
    # Spaces also occur inside names and labels, so they separate only if nothing else does.
    if best in scores and not scores[best][0] and any(map(is_number, lines[-1].split())):
        return WHITESPACE
    return best


def _find_header(rows: list[Row]) -> tuple[int | None, int]:
    """Return the positions of the header, if there is one, and of the first row of numbers."""
    width = _usual_width(rows)
    later = [row.cells for row in rows[len(rows) // 2 :] if len(row.cells) == width]
    columns = [
        [cell for cell in cells if not is_missing(cell)] for cells in zip(*later, strict=True)
    ]
    numeric = [
        i for i, cells in enumerate(columns) if 2 * sum(map(is_number, cells)) >= len(cells) > 0
    ]
    used = sum(map(bool, columns))

    def is_data(cells: list[str]) -> bool:
        filled = [cells[i] for i in numeric if i < len(cells) and not is_missing(cells[i])]
        words = sum(not is_number(cell) for cell in filled)
        return words < 2 and len(filled) - words >= min(2, len(numeric))

    if not numeric:
        return next((i for i, row in enumerate(rows) if len(row.cells) >= width), 0), 0
    first_data = next((i for i, row in enumerate(rows) if is_data(row.cells)), len(rows))

    def merit(position: int) -> tuple[bool, bool, bool, int, int]:
        cells = rows[position].cells
        words = {cell for cell in cells if not is_missing(cell) and not is_number(cell)}
        fits = len(cells) <= width + 1 and bool(words)
        return fits, find_lon_lat(cells) is not None, not _is_units(cells), len(words), position

    # A title has too few cells to be the header; a table's row labels may have no name.
    candidates = [i for i in range(first_data) if sum(map(bool, rows[i].cells)) > used / 2]
    if not candidates and first_data:
        candidates = [i for i in range(first_data) if sum(map(bool, rows[i].cells)) > 1]
    return max(candidates, key=merit, default=None), first_data


def _is_units(cells: list[str]) -> bool:
    filled = [cell for cell in cells if cell]
    units = sum(_UNIT.fullmatch(cell) is not None for cell in filled)
    return units >= len(filled) / 2 and not any(is_number(c) and c != "1" for c in filled)


def _names(header: Row | None, data: list[Row], options: ReadOptions) -> list[str]:
    """Return one name per column, empty where the header gives none."""
    width = _usual_width(data)
    used = max(i + 1 for row in data for i, cell in enumerate(row.cells[:width]) if cell or not i)
    if options.names is not None:
        names = [name.strip() for name in options.names]
        if not used <= len(names) <= width:
            raise ValueError(f"It has {used} columns, but names lists {len(names)}.")
    elif header is None:
        names = []
        warn(
            "No header was found, so the columns are called column_1, column_2 and so on. Name "
            "them with names=['lon', 'lat', ...] (--names lon,lat,...), or say where the header "
            "is with header_line= (--header-line).",
            DataWarning,
        )
    else:
        names = [" ".join(cell.split()) for cell in header.cells]
        if len(names) < used:
            raise ValueError(
                f"The header on line {header.line} has {len(names)} names, but the rows have "
                f"{used} cells. Name every column, in the file or with names= (--names). If commas "
                "are both separator and decimal mark, save the file with semicolons between cells."
            )
    return names + [""] * (width - len(names))
