"""Payments: a time in years, and an amount."""

import os
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from exchrisk_jax.files._sheet import read_sheet
from exchrisk_jax.files._table import find_table

_ROLES = {
    "time": r"t|times?|years?|yrs?|terms?|maturity|duration|jahre?|zeit|ann\u00e9es? > periods?",
    "month": "months?",
    "date": "(?:payment |due )?dates?",
    "amount": r"amounts?|payments?|cash ?flows?|cf|betrag|zahlung|montant"
    r" > values?|benefits?|outgo|liabilit(?:y|ies)|claims?",
}
_LATEST = 1000


class Payments(NamedTuple):
    """Amounts in order of time. `notes` says what was left out or assumed."""

    times: np.ndarray
    amounts: np.ndarray
    notes: Sequence[str]


def read_payments(
    path: str | os.PathLike[str],
    *,
    first: int = 1,
    sheet: str | None = None,
    decimal: str | None = None,
) -> Payments:
    """Read the columns `time` (or `month`) and `amount`. Amounts alone are yearly from `first`."""
    table = find_table(
        read_sheet(path, sheet=sheet),
        _ROLES,
        lambda found: "amount" in found,
        "the columns time and amount",
        unnamed={1: ["amount"], 2: ["time", "amount"]},
    )
    source, columns = table.source, table.columns
    table.choose_mark(decimal, (place for role, place in columns.items() if role != "date"))
    amounts = table.numbers("amount")
    if "time" in columns:
        times = table.numbers("time", least=0)
    elif "month" in columns:
        times = table.numbers("month", least=0) / 12
    elif sum(map(bool, table.header.cells)) > 1:
        raise source.error(
            "no column gives the time in years from now: name one time", table.header
        )
    else:
        times = np.arange(float(amounts.size)) + first
        table.notes.append(
            source.remark(f"there are no times, so they are {first}, {first + 1}, ...")
        )
    if times.max() > _LATEST:
        raise source.error(
            f"the time {times.max():g} is past the limit of {_LATEST:,}: times are in years from "
            "now, not calendar years",
            table.body[int(times.argmax())],
        )
    order = np.lexsort((amounts, times))
    return Payments(times[order], amounts[order], table.notes)
