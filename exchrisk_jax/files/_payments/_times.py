"""The time of each payment in years: from a count of periods, or from a date."""

import datetime
import re

import numpy as np

from exchrisk_jax._text import counted, figure
from exchrisk_jax.files._payments._dates import is_date, read_dates, years_between
from exchrisk_jax.files._table._blocks import Turned
from exchrisk_jax.files._table._table import Table, flag

_IN_YEAR = {
    r"half.?years?|semesters?": (2, "half-years"),
    r"years?|yrs?|jahren?|ans|ann\u00e9es|36[05]": (1, "years"),
    r"quarters?|quartalen?|trimestres?|q(?:trs?)?": (4, "quarters"),
    r"months?|monaten?|mois|m(?:os?|ths?)?": (12, "months"),
    r"weeks?|wochen|semaines?": (365.25 / 7, "weeks"),
    r"days?|tagen?|jours?|d": (365.25, "days"),
}
_TENOR = re.compile(r"([a-z]+)[ _+=]*(\d{1,4})|(\d{1,4}) ?([a-z]+)")
_SHORT = {"y": "year", "t": "year", "jahr": "year", "w": "week"}


def time_column(table: Table, *, dated: bool) -> int | None:
    """The user's choice, or else the dates if there is a valuation date, or else the times."""
    order = ("date", "time", "month") if dated else ("time", "month", "date")
    roles = [role for role in order if role in table.given] or order
    place = next((table.columns[role] for role in roles if role in table.columns), None)
    if place is None and isinstance(table.source, Turned) and 0 not in table.columns.values():
        place = table.columns["time"] = 0
    # A data frame's index of dates may have no name.
    is_bare = place is None and dated and not table.header.cell(0)
    if is_bare and all(map(is_date, table.cells(0)[:20])):
        place = table.columns["date"] = 0
    return place


def holds_dates(table: Table, place: int) -> bool:
    """Whether it is the column of dates, or has dates or calendar years in place of times."""
    if place == table.columns.get("date"):
        return True
    cells = [line.cell(place) for line in table.body[:20]]
    counts_days = _unit(table.heading(place))[0] > 12
    return all(is_date(cell) and not (counts_days and cell.isdecimal()) for cell in cells)


def _unit(text: str, default: tuple[float, str] = (1, "years")) -> tuple[float, str]:
    """How many of the periods that a text names are in a year, and their name."""
    text = text.replace("_", " ").casefold()
    named = (unit for name, unit in _IN_YEAR.items() if re.search(rf"\b(?:{name})\b", text))
    return next(named, default)


def counted_times(table: Table, place: int) -> np.ndarray:
    """Times in the unit of the heading, or of each label, as in "Year 3" or "6M"."""
    default = (12, "months") if place == table.columns.get("month") else (1, "years")
    in_year, table.unit_names[place] = _unit(table.heading(place), default)
    tenors = [_TENOR.fullmatch(line.cell(place).casefold()) for line in table.body]
    if all(tenors):
        pairs = [(m[1] or m[4], int(m[2] or m[3])) for m in tenors if m]
        units = {word: _unit(_SHORT.get(word, word), (0, "")) for word in {w for w, _ in pairs}}
        if all(count for count, _ in units.values()):
            table.unit_names[place] = ", ".join(sorted({name for _, name in units.values()}))
            return np.array([number / units[word][0] for word, number in pairs])
    times = table.numbers(place, minimum=0) / in_year
    if place == table.columns.get("time") and "time" not in table.given:
        _refuse_split_times(table, times)
        _warn_of_shorter_periods(table, place, times)
    return times


def _warn_of_shorter_periods(table: Table, place: int, times: np.ndarray) -> None:
    """Periods are taken as years, which the dates beside them or a title may belie."""
    if _unit(table.heading(place), (0, ""))[0]:
        return
    dates = table.cells(table.columns["date"]) if "date" in table.columns else []
    years = [int(match[0]) for cell in dates if (match := re.search(r"(?:19|20)\d\d", cell))]
    titles = [line for line in table.source.lines[:50] if line.number < table.header.number]
    if years and np.ptp(times) > max(years) - min(years) + 1:
        sign = "the dates are closer together; `as_at` reads those"
    elif any(re.search("(?i)monthly|quarterly", " ".join(line.cells)) for line in titles):
        sign = f"a title names shorter periods; {flag('month', table.name(place))} reads months"
    else:
        return
    table.notes.append(table.source.remark(f"{table.name(place)!r} is read as years, but {sign}"))


def _refuse_split_times(table: Table, times: np.ndarray) -> None:
    """Whole years that repeat, beside their months or quarters, are only part of the time."""
    if "month" in table.columns and not (times % 1).any():
        parts = [line.cell(table.columns["month"]) for line in table.body]
        if len(set(zip(times, parts, strict=True))) > len(set(times)):
            year, month = (table.name(table.columns[role]) for role in ("time", "month"))
            cause = (
                f"the time is split between {year!r} and {month!r}; if one of them gives it all, "
                f"say so, as with {flag('time', month)}"
            )
            raise table.source.error(cause, table.header)


def dated_times(
    table: Table, place: int, amounts: np.ndarray, as_at: datetime.date, order: str | None
) -> tuple[np.ndarray, np.ndarray, list[int]]:
    """The times and amounts of the payments that are not past, and the columns of their dates."""
    cells, used = [line.cell(place) for line in table.body], [place]
    part = table.columns.get("month", place)
    if part != place and all(len(cell) == 4 for cell in cells):
        cells, used = _with_parts(table, cells, part), [place, part]
    dates = read_dates(table, cells, as_at, order)
    due = np.array([date >= as_at for date in dates])
    if not due.any():
        raise table.source.error(
            f"every payment is before `as_at`, {as_at}: the last is {max(dates)}"
        )
    if not due.all():
        past = f"{counted(int((~due).sum()), 'payment')}, {figure(amounts[~due].sum(), 10)} in all"
        table.leave_out(table.body[int(due.argmin())], f"it is before {as_at} ({past})")
    if as_at in dates:
        note = f"the payment on {as_at} itself is counted, as due now"
        table.notes.append(table.source.remark(note, table.body[dates.index(as_at)]))
    table.body = [line for line, is_due in zip(table.body, due, strict=True) if is_due]
    years = {date: years_between(as_at, date) for date in set(dates) if date >= as_at}
    table.unit_names[place] = f"years from {as_at}, actual/actual"
    return np.array([years[date] for date in dates if date >= as_at]), amounts[due], used


def _with_parts(table: Table, years: list[str], column: int) -> list[str]:
    """Calendar years with the months or quarters that stand beside them, as one label each."""
    mark = {4: "Q", 12: "M"}.get(int(_unit(table.heading(column), (12, ""))[0]), " ")
    parts = (line.cell(column) for line in table.body)
    return [
        f"{year}{mark}{part.lstrip('Qq')}" if part[-1:].isdigit() else f"{part} {year}"
        for year, part in zip(years, parts, strict=True)
    ]
