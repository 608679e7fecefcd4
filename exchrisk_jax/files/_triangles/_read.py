"""Reads run-off triangles, and arranges their cells by origin and age."""

import itertools
import math
import os
import re
import statistics
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from exchrisk_jax.errors import InputError
from exchrisk_jax.files._source._sheet import Sheet, read_sheet
from exchrisk_jax.files._table._blocks import within
from exchrisk_jax.files._table._headings import words
from exchrisk_jax.files._table._notes import what_was_read
from exchrisk_jax.files._table._periods import named_months, parse_lag, parse_periods, spacing
from exchrisk_jax.files._table._request import Request
from exchrisk_jax.files._triangles._cells import Cell, read_cells
from exchrisk_jax.files._triangles._cumulative import is_cumulative

_MAX_SIDE = 600
_ORIGIN_UNIT = re.compile(r"(?:origin|accident|acc|underwriting|uw|loss|policy) ?(quarter|month)")
_NAMES = {1: "monthly", 3: "quarterly", 6: "half-yearly", 12: "yearly"}


class RunOff(NamedTuple):
    """One triangle. Unknown `values` are NaN, and each cell ends in its entry of `months`."""

    values: np.ndarray
    origins: list[str]
    developments: list[str]
    months: np.ndarray
    assumed: str


class Triangles(NamedTuple):
    """Each triangle, or the cause of its being unreadable. Without `by` the only key is ""."""

    by_key: dict[str, RunOff | InputError]
    cumulative: bool
    notes: Sequence[str]

    read = what_was_read


def read_triangles(
    path: str | os.PathLike[str],
    *,
    cumulative: bool | None = None,
    value: str | None = None,
    where: Mapping[str, str] | None = None,
    by: Sequence[str] = (),
    origin_months: int | None = None,
    sheet: str | None = None,
    block: str | None = None,
    decimal: str | None = None,
    columns: Mapping[str, str] | None = None,
) -> Triangles:
    """Read a wide or a long file.

    Origins that are only numbered are `origin_months` long, or as their heading says, or a year.
    """
    source = within(read_sheet(path, sheet=sheet), block)
    table, value_name, groups = read_cells(
        source, value, by, Request.of(decimal, columns, where, block)
    )
    unit = _ORIGIN_UNIT.fullmatch(words(table.header.cell(table.columns["origin"])))
    headed = {"quarter": 3, "month": 1}[unit[1]] if unit else 0
    triangles: dict[str, RunOff | InputError] = {}
    for key, cells in groups.items():
        try:
            triangles[key] = (
                cells
                if isinstance(cells, InputError)
                else _arrange(source, cells, origin_months, headed)
            )
        except InputError as error:
            triangles[key] = error
    grids = {key: each.values for key, each in triangles.items() if isinstance(each, RunOff)}
    if not grids:
        raise next(iter(triangles.values()))  # type: ignore[misc]
    if cumulative is None:
        cumulative, doubts = is_cumulative(source, grids, value_name)
        table.notes += doubts
    for key, each in triangles.items():
        if not cumulative and isinstance(each, RunOff):
            steps = np.diff(each.months[0])
            for j in np.flatnonzero(steps > steps.min(initial=10**9))[:1]:
                doubt = (
                    "no increments lie between developments {} and {}; if some are missing, the "
                    "reserve is too low".format(*each.developments[j : j + 2])
                )
                table.notes.append(f"{key}: {doubt}" if key else source.remark(doubt))
    return Triangles(triangles, cumulative, table.notes)


def _arrange(source: Sheet, cells: list[Cell], origin_months: int | None, headed: int) -> RunOff:
    if not cells:
        raise source.error("the triangle has no values")
    starts, length, dated = _origins(source, cells, origin_months)
    length = length or headed or named_months(starts)
    ages, names, length, kind = _ages(source, cells, starts, length, dated)
    # A sheet by calendar period may have zeros before each origin.
    for cell in (c for c, age in zip(cells, ages, strict=True) if age <= 0 and c.value):
        cause = f"development {cell.development} is before origin {cell.origin}"
        raise source.error(cause, cell.line)
    cells = [cell for cell, age in zip(cells, ages, strict=True) if age > 0]
    if not (ages := [age for age in ages if age > 0]):
        raise source.error("the triangle has no values")
    order, columns = sorted(set(starts.values())), sorted(set(ages))
    if max(len(order), len(columns)) > _MAX_SIDE:
        raise source.error(
            f"the triangle is {len(order):,} by {len(columns):,}, and the limit is {_MAX_SIDE} "
            "a side"
        )
    row_of, column_of = ({x: j for j, x in enumerate(each)} for each in (order, columns))
    values = np.full((len(order), len(columns)), np.nan)
    seen: dict[tuple[int, int], int] = {}
    for cell, age in zip(cells, ages, strict=True):
        place = row_of[starts[cell.origin]], column_of[age]
        if place in seen:
            raise source.error(
                f"origin {cell.origin}, development {cell.development} is also in row "
                f"{seen[place]}. If the file holds several triangles, give `by` or `where`",
                cell.line,
            )
        values[place], seen[place] = cell.value, cell.line.number
    labels = {start: re.sub(r"^(\d+)[.,]0*$", r"\1", label) for label, start in starts.items()}
    ends = np.add.outer(np.array(order) * (1 if dated else length), columns)
    future = ends > ends[-1, 0]
    if future.sum() > 2 and (values[future] == 0).all() and values[ends == ends[-1, 0]].all():
        raise source.error("every cell past the latest diagonal is 0: leave future cells blank")
    step = spacing(columns, length)
    periods = [_NAMES.get(months, f"{months}-month") for months in (length, step)]
    return RunOff(
        values,
        [labels[start] for start in order],
        [names.get(age, str((age - columns[0]) // step + 1)) for age in columns],
        ends,
        "{} origins and {} development".format(*periods) + f", given as {kind}",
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
    numbers = {
        label: parse_lag(re.sub(r"^(?:origin|ay)[ ._]*", "", label.casefold())) for label in labels
    }
    for label, number in numbers.items():
        if number is None and not parse_periods([label]):
            raise source.error(
                f"the origin {label[:40]!r} is not a year, a period or a number", labels[label].line
            )
    places = {label: number for label, number in numbers.items() if number is not None}
    if len(places) < len(numbers) or np.ptp(list(places.values())) > 3 * _MAX_SIDE:
        raise source.error("the origins mix calendar periods with numbers")
    return _past_the_century(places), months or 0, False


def _past_the_century(places: dict[str, int]) -> dict[str, int]:
    """Years of two digits run on from 99 to 00."""
    order = sorted(places.values())
    gap, last = max(((b - a, a) for a, b in itertools.pairwise(order)), default=(0, 0))
    if order[-1] > 99 or gap <= 100 + order[0] - order[-1] or gap < 30:
        return places
    return {label: place + 100 if place <= last else place for label, place in places.items()}


def _ages(
    source: Sheet, cells: list[Cell], starts: dict[str, int], length: int, dated: bool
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

    lags = []
    for cell in cells:
        if (lag := parse_lag(cell.development)) is None or periods:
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
    open_ends = [(p, b) for p, b in zip(sorted(spans), last, strict=True) if b < max(last)]
    if len(open_ends) < 2:
        open_ends.insert(0, (max(p for p in spans if spans[p][1] == max(last)), max(last)))
    diagonal_steps = [(b - d) / (q - p) for (p, b), (q, d) in itertools.pairwise(open_ends)]
    lags_per_origin, gap = (
        statistics.median(diagonal_steps) if diagonal_steps else 0,
        spacing(lags, 1),
    )
    if gap in (3, 6, 12) or (gap == 1 and lags_per_origin == 12):
        length, unit = length or (int(lags_per_origin) if lags_per_origin in _NAMES else 12), 1
    else:
        spanned = named_months({cell.development for cell in cells}) * lags_per_origin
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
