"""Reads a select table from a sheet, with a column for each duration or a row for each rate."""

import dataclasses
import re
from collections.abc import Sequence
from typing import NamedTuple

from exchrisk_jax.files._life import _rows
from exchrisk_jax.files._life._columns import Column, only
from exchrisk_jax.files._life._labels import Age, Duration, duration_of
from exchrisk_jax.files._life._rates import ByAge, Query, from_survivors
from exchrisk_jax.files._life._select import SelectTable, rows_are_attained
from exchrisk_jax.files._source._sheet import Line
from exchrisk_jax.files._table._table import Table


class DurationCells(NamedTuple):
    """The `rows` that have a value for one duration, their `ages`, and the column of the values."""

    duration: Duration
    rows: Table
    ages: Sequence[Age]
    place: int


def _cells(table: Table, duration: Duration, lines: list[Line], place: int) -> list[DurationCells]:
    rows = dataclasses.replace(table, body=lines)
    rows.body = _rows.with_values(rows, place)
    ages = _rows.sort_by_age(rows)
    return [DurationCells(duration, rows, ages, place)] if ages else []


def in_columns(table: Table, columns: Sequence[Column]) -> list[DurationCells]:
    parts = []
    for duration in dict.fromkeys(column.duration for column in columns if column.duration):
        place = only(table, [column for column in columns if column.duration == duration]).place
        parts += _cells(table, duration, table.body, place)
    return parts


def in_rows(table: Table, place: int, durations: int) -> list[DurationCells]:
    groups: dict[Duration, list[Line]] = {}
    for line in table.body:
        cell = line.cell(durations)
        if not (found := duration_of(cell) or duration_of(f"duration {cell}")):
            cause = f"the duration must be whole years or ultimate, but is {cell[:40]!r}"
            raise table.source.error(cause, line)
        groups.setdefault(found[1], []).append(line)
    return [part for key, lines in groups.items() for part in _cells(table, key, lines, place)]


def select_rates(
    table: Table, parts: Sequence[DurationCells], function: str, query: Query
) -> tuple[ByAge, str, list[tuple[str, int]]]:
    """The rates of one life, words that say which, and the role of each column."""
    start = min((p.duration.years for p in parts if p.duration.years is not None), default=0)
    if start > 1:
        raise query.error(f"the select durations start at {start}, and not at 0 or 1")
    cells: dict[tuple[int, int], float] = {}
    ultimate: ByAge = {}
    ahead, roles = None, []
    for duration, rows, ages, place in parts:
        rows.mark, rows.units = table.mark, table.units
        values = rows.numbers(place, 0, 1) if function == "qx" else rows.numbers(place, minimum=0)
        own = {age.years: float(value) for age, value in zip(ages, values, strict=True)}
        if duration.years is None:
            ultimate, ahead = own, duration.ahead
        else:
            cells |= {(age, duration.years - start): value for age, value in own.items()}
        roles.append((f"{'ultimate' if duration.years is None else 'select'} {function}", place))
    attained = _are_attained(table, parts, SelectTable(cells, ultimate), query)
    select = (SelectTable.by_attained_age if attained else SelectTable)(cells, ultimate)
    if ahead is None or (query.table_ages == "issue" and not ahead):
        ahead = 0 if attained else select.period
    select = select._replace(ultimate={age + ahead: value for age, value in ultimate.items()})
    qx, life = select.follow(query)
    if function == "lx":
        for age in range(min(qx, default=0), max(qx, default=0)):
            if age not in qx or qx.get(age + 1, 0) > qx[age]:
                raise query.error(f"lx must be given and must not rise, but see the age {age}")
        return from_survivors(qx), life, roles
    select.warn_of_jump(query, qx, may_be_by_issue_age=False)
    return qx, life, list(dict.fromkeys(roles))


def _are_attained(
    table: Table, parts: Sequence[DurationCells], as_listed: SelectTable, query: Query
) -> bool:
    """Whether the rows are attained ages: as the user says, or the headings, or else the rates."""
    if query.table_ages is not None:
        return query.table_ages == "attained"
    later = [part.duration for part in parts if part.duration.years != 0]
    for duration in sorted(later, key=lambda duration: duration.years is None):
        if duration.ahead is not None and (duration.years or duration.ahead or len(later) == 1):
            return not duration.ahead
    heading = table.header.cell(table.columns["age"]).casefold()
    if re.search(r"iss|entry|select|\[|att", heading):
        return "att" in heading
    attained = bool(as_listed.ultimate) and rows_are_attained(*as_listed)
    query.warn(
        f"the rows are taken to be {'attained' if attained else 'issue'} ages, which the "
        "headings do not say; `table_ages` settles it"
    )
    return attained
