"""Reads a history of default rates, and recovers the counts if it has the cohorts' sizes."""

import re
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from exchrisk_jax._text import counted
from exchrisk_jax.files._book._rates import read_rates
from exchrisk_jax.files._history import _counts
from exchrisk_jax.files._history._counts import History
from exchrisk_jax.files._history._rounding import recovered_defaults
from exchrisk_jax.files._source._sheet import Line, Sheet
from exchrisk_jax.files._table._header import HEADER_WITHIN, Places, find_table, has_values
from exchrisk_jax.files._table._headings import divisor, named_columns, words
from exchrisk_jax.files._table._numbers import is_missing, is_number, parse_number
from exchrisk_jax.files._table._request import Request
from exchrisk_jax.files._table._table import Table, flag
from exchrisk_jax.result import Source

_UNIT = r"(?: (?:pct|per ?cent(?:age)?|bps?|basis points))?"
_QUALIFIER = r"(?:(?:annual|yearly|observed|reali[sz]ed|historical|(?:one|1)[ -]?y(?:ea)?r?) )*"
_RATE = rf"{_QUALIFIER}(?:default ?(?:rates?|ratio|freq(?:uency)?)|o?dr|odf){_UNIT}"
_BARE_RATE = rf"{_QUALIFIER}(?:rates?|pd){_UNIT}"
_SHARE = r"(?:%|pct|per ?cent(?:age)?) default(?:s|ed)?|default(?:s|ed)? (?:pct|per ?cent\w*|bps?)"
_DEFAULTS = "default(?:s|ed)?"  # A rate only if it is in percent or basis points.
ROLES = {role: _counts.ROLES[role] for role in ("year", "rating", "obligors")} | {
    "rate": f"{_RATE} > {_BARE_RATE}|{_SHARE} > {_DEFAULTS}"
}
# The agencies' grades, their ranges such as CCC/C and Caa-C, and the groups that they publish.
_GRADE = r"(?:a{1,3}|b{1,3}|c{1,3}|baa?|caa?)[-+\u2212123]?"
_RATING = re.compile(
    rf"{_GRADE}(?: ?(?:[-/\u2013]|to) ?{_GRADE})*|(?:inv|spec)\w*\W*grade|ig|sg|high yield"
    r"|all(?: rat(?:ed|ings))?"
)
_OTHER_RATE = re.compile(r"cumul|recover|loss|volume|dollar|average|forecast")
_SPAN_OF_YEARS = re.compile(r"\d{4} ?(?:[-\u2013]|to) ?\d{4}")
_MAX_HEADINGS = 1000


class RateHistory(NamedTuple):
    """One rating's default rates as fractions, in rising order, from cohorts of unknown size."""

    rating: str | None
    rates: np.ndarray
    notes: Sequence[str]

    @property
    def read(self) -> Sequence[Source]:
        """The rows, the column for each role and the unused columns."""
        return getattr(self.notes, "read", ())


def mentions_rates(source: Sheet, rating: str | None) -> bool:
    """Whether the first rows, or the first column, could be the headings of default rates."""
    lines = source.lines[:HEADER_WITHIN]
    rows = [*lines, Line(0, [line.cell(0) for line in lines])]
    headings = {words(cell) for row in rows for cell in row.cells[:_MAX_HEADINGS]}
    in_unit = any(
        divisor(c, fraction=True) > 1 or "%" in c for row in lines for c in row.cells[:50]
    )
    pattern = f"{_RATE}|{_BARE_RATE}|{_SHARE}" + (f"|{_DEFAULTS}" if in_unit else "")
    return any(re.fullmatch(pattern, heading) for heading in headings) or any(
        _by_rating(row, rating) for row in rows
    )


def are_in_place_of_defaults(table: Table) -> bool:
    """Whether what is headed as defaults is in percent or basis points, and so is no count."""
    column = table.columns["defaults"]
    signed = all("%" in line.cell(column) for line in table.body)
    return signed or divisor(table.heading(column), fraction=True) > 1


def read_default_rates(
    source: Sheet, request: Request, rating: str | None, units: Mapping[str, str]
) -> History | RateHistory:
    """One rating from a long file (year, rating, rate), or from a column for each rating."""
    is_told = "rate" in request.columns

    def first_rate(header: Line) -> Places:
        found = {} if is_told else _by_rating(header, rating)
        return {role: [j] for role, j in next(iter(found.values()), {}).items()}

    table = find_table(source, ROLES, [["rate"]], request, paired=first_rate)
    table.keep(request.where)
    wide = {} if is_told else _by_rating(table.header, rating)
    columns = [pair["rate"] for pair in wide.values()] or [table.columns["rate"]]
    table.choose_mark(request.decimal, columns)
    cells = [line.cell(j) for j in columns for line in table.body]
    if wide:
        chosen = _keep_columns(table, wide, rating)
    else:
        _check_heading(table)
        chosen = _counts.keep_rating(table, rating)
    _keep_years_with_rates(table)
    units = units or _unit_from_elsewhere(table, cells)
    rates = read_rates(table, "rate", units, [chosen] * len(table.body))
    if not wide:
        table.warn_of_rivals("rate", "default.*(?:rate|freq)")
    if "obligors" not in table.columns:
        _mention_possible_sizes(table, columns)
        return RateHistory(chosen or None, np.sort(rates), table.record(table.columns.items()))
    obligors = _sizes(table, request.decimal)
    counts = sorted(zip(obligors, recovered_defaults(table, obligors, rates), strict=True))
    sizes, defaults = np.array(counts).T
    return History(chosen or None, sizes, defaults, table.record(table.columns.items()))


def _by_rating(header: Line, asked: str | None) -> dict[str, dict[str, int]]:
    """The columns of each rating's rates and obligors. Rates of no named rating are under ""."""
    cells = header.cells[:_MAX_HEADINGS]
    if has_values(header):
        return {}
    rates: dict[str, int] = {}
    for j, cell in enumerate(cells):
        if (name := _rating_of_rates(cell)) is not None:
            rates.setdefault(name, j)
    dated = any(_counts.role_of(cell) == ("year", "") for cell in cells)
    if dated and asked and not rates.keys() & {"", asked}:
        named = [j for j in named_columns(cells, asked) if j not in rates.values()]
        rates |= {asked.strip(): j for j in named[:1] if not _counts.role_of(cells[j])}
    # With no heading for the years, a lone grade is a cell of a long file, and a, b are any names.
    is_bare = all(_RATING.fullmatch(words(cells[j])) for j in rates.values())
    if is_bare and not dated and (len(rates) < 2 or 0 in rates.values()):
        return {}
    is_long = any(_counts.role_of(cell) == ("rating", "") for cell in cells)
    if "" in rates and (is_long or len(rates) == 1):
        return {}
    found = {name: {"rate": j} for name, j in rates.items()}
    for j, cell in enumerate(cells):
        role, name = _counts.role_of(cell) or ("", "")
        for own in found if role == "obligors" else ():
            if words(own) == words(name):
                found[own].setdefault("obligors", j)
    return found


def _rating_of_rates(cell: str) -> str | None:
    """The rating whose rates a heading announces, "" if it names none, or None for other things."""
    # `words` would take a rating in brackets for a unit.
    text = words(re.sub(rf"(?i)\(({_RATING.pattern})\)", r" \1", cell))
    if _OTHER_RATE.search(text):
        return None
    in_unit = divisor(cell, fraction=True) > 1
    rate = f"{_RATE}|{_DEFAULTS}" if in_unit else _RATE
    if re.fullmatch(rate, text):
        return ""
    for name in _names(text, rate):
        return _as_written(name, cell)
    for name in (text, *_names(text, _BARE_RATE), re.sub(rf"{_UNIT}$", "", text)):
        if _RATING.fullmatch(name) or _RATING.fullmatch(name.replace(" ", "-")):
            return _as_written(name, cell)
    return None


def _names(text: str, rate: str) -> Iterator[str]:
    for form in (rf"(.+?)[ .:]+(?:{rate})", rf"(?:{rate})[ .:]+(.+)"):
        if match := re.fullmatch(form, text):
            yield match[1]


def _as_written(name: str, cell: str) -> str:
    """A name that `words` has put in lower case, as its heading spells it."""
    match = re.search(
        rf"(?<![a-z]){'[-_ ]+'.join(map(re.escape, name.split()))}(?![a-z])", cell, re.I
    )
    return match[0] if match else name


def _keep_columns(table: Table, wide: Mapping[str, Mapping[str, int]], rating: str | None) -> str:
    """Give the roles to one rating's columns of a wide file, and name the rating."""
    if rating is None and "" in wide:
        chosen = ""
    else:
        chosen = _counts.choose_rating(table.source, list(filter(None, wide)), rating)
    own = wide[chosen]["rate"]
    for j, cell in enumerate(table.header.cells[:_MAX_HEADINGS]):
        if j != own and _rating_of_rates(cell) == chosen:
            cause = f"the columns {table.name(own)!r} and {cell!r} mean the same: choose, with "
            raise table.source.error(cause + flag("rate", f"#{own + 1}"))
    # In a table on its side, the heading Rating stands over the years.
    if (corner := table.columns.pop("rating", None)) is not None and table.holds_numbers(corner):
        table.columns.setdefault("year", corner)
    # One column of obligors beside several ratings is the size of none of them.
    if len(wide) > 1 and "obligors" not in table.given:
        table.columns.pop("obligors", None)
    table.columns |= {role: j for role, j in wide[chosen].items() if role not in table.given}
    return chosen


def _check_heading(table: Table) -> None:
    """A column headed only PD or Rate may hold forecasts, or belong to a book."""
    name = table.name(table.columns["rate"])
    if "rate" in table.given or not re.fullmatch(_BARE_RATE, words(name)):
        return
    if "year" not in table.columns and len(table.header.cells) > 1:
        cause = f"there is no column of years. If {name!r} has yearly default rates, give "
        raise table.source.error(cause + flag("rate", name))
    if "pd" in words(name).split():
        table.notes.append(table.source.remark(f"{name!r} is taken as the observed default rate"))


def _keep_years_with_rates(table: Table) -> None:
    """Leave out the rows that have no rate, and those that sum up the years."""
    body, table.body, year = table.body, [], table.columns.get("year")
    labels = [line.cell(year or 0) for line in body]
    dated = [bool(re.search(r"\d\d", x)) and not _SPAN_OF_YEARS.search(x) for x in labels]
    has_years = 2 * sum(dated) > len(body) and (year is not None or table.columns["rate"] > 0)
    for line, label, is_year in zip(body, labels, dated, strict=True):
        if is_missing(line.cell(table.columns["rate"])):
            table.leave_out(line, "it has no rate; write 0 if there were no defaults")
        elif has_years and not (is_year or is_number(label) or is_missing(label)):
            table.leave_out(line, f"{label[:40]!r} is not one year")
        else:
            table.body.append(line)
    if not table.body:
        raise table.source.error("there are no rates below the header")
    _counts.check_years(table)


def _unit_from_elsewhere(table: Table, cells: Sequence[str]) -> dict[str, str]:
    """The unit of rates whose own column states none, from a title or from all ratings' `cells`.

    A high grade's rates in percent are all below 1, so only the other grades show their unit.
    """
    column, remark = table.columns["rate"], table.source.remark
    own = [line.cell(column) for line in table.body]
    if divisor(table.heading(column), fraction=True) > 1 or any("%" in cell for cell in own):
        return {}
    if table.group_divisor(column) > 1:
        return {}
    above = [
        line for line in table.source.lines[:HEADER_WITHIN] if line.number < table.header.number
    ]
    for title in (cell for line in reversed(above) for cell in line.cells if not is_number(cell)):
        if unit := {100: "percent", 10_000: "basis points"}.get(divisor(title, fraction=True)):
            table.notes.append(remark(f"the rates are read in {unit}, as {title[:80]!r} says"))
            return {"rate": unit}
    values = np.array([parse_number(cell, table.mark) or 0.0 for cell in cells if "%" not in cell])
    if values.any() and (values == values.round()).all():
        raise table.source.error(
            f"{table.name(column)} has only whole numbers, and no unit. If they are rates, give "
            "`column_units` rate=percent or rate=bps; counts of defaults need their obligors"
        )
    if values.max() > 100:
        raise table.source.error(
            f"the rates have no unit, and reach {values.max():g}: give `column_units` rate=bps if "
            "they are in basis points"
        )
    if values.max() <= 1:
        return {}
    note = f"the rates have no unit, and are read in percent since they reach {values.max():g}"
    table.notes.append(remark(f"{note}; `column_units` rate=percent or rate=bps settles it"))
    return {"rate": "percent"}


def _sizes(table: Table, decimal: str | None) -> np.ndarray:
    """The obligors. Their marks are judged apart, since 1,200 may stand beside a rate of 3.7."""
    column, mark = table.columns["obligors"], table.mark
    table.choose_mark(decimal, [column], whole=True)
    sizes = np.array([_counts.count_in(table, line, column) for line in table.body])
    table.mark = mark
    return sizes


def _mention_possible_sizes(table: Table, rates: Sequence[int]) -> None:
    """An unused column of whole numbers may hold the obligors, under a heading that is unknown."""
    for j in table.unused([*table.columns.values(), *rates]):
        sizes = [re.sub(r"[,. ](?=\d{3})", "", line.cell(j)) for line in table.body]
        is_whole = j and all(size.isdecimal() for size in sizes)
        if (
            is_whole
            and not _counts.role_of(table.name(j))
            and "default" not in words(table.name(j))
        ):
            note = f"if {table.name(j)!r} has the sizes of the {counted(len(sizes), 'cohort')}"
            table.notes.append(
                table.source.remark(f"{note}, give {flag('obligors', table.name(j))}")
            )
            return
