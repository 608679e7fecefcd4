"""Adds up a listing of payments, or the increments of a finer triangle, by period."""

import calendar
import datetime
import re
from collections.abc import Collection

import numpy as np

from exchrisk_jax.errors import InputError
from exchrisk_jax.files._source._sheet import Sheet
from exchrisk_jax.files._table._periods import Period, parse_lag, parse_periods, spacing
from exchrisk_jax.files._triangles._calendar import Placed, Timing, place
from exchrisk_jax.files._triangles._cells import Cell
from exchrisk_jax.files._triangles._labels import development_unit

GIVE_GRAIN = "give `grain` year, quarter or month"
_EITHER_WAY = re.compile(r"(0?\d|1[0-2])[./-](0?\d|1[0-2])[./-]\d\d.*")


def last_day(end: int) -> datetime.date:
    """The last day before the month `end`, which counts from year 0."""
    year, month = divmod(end - 1, 12)
    return datetime.date(year, month + 1, calendar.monthrange(year, month + 1)[1])


def period_name(start: int, months: int) -> str:
    year, month = divmod(start, 12)
    if start % months:
        return f"{year}-{month + 1:02}-01"
    part = {12: "", 6: f"H{month // 6 + 1}", 3: f"Q{month // 3 + 1}"}
    return f"{year}{part.get(months, f'-{month + 1:02}')}"


def has_days(labels: Collection[str]) -> bool:
    """Whether labels are the dates of events, some in the same month, and not those of periods."""
    periods = parse_periods(labels) or {}
    days = {re.split("[T ](?=\\d+:)", x)[0]: p.start for x, p in periods.items() if not p.months}
    return len(days) > len(set(days.values()))


def place_payments(
    source: Sheet, cells: list[Cell], grain: int, how: Timing, notes: list[str]
) -> Placed:
    """Each payment in the period of its origin, at the end of the month in which it was paid."""
    origins, dates = {c.origin for c in cells}, {c.development for c in cells}
    # One order of day and month holds for both columns.
    periods = parse_periods(origins | dates)
    if periods is None or all(periods[label].months for label in origins | dates):
        if periods is None and (days := _days_of_events(origins)):
            if all(parse_lag(label) is not None for label in dates):
                cells = _by_period_of_lag(cells, days, grain, how.headings.development)
            elif has_days(origins):
                _refuse_odd_date(source, cells)
        fine = place(source, cells, how)
        starts, ends, length = fine.starts, fine.starts + fine.ages, fine.length
        cells, step = fine.cells, int(np.gcd.reduce(np.r_[ends - ends[0], length]))
        if not fine.dated and (length, step) == (grain, grain):
            return fine
        if not fine.dated:
            raise source.error("`grain` needs origins that are dates or calendar periods")
        if periods:
            # Labels such as 2020-03 are months, however few of them a listing has.
            length = max(periods[label].months for label in origins)
            step = max(periods[label].months for label in dates)
    else:
        starts = np.array([periods[cell.origin].start for cell in cells])
        ends = np.array([_end(periods[cell.development]) for cell in cells])
        length, step = (max(periods[x].months for x in each) or 1 for each in (origins, dates))
        _check_dates(source, cells, ends <= starts, origins | dates, notes)
    if grain % step:
        raise source.error(f"the developments are {step} months long, which is more than `grain`")
    length = max(length, grain)
    starts = starts - starts % length
    names = {int(start): period_name(int(start), length) for start in np.unique(starts)}
    return Placed(cells, starts, ends - starts, names, {}, length, True, "a listing of payments")


def _days_of_events(origins: Collection[str]) -> dict[str, Period] | None:
    """The origins, if they are dates that share a month or are unevenly spaced."""
    periods = parse_periods(origins)
    if not periods or any(period.months for period in periods.values()):
        return None
    starts = sorted({period.start for period in periods.values()})
    even = starts[-1] - starts[0] == (len(starts) - 1) * spacing(starts, 1)
    return periods if has_days(origins) or not even else None


def _by_period_of_lag(
    cells: list[Cell], days: dict[str, Period], grain: int, heading: str
) -> list[Cell]:
    """Beside the date of a loss, lags count the periods that their heading names, or of `grain`."""
    unit = development_unit(heading) or (12 if "year" in heading.casefold() else grain)
    names = {day: period_name(p.start - p.start % unit, unit) for day, p in days.items()}
    return [cell._replace(origin=names[cell.origin]) for cell in cells]


def _end(period: Period) -> int:
    return period.start + (period.months or 1)


def _refuse_odd_date(source: Sheet, cells: list[Cell]) -> None:
    odd = {label for label in {c.development for c in cells} if not parse_periods([label])}
    for cell in (cell for cell in cells if cell.development in odd):
        cause = f"must be a date, but is {cell.development[:40]!r}" if cell.development else ""
        raise source.error(f"the date of payment {cause or 'is missing'}", cell.line)
    raise source.error("some dates have the day first, and some the month")


def _check_dates(
    source: Sheet, cells: list[Cell], early: np.ndarray, labels: set[str], notes: list[str]
) -> None:
    for j in np.flatnonzero(early)[:1]:
        cause = f"the payment of {cells[j].development} is before its origin {cells[j].origin}"
        raise source.error(cause, cells[j].line)
    numeric = [x for x in labels if re.match(r"\d\d?[./-]\d\d?[./-]", x)]
    if numeric and all(map(_EITHER_WAY.fullmatch, numeric)):
        found = parse_periods(labels) or {}
        label = max(numeric, key=lambda x: (len(set(map(int, re.split("[./-]", x)[:2]))), x))
        month = calendar.month_name[found[label].start % 12 + 1]
        doubt = f"day and month could be either way round, and {label} is read as in {month}"
        notes.append(source.remark(doubt))


def check_whole_period(source: Sheet, as_at: datetime.date, end: int, grain: int) -> None:
    """A last period that is cut short would be fitted as a whole one."""
    if end % grain or as_at not in (last_day(end), last_day(end) + datetime.timedelta(1)):
        before = end - grain if as_at < last_day(end) and not end % grain else end - end % grain
        raise InputError(
            source.remark(
                f"`as_at` is {as_at}, which does not end a period of `grain`: give a finer "
                f"`grain`, or `as_at` {last_day(before)}"
            )
        )
