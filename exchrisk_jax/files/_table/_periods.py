"""Parses the labels of a triangle's origins and developments: years, quarters, dates and lags."""

import functools
import math
import re
from collections.abc import Iterable, Sequence
from typing import NamedTuple

_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_COUNTS = (
    *("one", "two", "three", "four", "five", "six", "seven", "eight", "nine", "ten", "eleven"),
    *("twelve", "thirteen", "fourteen", "fifteen", "sixteen", "seventeen", "eighteen", "nineteen"),
)
_OWN_YEAR = re.compile(
    r"(?:at |as (?:at|of) )?(?:the )?end of (?:the )?(?:[a-z]+ )?year|same (?:year|month)"
)
_TIME = r"[t :]\d\d?:\d\d(?::\d\d(?:[.,]\d+)?)? ?(?:[ap]m|z|utc|[+-]\d\d:?\d\d)?$"
_YEAR = r"((?:19|20|21)\d\d)"
_LAG = re.compile(
    r"(?:dev(?:elopment)?|dy|ej|lag|age|x|v|years?|months?|quarters?|periods?|[dqmty]|[nt]? ?\+)?"
    r"[ ._]*(?:year|quarter|month|lag|period)?[ ._]*(?:\d{1,3} ?(?:-|\u2013|to) ?)?"
    r"(\d{1,4})(?:[.,]0*|st|nd|rd|th)? ?"
    r"(?:m|mos?|mths?|months?|y|yrs?|years?|jahre?|ans?|q|qtrs?|quarters?)?"
    r"(?: later| ?(?:& ?|and )?\+| (?:&|and|or) (?:over|more))?"
)
_SPLIT_YEAR = re.compile(rf"(?:[a-z]+[ ._]*)?{_YEAR}[/-](?:19|20|21)?(\d\d)", re.IGNORECASE)


class Period(NamedTuple):
    """Months from year 0 to its start, and its length, which is 0 for a date."""

    start: int
    months: int


def unformatted(cell: str) -> str:
    """A label in lower case, less a number format that a spreadsheet gave it: 1,981 or 1.2E+01."""
    text = cell.casefold()
    if re.fullmatch(r"\d+(?:[.,]\d*)?e\+?\d{1,2}", text):
        return f"{float(text.replace(',', '.')):.12g}"
    text = re.sub(r"^(\d{5,8})[.,]0+$", r"\1", text)
    return re.sub(r"^(1)[,. '](9\d\d)$|^(2)[,. '](0\d\d)$", r"\1\2\3\4", text)


def parse_lag(cell: str) -> int | None:
    """The number in a label such as 3, "dev 3", "12m", "3rd", "N+3", "12-24" or "10 & +"."""
    text = unformatted(cell)
    if (words := re.fullmatch(r"(\w+) years? later", text)) and words[1] in _COUNTS:
        return _COUNTS.index(words[1]) + 1
    match = _LAG.fullmatch(text)
    return int(match[1]) if match else 0 if _OWN_YEAR.fullmatch(text) else None


def month_of(cell: str) -> int | None:
    """0 for Jan or January, and 11 for Dec."""
    name = re.fullmatch(r"([a-z]{3})[a-z]{0,6}\.?", cell.casefold())
    return _MONTHS.index(name[1]) if name and name[1] in _MONTHS else None


def named_months(labels: Iterable[str]) -> int:
    """The months in the period that all the labels name, as "Q1" and "Month 2" do, or else 0."""
    units = {
        re.sub(r"\b(?:dev|development|lag)\b|[\d ._]", "", label.casefold()) for label in labels
    }
    return {"q": 3, "quarter": 3, "month": 1}.get(units.pop(), 0) if len(units) == 1 else 0


def parse_periods(cells: Iterable[str]) -> dict[str, Period] | None:
    """Each distinct label as a calendar period, or None if one is not.

    Day and month are told apart by the whole column: the reading that gives more months wins.
    Labels such as 2011/12 are years if all of them can be.
    """
    labels = set(cells)
    split = {cell: _SPLIT_YEAR.fullmatch(cell) for cell in labels}
    if all(match and int(match[2]) == (int(match[1]) + 1) % 100 for match in split.values()):
        return {cell: Period(12 * int(match[1]), 12) for cell, match in split.items() if match}
    readings = [{cell: _period(cell, day_first) for cell in labels} for day_first in (True, False)]
    whole = [{c: p for c, p in each.items() if p} for each in readings if None not in each.values()]
    return max(whole, key=lambda each: len(set(each.values())), default=None)


@functools.lru_cache(maxsize=4096)  # The triangles of one file share their labels.
def _period(cell: str, day_first: bool) -> Period | None:
    def full(short: re.Match[str]) -> str:
        return str(1950 + (int(short[0]) + 50) % 100)

    cell = re.sub(_TIME, "", cell, flags=re.IGNORECASE)
    cell = re.sub(r" ?['\u2019](?=\d\d$)", " ", cell) if re.search("[A-Za-z]", cell) else cell
    cell = re.sub(r"^([A-Za-z]{3,9})\.? (\d\d?),? (?=\d{4}$)", r"\2 \1 ", cell)  # Dec. 31, 2023
    # Two digits may end a fiscal year, a quarter or a date.
    if re.fullmatch(r"(?:fy ?|[qh]\d[ ./-]|\dq ?|\d\d?[./]\d\d?[./])\d\d", cell, re.IGNORECASE):
        cell = re.sub(r"\d\d$", full, cell)
    text = re.sub(r"^(?:[acfpu]y|uwy|accident year|year)[ ._]*", "", unformatted(cell))
    text = re.sub(r"(?<![a-z])(?:quarter|qtr) ?", "q", text)

    def part(year: str, number: int, months: int, exact: bool = True) -> Period | None:
        valid = 1 <= number <= 12 // months
        return (
            Period(12 * int(year) + (number - 1) * months, months if exact else 0)
            if valid
            else None
        )

    if match := re.fullmatch(rf"{_YEAR}(?:[.,]0*)?", text):
        return part(match[1], 1, 12)
    if match := re.fullmatch(rf"{_YEAR}[ ./-]?([qhs])(\d)", text):
        return part(match[1], int(match[3]), 3 if match[2] == "q" else 6)
    if match := re.fullmatch(rf"(?:([qhs])(\d)|(\d)q)[ ./-]?{_YEAR}", text):
        return part(match[4], int(match[2] or match[3]), 6 if match[1] in ("h", "s") else 3)
    if match := re.fullmatch(rf"{_YEAR}(?:[/-]| ?m)?(\d\d)|{_YEAR}(?:[/-]| ?m)(\d)", text):
        return part(match[1] or match[3], int(match[2] or match[4]), 1)
    if match := re.fullmatch(rf"(\d\d?)[./-]{_YEAR}", text):
        return part(match[2], int(match[1]), 1)
    if match := re.fullmatch(rf"{_YEAR}(?:[./-](\d\d?)[./-]\d\d?|(\d\d)\d\d)", text):
        return part(match[1], int(match[2] or match[3]), 1, exact=False)
    if match := re.fullmatch(rf"(\d\d?)[./-](\d\d?)[./-]{_YEAR}", text):
        return part(match[3], int(match[2 if day_first else 1]), 1, exact=False)
    match = re.fullmatch(rf"(\d\d?[ .-]*)?([a-z]{{3}})[a-z]*[ .,-]*(?:{_YEAR}|(\d\d))", text)
    if match and match[2] in _MONTHS:
        year = match[3] or re.sub(r"\d\d", full, match[4])
        return part(year, _MONTHS.index(match[2]) + 1, 1, exact=not match[1])
    return None


def spacing(values: Sequence[int], default: int) -> int:
    """The greatest step that divides every gap."""
    return math.gcd(*(value - values[0] for value in values)) or default
