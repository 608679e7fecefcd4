"""Reads a life table from rows and columns: of one function by age, or of select durations."""

import dataclasses
import os
import re
from collections.abc import Sequence

import numpy as np

from exchrisk_jax.files._life import _durations, _rows
from exchrisk_jax.files._life._columns import Column, Header, find_header, only
from exchrisk_jax.files._life._labels import AGE, FUNCTIONS, Age
from exchrisk_jax.files._life._layouts import recast
from exchrisk_jax.files._life._rates import ByAge, Query, Rates, are_survivors, from_survivors
from exchrisk_jax.files._source._sheet import Line, Sheet
from exchrisk_jax.files._table._body import table_under
from exchrisk_jax.files._table._header import HEADER_WITHIN, find_table
from exchrisk_jax.files._table._headings import divisor
from exchrisk_jax.files._table._numbers import parse_number
from exchrisk_jax.files._table._table import Table, flag

ROLES = ("age", *FUNCTIONS, "sex", "year")

_UNHEADED = "(?!)"  # The pattern of a role that only the user gives.
_RIVALS = {
    "qx": r"^(?:q ?x?|mortality)\b(?!.*\b(?:se|error|ci|lower|upper)\b)|^\w+ qx$",
    "lx": r"^lx \w",
}
_CENTRAL_RATES = re.compile(r"\bcentral (?:death |mortality )?rate|\bmx\b|death rates \(", re.I)
_RATES_PER = re.compile(
    r"\b(?:rates?|deaths|qx|probabilit\w+)\b(?:(?!radix|surviv).){0,120}?"
    r"(per 1(?:[, ]?0){3,6})",
    re.I,
)
_OTHER_RATES = re.compile(
    r"improvement|factors|(?:withdrawal|lapse|turnover|retirement|disablement|incidence) rates"
    r"|rates of (?:withdrawal|lapse|retirement|disab)",
    re.I,
)
_OUT_OF = re.compile(r"^(1[ ,.]?000) ?[*\u00d7]? ?q|\b(?:pour|je|por|pro) (1(?:[ ,.]?0){2,6})\b")


def rates_in(sheet: Sheet, query: Query) -> Rates:
    sheet = recast(sheet, query)
    header = find_header(sheet, query)
    columns = _of_one_function(_of_one_sex(header, query)) if header else []
    table, columns = _table(sheet, header, columns, query)
    table.notes[:0], query.notes = query.notes, table.notes
    query.titles += _titles(sheet, table)
    table.keep(query.request.where)
    values = [column.place for column in columns]
    function = columns[0].function
    if function is None or function in query.request.columns:
        function = _rows.keep_function(table, values, function) or function
    if not _rows.keep_sex(table, values, query) and not columns[0].sex:
        query.confirm_sex()
    year_column = _rows.year_column(table, values)
    durations = _rows.duration_column(table, values, year_column) if function == "qx" else None
    _rows.refuse_several(table, values, [year_column, durations])
    is_select = columns[0].duration is not None or durations is not None
    if not is_select:
        query.refuse_table_ages()
        columns = _with_values(table, columns, header)
    if year_column is None:
        year = query.choose_year({column.year for column in columns if column.year})
        columns = [column for column in columns if column.year == year]
    else:
        year = _rows.keep_year(table, year_column, query)
    title = os.path.basename(query.name) + (f", {query.sex}" if query.sex else "")
    if is_select:
        if durations is None:
            parts = _durations.in_columns(table, columns)
        else:
            table.columns["duration"] = durations
            parts = _durations.in_rows(table, only(table, columns).place, durations)
        table.choose_mark(query.request.decimal, {part.place for part in parts})
        if function != "lx":
            _take_unit_from_titles(table, [part.place for part in parts], query)
        qx, life, roles = _durations.select_rates(table, parts, function or "qx", query)
        title, open_ended = title + life, function == "lx" or any(p.ages[-1].open for p in parts)
    else:
        place = only(table, columns).place
        if columns[0].year:
            table.body = _rows.with_values(table, place)
        ages = _rows.sort_by_age(table)
        function, qx = _rates(table, place, function, ages, query)
        roles = [(function, place)]
        open_ended = ages[-1].open or (function == "lx" and ages[-1].years in qx)
        if header is None or _is_plain(header):
            table.warn_of_rivals(function, _RIVALS.get(function, _UNHEADED))
    keys = [(role, j) for role, j in table.columns.items() if role not in FUNCTIONS]
    query.notes = table.record([*keys[:1], *roles, *keys[1:]])
    return query.answer(qx, title, year, open_ended=open_ended)


def _of_one_sex(header: Header, query: Query) -> Sequence[Column]:
    columns = header.columns
    sexes = [column.sex for column in columns if column.sex]
    plain = [c for c in columns if not c.sex and c.function in ("qx", "lx")]
    if not sexes:
        return columns
    if plain and query.sex is None:
        if other := next((c for c in columns if c.sex and c.function in (None, "qx", "lx")), None):
            query.warn(
                f"the rates are not those of {header.line.cell(other.place)!r}; `sex` chooses a sex"
            )
        return plain
    if plain and query.sex == "male" and set(sexes) == {"female"}:  # As qx is beside qy.
        return [column._replace(sex="male") for column in plain]
    wanted = query.choose_sex(sexes)
    return [column for column in columns if column.sex == wanted]


def _of_one_function(columns: Sequence[Column]) -> list[Column]:
    """Those nearest to qx, and of them the ones with the plainest headings."""
    if columns[0].duration:
        return list(columns)

    def distance(column: Column) -> tuple[int, int]:
        return [*FUNCTIONS, None].index(column.function), column.late

    nearest = min(map(distance, columns))
    return [column for column in columns if distance(column) == nearest]


def _table(
    sheet: Sheet, header: Header | None, columns: list[Column], query: Query
) -> tuple[Table, list[Column]]:
    """The rows below the header. A plain one is found as in any other file, in any layout."""
    request = query.request
    keys = _rows.SEX.replace("?", "").split("|")
    if header is None or _is_plain(header):
        functions = [columns[0].function or "qx"] if columns else ["qx", "lx"]
        functions = [name for name in FUNCTIONS if name in request.columns][:1] or functions
        roles = dict.fromkeys(ROLES, _UNHEADED) | {"age": AGE}
        roles |= {name: FUNCTIONS[name] for name in functions}
        if header and len(columns) == 1:
            named = {functions[0]: header.line.cell(columns[0].place)} | dict(request.columns)
            request = dataclasses.replace(request, columns=named)
        table = find_table(sheet, roles, [["age"], functions], request, keys=keys)
        table.given = set(query.request.columns)
        function = next(name for name in functions if name in table.columns)
        return table, [Column(table.columns[function], function)]
    places = {"age": header.age_beside(columns[0])}
    lines = [line for line in sheet.lines if line.number > header.line.number]
    if len(header.ages) > 1:  # The table beside this one may be the longer.
        own = [places["age"], *(column.place for column in columns)]
        lines = [line for line in lines if any(map(line.cell, own))]
    keys += [name.strip().casefold() for name in request.where]
    top = header.line
    if all(column.year and not top.cell(column.place + 1) for column in columns) and columns[1:]:
        top = top._replace(cells=[*top.cells, ""])  # Each year is followed by its flags.
    table = table_under(sheet._replace(lines=[top, *lines]), top, places, keys)
    for role in {"sex", "year"} & set(request.columns):
        table.columns[role] = table.named("columns", request.columns[role])
    return table, columns


def _is_plain(header: Header) -> bool:
    return header.rows == 1 and all(
        column.function and not (column.sex or column.year or column.duration)
        for column in header.columns
    )


def _titles(sheet: Sheet, table: Table) -> list[str]:
    """What may say whose rates these are: the rows above the header, and the names of the file."""
    above = [line for line in sheet.lines[:HEADER_WITHIN] if line.number < table.header.number]
    titles = [" ".join(line.cells) for line in reversed(above)]
    return [*titles, sheet.title or "", os.path.basename(sheet.name)]


def _with_values(table: Table, columns: list[Column], header: Header | None) -> list[Column]:
    """Among several tables, one may lack a year, or ages that the others have."""
    if len(columns) > 1:
        return [c for c in columns if _rows.with_values(table, c.place)] or columns
    if table.filters or (header and not _is_plain(header)):
        table.body = _rows.with_values(table, columns[0].place) or table.body
    return columns


def _rates(
    table: Table, place: int, function: str | None, ages: Sequence[Age], query: Query
) -> tuple[str, ByAge]:
    """The function that a column holds, and the qx that it gives."""
    table.choose_mark(query.request.decimal, [place])
    heading, years = table.heading(place), [age.years for age in ages]
    if match := _OUT_OF.search(heading.casefold()):
        _set_unit(table, [place], f"(per {match[1] or match[2]})")
    if function in ("qx", "mx"):
        _take_unit_from_titles(table, [place], query)
    function = function or _unnamed_function(table, place, query)
    if function == "lx":
        return function, from_survivors(dict(zip(years, _survivors(table, place), strict=True)))
    if function == "mx":
        mx = table.numbers(place, minimum=0)
        mx /= divisor(table.heading(place), fraction=True) / divisor(heading, fraction=False)
        qx = np.minimum(mx / (1 + mx / 2), 1)
        query.warn("the file has central death rates m, so qx is taken as m / (1 + m / 2)")
    else:
        qx = table.numbers(place, 0, 1)
        qx = 1 - qx if function == "px" else qx
    if "[x]" in heading and function not in query.request.columns:
        query.warn(
            f"{heading!r} looks like the rates of the first year after selection, but is used "
            "for every year; `columns` qx=HEADING chooses"
        )
    return function, dict(zip(years, qx, strict=True))


def _set_unit(table: Table, places: Sequence[int], unit: str) -> None:
    table.units = Line(0, [unit * (j in places) for j in range(max(places) + 1)])


def _take_unit_from_titles(table: Table, places: Sequence[int], query: Query) -> None:
    """Rates are per 1,000 if a title says so, their heading gives no unit, and some exceed 1."""
    match = _RATES_PER.search(" ".join(reversed(query.titles)))
    if match and places and all(divisor(table.heading(j), fraction=True) == 1 for j in places):
        cells = (line.cell(j) for j in set(places) for line in table.body)
        if any((parse_number(cell, table.mark) or 0) > 1 for cell in cells):
            _set_unit(table, places, f"({match[1]})")
        else:
            query.warn(f"a title says {match[0]!r}, but no rate exceeds 1, so none is scaled")


def _survivors(table: Table, place: int) -> np.ndarray:
    lx = table.numbers(place, minimum=0)
    for row in np.flatnonzero(np.diff(lx) > 0)[:1]:
        raise table.source.error("lx cannot rise with age", table.body[row + 1])
    if not lx[0]:
        raise table.source.error("lx must start above 0", table.body[0])
    return lx


def _unnamed_function(table: Table, place: int, query: Query) -> str:
    """What a column holds that is headed only by a sex or a year, by the titles and the values."""
    values, titles = table.numbers(place), " ".join(query.titles)
    if _CENTRAL_RATES.search(titles):
        _take_unit_from_titles(table, [place], query)
        return "mx"
    if are_survivors(values):
        return "lx"
    _take_unit_from_titles(table, [place], query)
    per = divisor(table.heading(place), fraction=True)
    # From middle age on, mortality rises. Chances of survival and rates of improvement fall.
    rises = values[-1] > values[(values.size - 1) // 2]
    if rises and values.max() <= per and not _OTHER_RATES.search(titles):
        return "qx"
    heading = table.header.cell(place)
    raise table.source.error(
        f"nothing says what {heading!r} holds, and it does not look like qx or lx: "
        f"give {flag('qx', heading)}, or the same with lx, px or mx"
    )
