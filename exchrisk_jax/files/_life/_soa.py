"""Chooses rates from a table of the Society of Actuaries' database, in XTbML or its CSV export."""

import math
import os
import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from exchrisk_jax.files._life._rates import (
    ByAge,
    Query,
    Rates,
    are_survivors,
    from_survivors,
    missing_age,
)
from exchrisk_jax.files._life._select import SelectTable, rows_are_attained
from exchrisk_jax.result import Role, Source

_MORTALITY = re.compile(r"mortality|\bcso\b|\bcet\b|life table|group life|\badb\b|death", re.I)
_NOT_RATES = re.compile(r"improvement|projection scale|factors\b|remarriage", re.I)
# The database lists the CMI's 00 series (AMC00, TFN00) by issue age, and earlier ones as printed.
_CMI_BY_ISSUE_AGE = re.compile(r"[A-Z]{3}00\b")
_FIRST_YEAR = 1000  # No age or duration is as large.


class Part(NamedTuple):
    """One of a file's tables. `cells` has each value's row, its column if any, and its text."""

    description: str
    axes: Sequence[str]
    cells: Sequence[tuple[int, int | None, str]]
    lines: Sequence[int] = ()  # In a CSV file, the numbers of its header and its rows.


class Publication(NamedTuple):
    """A file's name for itself, its content type, and its tables."""

    title: str
    content: str
    parts: Sequence[Part]
    sheet: str | None = None


def whole(query: Query, text: str) -> int:
    """A place on an axis."""
    text = text.strip()
    if not (text.isascii() and text.isdigit() and len(text) <= 4):
        raise query.error(f"an age or duration must be a whole number, but is {text[:40]!r}")
    return int(text)


def rates_of(publication: Publication, query: Query) -> Rates:
    """One table by age, by age and year, or select and ultimate."""
    if query.request.columns:
        raise query.error("`columns` cannot be used with an XTbML table or its CSV export")
    _check_content(publication, query)
    title = publication.title or os.path.basename(query.name)
    parts, where = _choose_parts(publication.parts, query)
    if where:
        title = parts[0].description or title
    query.titles += [title, *(part.description for part in parts)]
    query.confirm_sex()
    year, open_ended = None, False
    if _is_select(parts[0]):
        query.choose_year(())
        qx, life, roles = _select_rates(title, parts, query)
        title += life
    else:
        query.refuse_table_ages()
        qx, year, open_ended = _aggregate_rates(publication, parts[0], query)
        roles = [Role("age", "Age"), Role("lx" if open_ended else "qx", "Values")]
        where |= {} if year is None else {"year": str(year)}
    lines = [number for part in parts for number in part.lines[1:]]
    source = Source(
        file=os.path.basename(query.name),
        sheet=publication.sheet,
        header_row=parts[0].lines[0] if lines else None,
        first_row=min(lines, default=None),
        last_row=max(lines, default=None),
        rows=len(lines) or len(qx),
        columns=roles,
        unused=[part.description for part in publication.parts if part not in parts],
        where=where,
    )
    query.notes.read = [source]
    return query.answer(qx, title, year, open_ended=open_ended)


def _check_content(publication: Publication, query: Query) -> None:
    content = publication.content
    if content and (_NOT_RATES.search(content) or not _MORTALITY.search(content)):
        raise query.error(f"this is not a mortality table: its content type is {content[:60]!r}")
    if re.search(r"\badb\b|accident", content, re.I):
        query.warn(f"the content type is {content[:60]!r}, so these are deaths by accident alone")
    elif _NOT_RATES.search(publication.title) and not re.search(
        r"\b(?:with|using|projected)\b", publication.title, re.I
    ):
        query.warn(f"by its name, {publication.title[:80]!r} may not hold rates of mortality")


def _is_select(part: Part) -> bool:
    """Whether the axes are age and duration. One published table has "Duation"."""
    return len(part.axes) == 2 and part.axes[0] == "age" and part.axes[1].startswith("du")


def _choose_parts(parts: Sequence[Part], query: Query) -> tuple[Sequence[Part], dict[str, str]]:
    """The parts that make one life table, and the filter that chose them."""
    where = {name.strip().casefold(): value.strip() for name, value in query.request.where.items()}
    if not parts:
        raise query.error("the table has no rates")
    if all(map(_is_select, parts[:-1] or parts)) and (
        _is_select(parts[-1]) or list(parts[-1].axes) == ["age"]
    ):
        several = False
    elif all(sorted(part.axes) in (["age"], ["age", "year"]) for part in parts):
        several = len(parts) > 1
    else:
        found = "; ".join(dict.fromkeys(" and ".join(part.axes) for part in parts))[:100]
        raise query.error(
            "expected a table by age, by age and year, or a select table and then its ultimate "
            f"rates, but the axes are {found or 'not named'}"
        )
    if not several:
        if where:
            raise query.error("`where` cannot be used: this XTbML or SOA file has only one table")
        return parts, {}
    for part in parts:
        ages = sorted({row for row, _, _ in part.cells})
        if len(ages) > 1 and min(np.diff(ages)) > 1:
            raise query.error(f"the ages go from {ages[0]} to {ages[1]}: the table is abridged")
    wanted = where.get("table", "")
    numbered = {str(number): part for number, part in enumerate(parts, start=1)}
    named = [n for n, part in numbered.items() if wanted.casefold() in part.description.casefold()]
    chosen = [wanted] if wanted.isdigit() and wanted in numbered else named
    if set(where) != {"table"} or len(chosen) != 1:
        listed = "; ".join(f"{n} is {part.description[:120]!r}" for n, part in numbered.items())
        raise query.error(f"there are several tables: give `where` table=NUMBER. {listed[:1000]}")
    return [numbered[chosen[0]]], {"table": chosen[0]}


def _aggregate_rates(
    publication: Publication, part: Part, query: Query
) -> tuple[ByAge, int | None, bool]:
    """The rates by age, their year, and whether they came from survivors."""
    cells, year = part.cells, None
    if len(part.axes) == 1:
        query.choose_year(())
    else:
        # Published files do not all nest the two axes in the order in which they declare them.
        cells = [(min(a, b), max(a, b), text) for a, b, text in cells if b is not None]
        year = query.choose_year({y for _, y, _ in cells if y is not None and y >= _FIRST_YEAR})
        if year is None:
            raise query.error("the axis of years has no calendar years")
        cells = [(age, None, text) for age, column, text in cells if column == year]
    if year is not None or publication.content.casefold() == "life table":
        values = {age: _value(text) for age, _, text in sorted(cells, key=lambda cell: cell[0])}
        if are_survivors(np.array(list(values.values()))) and all(
            map(math.isfinite, values.values())
        ):
            for age in set(range(min(values), max(values))) - set(values):
                raise query.error(missing_age(age, values))
            return from_survivors(values), year, True
    return _by_age(cells, query), year, False


def _select_rates(title: str, parts: Sequence[Part], query: Query) -> tuple[ByAge, str, list[Role]]:
    *selects, last = parts if len(parts) > 1 else [*parts, Part("", (), ())]
    if len({column for _, column, _ in last.cells}) > 1:
        raise query.error("the last table should hold ultimate rates, but has several durations")
    ultimate = _by_age(last.cells, query)
    # The CMI's tables give the ultimate rates a duration too, and may omit a lone select one.
    is_cmi = _is_select(last)
    given = [(age, t or 0, text) for part in selects for age, t, text in part.cells]
    start = min((t for _, t, _ in given), default=0)
    cells: dict[tuple[int, int], float] = {}
    for age, t, text in given:
        q = _probability(query, text, f"issue age {age}, duration {t}")
        if cells.setdefault((age, t - start), q) != q:
            raise query.error(f"there are two rates at issue age {age}, duration {t}")
    if query.table_ages is not None:
        attained = query.table_ages == "attained"
    else:
        attained = "q[x-t]" in selects[0].description or (
            is_cmi and not _CMI_BY_ISSUE_AGE.match(title) and rows_are_attained(cells, ultimate)
        )
    table = (SelectTable.by_attained_age if attained else SelectTable)(cells, ultimate)
    beside = not attained and set(ultimate) == {age for age, _ in cells}
    shifted = beside and query.table_ages == "issue"
    if shifted:
        table = table.ultimate_by_issue_age()
    qx, life = table.follow(query)
    table.warn_of_jump(query, qx, may_be_by_issue_age=beside and not shifted)
    roles = [Role("select qx", f"{'attained' if attained else 'issue'} age and duration")]
    roles *= life != ", ultimate rates"
    roles += [Role("ultimate qx", f"{'issue' if shifted else 'attained'} age")] * bool(ultimate)
    return qx, life, roles


def _by_age(cells: Sequence[tuple[int, int | None, str]], query: Query) -> ByAge:
    rates: ByAge = {}
    for age, _, text in cells:
        q = _probability(query, text, f"age {age}")
        if rates.setdefault(age, q) != q:
            raise query.error(f"there are two rates at age {age}")
    return rates


def _value(text: str) -> float:
    try:
        return float(text)
    except ValueError:
        return math.nan


def _probability(query: Query, text: str, place: str) -> float:
    if not 0 <= (q := _value(text)) <= 1:
        raise query.error(f"qx at {place} must be in [0, 1], but is {text[:40]}")
    return q
