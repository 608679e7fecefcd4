"""Reads samples: one column of losses, or scenarios with a column for each line of business."""

import itertools
import os
import re
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from exchrisk_jax._text import counted
from exchrisk_jax.files._source._sheet import Line, Sheet, read_sheet
from exchrisk_jax.files._table._body import table_under
from exchrisk_jax.files._table._header import HEADER_WITHIN
from exchrisk_jax.files._table._headings import is_total, is_unit, words
from exchrisk_jax.files._table._notes import what_was_read
from exchrisk_jax.files._table._numbers import is_missing, is_number
from exchrisk_jax.files._table._request import Request
from exchrisk_jax.files._table._table import Table
from exchrisk_jax.files._table._totals import without_total_columns, without_total_rows

_LABELS = r"(?:scenario|sim(?:ulation)?|trial|path|run|iteration|claim|row|unnamed: 0)?"
_LABELS += r" ?(?:id|no|nr|number|index)?|year|date|#"
_WEIGHTS = r"weights?|prob(?:ability)?"
_FAILED_VALUE = re.compile(
    r"#\S+[!?]|#{2,}|[+-]?inf(?:inity)?|(?:[<>~]=?|about|approx\.?|ca?\.) ?[\d.,]+|[\d.,]+ ?[*?]+",
    re.IGNORECASE,
)


class Samples(NamedTuple):
    """A column of `values` for each name. `weights` are the rows', if the file gives any."""

    names: list[str]
    values: np.ndarray
    weights: np.ndarray | None
    notes: Sequence[str]

    read = what_was_read


def read_losses(
    path: str | os.PathLike[str],
    *,
    columns: Sequence[str] = (),
    sheet: str | None = None,
    block: str | None = None,
    decimal: str | None = None,
    where: Mapping[str, str] | None = None,
) -> Samples:
    """The sum of the chosen `columns`, or else the only numeric one.

    Rows with no value are left out.
    """
    table = _table_of_losses(read_sheet(path, sheet=sheet), columns)
    table.keep(Request.of(decimal, None, where, block).where)
    places = [table.named("column", name) for name in columns] or _numeric(table)
    if not columns and len(places) > 1:
        raise table.source.error(
            f"choose a `column` from {', '.join(map(table.header.cell, places[:40]))}"
        )
    empty = [line for line in table.body if all(is_missing(line.cell(j)) for j in places)]
    if empty:
        table.notes.append(
            table.source.remark(
                f"left out, as it has no loss ({counted(len(empty), 'row')} in all)", empty[0]
            )
        )
        table.body = [
            line for line in table.body if not all(is_missing(line.cell(j)) for j in places)
        ]
    if not table.body:
        raise table.source.error("there are no losses")
    table.choose_mark(decimal, places)
    values = np.sort(without_total_rows(table, np.sum([table.numbers(j) for j in places], axis=0)))
    table.record(("loss", j) for j in places)
    return Samples([" + ".join(map(table.header.cell, places))], values[:, None], None, table.notes)


def read_scenarios(
    path: str | os.PathLike[str],
    *,
    columns: Sequence[str] = (),
    sheet: str | None = None,
    block: str | None = None,
    decimal: str | None = None,
    where: Mapping[str, str] | None = None,
) -> Samples:
    """A column for each line of business, and perhaps one of `weight`s.

    Labels and totals are left out.
    """
    table = _table(read_sheet(path, sheet=sheet))
    table.keep(Request.of(decimal, None, where, block).where)
    header, source = table.header, table.source
    weighing = [j for j, name in enumerate(header.cells) if re.fullmatch(_WEIGHTS, words(name))][:1]
    places = [table.named("lines", name) for name in columns]
    if not columns:
        places = [j for j in _numeric(table) if j not in weighing]
        for j, name in enumerate(header.cells):
            if name and j not in places + weighing:
                filled = any(not is_missing(line.cell(j)) for line in table.body)
                cause = "is a label or a total" if filled else "has no values"
                table.notes.append(source.remark(f"the column {name!r} is left out, as it {cause}"))
    names = [header.cell(j) for j in places]
    if not names or len(set(names)) < len(names):
        raise source.error("each line needs a column with a name of its own", header)
    table.choose_mark(decimal, places + weighing)
    values = without_total_rows(table, np.stack([table.numbers(j) for j in places], axis=1))
    if not columns and len(kept := without_total_columns(table, places, values)) < len(names):
        names, values = [names[j] for j in kept], values[:, kept]
    order = np.lexsort(values.T)
    weights = table.numbers(weighing[0], minimum=0)[order] if weighing else None
    if weights is not None and not weights.any():
        raise source.error("the weights are all zero")
    table.record([*(("line", j) for j in places), *(("weight", j) for j in weighing)])
    return Samples(
        names, values[order], None if weights is None else weights / weights.sum(), table.notes
    )


def _table(source: Sheet) -> Table:
    """The header is the last row above the data that names the most columns of numbers."""
    lines = source.lines[: HEADER_WITHIN + 1]
    width = sorted(len(line.cells) for line in source.lines[:1000])[len(source.lines[:1000]) // 2]

    def is_data(j: int) -> bool:
        """A title may hold a year, but has headings below it or not the shape of the rows."""
        cells, below = lines[j].cells, [c for line in lines[j + 1 : j + 2] for c in line.cells if c]
        headed = bool(below) and all(_is_heading(c) and not is_number(c) for c in below)
        odd = len(cells) != width and not all(map(is_number, cells))
        return _has_values(lines[j]) or (any(map(is_number, cells)) and not (odd or headed))

    first = next(filter(is_data, range(len(lines))), None)
    if first is None:
        raise source.error("no column of numbers was found")
    numeric = [j for j, cell in enumerate(lines[first].cells) if is_number(cell)]
    named = [
        sum(_is_heading(line.cell(j)) and not is_number(line.cell(j)) for j in numeric)
        for line in lines[:first]
    ]
    if not any(named) and not any(all(map(_is_heading, line.cells)) for line in lines[:first]):
        table = table_under(source, Line(0, [f"column {j + 1}" for j in range(width)]), {})
        table.notes.append(source.remark("there is no header, so the first row is data"))
        return table
    top = max(range(first), key=lambda j: (named[j], j))
    # One heading over rows of several cells means that the cuts were inside numbers.
    if source.delimiter in (",", " ") and _is_one_column(source, lines[top], first):
        source = source.uncut()
    table = table_under(source, source.lines[top], {})
    # A first value that is mistyped looks just like a heading under a title.
    if top and named[top - 1] == named[top]:
        note = f"{', '.join(table.header.cells)[:60]!r} is taken as the header, not the row above"
        table.notes.append(source.remark(note, table.header))
    return table


def _has_values(line: Line) -> bool:
    """Whether it has a number that is not a year."""
    return any(is_number(c) and not re.fullmatch(r"(?:19|20)\d\d", c) for c in line.cells)


def _table_of_losses(source: Sheet, columns: Sequence[str]) -> Table:
    """Under a heading of two words, spaces that mark thousands look like the cuts of columns."""
    rows = [row for row in source.lines[:1000] if _has_values(row) and not is_total(row.cells[0])]
    if source.delimiter != " " or not all(is_number(" ".join(row.cells)) for row in rows):
        return _table(source)
    table = _table(source.uncut())
    names = table.header.cell(0).casefold().split()
    if len(names) > 1 and all(len(row.cells) == len(names) for row in rows):
        labelled = names[0] != "claim" and re.fullmatch(_LABELS, names[0])
        if labelled or any(name.casefold() in names for name in columns):
            return _table(source)
        note = "spaces are read as thousands marks; if they part columns, choose a `column`"
        table.notes.append(source.remark(note))
    return table


def _is_heading(cell: str) -> bool:
    return not (is_missing(cell) or is_unit(cell) or _FAILED_VALUE.fullmatch(cell))


def _is_one_column(source: Sheet, header: Line, first: int) -> bool:
    body = source.lines[first : first + 1000]
    ragged = source.delimiter == " " and any(len(line.cells) != len(header.cells) for line in body)
    joined = (source.delimiter.join(line.cells) for line in body[:-1] or body)
    return (len(header.cells) == 1 or ragged) and all(is_number(c) or is_missing(c) for c in joined)


def _numeric(table: Table) -> list[int]:
    """Columns of numbers, other than those whose headings call them labels or totals."""
    candidates = []
    for j, name in enumerate(table.header.cells):
        filled = (cell for line in table.body if not is_missing(cell := line.cell(j)))
        cells = list(itertools.islice(filled, 1000))
        if 2 * sum(map(is_number, cells)) > len(cells):
            candidates.append((j, bool(re.fullmatch(_LABELS, words(name)) or is_total(name))))
    if not candidates:
        raise table.source.error("no column of numbers was found")
    # "Claim" may head the claims' numbers or their amounts.
    claims = [j for j, _ in candidates if words(table.header.cell(j)) == "claim"]
    totals = [j for j, _ in candidates if is_total(table.header.cell(j))]
    return (
        [j for j, is_label in candidates if not is_label]
        or totals
        or claims
        or [j for j, _ in candidates]
    )
