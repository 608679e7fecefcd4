"""A table that has been found: its rows, its numbers, and the record of what was read from it."""

import dataclasses
import os
from collections.abc import Iterable, Mapping

import numpy as np

from exchrisk_jax.files._source._sheet import Line, Sheet
from exchrisk_jax.files._table._headings import divisor
from exchrisk_jax.files._table._notes import Notes
from exchrisk_jax.files._table._numbers import decimal_mark, is_missing, parse_number
from exchrisk_jax.result import Role, Source

_NO_UNITS = Line(0, ())
_LABELS = ("year", "rating", "name", "origin")
_UNITS = {100: "percent", 1000: "per mille", 10_000: "basis points"}


@dataclasses.dataclass
class Table:
    """The rows below a header. `notes` says what was left out or assumed."""

    source: Sheet
    header: Line
    columns: dict[str, int]
    body: list[Line]
    notes: Notes
    mark: str = "."
    units: Line = _NO_UNITS
    filters: dict[int, str] = dataclasses.field(default_factory=dict)
    unit_names: dict[int, str] = dataclasses.field(default_factory=dict)

    def heading(self, column: int) -> str:
        """A column's name, with what a row of units says of it."""
        return f"{self.header.cell(column)} {self.units.cell(column)}".strip()

    def choose_mark(
        self, given: str | None, columns: Iterable[int], *, whole: bool = False
    ) -> None:
        """Settle the decimal mark from all the cells of these columns."""
        cells = (line.cell(column) for column in columns for line in self.body)
        self.mark, doubt = decimal_mark(self.source, cells, given, whole=whole)
        self.notes += doubt

    def labels(self, line: Line) -> list[str]:
        """The cells that may say what a row is: its first, and those that name it."""
        named = (line.cell(self.columns[role]) for role in _LABELS if role in self.columns)
        return [next(cell for cell in line.cells if cell), *named]

    def named(self, option: str, name: str) -> int:
        """The column that the user names, in any letter case."""
        for fold in (str, str.casefold):
            cells = [fold(cell) for cell in self.header.cells]
            if fold(name.strip()) in cells:
                return cells.index(fold(name.strip()))
        listed = ", ".join(filter(None, self.header.cells[:40]))
        raise self.source.error(
            f"`{option}` names no column with {name[:60]!r}; there are {listed}"
        )

    def number(self, line: Line, column: int) -> float:
        """One cell's value. It must have one."""
        cell, name = line.cell(column), self.header.cell(column) or f"column {column + 1}"
        value = parse_number(cell, self.mark)
        if value is None:
            self.source.refuse_faults([line], {column: name}, needed=True)
            fault = "is missing" if is_missing(cell) else f"must be a number, but is {cell[:40]!r}"
            raise self.source.error(f"{name} {fault}", line)
        return value

    def numbers(
        self, column: str | int, minimum: float = -1e100, maximum: float = 1e100
    ) -> np.ndarray:
        """A whole column, between two limits. A heading that says % or per mille scales it."""
        index = self.columns[column] if isinstance(column, str) else column
        name = self.header.cell(index)
        values = np.array([self.number(line, index) for line in self.body])
        if (per := divisor(self.heading(index), fraction=maximum == 1)) > 1:
            values /= [1 if "%" in line.cell(index) else per for line in self.body]
            self.unit_names[index] = _UNITS.get(per, f"parts per {per:,}")
        for place in np.flatnonzero((values < minimum) | (values > maximum))[:1]:
            line = self.body[place]
            allowed = f"{minimum:g} or more" if values[place] < minimum and maximum >= 1e100 else ""
            raise self.source.error(
                f"{name} must be {allowed or f'between {minimum:g} and {maximum:g}'}, "
                f"but is {line.cell(index)[:40]}",
                line,
            )
        return values

    def keep(self, where: Mapping[str, str]) -> None:
        """Keep only the rows that have these values, in any letter case."""
        for name, wanted in where.items():
            column = self.named("where", name)
            self.filters[column] = wanted
            self.source.refuse_faults(self.body, {column: name})
            present = list(dict.fromkeys(line.cell(column) for line in self.body))
            key = wanted.strip().casefold()
            self.body = [line for line in self.body if line.cell(column).casefold() == key]
            if not self.body:
                listed = ", ".join(present[:20]) + (", ..." if len(present) > 20 else "")
                heading = self.header.cell(column)
                raise self.source.error(f"`where` matches no row: {heading} has {listed}")

    def unused(self, used: Iterable[int]) -> list[int]:
        """The other columns that have a heading, but for those that chose the rows."""
        taken = {*used, *self.filters}
        return [j for j, name in enumerate(self.header.cells) if name and j not in taken]

    def record(self, roles: Iterable[tuple[str, int]]) -> Notes:
        """The notes, with a record that the body was read, and each of these roles' columns."""
        roles, numbers = list(roles), [line.number for line in self.body]
        self.notes += self.source.cautions(self.body, {j: self.header.cell(j) for _, j in roles})
        source = Source(
            file=os.path.basename(self.source.name),
            sheet=self.source.title,
            header_row=self.header.number or None,
            first_row=min(numbers, default=None),
            last_row=max(numbers, default=None),
            rows=len(numbers),
            columns=[Role(role, self.header.cell(j), self.unit_names.get(j)) for role, j in roles],
            unused=[self.header.cell(j) for j in self.unused(j for _, j in roles)],
            where={self.header.cell(j): wanted for j, wanted in self.filters.items()},
        )
        self.notes.read = [*self.notes.read, source]
        return self.notes
