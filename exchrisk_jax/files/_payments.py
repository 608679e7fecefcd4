"""Reads a schedule of payments, each with a time in years and an amount."""

import os
import re
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from exchrisk_jax.files._source._sheet import read_sheet
from exchrisk_jax.files._table._header import find_table
from exchrisk_jax.files._table._notes import what_was_read
from exchrisk_jax.files._table._request import Request
from exchrisk_jax.files._table._table import Table
from exchrisk_jax.files._table._totals import without_total_rows

_ROLES = {
    "time": r"t|times?|years?|yrs?|terms?|maturity|duration|jahre?|zeit|ann\u00e9es? > periods?",
    "month": "months? > quarters? > weeks? > days?",
    "date": "(?:payment |due )?dates?",
    "amount": r"amounts?|payments?|cash ?flows?|cf|betrag|zahlung|montant"
    r" > values?|benefits?|outgo|liabilit(?:y|ies)|claims?",
}
_IN_YEAR = {
    r"half.?years?|semesters?": 2,
    r"years?|yrs?|jahren?|ans|ann\u00e9es|36[05]": 1,
    r"quarters?|quartalen?|trimestres?|q(?:trs?)?": 4,
    r"months?|monaten?|mois|m(?:os?|ths?)?": 12,
    r"weeks?|wochen|semaines?": 365.25 / 7,
    r"days?|tagen?|jours?|d": 365.25,
}
_MAX_YEARS = 1000


class Payments(NamedTuple):
    """Amounts in order of time. `notes` says what was left out or assumed."""

    times: np.ndarray
    amounts: np.ndarray
    notes: Sequence[str]

    read = what_was_read


def read_payments(
    path: str | os.PathLike[str],
    *,
    first: int = 1,
    sheet: str | None = None,
    block: str | None = None,
    decimal: str | None = None,
    columns: Mapping[str, str] | None = None,
    where: Mapping[str, str] | None = None,
) -> Payments:
    """Read the columns `time` (or `month`) and `amount`. Amounts alone are yearly from `first`."""
    request = Request.of(decimal, columns, where, block)
    unnamed = {1: ["amount"], 2: ["time", "amount"]}
    table = find_table(
        read_sheet(path, sheet=sheet), _ROLES, [["amount"]], request, unnamed=unnamed
    )
    table.keep(request.where)
    source, places = table.source, table.columns
    table.choose_mark(decimal, (place for role, place in places.items() if role != "date"))
    place = places.get("time", places.get("month"))
    amounts = without_total_rows(table, table.numbers("amount"), place)
    if place is not None:
        heading = table.heading(place).replace("_", " ").casefold()
        units = (n for unit, n in _IN_YEAR.items() if re.search(rf"\b(?:{unit})\b", heading))
        times = table.numbers(place, minimum=0) / next(units, 1)
        _refuse_split_times(table, times)
    elif sum(map(bool, table.header.cells)) > 1:
        raise source.error(
            "no column gives the time in years from now: name one time", table.header
        )
    else:
        times = np.arange(float(amounts.size)) + first
        table.notes.append(
            source.remark(f"there are no times, so they are {first}, {first + 1}, ...")
        )
        if table.body[-1].number - table.body[0].number >= amounts.size:
            table.notes.append(source.remark("an empty row is no year: write 0 for no payment"))
    if times.max() > _MAX_YEARS:
        raise source.error(
            f"the time {times.max():g} is past the limit of {_MAX_YEARS:,}: times are in years "
            "from now, not calendar years",
            table.body[int(times.argmax())],
        )
    order = np.lexsort((amounts, times))
    return Payments(times[order], amounts[order], table.record(places.items()))


def _refuse_split_times(table: Table, times: np.ndarray) -> None:
    """Whole years that repeat, beside their months or quarters, are only part of the time."""
    if table.columns.keys() >= {"time", "month"} and not (times % 1).any():
        parts = [line.cell(table.columns["month"]) for line in table.body]
        if len(set(zip(times, parts, strict=True))) > len(set(times)):
            names = (table.header.cell(table.columns[role]) for role in ("time", "month"))
            cause = "the time is split between {!r} and {!r}: give it in one column".format(*names)
            raise table.source.error(cause, table.header)
