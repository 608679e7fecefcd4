"""Reads a column of dates, and counts the years to each from the valuation date."""

import calendar
import datetime
import re
from collections.abc import Sequence

from exchrisk_jax.errors import InputError
from exchrisk_jax.files._table._periods import parse_periods
from exchrisk_jax.files._table._table import Table

ORDERS = ("dmy", "mdy")
_CLOCK = re.compile(r"[t ]\d\d?:\d\d.*$")
_ISO = re.compile(r"(\d{4})[-/.](\d\d?)[-/.](\d\d?)|((?:19|2\d)\d\d)(\d\d)(\d\d)")
_NUMERIC = re.compile(r"(\d\d?)([-/.]) ?(\d\d?)[-/.] ?(\d{4}|\d\d)")
_DAY, _MONTH = r"(?P<day>\d\d?)(?:st|nd|rd|th)?", r"(?P<month>[^\W\d]{3,9})"
_WORDED = [
    re.compile(rf"{_DAY}[ ./-]*{_MONTH}[ .,/-]*(?P<year>\d{{4}}|\d\d)"),
    re.compile(rf"{_MONTH}[ ./-]*{_DAY}[ ,/-]+(?P<year>\d{{4}}|\d\d)"),
    re.compile(rf"(?P<year>\d{{4}})[ ./-]{_MONTH}[ ./-]{_DAY}"),
]
_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_SERIAL_ZERO = datetime.date(1899, 12, 30)  # Day 0 of a spreadsheet.
_YEARS_BACK = 20  # A year of two digits is at most this long before the valuation date.


def is_date(cell: str) -> bool:
    """Whether a cell names a day or a calendar period."""
    text = _CLOCK.sub("", cell.casefold())
    return any(form.fullmatch(text) for form in (_ISO, _NUMERIC, *_WORDED)) or bool(
        parse_periods([cell])
    )


def read_dates(
    table: Table, cells: Sequence[str], as_at: datetime.date, order: str | None
) -> list[datetime.date]:
    """The date in each row's cell. A calendar period stands for its last day."""
    if order not in (None, *ORDERS):
        raise InputError(f"`date_order` must be dmy or mdy, but is {order!r:.40}")
    texts = {cell: _CLOCK.sub("", cell.casefold()) for cell in cells}
    day_first = order == "dmy" if order else _is_day_first(table, list(texts.values()))
    dates, assumed = {}, {}
    for cell, text in texts.items():
        try:
            dates[cell], how = _date(text, day_first, as_at.year)
        except ValueError:
            line = table.body[cells.index(cell)]
            cause = f"{cell[:40]!r} is not a date" if cell else "the date is missing"
            raise table.source.error(cause, line) from None
        if how and how not in assumed:
            assumed[how] = f"{how}, so {cell!r} is read as {dates[cell]}"
    table.notes += map(table.source.remark, assumed.values())
    return [dates[cell] for cell in cells]


def _is_day_first(table: Table, texts: list[str]) -> bool:
    """A number above 12 settles it for the column. Points part the day first wherever used."""
    found = [match for text in texts if (match := _NUMERIC.fullmatch(text))]
    unsure = [match for match in found if int(match[1]) != int(match[3])]
    day_first, month_first = ([m[0] for m in unsure if int(m[place]) > 12] for place in (1, 3))
    if day_first and month_first:
        cause = f"{day_first[0]!r} has the day first, but {month_first[0]!r} has the month first"
        raise table.source.error(cause)
    if day_first or month_first or not unsure:
        return not month_first
    doubt = f"{unsure[0][0]!r} could have the day or the month first"
    if any(match[2] != "." for match in unsure):
        raise table.source.error(f"{doubt}: give `date_order` dmy or mdy")
    note = f"{doubt}, and is read with the day first; `date_order` settles it"
    table.notes.append(table.source.remark(note))
    return True


def _date(text: str, day_first: bool, this_year: int) -> tuple[datetime.date, str]:
    """The date, and what had to be assumed."""

    def dated(year: str, month: int, day: int) -> tuple[datetime.date, str]:
        if len(year) > 2:
            return datetime.date(int(year), month, day), ""
        first = this_year - _YEARS_BACK
        return datetime.date(first + (int(year) - first) % 100, month, day), "years have two digits"

    if match := _ISO.fullmatch(text):
        year, month, day = filter(None, match.groups())
        return dated(year, int(month), int(day))
    if match := _NUMERIC.fullmatch(text):
        day, month = match.group(1, 3) if day_first else match.group(3, 1)
        return dated(match[4], int(month), int(day))
    for form in _WORDED:
        if match := form.fullmatch(text):
            return dated(match["year"], _MONTHS.index(match["month"][:3]) + 1, int(match["day"]))
    if re.fullmatch(r"[3-9]\d{4}", text):
        return _SERIAL_ZERO + datetime.timedelta(int(text)), "dates are a spreadsheet's day numbers"
    if not (periods := parse_periods([text])):
        raise ValueError(text)
    period = periods[text]
    # 2027-28 may end in any month, and a year of two digits is ahead of us.
    if period.months == 12 and re.search(r"\d{4}[/-]\d", text):
        if not (match := re.fullmatch(r"(\d{4})[/-](0\d|1[0-2])", text)):
            raise ValueError(text)
        period = period._replace(start=period.start + int(match[2]) - 1, months=1)
    last_year, last_month = divmod(period.start + max(period.months, 1) - 1, 12)
    if not re.search(r"\d{4}", text) and last_year < this_year - _YEARS_BACK:
        last_year += 100
    last_day = calendar.monthrange(last_year, last_month + 1)[1]
    return datetime.date(last_year, last_month + 1, last_day), "a payment falls at its period's end"


def years_between(start: datetime.date, end: datetime.date) -> float:
    """Actual/actual: the whole years, and the share of the next year's days that has run."""

    def anniversary(years: int) -> int:
        year = start.year + years
        last = calendar.monthrange(year, start.month)[1]
        at_end = start.day == calendar.monthrange(start.year, start.month)[1]
        # The calendar repeats every 400 years, of 146,097 days, which keeps the year in range.
        cycles, year = divmod(year - 1, 400)
        day = datetime.date(year + 1, start.month, last if at_end else min(start.day, last))
        return day.toordinal() + 146_097 * cycles

    years = end.year - start.year
    years -= anniversary(years) > end.toordinal()
    before, after = anniversary(years), anniversary(years + 1)
    return years + (end.toordinal() - before) / (after - before)
