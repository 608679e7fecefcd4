"""Keeps the rows of one life table, in a file of several, and puts them in order of age."""

import itertools
import re
import shlex
from collections.abc import Collection, Iterable

from exchrisk_jax.files._life._labels import (
    FUNCTIONS,
    YEAR,
    Age,
    age_of,
    function_of,
    rank,
    sex_in,
    sex_of,
)
from exchrisk_jax.files._life._rates import Query, missing_age
from exchrisk_jax.files._source._sheet import Line
from exchrisk_jax.files._table._numbers import is_missing, is_number
from exchrisk_jax.files._table._table import Table

SEX = "sex|sexes?|gender|geschlecht|geslacht|sexo|sesso"
_DURATION = "dur(?:ation)?|policy year|years since (?:selection|issue|entry)"
_MAX_LABELS = 100  # A column with more different cells is not a sex or an indicator.


def is_absent(cell: str) -> bool:
    """Whether a cell has no value. Eurostat writes a colon, and Statistics Canada two dots."""
    return is_missing(cell) or cell in (":", "..")


def _labels(table: Table, column: int) -> list[str]:
    return list(dict.fromkeys(line.cell(column) for line in table.body))


def _keep(table: Table, column: int, labels: Collection[str]) -> None:
    table.body = [line for line in table.body if line.cell(column) in labels]
    table.filters.setdefault(column, table.body[0].cell(column))


def _others(table: Table, values: Collection[int]) -> list[int]:
    taken = {*table.columns.values(), *values}
    return [j for j in range(len(table.header.cells)) if j not in taken]


def keep_function(table: Table, values: Collection[int], given: str | None) -> str | None:
    """Where a column says what each row's value is, keep the rows of the best function."""
    for column in _others(table, values):
        labels = [label for label in _labels(table, column)[:_MAX_LABELS] if len(label) > 1]
        named = {label: found for label in labels if (found := function_of(label))}
        for function in [given] if given else FUNCTIONS:
            if own := [label for label in named if named[label][0] == function]:
                _keep(table, column, [min(own, key=lambda label: named[label][1])])
                return function
    return None


def keep_sex(table: Table, values: Collection[int], query: Query) -> bool:
    """Keep the rows of one sex, if a column gives the sex."""
    others = _others(table, values)
    headed = [j for j in others if rank(SEX, table.header.cell(j)) is not None]
    headed = [table.columns["sex"]] if "sex" in table.columns else headed
    # Under another heading, only the two sexes together show what a column is.
    for column in headed or [j for j in others if not is_number(table.body[0].cell(j))]:
        labels = _labels(table, column)
        sexes = {label: sex_of(label) or sex_in(label) for label in labels[:_MAX_LABELS]}
        known = [sex for sex in sexes.values() if sex]
        if known and (headed or {"male", "female"} <= set(known)):
            if query.sex is None and (len(set(known)) == 1 or not _ages_repeat(table)):
                return True
            if "" in sexes:
                _fill_down(table, column)
            wanted = query.choose_sex(known)
            _keep(table, column, [label for label in sexes if sexes[label] == wanted])
            return True
    if headed and query.sex is not None:
        raise table.source.error(
            f"the sexes are in a code that is not known: in place of `sex`, give "
            f"{_where(table, headed[0])}"
        )
    return False


def _fill_down(table: Table, column: int) -> None:
    """A key may stand on the first row of its block alone, as merged cells leave it."""
    last = ""
    for place, line in enumerate(table.body):
        last = line.cell(column) or last
        cells = [line.cell(j) for j in range(max(len(line.cells), column + 1))]
        table.body[place] = line._replace(cells=[*cells[:column], last, *cells[column + 1 :]])


def _ages_repeat(table: Table, within: int | None = None) -> bool:
    keys = [table.columns["age"], *([] if within is None else [within])]
    return len({tuple(map(line.cell, keys)) for line in table.body}) < len(table.body)


def _where(table: Table, column: int) -> str:
    labels = _labels(table, column)
    listed = ", ".join(label[:40] for label in labels[:20]) + (", ..." if labels[20:] else "")
    return (
        f"`where` {shlex.quote(table.header.cell(column) or f'#{column + 1}')}=VALUE, of {listed}"
    )


def year_column(table: Table, values: Collection[int]) -> int | None:
    """Under a heading that might mean something else, the cells must look like years."""
    if "year" in table.columns:
        return table.columns["year"]
    ranks = {j: rank(YEAR, table.header.cell(j)) for j in _others(table, values)}
    for late, column in sorted((late, j) for j, late in ranks.items() if late is not None):
        if not late or all(re.match(r"\d{4}", label) for label in _labels(table, column)):
            return column
    return None


def duration_column(table: Table, values: Collection[int], years: int | None) -> int | None:
    """The column of years since selection, in a select table that has a row for each rate."""
    for column in _others(table, [*values, *table.filters]):
        if rank(_DURATION, table.header.cell(column)) is not None and _ages_repeat(table, years):
            return column if len(_labels(table, column)) > 1 else None
    return None


def refuse_several(table: Table, values: Collection[int], known: Iterable[int | None]) -> None:
    """Refuse rows that only a column such as the country tells apart."""
    keys = [table.columns["age"], *(column for column in known if column is not None)]

    def distinct(columns: list[int]) -> int:
        return len({tuple(map(line.cell, columns)) for line in table.body})

    if (count := distinct(keys)) == len(table.body):
        return
    # A key has few values, where a measure has another in nearly every row.
    sizes = {j: len(_labels(table, j)) for j in _others(table, [*values, *keys])}
    few = [j for j, size in sizes.items() if 1 < size <= len(table.body) // 2]
    for column in sorted(few, key=lambda j: is_number(table.body[0].cell(j))):
        if distinct([*keys, column]) > count:
            raise table.source.error(f"there are several tables: give {_where(table, column)}")


def keep_year(table: Table, column: int, query: Query) -> int | None:
    years = []
    for line in table.body:
        if not (match := re.match(r"\d{4}", line.cell(column))):
            raise table.source.error("the year must have four digits", line)
        years.append(int(match[0]))
    table.columns["year"] = column
    ages = _labels(table, table.columns["age"])
    if query.year is None and len(set(years)) == len(ages) == len(years) > 1:
        return None  # A cohort's table, in which each age has its own year.
    chosen = query.choose_year(set(years))
    table.body = [line for line, year in zip(table.body, years, strict=True) if year == chosen]
    table.filters.setdefault(column, str(chosen))
    return chosen


def sort_by_age(table: Table) -> list[Age]:
    """The ages, which must rise by one from row to row once the rows are sorted."""
    column, rows, unnumbered = table.columns["age"], [], []
    for line in table.body:
        cell = line.cell(column)
        if age := age_of(cell):
            rows.append((age, line))
        elif cell.casefold().startswith(("y_open", "open-ended")):
            unnumbered.append(line)
        else:
            grouped = re.fullmatch(r"\D{0,2}\d+ ?(?:\W|to) ?\D?\d+\D*", cell) and "." not in cell
            cause = f"the age must be one whole year, but is {cell[:40]!r}"
            raise table.source.error(
                cause + ": an abridged table cannot be read" * bool(grouped), line
            )
    top = max((age.years for age, _ in rows), default=0)
    if not any(age.open for age, _ in rows):
        rows += [(Age(top + 1, open=True), line) for line in unnumbered]
    # Eurostat lists "85 and over" beside the single ages from 85 on.
    single = {age.years for age, _ in rows if not age.open}
    rows = [
        (age, line)
        for age, line in rows
        if not age.open or not age.years < top or age.years not in single
    ]
    rows.sort(key=lambda row: row[0])
    for (before, earlier), (age, line) in itertools.pairwise(rows):
        if age.years == before.years:
            raise table.source.error(f"the age {age.years} is also in row {earlier.number}", line)
        if age.years > before.years + 1:
            cause = missing_age(before.years + 1, [age.years for age, _ in rows])
            raise table.source.error(cause, line)
    table.body = [line for _, line in rows]
    return [age for age, _ in rows]


def with_values(table: Table, column: int) -> list[Line]:
    return [line for line in table.body if not is_absent(line.cell(column))]
