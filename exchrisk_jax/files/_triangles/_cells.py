"""Finds the cells in a wide or long file of triangles, and groups them by triangle."""

import itertools
import re
from collections.abc import Sequence
from typing import NamedTuple

from exchrisk_jax.errors import InputError
from exchrisk_jax.files._source._sheet import Line, Sheet
from exchrisk_jax.files._table._body import table_under
from exchrisk_jax.files._table._header import HEADER_WITHIN, find_table
from exchrisk_jax.files._table._headings import is_total, words
from exchrisk_jax.files._table._numbers import is_missing, is_number
from exchrisk_jax.files._table._periods import parse_lag, parse_periods
from exchrisk_jax.files._table._request import Request
from exchrisk_jax.files._table._table import Table

_PERIOD = "(?: ?(?:year|yr|period|quarter|month|date))?"
_ROLES = {
    "origin": r"(?:origin|accident|acc|underwriting|uw|loss|occurrence|policy|report) ?"
    r"(?:year|yr|period|quarter|month|date)|origin|accident|ay|uwy?|anfalljahr|survenance"
    r" > year|period|cohort",
    "development": rf"(?:development|dev|calendar|cal|valuation|evaluation|payment|transaction)"
    rf"{_PERIOD}"
    r"|cy|dy|entwicklungsjahr|abwicklungsjahr|d\u00e9veloppement"
    r" > (?:development|dev)? ?(?:lag|age|months)|delay|duration|maturity",
}
_FIRST = re.compile("current|initial|first|same|original|end of", re.IGNORECASE)
_DEFAULT_VALUE = r"values?|amounts?"


class Cell(NamedTuple):
    origin: str
    development: str
    value: float
    line: Line


class Cells(NamedTuple):
    """Each triangle's cells, or the cause of its having none, by its key."""

    table: Table
    value_name: str
    groups: dict[str, list[Cell] | InputError]


def read_cells(source: Sheet, value: str | None, by: Sequence[str], request: Request) -> Cells:
    """Find the layout, keep the rows that match `where`, and group them `by` their keys."""
    where, decimal = request.where, request.decimal
    chosen = {name.strip().casefold() for name in (*where, *by)}
    table, developments = _wide(source, chosen)
    if table is None:
        needs, wide = [["origin"], ["development"]], "developments across the top"
        table = find_table(source, _ROLES, needs, request, keys=chosen, other_layout=wide)
    filters = {table.named("where", name): wanted for name, wanted in where.items()}
    keys = [table.named("by", name) for name in by]
    if developments and value is not None:
        raise source.error("`value` picks a column of a long file, and this one is wide")
    columns = developments or [_value_column(table, value, {*filters, *keys})]
    table.choose_mark(decimal, columns)
    for column in sorted({*keys, *(j for j, wanted in filters.items() if wanted)}):
        _fill_down(table, column)
    table.keep(where)
    table.record(
        [*table.columns.items(), *(("value", j) for j in columns), *(("by", j) for j in keys)]
    )

    lines: dict[str, list[Line]] = {}
    for line in table.body:
        lines.setdefault("/".join(map(line.cell, keys)), []).append(line)
    groups: dict[str, list[Cell] | InputError] = {}
    for key, group in lines.items():
        try:
            groups[key] = [
                cell for line in group for cell in _cells(table, line, columns, bool(developments))
            ]
        except InputError as error:
            groups[key] = error
    return Cells(table, "" if developments else table.header.cell(columns[0]), groups)


def _fill_down(table: Table, column: int) -> None:
    """Merged cells leave a key on the first row of its block alone."""
    keys = [line.cell(column) for line in table.body]
    # A key that comes back begins a block only if the origins begin again.
    named = [line for line in table.body if line.cell(column)]
    origins = {line.cell(table.columns["origin"]) for line in named}
    if not keys[0] or all(keys) or (len(set(keys)) <= len(named) and len(origins) > 1):
        return
    key = keys[0]
    for j, (number, cells) in enumerate(table.body):
        key = keys[j] or key
        padded = [*cells, *[""] * (column - len(cells))]
        table.body[j] = Line(number, [*padded[:column], key, *padded[column + 1 :]])
    note = f"a blank {table.header.cell(column)} is taken from the row above"
    table.notes.append(table.source.remark(note))


def _cells(table: Table, line: Line, columns: Sequence[int], wide: bool) -> list[Cell]:
    origin = line.cell(table.columns["origin"])
    filled = [column for column in columns if not is_missing(line.cell(column))]
    if filled and not origin:
        raise table.source.error("the origin is missing; if this is a total, label it Total", line)
    if wide and not filled:
        table.notes.append(table.source.remark("left out, as it has no values", line))
    return [
        Cell(
            origin,
            table.header.cell(j) if wide else line.cell(table.columns["development"]),
            table.number(line, j),
            line,
        )
        for j in filled
    ]


def _wide(source: Sheet, chosen: set[str]) -> tuple[Table | None, list[int]]:
    """The table under the first row that holds a run of developments, and their columns."""
    for line, below in zip(source.lines[:HEADER_WITHIN], source.lines[1:], strict=False):
        if all(re.fullmatch(p.replace(" > ", "|"), w) for p, w in _best_names(line)):
            return None, []
        # R leaves the corner cell out.
        if len(below.cells) == len(line.cells) + 1 and _are_developments(line.cells):
            line = Line(line.number, ["", *line.cells])
        for j, pair in enumerate(itertools.pairwise(line.cells)):
            if re.fullmatch(r"([nt])\1 ?\+ ?1", "".join(pair), re.IGNORECASE):
                line = Line(line.number, [*line.cells[:j], pair[0] + "+0", *line.cells[j + 1 :]])
            elif re.fullmatch(r"(?:at )?end of .*(?:one|1) year later", " ".join(pair).casefold()):
                line = Line(line.number, [*line.cells[:j], "0", *line.cells[j + 1 :]])
        first = next(j for j, cell in enumerate(below.cells) if cell)
        run = [j for j, cell in enumerate(line.cells) if j > first and _is_development(cell)]
        if (
            len(run) > 1
            and run[-1] - run[0] < len(run)
            and _are_developments(
                [line.cells[j] for j in run], evenly=_precedes(line, below, run[0] - 1)
            )
        ):
            origin = _origin_column(source, line, run[0], chosen)
            table = table_under(source, line, {"origin": origin}, chosen)
            _account_for_others(table, run, chosen)
            return table, run
    return None, []


def _origin_column(source: Sheet, header: Line, end: int, chosen: set[str]) -> int:
    """The column that is named so, or else the last that holds periods, or small numbers."""
    pattern = _ROLES["origin"].replace(" > ", "|")
    if named := [j for j in range(end) if re.fullmatch(pattern, words(header.cells[j]))]:
        return named[0]
    rows = [line for line in source.lines[: HEADER_WITHIN + 40] if line.number > header.number]

    def likeness(j: int) -> tuple[bool, bool, bool, int]:
        dated = [row.cell(j) for row in rows if parse_periods([row.cell(j)])]
        small = sum(parse_lag(row.cell(j)) in range(200) for row in rows)
        free = header.cell(j).casefold() not in chosen
        return (
            free and 2 * len(dated) > len(rows) and len(set(dated)) > 1,
            free,
            2 * small > len(rows),
            j,
        )

    return max(range(end), key=likeness)


def _account_for_others(table: Table, run: list[int], chosen: set[str]) -> None:
    """Say which columns of numbers are left out, and refuse one that may be a development."""
    for j in range(table.columns["origin"] + 1, len(table.header.cells)):
        name = table.header.cell(j)
        if j in run or name.casefold() in chosen:
            continue
        if not any(is_number(line.cell(j)) for line in table.body):
            continue
        # The latest origin has only its first development.
        alone = (
            j == run[0] - 1
            and _FIRST.search(name)
            and any(
                is_number(line.cell(j)) and all(is_missing(line.cell(k)) for k in run)
                for line in table.body
            )
        )
        if j in (run[0] - 1, run[-1] + 1) and (
            alone or is_missing(name) or re.search(r"^#|^-?inf$|(?<!\d)\d{1,2}(?!\d)", name)
        ):
            raise table.source.error(
                f"column {j + 1} has figures, but its heading {name[:40]!r} is not a development. "
                "Mend the heading, or remove the column",
                table.header,
            )
        kind = "a total" if is_total(name) else "not a development"
        table.notes.append(table.source.remark(f"the column {name!r} is left out, as it is {kind}"))


def _best_names(line: Line) -> list[tuple[str, str]]:
    """Each role's pattern beside a heading that it matches, or else beside nothing."""
    names = [words(cell) for cell in line.cells[:1000]]
    return [
        (pattern, next((n for n in names if re.fullmatch(pattern.replace(" > ", "|"), n)), ""))
        for pattern in _ROLES.values()
    ]


def _is_development(cell: str) -> bool:
    return parse_lag(cell) is not None or parse_periods([cell]) is not None


def _precedes(line: Line, below: Line, column: int) -> bool:
    """Whether a row's label is an origin next to the one below, so that it may hold claims."""
    labels = [line.cell(column), below.cell(column)]
    if periods := parse_periods(labels):
        return abs(periods[labels[0]].start - periods[labels[1]].start) <= 12
    lag, lag_below = map(parse_lag, labels)
    return lag is not None and lag_below is not None and abs(lag - lag_below) in (1, 99)


def _are_developments(cells: Sequence[str], *, evenly: bool = False) -> bool:
    """Whether labels rise by a year or less at a time, as a row of claims seldom does."""
    if periods := parse_periods(cells):
        places = sorted(periods[cell].start for cell in cells)
    else:
        places = sorted(-99 if (lag := parse_lag(cell)) is None else lag for cell in cells)
    steps = [b - a for a, b in itertools.pairwise(places)]
    if evenly and (len(set(steps)) > 1 or len(steps) < 2 or places[0] > steps[0]) and not periods:
        return False
    return places[0] >= 0 and bool(steps) and 0 < min(steps) <= 12 and max(steps) <= 120


def _value_column(table: Table, value: str | None, taken: set[int]) -> int:
    if value is not None:
        return table.named("value", value)
    patterns = "|".join(_ROLES.values()).replace(" > ", "|")
    free = [
        j
        for j, name in enumerate(table.header.cells)
        if name and j not in taken and not re.fullmatch(patterns, words(name))
    ]
    default_named = [j for j in free if re.fullmatch(_DEFAULT_VALUE, words(table.header.cell(j)))]
    numeric = default_named or [
        j for j in free if any(is_number(line.cell(j)) for line in table.body[:200])
    ]
    if len(numeric) == 1:
        return numeric[0]
    if not numeric:
        raise table.source.error("no column holds the claims", table.header)
    raise table.source.error(
        f"choose a `value` from {', '.join(map(table.header.cell, numeric[:40]))}"
    )
