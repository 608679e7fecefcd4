"""What each format's reader gives: sheets, their rows, and what a CSV export would not show."""

import dataclasses
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

from exchrisk_jax._text import counted
from exchrisk_jax.files._source._cells import Fault

MAX_COLUMNS = 16_384

Rows = Iterator[tuple[int, list[str]]]
"""Each row's number from 1, and its cells."""


@dataclasses.dataclass
class Layout:
    """What is noticed while a sheet is read. Rows count from 1, and columns from 0."""

    hidden_rows: list[range] = dataclasses.field(default_factory=list)
    hidden_columns: list[range] = dataclasses.field(default_factory=list)
    merged: list[tuple[range, int]] = dataclasses.field(default_factory=list)  # Rows and column.
    strays: list[str] = dataclasses.field(default_factory=list)  # Cells that were left out.
    hidden_headings: set[str] = dataclasses.field(default_factory=set)
    fault: Fault | None = None  # The first, if there is any.

    def warnings(self, rows: Sequence[int], headings: Sequence[str]) -> list[str]:
        """How reading these rows and columns differs from what the sheet shows."""
        warnings = []
        if self.strays:
            warnings.append(f"left out, as far from the table: cell {', '.join(self.strays)}")
        concealed = {row for span in self.hidden_rows for row in span}
        if hidden := [row for row in rows if row in concealed]:
            warnings.append(
                f"{counted(len(hidden), 'row')} that the sheet hides or filters out, from row "
                f"{min(hidden)}, {'is' if len(hidden) == 1 else 'are'} read with the rest; "
                "`where` chooses rows"
            )
        if names := [repr(name) for name in headings if name in self.hidden_headings]:
            warnings.append(f"read, though hidden in the sheet: column {', '.join(names[:12])}")
        return warnings


class Tab(NamedTuple):
    """One sheet of a workbook. None of it is read until its `rows` are asked for."""

    title: str
    hidden: bool
    rows: Callable[[Layout], Rows]


def put(cells: list[str], column: int, cell: str) -> None:
    """Set a cell of a row, which grows to hold it."""
    if not 0 <= column < MAX_COLUMNS:
        raise ValueError(f"a cell is past column {MAX_COLUMNS:,}")
    if column < len(cells):
        cells[column] = cell
    elif cell:
        cells += [""] * (column - len(cells))
        cells.append(cell)
