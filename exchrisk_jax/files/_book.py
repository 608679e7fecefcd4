"""Reads a credit portfolio: each obligor's PD, and its loss or its exposure and LGD."""

import os
import re
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from exchrisk_jax.files._source._sheet import read_sheet
from exchrisk_jax.files._table._header import find_table
from exchrisk_jax.files._table._notes import what_was_read
from exchrisk_jax.files._table._request import Request
from exchrisk_jax.files._table._totals import without_total_rows

_ROLES = {
    "pd": "pd > probability of default|default (?:probability|prob|rate)|prob(?:ability)?|q",
    "loss": "loss(?: amount)?",
    "exposure": "exposure|ead|exposure at default > balance|notional|outstanding|amount",
    "lgd": "lgd|loss given default > (?:lgd|loss given default) (?:rate|ratio|pct)"
    " > (?:expected|average|avg) lgd > downturn lgd",
    "name": "name|obligor(?: name)?|borrower|counterparty > id|obligor id",
    "count": "count|obligors|number of obligors",
}
_LIKE_LGD = re.compile("lgd|loss.given|recover|severity", re.IGNORECASE)


class Obligors(NamedTuple):
    """A book's rows. Where the file has no names, they are the rows' places from 1."""

    names: list[str]
    pd: np.ndarray
    loss: np.ndarray
    counts: np.ndarray
    notes: Sequence[str]

    read = what_was_read


def read_book(
    path: str | os.PathLike[str],
    *,
    sheet: str | None = None,
    block: str | None = None,
    decimal: str | None = None,
    columns: Mapping[str, str] | None = None,
    where: Mapping[str, str] | None = None,
) -> Obligors:
    """Read `pd`, and `loss` or `exposure` with an optional `lgd`.

    `name` and `count` are optional.
    """
    request = Request.of(decimal, columns, where, block)
    needs = [["pd"], ["exposure", "loss"]]
    table = find_table(read_sheet(path, sheet=sheet), _ROLES, needs, request)
    table.keep(request.where)
    places, source = table.columns, table.source
    table.choose_mark(decimal, (place for role, place in places.items() if role != "name"))
    amount = "loss" if "loss" in places else "exposure"
    counted = "count" in places and all(line.cell(places["count"]) for line in table.body)
    without_total_rows(table, table.numbers("count" if counted else amount))
    loss = table.numbers(amount, 0, 1e50)
    pd = table.numbers("pd", 0, 1)
    if "loss" in places and places.keys() & {"exposure", "lgd"}:
        table.notes.append(source.remark("the loss column is used, and not exposure or lgd"))
    elif "lgd" in places:
        loss *= table.numbers("lgd", 0, 1)
    elif "loss" not in places:
        for name in filter(_LIKE_LGD.search, table.header.cells):
            cause = f"no column is named lgd, so all of each exposure is lost; {name!r} is not used"
            table.notes.append(source.remark(cause))
    count = table.numbers("count", 0, 1e8) if "count" in places else np.ones(pd.size)
    for place in np.flatnonzero(count % 1)[:1]:
        raise source.error("the count must be a whole number", table.body[place])
    names, seen = [], set()
    for place, line in enumerate(table.body, start=1):
        name = ("name" in places and line.cell(places["name"])) or str(place)
        names.append(f"{name} (row {line.number})" if name in seen else name)
        seen.add(name)
    return Obligors(names, pd, loss, count, table.record(places.items()))
