"""Reads life tables: a column of qx or lx, the Human Mortality Database's files, and XTbML."""

import os
import re
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from exchrisk_jax.errors import InputError
from exchrisk_jax.files._life._xtbml import read_xtbml
from exchrisk_jax.files._source._sheet import Line, read_bytes, sheet_of
from exchrisk_jax.files._table._header import find_table
from exchrisk_jax.files._table._notes import what_was_read
from exchrisk_jax.files._table._request import Request
from exchrisk_jax.files._table._table import Table

_ROLES = {
    "age": r"(?:attained )?ages?|x|alter|\u00e2ge|leeftijd",
    "qx": r"q ?x?|mortality(?: rates?)?|(?:death probability|probability of (?:death|dying))",
    "lx": r"l ?x?|survivors|lives|number (?:alive|living|surviving)",
    "year": "(?:calendar )?year|period",
}


class Rates(NamedTuple):
    """`qx[i]` is the probability of dying within a year at age `first_age` + i."""

    first_age: int
    qx: np.ndarray
    name: str
    year: int | None
    notes: Sequence[str]

    read = what_was_read


def read_mortality(
    path: str | os.PathLike[str],
    *,
    selected_at: int | None = None,
    year: int | None = None,
    sheet: str | None = None,
    block: str | None = None,
    decimal: str | None = None,
    columns: Mapping[str, str] | None = None,
    where: Mapping[str, str] | None = None,
) -> Rates:
    """Read a life table.

    A select and ultimate table gives the rates of a life that is `selected_at` an age, and without
    that its ultimate rates. A file of several years gives the latest, unless a `year` is chosen.
    """
    name, data = read_bytes(path)
    title = os.path.basename(name)
    if re.match(rb"[\xef\xbb\xbf\xff\xfe\s\0]*<", data):
        for option, value in (("year", year), ("sheet", sheet)):
            if value is not None:
                raise InputError(f"{name}: `{option}` was given, but this is an XTbML table")
        first, qx, table_title, notes = read_xtbml(name, data, selected_at)
        return Rates(first, qx, table_title or title, None, notes)

    request = Request.of(decimal, columns, where, block)
    table = find_table(sheet_of(name, data, sheet), _ROLES, [["age"], ["qx", "lx"]], request)
    table.keep(request.where)
    year = _keep_one_year(table, year)
    column = "qx" if "qx" in table.columns else "lx"
    table.choose_mark(decimal, [table.columns[column]])
    first = _sort_by_age(table)
    qx = table.numbers("qx", 0, 1) if column == "qx" else _from_survivors(table)
    return Rates(
        first,
        qx,
        title + ("" if year is None else f", {year}"),
        year,
        table.record(table.columns.items()),
    )


def _keep_one_year(table: Table, year: int | None) -> int | None:
    if "year" not in table.columns:
        if year is not None:
            raise table.source.error("`year` was given, but the file has no years")
        return None
    years = []
    for line in table.body:
        if not (match := re.match(r"\d{4}", line.cell(table.columns["year"]))):
            raise table.source.error("the year must have four digits", line)
        years.append(int(match[0]))
    ages = [line.cell(table.columns["age"]) for line in table.body]
    if year is None and len(set(years)) == len(set(ages)) == len(years) > 1:
        return None  # A cohort's table, in which each age has its own year.
    chosen = max(years) if year is None else year
    if chosen not in years:
        raise table.source.error(
            f"there is no `year` {year}; the file has {min(years)} to {max(years)}"
        )
    table.body = [
        line for line, row_year in zip(table.body, years, strict=True) if row_year == chosen
    ]
    return chosen


def _sort_by_age(table: Table) -> int:
    def age(line: Line) -> int:
        cell = line.cell(table.columns["age"])
        if not (match := re.fullmatch(r"(\d{1,3})(?:[.,]0*)?\s*\+?", cell, re.ASCII)):
            raise table.source.error(f"the age must be one whole year, but is {cell[:40]!r}", line)
        return int(match[1])

    table.body.sort(key=age)
    for before, line in zip(table.body, table.body[1:], strict=False):
        if age(line) == age(before):
            raise table.source.error(f"the age {age(line)} is also in row {before.number}", line)
        if age(line) > age(before) + 1:
            raise table.source.error(f"the age {age(before) + 1} is missing", line)
    return age(table.body[0])


def _from_survivors(table: Table) -> np.ndarray:
    """No one outlives the last age."""
    lx = table.numbers("lx", minimum=0)
    for place in np.flatnonzero(np.diff(lx) > 0)[:1]:
        raise table.source.error("lx cannot rise with age", table.body[place + 1])
    if not lx[0]:
        raise table.source.error("lx must start above 0", table.body[0])
    alive = lx[lx > 0]
    return -np.diff(alive, append=0) / alive
