"""Makes a table of a long file, which has a row for each cell or for each payment."""

import dataclasses
import re
from collections.abc import Collection

from exchrisk_jax.files._source._sheet import Line, Sheet
from exchrisk_jax.files._table._header import find_table
from exchrisk_jax.files._table._headings import words
from exchrisk_jax.files._table._numbers import is_number
from exchrisk_jax.files._table._request import Request
from exchrisk_jax.files._table._table import Table, flag
from exchrisk_jax.files._triangles._labels import (
    LISTING_ROLES,
    ROLES,
    development_unit,
    is_blank,
    is_period,
    origin_unit,
    role_of,
    stem,
)

_DEFAULT_VALUE = r"values?|amounts?"
_IDENTIFIER = r"(?:.* )?id|(?:claim|policy|member) ?(?:id|no|nr|number|ref)|index|unnamed: \d+"
_MIXED = (
    r"currency|ccy|(?:transaction|txn|payment|movement|amount)? ?type|measure|metric|variable|basis"
)
_SAMPLE = 200


def long_table(source: Sheet, request: Request, keys: Collection[str], *, listing: bool) -> Table:
    """The table with a column of origins and one of developments."""
    said = {role: name for role, name in request.columns.items() if role != "value"}
    table = find_table(
        source,
        LISTING_ROLES if listing else ROLES,
        [["origin"], ["development"]],
        dataclasses.replace(request, columns=said, block=None),
        # chainladder writes a column Total, in which every row is Total.
        keys={*keys, "total"},
        other_layout="developments across the top",
    )
    if "development" not in said and not listing:
        _pass_over_one_date(table)
    origin = table.header.cell(table.columns["origin"])
    for name in table.header.cells if "origin" not in said else ():
        is_other = role_of(name) == "origin" and stem(name)[:3] not in ("", stem(origin)[:3])
        if is_other and name.casefold() not in keys:
            doubt = f"the origins are {origin!r}; for {name!r}, give {flag('origin', name)}"
            table.notes.append(source.remark(doubt))
    return table


def _pass_over_one_date(table: Table) -> None:
    """A valuation date that every row shares is that of the export, if another column has lags."""
    own, first = table.columns["development"], table.body[0]
    others = [j for j in table.unused([own]) if role_of(table.header.cell(j)) == "development"]
    if len(others) == 1 and all(line.cell(own) == first.cell(own) for line in table.body):
        table.columns["development"] = others[0]


def join_years(table: Table) -> list[tuple[str, int]]:
    """Put the year before a quarter or month whose year has its own column, and list those."""
    joined = []
    for role, unit in (("origin", origin_unit), ("development", development_unit)):
        column = table.columns[role]
        name = table.header.cell(column)
        years = [
            j
            for j, other in enumerate(table.header.cells)
            if j != column
            and re.search("year|yr|^ay$", other, re.IGNORECASE)
            and stem(other) == stem(name)
            and is_period(table.body[0].cell(j))
        ]
        if not years or not (months := unit(name)):
            continue
        parts = {line.cell(column).lstrip("QqHh0") for line in table.body}
        if parts <= {str(k + 1) for k in range(12 // months)}:
            mark = {1: "M", 3: "Q", 6: "H"}[months]
            for k, line in enumerate(table.body):
                cells = list(line.cells)
                year = re.sub(r"[.,]0+$", "", line.cell(years[0]))
                cells[column] = year + mark + cells[column].lstrip("QqHh0")
                table.body[k] = Line(line.number, cells)
            joined.append((role, years[0]))
    return joined


def value_column(table: Table, value: str | None, taken: Collection[int]) -> int:
    """The column that the user names, or that is named for values, or the only one of numbers."""
    if value is not None:
        return table.named("value", value)
    free = {
        j: name
        for j, name in enumerate(table.header.cells)
        if name
        and j not in (*taken, *table.columns.values())
        and (not role_of(name) or words(name) == "payment")
    }
    numeric = [
        j
        for j, name in free.items()
        if not re.fullmatch(_IDENTIFIER, words(name))
        and any(is_number(line.cell(j)) for line in table.body[:_SAMPLE])
    ]
    found = [j for j in free if re.fullmatch(_DEFAULT_VALUE, words(free[j]))] or numeric
    if not found:
        raise table.source.error("no column holds the claims; give `value` HEADING", table.header)
    if len(found) > 1:
        raise table.source.error(
            f"choose a `value` from {', '.join(map(free.__getitem__, found[:40]))}"
        )
    if others := [free[j] for j in numeric if j != found[0]]:
        doubt = f"the claims are {free[found[0]]!r}; `value` can pick {', '.join(others[:10])}"
        table.notes.append(table.source.remark(doubt))
    return found[0]


def warn_of_blank_payments(table: Table, column: int) -> None:
    """In a listing, a dated row with no amount would pass for a payment of 0."""
    date = table.columns["development"]
    rows = [x for x in table.body if is_blank(x.cell(column)) and not is_blank(x.cell(date))]
    if rows:
        others = f", as in {len(rows) - 1:,} more" if len(rows) > 1 else ""
        doubt = f"{table.name(column)} is missing{others}, so nothing is taken to be paid"
        table.notes.append(table.source.remark(doubt, rows[0]))


def warn_of_mixtures(table: Table, keys: Collection[int]) -> None:
    """Payments in several currencies, or of several types, should not be added up unseen."""
    for j, name in enumerate(table.header.cells):
        if j not in keys and re.fullmatch(_MIXED, words(name)):
            kinds = sorted({line.cell(j) for line in table.body} - {""})
            if len(kinds) > 1:
                doubt = f"rows whose {name} is {', '.join(kinds[:6])} are taken together"
                table.notes.append(table.source.remark(f"{doubt}; `where` or `by` parts them"))
