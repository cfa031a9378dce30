"""Columns of text turned into numbers or labels, whatever the locale that wrote them."""

from __future__ import annotations

import re
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd

from swath.data.names import LATITUDE_NAMES, LONGITUDE_NAMES, fold
from swath.errors import DataWarning, warn

# "None" or "-" can be a category, so a column of labels has fewer ways to say missing.
MISSING_LABELS = frozenset({"", "na", "n/a", "#n/a", "nan", "null", "<na>"})
MISSING_VALUES = MISSING_LABELS | {
    *("none", "nil", "missing", "nodata", "no data", "n.a.", "n.a", "n.d.", "nd", "nat", "-nan"),
    *("-", "--", "---", "–", "—", ".", "..", "?", "\\n", "#na", "#nv", "1.#qnan", "-1.#ind"),
    *("#div/0!", "#value!", "#ref!", "#num!", "#name?", "#null!"),
}
_GLANCE = 200
_MEASURE = re.compile(r"[-+]?\d+(?:[.,]\d+ ?[a-zµ]|(?:[.,]\d+)? ?[%°]| [a-zµ])\S{0,5}")
_SOME_NUMBER = re.compile(r"[^a-z]*\d[^a-z]*(e[-+]?\d+)?|[-+]?inf(inity)?")


def is_missing(cell: str) -> bool:
    """Whether a trimmed cell is one of the usual spellings of a missing value."""
    return cell.lower() in MISSING_VALUES


def glance(text: pd.Series) -> list[str]:
    """Return a column's first values in lower case, which is enough to rule most types out."""
    for part in (text.iloc[:_GLANCE], text):
        lower = part.dropna().str.lower()
        if found := lower[~lower.isin(MISSING_VALUES)].iloc[:_GLANCE].tolist():
            return found
    return []


def _number_pattern(decimal: str, grouping: str) -> str:
    whole = rf"(?:\d+|[1-9]\d{{0,2}}(?:[{grouping} '’]\d{{3}})+)"
    digits = rf"(?:{whole}(?:[{decimal}]\d*)?|[{decimal}]\d+)"
    return rf"[-+]?(?:{digits}(?:e[-+]?\d+)?|inf|infinity)"


_OTHER_MARK = {".": ",", ",": "."}
_PATTERNS = {mark: _number_pattern(mark, other) for mark, other in _OTHER_MARK.items()}


@dataclass(frozen=True)
class Numerals:
    """A column written mostly as numbers, and which cells are valid under each decimal mark."""

    name: str
    written: pd.Series
    tidy: pd.Series
    valid: Mapping[str, pd.Series]

    @property
    def evident_mark(self) -> str | None:
        """The decimal mark, if this column alone settles it."""
        point, comma = self.valid["."].sum(), self.valid[","].sum()
        if point != comma:
            return "." if point > comma else ","
        if fold(self.name) in LONGITUDE_NAMES | LATITUDE_NAMES:
            return next((mark for mark in ".," if self.example(mark)), None)
        return None

    def example(self, mark: str) -> str | None:
        """The first number that holds ``mark``."""
        found = self.tidy[self.tidy.str.contains(mark, regex=False) & self.valid[mark]]
        return str(found.iloc[0]) if len(found) else None


def find_numerals(name: str, text: pd.Series) -> Numerals | None:
    """Return the column's numerals, or None if most of it is something else."""
    first = glance(text)
    if first and not any(_SOME_NUMBER.fullmatch(cell) for cell in first):
        return None
    column = _numerals(name, text)
    numbers = (column.valid["."] | column.valid[","]).sum()
    return column if numbers >= len(column.tidy) / 2 else None


def _numerals(name: str, text: pd.Series) -> Numerals:
    tidy = text.dropna().str.lower()
    tidy = tidy[~tidy.isin(MISSING_VALUES)]
    if not tidy.str.isascii().all():
        tidy = tidy.str.normalize("NFKC").str.replace("[−–]", "-", regex=True)
    # Accountants' negatives: (1.5) and 1.5-.
    tidy = tidy.str.replace(r"^\((.+)\)$", r"-\1", regex=True)
    tidy = tidy.str.replace(r"^(.+)-$", r"-\1", regex=True)
    valid = {mark: tidy.str.fullmatch(pattern) for mark, pattern in _PATTERNS.items()}
    return Numerals(name, text, tidy, valid)


def to_numbers(
    columns: list[Numerals], decimal: str | None, separator: str
) -> dict[str, pd.Series]:
    """Convert columns, letting those with an evident decimal mark settle it for the others."""
    evident = {column.name: column.evident_mark for column in columns}
    marks = {mark for mark in evident.values() if mark}
    return {
        column.name: _convert(
            column, decimal or evident[column.name] or _settle_mark(column, marks, separator)
        )
        for column in columns
    }


def _settle_mark(column: Numerals, marks: set[str], separator: str) -> str:
    """Choose the decimal mark for a column in which every mark could also group thousands."""
    comma, point = column.example(","), column.example(".")
    if not comma and not (point and marks == {","}):
        return "."
    doubt = f"In column {column.name!r}, {comma or point!r} could be a decimal or be in thousands"
    cure = "decimal=',' or decimal='.' (--decimal)"
    if len(marks) == 1:
        (mark,) = marks
        if column.example(_OTHER_MARK[mark]) and (mark, separator) != (".", ","):
            warn(
                f"{doubt}. It was read as thousands, to match other columns. Confirm with {cure}.",
                DataWarning,
            )
        return mark
    if separator == ";" and not marks:
        warn(
            f"{doubt}. It was read as a decimal, as is usual with semicolons. Confirm with {cure}.",
            DataWarning,
        )
        return ","
    raise ValueError(f"{doubt}. Name the decimal mark with {cure}.")


def _convert(column: Numerals, mark: str) -> pd.Series:
    valid = column.valid[mark]
    if not valid.all():
        row = valid.idxmin()
        cell = column.written[row]
        problem = (
            f"Column {column.name!r} holds numbers, but data row {row + 1} has {cell!r}, which is "
            f"not a number with the decimal mark {mark!r}"
        )
        cure = f"Correct it, or mark it as missing with missing={cell!r} (--missing)."
        # Whole numbers mixed with text may well be codes, such as districts 1, 2A and 2B.
        if column.example(".") or column.example(","):
            raise ValueError(f"{problem}. {cure}")
        warn(f"{problem}, so the whole column was kept as labels. {cure}", DataWarning)
        return to_labels(column.name, column.written)
    plain = column.tidy.str.replace(f"[{_OTHER_MARK[mark]} '’]|^[+]", "", regex=True)
    plain = plain.str.replace(",", ".", regex=False)
    whole = len(plain) == len(column.written) and plain.str.fullmatch(r"-?\d{1,18}").all()
    numbers = plain.astype("int64[pyarrow]" if whole else "float64[pyarrow]")
    return numbers.astype(np.int64 if whole else np.float64).reindex(column.written.index)


def to_labels(name: str, text: pd.Series) -> pd.Series:
    """Return a column of labels, with a warning if two seem to be one label mistyped."""
    first = glance(text)
    if first and all(_MEASURE.fullmatch(cell) for cell in first):
        warn(
            f"Column {name!r} holds values such as {first[0]!r}, which were kept as labels. To use "
            "them as numbers, remove the units or signs from the cells.",
            DataWarning,
        )
    if text.iloc[: 10 * _GLANCE].nunique() > _GLANCE:
        return text
    distinct = pd.Series(text.unique()).dropna()
    missing = distinct.str.lower().isin(MISSING_LABELS)
    labels = text.mask(text.isin(distinct[missing])) if missing.any() else text
    distinct = distinct[~missing]
    if set(distinct.str.lower()) <= {"true", "false"}:
        flags = labels.str.lower() == "true"
        return flags.astype(float).mask(labels.isna()) if labels.hasnans else flags
    keys = distinct.str.normalize("NFKC").str.lower().str.rstrip(".")
    repeated = keys[keys.duplicated()]
    if len(repeated):
        first, second = distinct[keys == repeated.iloc[0]].iloc[:2]
        warn(
            f"Column {name!r} has both {first!r} and {second!r}, which count as different labels. "
            "If they mean the same, spell them alike.",
            DataWarning,
        )
    return labels
