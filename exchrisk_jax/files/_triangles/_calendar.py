"""Places the cells of a triangle in time, from the labels of their origins and developments."""

import itertools
import math
import re
import statistics
from collections.abc import Collection
from typing import NamedTuple

import numpy as np

from exchrisk_jax._options import MAX_TRIANGLE_SIDE
from exchrisk_jax.files._source._sheet import Sheet
from exchrisk_jax.files._table._headings import words
from exchrisk_jax.files._table._periods import named_months, parse_lag, parse_periods, spacing
from exchrisk_jax.files._triangles._cells import Cell, Headings
from exchrisk_jax.files._triangles._labels import (
    coded_periods,
    development_unit,
    month_numbers,
    origin_number,
    origin_unit,
    serial_dates,
)

_NAMES = {1: "monthly", 3: "quarterly", 6: "half-yearly", 12: "yearly"}


class Timing(NamedTuple):
    """What is known beside the labels. In a `sparse` file, cells of zero are absent."""

    headings: Headings
    origin_months: int | None
    sparse: bool


class Placed(NamedTuple):
    """Cells, with the month in which each one's origin starts and its final age in months.

    Months count from year 0 if the origins are `dated`. An origin is `length` months long.
    """

    cells: list[Cell]
    starts: np.ndarray
    ages: np.ndarray
    origins: dict[int, str]
    developments: dict[int, str]
    length: int
    dated: bool
    layout: str


def assumption(length: int, step: int, layout: str) -> str:
    periods = [_NAMES.get(months, f"{months}-month") for months in (length, step)]
    return "{} origins and {} development".format(*periods) + f", given as {layout}"


def decoded(source: Sheet, cells: list[Cell], how: Timing, notes: list[str]) -> list[Cell]:
    """The cells, with labels spelled out that only a heading or their whole column explains."""
    origins, developments = {c.origin for c in cells}, {c.development for c in cells}
    top, side = how.headings.development, how.headings.origin
    months = how.origin_months or origin_unit(side)
    if not months and (words(side) in ("quarter", "qtr") or development_unit(top) == 3):
        months = 3
    new_origins = coded_periods(origins, months) or _dates(origins, side)
    new_developments = _dates(developments, top) or coded_periods(
        developments, development_unit(top) or (months if new_origins else 0)
    )
    if numbers := month_numbers([c.origin for c in cells], developments):
        new_origins = new_developments = numbers
    elif (
        not months
        and len({x[:4] for x in origins}) > 1
        and len(origins) > 2
        and coded_periods(origins, 3)
    ):
        doubt = f"origins such as {min(origins)} are read as months; for quarters give"
        if (note := source.remark(f"{doubt} `origin_months` 3")) not in notes:
            notes.append(note)
    if not (new_origins or new_developments):
        return cells
    return [
        Cell(new_origins.get(origin, origin), new_developments.get(label, label), value, line)
        for origin, label, value, line in cells
    ]


def _dates(labels: Collection[str], heading: str) -> dict[str, str]:
    return serial_dates(labels) if "date" in heading.casefold() else {}


def place(source: Sheet, cells: list[Cell], how: Timing) -> Placed:
    """Work out the periods of a triangle from its labels, its headings and its latest diagonal."""
    starts, length, dated = _origins(source, cells, how.origin_months)
    length = length or origin_unit(how.headings.origin) or named_months(starts)
    ages, names, length, layout = _ages(source, cells, starts, length, dated, how)
    # A sheet by calendar period may have zeros before each origin.
    for cell in (c for c, age in zip(cells, ages, strict=True) if age <= 0 and c.value):
        cause = f"development {cell.development} is before origin {cell.origin}"
        raise source.error(cause, cell.line)
    cells = [cell for cell, age in zip(cells, ages, strict=True) if age > 0]
    if not cells:
        raise source.error("the triangle has no values")
    scale = 1 if dated else length
    return Placed(
        cells,
        scale * np.array([starts[cell.origin] for cell in cells]),
        np.array([age for age in ages if age > 0]),
        {scale * k: re.sub(r"^(\d+)[.,]0*$", r"\1", label) for label, k in starts.items()},
        names,
        length,
        dated,
        layout,
    )


def _origins(
    source: Sheet, cells: list[Cell], months: int | None
) -> tuple[dict[str, int], int, bool]:
    """Each origin's start, in months if it is dated and else in periods, and a period's months."""
    labels = {cell.origin: cell for cell in cells}
    if periods := parse_periods(labels):
        starts = {label: period.start for label, period in periods.items()}
        stated = max(period.months for period in periods.values())
        length = stated if stated > 1 else math.gcd(spacing(list(starts.values()), 12), 12)
        if months not in (None, length):
            raise source.error(
                f"`origin_months` is {months}, but the origins are {length} months apart"
            )
        # A date may name either end of its period.
        return (
            {k: v - (length - 1) if v % length == length - 1 else v for k, v in starts.items()},
            length,
            True,
        )
    numbers = {label: origin_number(label) for label in labels}
    for label, number in numbers.items():
        if number is None and not parse_periods([label]):
            raise source.error(
                f"the origin {label[:40]!r} is not a year, a period or a number", labels[label].line
            )
    places = {label: number for label, number in numbers.items() if number is not None}
    if len(places) < len(numbers) or np.ptp(list(places.values())) > 3 * MAX_TRIANGLE_SIDE:
        raise source.error("the origins mix calendar periods with numbers")
    return _past_the_century(places), months or 0, False


def _past_the_century(places: dict[str, int]) -> dict[str, int]:
    """Years of two digits run on from 99 to 00."""
    order = sorted(places.values())
    gap, last = max(((b - a, a) for a, b in itertools.pairwise(order)), default=(0, 0))
    if order[0] < 0 or order[-1] > 99 or gap <= 100 + order[0] - order[-1] or gap < 30:
        return places
    return {label: place + 100 if place <= last else place for label, place in places.items()}


def _ages(
    source: Sheet, cells: list[Cell], starts: dict[str, int], length: int, dated: bool, how: Timing
) -> tuple[list[int], dict[int, str], int, str]:
    """Each cell's final age in months, the ages' labels, an origin's months, and the layout."""
    periods = parse_periods(cell.development for cell in cells)
    if periods and dated:
        # A date in the month after a period's end stands for the period that it begins.
        ends = {label: period.start + (period.months or 1) for label, period in periods.items()}
        step = math.gcd(spacing(list(ends.values()), 12), 12)
        if all(period.months <= 1 and period.start % step == 0 for period in periods.values()):
            ends = {label: period.start + step for label, period in periods.items()}
        ages = [ends[cell.development] - starts[cell.origin] for cell in cells]
        return ages, {}, length, "calendar periods"

    lags, lag_of = [], {label: parse_lag(label) for label in {c.development for c in cells}}
    for cell in cells:
        if (lag := lag_of[cell.development]) is None or periods:
            cause = (
                "is a period, but the origins are not calendar periods"
                if periods
                else "is neither a lag nor a period"
            )
            raise source.error(f"development {cell.development[:40]!r} {cause}", cell.line)
        lags.append(lag)
    places = [starts[cell.origin] // (length if dated else 1) for cell in cells]
    # Calendar years of two digits run on from 99 to 00, as their origins do.
    if (
        max(places) > 99
        and all(0 <= (lag - place) % 100 < 50 for place, lag in zip(places, lags, strict=True))
        and max(lags) == 99
    ):
        lags = [place + (lag - place) % 100 for place, lag in zip(places, lags, strict=True)]
    spans: dict[int, tuple[int, int]] = {}
    for place, lag in zip(places, lags, strict=True):
        spans[place] = (
            min(spans.get(place, (lag,))[0], lag),
            max(spans.get(place, (lag, lag))[1], lag),
        )
    first, last = ([spans[place][end] for place in sorted(spans)] for end in (0, 1))
    # Calendar periods start one later in each origin, though some first cells may be missing.
    offsets = [a - p for a, p in zip(first, sorted(spans), strict=True)]
    offset, count = min(offsets), offsets.count(min(offsets))
    if count == len(spans) > 1 or (count > 2 and last[-1] == max(last)):
        length = length or 12
        ages = [
            (lag - place - offset + 1) * length for place, lag in zip(places, lags, strict=True)
        ]
        return ages, {}, length, "numbered calendar periods"

    # The latest diagonal shows how far the labels run in one origin period.
    longest = max(last)
    open_ends = [(p, b) for p, b in zip(sorted(spans), last, strict=True) if b < longest]
    if len(open_ends) < 2:
        open_ends.insert(0, (max(p for p in spans if spans[p][1] == longest), longest))
    diagonal_steps = [(b - d) / (q - p) for (p, b), (q, d) in itertools.pairwise(open_ends)]
    lags_per_origin, gap = (
        statistics.median(diagonal_steps) if diagonal_steps else 0,
        spacing(lags, 1),
    )
    # Where rows of zeros are absent, an origin's last cell need not be on the diagonal.
    if how.sparse and 2 * diagonal_steps.count(lags_per_origin) <= len(diagonal_steps) + 1:
        lags_per_origin = gap if gap > 1 else 1
    stated = development_unit(how.headings.development)
    if (
        gap == 1
        and stated
        and ((how.sparse and length > stated) or (not length and lags_per_origin == 1))
    ):
        length, unit = length or stated, stated
    elif gap in (3, 6, 12) or (gap == 1 and lags_per_origin == 12):
        length, unit = length or (int(lags_per_origin) if lags_per_origin in _NAMES else 12), 1
    else:
        spanned = named_months(lag_of) * lags_per_origin
        length = length or (int(spanned) if spanned in _NAMES else 12)
        unit = (
            length // int(lags_per_origin)
            if lags_per_origin >= 1 and length % lags_per_origin == 0
            else length
        )
    first_age = gap if min(lags) == 0 else 0
    ages = [unit * (lag + first_age) for lag in lags]
    names = {age: cell.development for age, cell in zip(ages, cells, strict=True)}
    return ages, names, length, "months" if unit == 1 else "lags"
