"""Finds the wide triangles of a sheet: each a row of developments, and the rows under it."""

import itertools
import re
from collections.abc import Collection, Iterator, Sequence
from typing import NamedTuple

from exchrisk_jax.files._source._sheet import Line
from exchrisk_jax.files._table._headings import position, words
from exchrisk_jax.files._table._numbers import is_number
from exchrisk_jax.files._table._periods import month_of, parse_lag, parse_periods
from exchrisk_jax.files._triangles._labels import (
    is_development,
    is_origin,
    is_period,
    is_prior,
    plain,
    role_of,
    years_back,
)
from exchrisk_jax.files._triangles._print import without_typesetting

_HEADER_WITHIN = 50
_TITLE_ROWS = 6
_COLUMN_CODE = re.compile(r"C\d{3}0")


class Block(NamedTuple):
    """The rows `above` a header, the columns of its `run` of developments, and the rows `below`."""

    above: Sequence[Line]
    header: Line
    run: list[int]
    below: Sequence[Line]

    def titles(self) -> list[str]:
        """What the rows above its figures, and the corner, say in words."""
        lone = [line for line in self.below[:1] if not _has_figures(line)]
        firsts = [next(filter(None, line.cells), "") for line in (*self.above, *lone)]
        over = [line.cell(self.run[0]) for line in self.above]
        cells = [
            *firsts,
            *(cell for cell in over if cell not in firsts),
            *self.header.cells[: self.run[0]],
        ]
        return [cell for cell in cells if cell and not is_number(cell)]


def find_blocks(
    lines: Sequence[Line], named: Collection[str], keys: Collection[str]
) -> list[Block]:
    """The wide triangles in reading order, and none if the file is long.

    The user has `named` these headings for roles, and `keys` choose or group rows.
    """
    if len(named) > 1 and all(position(name) is not None for name in named):
        return []
    lines = _origins_first(without_typesetting(lines), named)
    for j, line in enumerate(lines[:_HEADER_WITHIN]):
        if _heads_long_table(line, named) and not (
            _is_second_header_row(lines, j + 1 + _numbers_columns(lines, j + 1))
        ):
            return []
        if _header(lines, j):
            return [each for block in _stacked(lines, j, keys) for each in block]
        if _heads_listing(line) and not _is_second_header_row(lines, j + 1):
            return []
    return []


def _origins_first(lines: Sequence[Line], named: Collection[str]) -> Sequence[Line]:
    """Move to the left a column of origins that has its heading to the right of the triangle."""
    for j, (line, below) in enumerate(itertools.pairwise(lines[:_HEADER_WITHIN])):
        run = list(itertools.takewhile(is_development, line.cells))
        if len(run) < 2 or not _are_developments(run):
            continue
        for k, name in enumerate(line.cells[len(run) :], len(run)):
            if (role_of(name) == "origin" or name.casefold() in named) and is_origin(below.cell(k)):
                moved = (
                    Line(x.number, [x.cell(k), *x.cells[:k], *x.cells[k + 1 :]]) for x in lines[j:]
                )
                return [*lines[:j], *moved]
        break
    return lines


def _heads_listing(line: Line) -> bool:
    """Whether a row names the date of an origin and another date, whatever that one is called."""
    dates = [cell for cell in line.cells[:1000] if "date" in words(cell)]
    return len(dates) > 1 and "origin" in map(role_of, dates) and not _has_figures(line)


def _numbers_columns(lines: Sequence[Line], j: int) -> bool:
    """Whether row `j` only numbers columns, as in Schedule P, whose years head them lower down."""
    for k, line in enumerate(lines[j + 1 : j + 3], j + 1):
        cells = [plain(cell) for cell in line.cells]
        first = next((i for i, cell in enumerate(cells) if is_origin(cell)), 0)
        years = cells[first : first + 3]
        if first and len(years) == 3 and all(re.fullmatch(r"\d{4}", year) for year in years):
            numbers = [(i, c) for x in lines[j:k] for i, c in enumerate(x.cells) if is_number(c)]
            return (
                is_period(years[0])
                and [int(year) - int(years[0]) for year in years] == [0, 1, 2]
                and _has_figures(lines[j])
                and all(i >= first and len(cell) < 3 for i, cell in numbers)
            )
    return False


def _heads_long_table(line: Line, named: Collection[str]) -> bool:
    cells = [cell for cell in line.cells[:1000] if cell and not cell[0].isdigit()]
    said = sum(cell.casefold() in named for cell in cells)
    return said + len({role_of(c) for c in cells if c.casefold() not in named} - {None}) > 1


def _is_second_header_row(lines: Sequence[Line], j: int) -> bool:
    found = _header(lines, j)
    if not found or len(found[1][0]) < 3:
        return False
    # In a long file, a first row such as "motor, 2, 0, 1" has its own heading over each figure.
    over = [lines[j - 1].cell(k) for k in found[1][0]]
    if all(over) and len(set(over)) == len(over) and not any(map(is_number, over)):
        return False
    return not any(map(is_origin, found[0].cells[: found[1][0][0]])) and not is_origin(
        lines[j].cell(0)
    )


def _is_codes(line: Line) -> bool:
    """Whether a row holds only the column codes of a Solvency II template."""
    filled = [cell for cell in line.cells if cell]
    return sum(bool(_COLUMN_CODE.fullmatch(cell)) for cell in filled) > max(len(filled) - 3, 1)


def _header(lines: Sequence[Line], j: int) -> tuple[Line, list[list[int]]] | None:
    """Row `j` with its labels made plain and its runs of developments, if it heads triangles."""
    following = (each for each in lines[j + 1 : j + 5] if not _is_codes(each))
    if (below := next(following, None)) is None:
        return None
    line = _mended(lines[j], below)
    if _is_codes(lines[j]) and _runs(_mended(below, below), lines[min(j + 2, len(lines) - 1)]):
        return None
    # A row such as "(unaudited)" may stand between the header and the first origin.
    below = next((x for x in (below, *following) if any(map(is_number, x.cells))), below)
    runs = _runs(line, below)
    return (line, runs) if runs and not _numbers_columns(lines, j) else None


def _mended(line: Line, below: Line) -> Line:
    cells = [plain(cell) for cell in line.cells]
    if _is_codes(line):
        # C0010 to C0160 are the development years 0 to 15 of the claims paid.
        cells = [
            str(int(c[1:4]) - 1) if _COLUMN_CODE.fullmatch(c) and c <= "C0160" else c for c in cells
        ]
    # R leaves the corner cell out.
    if len(below.cells) == len(cells) + 1 and _are_developments(cells):
        cells = ["", *cells]
    # A footnote's number, once it is no longer raised, runs on from the year: 20221, 2023.
    for j in reversed(range(len(cells) - 1)):
        if re.fullmatch(r"20\d{3}", cells[j]) and cells[j + 1] == str(int(cells[j][:4]) + 1):
            cells[j] = cells[j][:4]
    for j, pair in enumerate(itertools.pairwise(cells)):
        if re.fullmatch(r"([nt])\1 ?\+ ?1", "".join(pair), re.IGNORECASE):
            cells[j] = pair[0] + "+0"
        elif re.fullmatch(r"(?:at )?end of .*(?:one|1) year later", " ".join(pair).casefold()):
            cells[j] = "0"
    return Line(line.number, cells)


def _runs(line: Line, below: Line) -> list[list[int]]:
    """The columns of each run of developments. A later run must begin again."""
    first = next(j for j, cell in enumerate(below.cells) if cell)
    runs: list[list[int]] = []
    seen: set[int | str] = set()
    for j, cell in enumerate(line.cells):
        if j > first and (is_development(cell) or years_back(cell) is not None):
            place = cell if (lag := parse_lag(cell)) is None else lag
            if not runs or j > runs[-1][-1] + 1 or (place in seen and len(seen) > 2):
                runs.append([])
                seen = set()
            runs[-1].append(j)
            seen.add(place)
    labels = [[line.cells[j] for j in run] for run in runs]
    if not runs or not _are_developments(labels[0], evenly=_precedes(line, below, runs[0][0] - 1)):
        return []
    second = _places(labels[0])[1]
    begin_again = all(_are_developments(x) and _places(x)[0] <= second for x in labels[1:])
    return runs if begin_again else []


def _precedes(line: Line, below: Line, column: int) -> bool:
    """Whether a row's label is an origin next to the one below, so that it may hold claims."""
    labels = [line.cell(column), below.cell(column)]
    if periods := parse_periods(labels):
        return abs(periods[labels[0]].start - periods[labels[1]].start) <= 12
    lag, lag_below = map(parse_lag, labels)
    return lag is not None and lag_below is not None and abs(lag - lag_below) in (1, 99)


def _places(cells: Sequence[str]) -> list[int]:
    if periods := parse_periods(cells):
        return sorted(periods[cell].start for cell in cells)
    if len(months := [k for k in map(month_of, cells) if k is not None]) == len(cells):
        return sorted((k - months[0]) % 12 for k in months)
    relative = all(years_back(cell) is not None for cell in cells)
    return sorted(
        -99 if n is None else n for n in map(years_back if relative else parse_lag, cells)
    )


def _are_developments(cells: Sequence[str], *, evenly: bool = False) -> bool:
    """Whether labels rise by a year or less at a time, as a row of claims seldom does."""
    places = _places(cells)
    steps = [b - a for a, b in itertools.pairwise(places)]
    uneven = len(set(steps)) > 1 or len(steps) < 2 or places[0] > steps[0]
    if not steps or (evenly and uneven and not parse_periods(cells)):
        return False
    return places[0] >= 0 and 0 < min(steps) <= 12 and max(steps) <= 120


def _stacked(lines: Sequence[Line], at: int, keys: Collection[str]) -> Iterator[list[Block]]:
    """The triangles under each header from row `at` down.

    One ends at a header of another shape, or where its first labels return after a break.
    """
    header, runs = _header(lines, at) or (lines[at], [])
    above, start, end = lines[max(at - _TITLE_ROWS, 0) : at], at + 1, at + 1
    seen: set[tuple[str, ...]] = set()
    new: tuple[Line, list[list[int]]] | None = None
    for j in range(at + 1, len(lines)):
        line, side = lines[j], range(runs[0][0])
        labels = [plain(line.cell(k)) for k in side]
        if not any(map(is_origin, labels)) or line.cells == header.cells:
            if seen and not any(map(is_prior, labels)) and (found := _header(lines, j)):
                new = found if _is_even(found[0], found[1][0]) else new
            continue
        identity = tuple(
            cell
            for k, cell in enumerate(labels)
            if is_period(cell) or not is_number(cell) or header.cell(k).casefold() in keys
        )
        identity = identity if any(map(is_origin, identity)) else tuple(labels)
        is_break = j > end or line.number > lines[j - 1].number + 1
        if (is_break and identity in seen) or (new and new[0].cells != header.cells):
            between = [x for x in lines[end:j] if not new or x.number < new[0].number]
            last = max((k + 1 for k, x in enumerate(between) if _has_figures(x)), default=0)
            yield _side_by_side(above, header, runs, lines[start : end + last])
            header, runs = new or (header, runs)
            above, start, seen = between[last:][-_TITLE_ROWS:], j, set()
            while new and lines[start - 1].number > header.number:
                start -= 1
        seen.add(identity)
        end, new = j + 1, None
    yield _side_by_side(above, header, runs, lines[start:])


def _is_even(line: Line, run: list[int]) -> bool:
    """Whether labels are spaced as headings are, and unlike a row of counts or averages."""
    places = _places([line.cells[j] for j in run])
    steps = {b - a for a, b in itertools.pairwise(places)}
    return len(steps) == 1 and (places[0] <= 24 or is_period(line.cells[run[0]]))


def _has_figures(line: Line) -> bool:
    return any(map(is_number, line.cells[1:]))


def _side_by_side(
    above: Sequence[Line], header: Line, runs: list[list[int]], below: Sequence[Line]
) -> list[Block]:
    """A block for each run. One without origins of its own shares those of the first."""
    below = [line for line in below if not _is_codes(line)]
    if len(runs) == 1:
        return [Block(above, header, runs[0], below)]

    def part(rows: Sequence[Line], columns: Sequence[int]) -> list[Line]:
        cut = ([line.cell(k) for k in columns] for line in rows)
        return [Line(x.number, cells) for x, cells in zip(rows, cut, strict=True) if any(cells)]

    blocks, start = [], 0
    for run in runs:
        side = own = range(start, run[0])
        if not any(role_of(header.cell(k)) == "origin" for k in own) and not any(
            sum(is_period(plain(line.cell(k))) for line in below) > 1 for k in own
        ):
            side = range(runs[0][0])
        columns, places = [*side, *run], list(range(len(side), len(side) + len(run)))
        titles = part(above, [*own, *run])
        blocks.append(Block(titles, part([header], columns)[0], places, part(below, columns)))
        start = run[-1] + 1
    return blocks
