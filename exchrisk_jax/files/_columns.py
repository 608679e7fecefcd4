"""Files whose columns are samples: losses, and scenarios with a column for each line."""

import os
import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from exchrisk_jax.files._numbers import is_missing
from exchrisk_jax.files._sheet import Line, Sheet, read_sheet
from exchrisk_jax.files._table import HEADER_WITHIN, Table, is_number, is_total, table_under, words

_LABELS = r"(?:scenario|sim(?:ulation)?|trial|path|run|iteration|claim|row|unnamed: 0)?"
_LABELS += r" ?(?:id|no|nr|number|index)?|year|date|#"
_WEIGHTS = r"weights?|prob(?:ability)?"


class Samples(NamedTuple):
    """A column of `values` for each name. `weights` are the rows' own, if the file gives any."""

    names: list[str]
    values: np.ndarray
    weights: np.ndarray | None
    notes: Sequence[str]


def read_losses(
    path: str | os.PathLike[str],
    *,
    columns: Sequence[str] = (),
    sheet: str | None = None,
    decimal: str | None = None,
) -> Samples:
    """The sum of the chosen `columns`, or else the only numeric one.

    Rows with no value are left out.
    """
    table = _table(read_sheet(path, sheet=sheet))
    places = [table.named("column", name) for name in columns] or _numeric(table)
    if not columns and len(places) > 1:
        raise table.source.error(
            f"choose a `column` from {', '.join(map(table.header.cell, places[:40]))}"
        )
    empty = [line for line in table.body if all(is_missing(line.cell(j)) for j in places)]
    if empty:
        table.notes.append(
            table.source.remark(
                f"left out, with {len(empty) - 1:,} more rows that have no loss", empty[0]
            )
        )
        table.body = [
            line for line in table.body if not all(is_missing(line.cell(j)) for j in places)
        ]
    if not table.body:
        raise table.source.error("there are no losses")
    table.choose_mark(decimal, places)
    values = np.sort(np.sum([table.numbers(j) for j in places], axis=0))
    return Samples([" + ".join(map(table.header.cell, places))], values[:, None], None, table.notes)


def read_scenarios(
    path: str | os.PathLike[str],
    *,
    columns: Sequence[str] = (),
    sheet: str | None = None,
    decimal: str | None = None,
) -> Samples:
    """A column for each line of business, and perhaps one of `weight`s.

    Labels and totals are left out.
    """
    table = _table(read_sheet(path, sheet=sheet))
    header, source = table.header, table.source
    weighing = [j for j, name in enumerate(header.cells) if re.fullmatch(_WEIGHTS, words(name))][:1]
    places = [table.named("lines", name) for name in columns]
    if not columns:
        places = [j for j in _numeric(table) if j not in weighing]
        for j, name in enumerate(header.cells):
            if name and j not in places + weighing:
                table.notes.append(
                    source.remark(f"the column {name!r} is left out, as it is a label or a total")
                )
    names = [header.cell(j) for j in places]
    if not names or len(set(names)) < len(names):
        raise source.error("each line needs a column with a name of its own", header)
    table.choose_mark(decimal, places + weighing)
    values = np.stack([table.numbers(j) for j in places], axis=1)
    order = np.lexsort(values.T)
    weights = table.numbers(weighing[0], least=0)[order] if weighing else None
    if weights is not None and not weights.any():
        raise source.error("the weights are all zero")
    return Samples(
        names, values[order], None if weights is None else weights / weights.sum(), table.notes
    )


def _table(source: Sheet) -> Table:
    """The header is the last row of words above the first row of data."""
    lines = source.lines[: HEADER_WITHIN + 1]
    width = sorted(len(line.cells) for line in source.lines[:1000])[len(source.lines[:1000]) // 2]

    def is_data(line: Line) -> bool:
        """A title may hold a year, but has not the shape of the rows below."""
        numbers = [cell for cell in line.cells if is_number(cell)]
        years = all(re.fullmatch(r"(?:19|20)\d\d", cell) for cell in numbers)
        return bool(numbers) and not (years and len(numbers) < len(line.cells) != width)

    first = next((j for j, line in enumerate(lines) if is_data(line)), None)
    if first is None:
        raise source.error("no column of numbers was found")
    if first == 0:
        table = table_under(source, Line(0, [f"column {j + 1}" for j in range(width)]), {})
        table.notes.append(source.remark("there is no header, so the first row is data"))
        return table
    # One heading over rows of several cells means that the cuts were inside numbers.
    if source.delimiter in (",", " ") and _is_one_column(source, lines[first - 1], first):
        source = source.uncut()
    return table_under(source, source.lines[first - 1], {})


def _is_one_column(source: Sheet, header: Line, first: int) -> bool:
    body = source.lines[first : first + 1000]
    ragged = source.delimiter == " " and any(len(line.cells) != len(header.cells) for line in body)
    joined = (source.delimiter.join(line.cells) for line in body[:-1] or body)
    return (len(header.cells) == 1 or ragged) and all(is_number(c) or is_missing(c) for c in joined)


def _numeric(table: Table) -> list[int]:
    """Columns of numbers, other than those whose headings call them labels or totals."""
    found = []
    for j, name in enumerate(table.header.cells):
        cells = [line.cell(j) for line in table.body[:1000] if not is_missing(line.cell(j))]
        if 2 * sum(map(is_number, cells)) > len(cells):
            found.append((j, bool(re.fullmatch(_LABELS, words(name)) or is_total(name))))
    if not found:
        raise table.source.error("no column of numbers was found")
    return [j for j, is_label in found if not is_label] or [j for j, _ in found[-1:]]
