"""Finds a life table's header, of up to three rows, and what each column of values holds."""

import itertools
import re
from collections.abc import Sequence
from typing import NamedTuple

from exchrisk_jax.files._life._labels import (
    AGE,
    FUNCTIONS,
    Duration,
    duration_of,
    function_of,
    rank,
    sex_in,
    split_heading,
)
from exchrisk_jax.files._life._rates import Query
from exchrisk_jax.files._source._sheet import Line, Sheet
from exchrisk_jax.files._table._header import HEADER_WITHIN
from exchrisk_jax.files._table._headings import is_unit, named_columns, position
from exchrisk_jax.files._table._numbers import is_number
from exchrisk_jax.files._table._table import Table, flag

_VALUE = "obs value|values? > observation value"
_MAX_COLUMNS = 1000


class Column(NamedTuple):
    """A column of values. `function` is None if its heading gives no more than a sex or a year.

    Of two columns with one function, the less `late` has the plainer heading.
    """

    place: int
    function: str | None
    late: int = 0
    sex: str | None = None
    year: int | None = None
    duration: Duration | None = None


class Header(NamedTuple):
    """The headings, joined from a number of `rows`; the columns of `ages`; and those of values."""

    line: Line
    rows: int
    ages: Sequence[int]
    columns: Sequence[Column]

    def age_beside(self, column: Column) -> int:
        """Tables side by side each have their own ages, on the side on which the first has."""
        if self.columns[0].place < self.ages[0]:
            return min((j for j in self.ages if j > column.place), default=self.ages[-1])
        return max((j for j in self.ages if j < column.place), default=self.ages[0])


def only(table: Table, columns: Sequence[Column]) -> Column:
    """The one column that is left, or a refusal that asks which."""
    if len(columns) > 1:
        a, b = (table.header.cell(column.place) for column in columns[:2])
        role = columns[0].function or "qx"
        flags = " or ".join(flag(role, f"#{column.place + 1}") for column in columns[:2])
        raise table.source.error(f"the columns {a!r} and {b!r} mean the same: choose, with {flags}")
    return columns[0]


def has_values(line: Line) -> bool:
    """Whether a row has a number that is not a year."""
    return any(is_number(cell) and not re.fullmatch(r"[12]\d{3}", cell) for cell in line.cells)


def find_header(sheet: Sheet, query: Query) -> Header | None:
    """The lowest row of the first headings that name ages and values."""
    found, lines = None, sheet.lines[:HEADER_WITHIN]
    for place, line in enumerate(lines):
        above = list(itertools.takewhile(_may_be_headings, reversed(lines[:place][-2:])))
        if not above:  # A subtitle may stand between the groups and the headings.
            wide = [upper for upper in lines[:place][-3:] if len(upper.cells) > 1][-1:]
            above = [upper for upper in wide if _may_be_headings(upper) and _names_groups(upper)]
        header = _header_under(line, above, query)
        if header and not (found and has_values(line) and not _is_select(header)):
            found = header
        elif found:
            break
    return found


def _header_under(line: Line, above: Sequence[Line], query: Query) -> Header | None:
    """The header in the fewest rows that take in all groups of columns and name a function."""
    alone = _header(line, [], query)
    if alone and all(column.function for column in alone.columns):
        # Only headings that repeat need a row of groups, so any other row above is a title.
        headings = [line.cell(column.place) for column in alone.columns]
        if len(set(headings)) == len(headings) and not query.request.columns:
            return alone
    least = max((j + 1 for j, upper in enumerate(above) if _names_groups(upper)), default=0)
    tried = (_header(line, above[:count], query) for count in range(least, len(above) + 1))
    headers = [header for header in tried if header]
    named = [header for header in headers if any(column.function for column in header.columns)]
    return next(iter(named or headers), None) or alone


def _is_select(header: Header) -> bool:
    return any(column.duration for column in header.columns)


def _may_be_headings(line: Line) -> bool:
    return len(line.cells) > 1 and not has_values(line) and not line.cells[0].endswith(":")


def _names_groups(line: Line) -> bool:
    labels = {split_heading(cell)[1:] for cell in line.cells[:_MAX_COLUMNS] if cell}
    return len(labels - {(None, None)}) > 1


def _spread(upper: Line, line: Line, width: int) -> list[str]:
    """The cell of `upper` that stands over each column, as merged cells leave it."""
    runs: list[list[int]] = [[]]
    for j in range(width):
        if not line.cell(j) or line.cell(j) in map(line.cell, runs[-1]):
            runs.append([])
        runs[-1] += [j] * bool(line.cell(j))
    over = [upper.cell(j) for j in range(width)]
    labels = [[over[j] for j in run if over[j] and rank(AGE, over[j]) is None] for run in runs]
    # A label may be centred over a run of headings that the next run repeats.
    centred = sum(map(len, labels)) > 1 and all(len(own) < 2 for own in labels)
    last = ""
    for run, own in zip(runs, labels, strict=True):
        for j in run:
            last = own[0] if centred and own else over[j] or last
            over[j] = last if rank(AGE, last) is None else upper.cell(j)
    return over


def _header(line: Line, above: Sequence[Line], query: Query) -> Header | None:
    width = min(max(len(each.cells) for each in (line, *above)), _MAX_COLUMNS)
    if width < 2:
        return None
    rows = [[line.cell(j) for j in range(width)], *(_spread(up, line, width) for up in above)]
    stacks = [list(dict.fromkeys(filter(None, cells))) for cells in zip(*rows, strict=True)]
    lowest = [stack[0] if stack else "" for stack in stacks]
    joined = [" ".join(reversed(stack)) for stack in stacks]

    def named(role: str) -> list[int]:
        heading = query.request.columns[role]
        found = named_columns(joined, heading) or named_columns(lowest, heading)
        place = None if found or role == "age" else position(heading)
        return found if place is None or place >= width else [place]

    if "age" in query.request.columns:
        ages = named("age")
    else:
        ranks = {j: late for j, name in enumerate(lowest) if (late := rank(AGE, name)) is not None}
        ages = [j for j, late in ranks.items() if late == min(ranks.values())]
    if not ages:
        return None
    if len(ages) == 1 and "age" not in query.request.columns:
        joined[ages[0]] = lowest[ages[0]]
    if given := [function for function in FUNCTIONS if function in query.request.columns]:
        columns = [_labelled(j, stacks[j])[0]._replace(function=given[0]) for j in named(given[0])]
    else:
        columns = _select_columns(lowest)
        if columns and "age" not in query.request.columns:
            # A last column may give the attained age of the ultimate rates.
            ages = [j for j in ranks if j < columns[0].place] or ages
        columns = columns or _value_columns(stacks)
        columns = [c._replace(sex=c.sex or sex_in(joined[c.place])) for c in columns]
    return Header(Line(line.number, joined), len(rows), ages, columns) if columns else None


def _labelled(place: int, stack: Sequence[str]) -> tuple[Column, str]:
    """A column's sex and year, and the lowest of its headings that says more than those."""
    parts = [split_heading(heading) for heading in stack]
    if parts and not function_of(parts[0][0]) and parts[0][0] and function_of(stack[0]):
        parts[0] = (stack[0], None, None)  # The m of "m x" is no sex.
    rest = next((text for text, _, _ in parts if text and not is_unit(text)), "")
    sex = next((sex for _, sex, _ in parts if sex), None)
    year = next((year for _, _, year in parts if year), None)
    return Column(place, None, 0, sex, year), rest


def _value_columns(stacks: Sequence[Sequence[str]]) -> list[Column]:
    named, bare, values = [], [], []
    for place, stack in enumerate(stacks):
        column, rest = _labelled(place, stack)
        if re.fullmatch(r"[ql]_?\(?y\)?", rest):  # A woman's age is y.
            named.append(column._replace(function=f"{rest[0]}x", sex="female"))
        elif function := function_of(rest):
            named.append(column._replace(function=function[0], late=function[1]))
        elif (late := rank(_VALUE, rest)) is not None:
            values.append(column._replace(late=late))
        elif not rest and (column.sex or column.year):
            bare.append(column)
    # A lone letter, such as t or v, is a sex only beside the other sex.
    paired = {"male", "female"} <= {column.sex for column in bare}
    bare = [c for c in bare if paired or c.year or sex_in(" ".join(stacks[c.place]))]
    return named + bare * paired if named else bare or values


def _select_columns(headings: Sequence[str]) -> list[Column]:
    """The columns of a select table: those of durations, and the ultimate one if it has one."""
    found = []
    for place, heading in enumerate(headings):
        rest, sex, _ = split_heading(heading) if sex_in(heading) else (heading, None, None)
        if select := duration_of(rest):
            found.append(Column(place, select[0], 0, sex, None, select[1]))
        elif rest in ("qx", "q_x", "q(x)", "lx", "l_x", "l(x)"):
            found.append(Column(place, f"{rest[0]}x", 1, sex, None, Duration(None, 0)))
    for function in ("qx", "lx"):
        own = [column for column in found if column.function == function]
        durations = [column.duration for column in own if column.duration]
        select_ones = [duration for duration in durations if duration.years is not None]
        # Columns that are merely numbered are durations only beside an "ultimate" one.
        worded = any(re.search(r"\[|dur|ult", headings[c.place].casefold()) for c in own)
        if select_ones and len(set(durations)) > 1 and worded:
            has_own = any(not c.late and c.duration and c.duration.years is None for c in own)
            return [column for column in own if not (has_own and column.late)]
    return []
