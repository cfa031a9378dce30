"""The rows of totals that close a spreadsheet, which would otherwise be read as a station."""

import re

import numpy as np
import pandas as pd

from swath.data.readers.layout import split_rows
from swath.errors import DataWarning, warn

_LABEL = re.compile(
    r"(grand |sub-?|overall )?(totals?|sum|average|avg|mean|totale?|totaal|summe|gesamt\w*|somme"
    r"|suma|moyenne|mittelwert|promedio|итого|всего|合计|总计|合計)"
    r"( \(?(all|of all|général).*)?[:.]?",
    re.IGNORECASE,
)
_TAIL_BYTES = 1 << 14
_MOST_ROWS = 4


def without_totals(data: bytes, start: int, separator: str) -> bytes:
    """Cut closing rows labelled "Total" or the like from a table whose rows begin at `start`."""
    offset = max(start, len(data) - _TAIL_BYTES)
    lines = data[offset:].split(b"\n")
    filled = [i for i, line in enumerate(lines) if line.strip(f' \t"{separator}'.encode())]
    # A footnote may follow the totals, so the last few rows are all looked at.
    closing, found = filled[1:][-_MOST_ROWS:], {}
    for i in reversed(closing):
        row = next(split_rows([lines[i].decode(errors="replace")], separator), None)
        cells = [cell for cell in row.cells if cell] if row else []
        if cells and _LABEL.fullmatch(cells[0]):
            found[i] = cells[0]
        elif len(cells) > 1:
            break
    if not found:
        return data
    rest = data[:offset] + b"\n".join(b"" if i in found else line for i, line in enumerate(lines))
    # A word that labels other rows too is a category, such as the statistic "mean".
    words = "|".join(map(re.escape, found.values()))
    mark = re.escape(separator)
    cell = rf'(?m)(^|{mark})[" ]*({words})[" ]*($|{mark})'
    if re.compile(cell.encode()).search(rest, start):
        return data
    line = data.count(b"\n", 0, offset) + min(found) + 1
    more = f", with {len(found) - 1} more" if len(found) > 1 else ""
    warn(
        f"The closing row {found[min(found)]!r} on line {line} looks like a total, and was left "
        f"out{more}. If it is data, give it another label.",
        DataWarning,
    )
    return rest


def warn_of_unlabelled_total(frame: pd.DataFrame) -> None:
    """Warn if the last row has gaps, and each of its numbers is the sum of those above it."""
    if len(frame) < 4 or frame.iloc[-1].notna().all():
        return
    filled = [c for _, c in frame.select_dtypes("number").items() if abs(c.iloc[-1]) > 0]
    if filled and all(
        c.iloc[:-1].nunique() > 2 and np.isclose(c.iloc[:-1].sum(), c.iloc[-1]) for c in filled
    ):
        warn(
            f"The last row looks like a total of {filled[0].name!r}. If so, delete it.", DataWarning
        )
