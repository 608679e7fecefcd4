"""Finds the header and the named columns in a sheet, among titles, units, remarks and totals."""

import dataclasses
import re
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence

import numpy as np

from exchrisk_jax.files._source._sheet import Line, Sheet
from exchrisk_jax.files._table._numbers import CURRENCY, decimal_mark, is_missing, parse_number

HEADER_WITHIN = 50
_NO_UNITS = Line(0, ())
_LABELS = ("year", "rating", "name", "origin")
_TOTAL = re.compile(
    r"(grand |sub-?)?(totals?|totaal|totale|totaux|sum|summe|somme|gesamt|insgesamt)"
    r"( (general|g\u00e9n\u00e9ral|all))?\W*",
    re.IGNORECASE,
)
_UNIT = re.compile(r"\s*(\(.*\)|\[.*\]|\bin \S+|[%\u2030$\u00a3\u20ac])$")
_BARE_UNIT = re.compile(rf"\(.*\)|\[.*\]|(?:in )?(?:{CURRENCY.pattern}|[%\u2030]|bps)")
_PERCENT = re.compile(r"(?<!\d)(?<!\d )(?:%|per ?cent|\bpct\b)")
_PER = {r"\u2030|per ?mille?": 1000, r"\bbps?\b|basis points?": 10_000}
_PER_POWER = re.compile(r"(?:per|[x*\u00d7]) ?(1(?:[,. ]?0){2,6})(?![,. ]?\d)")


def words(cell: str) -> str:
    """A heading in lower case, without its unit or punctuation."""
    text = " ".join(re.sub(r"_|(?<=[A-Za-z]{2})-(?=[A-Za-z])", " ", cell).split())
    text = text.casefold().strip("#*: ")
    return _UNIT.sub("", text).strip(". ") or text


def _divisor(heading: str, *, fraction: bool) -> int:
    """What a heading says that its values are out of. "Loss (100%)" says nothing of that."""
    text = heading.replace("_", " ").casefold()
    if _PERCENT.search(text):
        return 100
    if fraction and (match := _PER_POWER.search(text)):
        return 10 ** match[1].count("0")
    return next((per for unit, per in _PER.items() if fraction and re.search(unit, text)), 1)


def is_number(cell: str) -> bool:
    return parse_number(cell, ".") is not None or parse_number(cell, ",") is not None


@dataclasses.dataclass
class Table:
    """The rows below a header. `notes` says what was left out or assumed."""

    source: Sheet
    header: Line
    columns: dict[str, int]
    body: list[Line]
    notes: list[str]
    mark: str = "."
    units: Line = _NO_UNITS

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
        if (per := _divisor(self.heading(index), fraction=maximum == 1)) > 1:
            values /= [1 if "%" in line.cell(index) else per for line in self.body]
        for place in np.flatnonzero((values < minimum) | (values > maximum))[:1]:
            line = self.body[place]
            allowed = f"{minimum:g} or more" if values[place] < minimum and maximum >= 1e100 else ""
            raise self.source.error(
                f"{name} must be {allowed or f'between {minimum:g} and {maximum:g}'}, "
                f"but is {line.cell(index)[:40]}",
                line,
            )
        return values


def find_table(
    source: Sheet,
    roles: Mapping[str, str],
    enough: Callable[[Collection[str]], bool],
    expected: str,
    *,
    unnamed: Mapping[int, Sequence[str]] | None = None,
    keys: Collection[str] = (),
) -> Table:
    """The table under the first row whose headings are `enough`.

    `roles` gives a pattern for each kind of column, in which " > " separates first choices from
    later ones. `unnamed` gives the roles of a file of numbers alone, by its width.
    """
    for sheet in (source, source.uncut()):
        for line in sheet.lines[:HEADER_WITHIN]:
            columns = _roles(sheet, line, roles, enough)
            # One heading over rows of several cells means that the cuts were inside numbers.
            if columns and (len(line.cells) > 1 or sheet is not source or sheet.delimiter == ""):
                return table_under(sheet, line, columns, keys)
    first = source.lines[0]
    names = (unnamed or {}).get(len(first.cells))
    if names and all(map(is_number, first.cells)):
        table = table_under(source, Line(0, names), {name: j for j, name in enumerate(names)})
        table.notes.append(
            source.remark(f"there is no header, so the columns are {', '.join(names)}")
        )
        return table
    for line in source.lines[:HEADER_WITHIN]:
        if len(line.cells) > 1 and _roles(source, line, roles, bool):
            listed = ", ".join(filter(None, line.cells[:20]))[:200]
            raise source.error(f"a column is missing. Expected {expected}; found {listed}", line)
    raise source.error(f"no header was found. Expected {expected}")


def _roles(
    source: Sheet, line: Line, roles: Mapping[str, str], enough: Callable[[Collection[str]], bool]
) -> dict[str, int]:
    columns, duplicates, names = {}, [], [words(cell) for cell in line.cells[:10_000]]
    for role, patterns in roles.items():
        for pattern in patterns.split(" > "):
            if places := [j for j, name in enumerate(names) if re.fullmatch(pattern, name)]:
                # In a life table, lx and Lx are different columns.
                if survivors := [j for j in places if line.cells[j] == "lx"]:
                    places = survivors
                columns[role] = places[0]
                if len(places) > 1:
                    duplicates.append(" and ".join(repr(line.cells[j]) for j in places[:2]))
                break
    if not enough(columns.keys()):
        return {}
    if duplicates:
        raise source.error(f"the columns {duplicates[0]} mean the same: keep one", line)
    return columns


def table_under(
    source: Sheet, header: Line, columns: dict[str, int], keys: Collection[str] = ()
) -> Table:
    """The rows of data below `header`, without totals, remarks or repeats of the header.

    In the columns of `keys`, named in lower case, Total is a key if its row has an origin.
    """
    table = Table(source, header, columns, [], [])
    several = sum(map(bool, header.cells)) > 1
    for line in source.lines:
        if line.number <= header.number or line.cells == header.cells:
            continue
        first = next(cell for cell in line.cells if cell)
        keyed = header.cell(line.cells.index(first)).casefold() in keys
        keyed = keyed and all(table.labels(line))
        if any(map(is_total, table.labels(line)[1 if keyed else 0 :])):
            table.notes.append(source.remark("left out, as it is a total", line))
        elif not table.body and all(is_unit(cell) or cell in ("", "-") for cell in line.cells):
            table.notes.append(source.remark("left out, as it gives units", line))
            table.units = line
        elif several and not first[0].isdigit() and _is_remark(line, first):
            table.notes.append(source.remark("left out, as it is a remark", line))
        elif len(line.cells) > len(header.cells):
            cause = "there are more cells than the header has; is a comma unquoted?"
            raise source.error(cause, line)
        else:
            table.body.append(line)
    if not table.body:
        raise source.error("there are no rows below the header")
    return table


def is_total(cell: str) -> bool:
    """Whether a label says that its row or column adds up the others."""
    return _TOTAL.fullmatch(cell) is not None


def is_unit(cell: str) -> bool:
    """Whether a cell holds only a unit, such as (EUR) or %."""
    return not is_number(cell) and _BARE_UNIT.fullmatch(cell) is not None


def _is_remark(line: Line, first: str) -> bool:
    return sum(map(bool, line.cells)) == 1 and not is_number(first)
