"""Gives each row of a book the PD of its rating, from a rating scale in another file."""

import re
from collections.abc import Mapping
from typing import Any

import numpy as np

from exchrisk_jax.errors import InputError
from exchrisk_jax.files._book._rates import read_rates
from exchrisk_jax.files._book._roles import ROLES
from exchrisk_jax.files._source._sheet import read_sheet
from exchrisk_jax.files._table._header import find_table
from exchrisk_jax.files._table._request import Request
from exchrisk_jax.files._table._table import Table

# A transition matrix is a scale too: its last column holds the PDs.
_ROLES = {"rating": ROLES["rating"], "pd": ROLES["pd"] + " > d|def|default(?:ed)?"}


def read_scale(source: Any, sheet: str | None, request: Request, rating_heading: str) -> Table:
    """The scale's table. Its ratings are under the book's heading, a usual one, or come first."""
    try:
        rows = read_sheet(source, sheet=sheet)
    except InputError as error:
        raise InputError(str(error).replace("`sheet`", "`scale_sheet`")) from None
    table = find_table(rows, _ROLES, [["pd"]], request)
    for column, heading in enumerate(table.header.cells):
        if heading.casefold() == rating_heading.casefold():
            table.columns["rating"] = column
    first = next(j for j, cell in enumerate(table.body[0].cells) if cell)
    if table.columns.setdefault("rating", first) == table.columns["pd"]:
        raise rows.error("a `scale` needs the columns rating and pd", table.header)
    table.choose_mark(request.decimal, [table.columns["pd"]])
    return table


def pds_by_rating(book: Table, scale: Table, units: Mapping[str, str]) -> np.ndarray:
    """The PD of each row of the `book`. A rating that the `scale` lacks is refused."""
    grades = scale.cells(scale.columns["rating"])
    pds: dict[str, float] = {}
    for line, grade, pd in zip(
        scale.body, grades, read_rates(scale, "pd", units, grades), strict=True
    ):
        if pds.setdefault(_key(grade), pd) != pd:
            raise scale.source.error(f"the rating {grade[:40]!r} has a second PD", line)
    ratings = book.cells(book.columns["rating"])
    keys = {rating: _key(rating) for rating in dict.fromkeys(ratings)}
    if lacking := [rating for rating, key in keys.items() if not key or key not in pds]:
        cause = "the rating is missing"
        if lacking[0]:
            listed = ", ".join(repr(rating[:40]) for rating in lacking[:10])
            cause = f"the `scale` has no rating {listed}; it has {', '.join(grades[:30])[:300]}"
        raise book.source.error(cause, book.body[ratings.index(lacking[0])])
    return np.array([pds[keys[rating]] for rating in ratings])


def _key(rating: str) -> str:
    """A rating without what typing or a spreadsheet may change: bbb -, 03 and 3.0."""
    text = re.sub("[\u2010-\u2014\u2212]", "-", "".join(rating.casefold().split()))
    return re.sub(r"^0*(\d+?)(?:[.,]0*)?$", r"\1", text)
