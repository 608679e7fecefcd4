"""Reads default histories: obligors and defaults by year, for one rating or several."""

import os
import re
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from exchrisk_jax.files._source._sheet import Line, Sheet, read_sheet
from exchrisk_jax.files._table._body import table_under
from exchrisk_jax.files._table._header import HEADER_WITHIN
from exchrisk_jax.files._table._notes import what_was_read
from exchrisk_jax.files._table._numbers import is_missing, parse_number
from exchrisk_jax.files._table._request import Request
from exchrisk_jax.files._table._totals import without_total_rows

_OBLIGORS = "obligors?|firms?|issuers?|companies|borrowers?|names|loans|cohort(?:.?size)?"
_DEFAULTS = "default(?:s|ed|ers)?"
_COUNT_OF = r"(?:(?:number|num|no|n|total|#)\W*(?:of)?\W*)?"
_ROLES = {
    "year": "years?|yr|period|date|cohort year|quarter|month",
    "rating": "(?:credit )?(?:ratings?|class|grade)(?: class| grade| category)?",
    "obligors": rf"{_COUNT_OF}(?:{_OBLIGORS})|n|size|total",
    "defaults": rf"{_COUNT_OF}(?:{_DEFAULTS})|k|d",
}
_MAX_COUNT = 1e15


class History(NamedTuple):
    """One rating's counts, a year to an entry. `notes` says what was left out, and why."""

    rating: str | None
    obligors: np.ndarray
    defaults: np.ndarray
    notes: Sequence[str]

    read = what_was_read


class _Layout(NamedTuple):
    header: Line
    year: int | None
    rating: int | None
    counts: dict[str, tuple[int, int]]  # By rating in a wide file, and under "" in a long one.


def read_history(
    path: str | os.PathLike[str],
    *,
    rating: str | None = None,
    sheet: str | None = None,
    block: str | None = None,
    decimal: str | None = None,
    columns: Mapping[str, str] | None = None,
    where: Mapping[str, str] | None = None,
) -> History:
    """Read one rating from a long file (year, rating, obligors, defaults) or a wide one.

    A wide file has two columns for each rating, such as Bobligors and Bdefaults. `rating` may be
    left out when the file has only one.
    """
    source = read_sheet(path, sheet=sheet)
    layout = _find_layout(source)
    roles = {"year": layout.year, "rating": layout.rating}
    table = table_under(source, layout.header, {k: v for k, v in roles.items() if v is not None})
    table.keep(Request.of(decimal, columns, where, block).where)
    table.choose_mark(decimal, (j for pair in layout.counts.values() for j in pair), whole=True)
    body, notes, mark = table.body, table.notes, table.mark
    if layout.rating is None:
        chosen = _choose(source, list(layout.counts), rating)
        pair = layout.counts[chosen]
    else:
        for line in body:
            if not line.cell(layout.rating):
                raise source.error("the rating is missing", line)
        chosen = _choose(source, [line.cell(layout.rating) for line in body], rating)
        body = [line for line in body if line.cell(layout.rating).casefold() == chosen.casefold()]
        pair = layout.counts[""]

    counts: list[list[float]] = []
    seen: dict[str, int] = {}
    table.body = []
    for line in body:
        if all(is_missing(line.cell(column)) for column in pair):
            notes.append(source.remark("left out, as it has no counts", line))
            continue
        obligors, defaults = (_count(source, layout, line, column, mark) for column in pair)
        if defaults > obligors:
            cause = f"more defaults ({defaults:,.0f}) than obligors ({obligors:,.0f})"
            raise source.error(cause, line)
        if layout.year is not None:
            year = line.cell(layout.year)
            if is_missing(year):
                raise source.error("the year is missing; if this is a total, label it Total", line)
            if seen.setdefault(year, line.number) != line.number:
                raise source.error(f"the year {year} is also in row {seen[year]}", line)
        counts.append([obligors, defaults])
        table.body.append(line)
    if not counts:
        raise source.error("there are no counts below the header")
    counts = without_total_rows(table, np.array(counts)).tolist()
    # Sorting makes sums, and so every digit of the result, the same for any order of rows.
    obligors_by_year, defaults_by_year = np.array(sorted(counts)).T
    table.record([*table.columns.items(), ("obligors", pair[0]), ("defaults", pair[1])])
    return History(chosen or None, obligors_by_year, defaults_by_year, notes)


def _find_layout(source: Sheet) -> _Layout:
    for line in source.lines[:HEADER_WITHIN]:
        roles: dict[tuple[str, str], int] = {}
        repeated = []
        for column, cell in enumerate(line.cells):
            if (role := _role(cell)) and roles.setdefault(role, column) != column:
                repeated.append(f"{line.cells[roles[role]]!r} and {cell!r}")
        counts = {
            rating: (column, roles["defaults", rating])
            for (role, rating), column in roles.items()
            if role == "obligors" and ("defaults", rating) in roles
        }
        if not counts:
            continue
        if repeated:
            raise source.error(f"the columns {repeated[0]} mean the same: keep one", line)
        year, rating = roles.get(("year", "")), roles.get(("rating", ""))
        if "" in counts and (rating is not None or len(counts) == 1):
            return _Layout(line, year, rating, {"": counts[""]})
        return _Layout(line, year, None, {name: pair for name, pair in counts.items() if name})
    raise source.error(
        "no header names both obligors and defaults. Expected the columns year, rating, obligors "
        "and defaults, or a pair such as Bobligors and Bdefaults for each rating"
    )


def _role(cell: str) -> tuple[str, str] | None:
    """What a header cell holds, and for which rating if it names one."""
    words = " ".join(cell.replace("_", " ").split()).strip("#*: ")
    for role, pattern in _ROLES.items():
        if re.fullmatch(pattern, words, re.IGNORECASE):
            return role, ""
    for role, pattern in (("obligors", _OBLIGORS), ("defaults", _DEFAULTS)):
        for form in (rf"(.+?)[ .:]*(?:{pattern})", rf"(?:{pattern})[ .:(]+(.+?)\)?"):
            if match := re.fullmatch(form, words, re.IGNORECASE):
                return role, match[1]
    return None


def _choose(source: Sheet, names: list[str], rating: str | None) -> str:
    ratings: dict[str, str] = {}
    for name in names:
        ratings.setdefault(name.casefold(), name)
    if rating is None and len(ratings) == 1:
        return names[0]
    if rating is not None and rating.strip().casefold() in ratings:
        return ratings[rating.strip().casefold()]
    if list(ratings) == [""]:
        raise source.error(f"`rating` is {rating!r}, but the file has no ratings: leave it out")
    listed = ", ".join(list(ratings.values())[:40]) + (", ..." if len(ratings) > 40 else "")
    problem = "choose a `rating`" if rating is None else f"there is no `rating` {rating!r}"
    raise source.error(f"{problem}; the file has {listed}")


def _count(source: Sheet, layout: _Layout, line: Line, column: int, mark: str) -> float:
    cell, name = line.cell(column), layout.header.cell(column)
    if is_missing(cell):
        raise source.error(f"{name} is missing; write 0 if there were none", line)
    value = parse_number(cell, mark)
    if value is None or not (0 <= value <= _MAX_COUNT and value.is_integer()):
        raise source.error(f"{name} must be a whole number, 0 or more, but is {cell[:40]!r}", line)
    return value
