"""The options that every reader takes."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

from swath.data.names import find_column, fold


@dataclass(frozen=True)
class ReadOptions:
    """The arguments of `swath.read`, and two for the command line.

    ``optional`` are columns to read if the file has them. With ``carry_others``, a table's
    remaining columns come too, as they were written, so that they can be copied to the output.
    """

    columns: Sequence[str] | None = None
    optional: Sequence[str] = ()
    carry_others: bool = False
    group: str | None = None
    missing: Sequence[float | str] = ()
    encoding: str | None = None
    separator: str | None = None
    decimal: str | None = None
    dayfirst: bool | None = None
    header_line: int | None = None
    names: Sequence[str] | None = None

    def __post_init__(self) -> None:
        if self.decimal not in (None, ".", ","):
            raise ValueError(f"decimal must be '.' or ',', not {self.decimal!r}.")
        if self.separator is not None and len(self.separator.encode()) != 1:
            raise ValueError(f"separator must be one character, not {self.separator!r}.")

    def select(self, available: Iterable[str], kind: str = "column") -> list[str]:
        """Return the names to read, as the file spells them."""
        names = list(available)
        if self.columns is None:
            return names
        folded = {fold(name) for name in names}
        wanted = [*self.columns, *(name for name in self.optional if fold(name) in folded)]
        return list(dict.fromkeys(find_column(names, name, kind=kind) for name in wanted))
