"""Makes a table of one wide triangle: its labels, which way it lies, and what is left out."""

import re
from collections.abc import Collection, Mapping, Sequence
from typing import NamedTuple

from exchrisk_jax.files._source._sheet import Line, Sheet
from exchrisk_jax.files._table._body import table_under
from exchrisk_jax.files._table._headings import is_failed, is_total, named_columns, position, words
from exchrisk_jax.files._table._numbers import is_missing, is_number, parse_number
from exchrisk_jax.files._table._periods import month_of, parse_lag, parse_periods
from exchrisk_jax.files._table._table import Table, flag
from exchrisk_jax.files._triangles._blocks import Block
from exchrisk_jax.files._triangles._labels import (
    is_blank,
    is_origin,
    is_period,
    is_prior,
    origin_number,
    plain,
    role_of,
    years_back,
)

PRIOR = "left out, as prior origins have no one age; the reserve holds nothing for them"

_MEASURE = re.compile("paid|incurred|provisions|rbns", re.IGNORECASE)
_FIRST = re.compile("current|initial|first|same|original|end of", re.IGNORECASE)
_MEMO = re.compile(r"ibnr|reserve|total|number|premium|ultimate|(?:one|two) year", re.IGNORECASE)
_FACTORS = re.compile(
    r"factor|faktor|\b(?:[lc]dfs?|ata|atu|avg)\b|link|ratio|age.to.|average|weighted|select|median",
    re.IGNORECASE,
)
# What S.19.01, Schedule P and a 10-K always print beside a triangle, and no reserve would use.
_OF_A_FORM = re.compile(
    r"current year|sum of years|year end \(disc|number of (?:reported )?claims|ibnr liab"
    r"|(?:one|two) year$",
    re.IGNORECASE,
)
_ROUNDED = 0.01
_ZERO = re.compile(r"\W*0*(?:[.,]0*)?\W*")


class Wide(NamedTuple):
    """The table's "origin" column is its side, which holds developments if origins run `across`."""

    table: Table
    run: list[int]
    across: bool
    titles: list[str]


def wide_table(
    source: Sheet,
    blocks: Sequence[Block],
    value: str | None,
    said: Mapping[str, str],
    keys: Collection[str],
) -> Wide:
    """The first triangle, or the one that `value` names. `said` has the user's headings."""
    block, notes = _chosen(source, blocks, value)
    header, run = _full_header(block), block.run
    side, role = _side(source, block._replace(header=header), said, keys)
    if role is None:
        block, side = _with_years(block, side, keys)
    lines = _origin_rows(source, block, side, notes)
    table = table_under(source._replace(lines=[header, *lines]), header, {"origin": side}, keys)
    table.notes[:0] = notes
    across = role == "development" or _lies_across(table, run)
    name = header.cell(side)
    if (
        not (across or role)
        and role_of(name) == "development"
        and not is_period(lines[0].cell(side))
    ):
        doubt = f"the rows are read as origins; if they are not, give {flag('development', name)}"
        table.notes.append(source.remark(doubt, header))
    _account_for_others(table, run, keys)
    return Wide(table, run, across, block.titles())


def _chosen(source: Sheet, blocks: Sequence[Block], value: str | None) -> tuple[Block, list[str]]:
    def title(block: Block) -> str:
        titles = sorted(block.titles(), key=lambda text: not _MEASURE.search(text))
        return next((f" ({t[:60]})" for t in titles if not role_of(t)), "")

    listed = ", ".join(f"{j + 1}{title(block)}" for j, block in enumerate(blocks[:12]))
    if value is None:
        doubt = (
            f"there are {len(blocks)} triangles, and only the first is read. `value` picks one by "
            f"its number or a word of its title: {listed}"
        )
        return blocks[0], [source.remark(doubt)] * (len(blocks) > 1)
    word = value.strip().casefold()
    numbered = [block for j, block in enumerate(blocks) if word == str(j + 1)]
    exact = [block for block in blocks if word in map(str.casefold, block.titles())]
    pattern = re.compile(rf"(?<![\w-]){re.escape(word)}(?!\w)", re.IGNORECASE)
    matches = numbered or exact or [b for b in blocks if any(map(pattern.search, b.titles()))]
    if len(matches) == 1:
        return matches[0], []
    if len(blocks) == 1:
        raise source.error("`value` picks a column of a long file, and this one is wide")
    raise source.error(f"`value` must pick one triangle, by its number or its title: {listed}")


def _full_header(block: Block) -> Line:
    """The header, with the headings that stand a row or two higher beside its developments."""
    above = [line for line in block.above[-2:] if sum(map(bool, line.cells)) > 1]
    cells = list(block.header.cells)
    cells += [""] * (max((len(line.cells) for line in above), default=0) - len(cells))
    for j, cell in enumerate(cells):
        higher = (line.cell(j) for line in reversed(above))
        cells[j] = cell or next((c for c in higher if c and not is_number(c)), "")
    return Line(block.header.number, cells)


def _side(
    source: Sheet, block: Block, said: Mapping[str, str], keys: Collection[str]
) -> tuple[int, str | None]:
    """The column of the rows' labels, and its role if the user gave it.

    It is the one that is named so, or else the last that holds periods, or small numbers.
    """
    header, columns = block.header, range(block.run[0])
    for role, name in said.items():
        place = next(iter(named_columns(header.cells[: block.run[0]], name)), position(name))
        if place is not None and place in columns:
            return place, role
    # A heading above the run of labels names the other role.
    over = [cell for line in block.above for cell in line.cells]
    for role, name in said.items():
        if named_columns(over, name):
            other = {"origin": "development", "development": "origin"}[role]
            return _side(source, block, {}, keys)[0], other
        listed = ", ".join(filter(None, header.cells[: block.run[0]]))
        cause = f"`columns` names no column with {name[:60]!r}; beside the triangle there are"
        raise source.error(f"{cause} {listed or 'no headings'}", header)
    labels = [[plain(line.cell(j)) for line in block.below[:90]] for j in columns]
    for j in columns:
        origins = [x for x in labels[j] if is_origin(x) and not x.startswith("R0")]
        if j + 1 in columns and "N" in origins and sum(map(is_period, labels[j + 1])) > 1:
            return j + 1, None
        # A month or a year that every row shares is that of the valuation.
        if role_of(header.cell(j)) == "origin" and (len(set(origins)) > 1 or len(origins) == 1):
            return j, None

    def likeness(j: int) -> tuple[bool, bool, bool, int]:
        dated = [x for x in labels[j] if is_period(x) or years_back(x) is not None]
        small = sum(origin_number(x) in range(200) for x in labels[j])
        free, half = header.cell(j).casefold() not in keys, len(labels[j]) / 2
        return free and len(dated) > half and len(set(dated)) > 1, free, small > half, j

    return max(columns, key=likeness), None


def _with_years(block: Block, side: int, keys: Collection[str]) -> tuple[Block, int]:
    """Join a column of quarters or months to that of their years, which a pivot table thins out."""
    years, parts = block.run[0] - 2, block.run[0] - 1
    names = " / ".join(words(block.header.cell(j)) for j in (years, parts) if j >= 0)
    unit = re.fullmatch(r"(?:.*years?|ay) / (?:\w+ )?(?:(quarters?|qtr|aq)|months?)", names)
    if not unit or side < years or block.header.cell(parts).casefold() in keys:
        return block, side
    year, lines = "", []
    for line in block.below:
        year, cells = re.sub(r"[.,]0+$", "", line.cell(years)) or year, list(line.cells)
        number = re.fullmatch(r"(?:q|qtr|m)? ?(\d\d?)", line.cell(parts).casefold())
        if is_period(year) and (number or month_of(line.cell(parts)) is not None):
            part = f"{'Q' if unit[1] else 'M'}{int(number[1])}" if number else ""
            cells[parts] = year + part if part else f"{cells[parts]} {year}"
        lines.append(Line(line.number, cells))
    joined = {line.cell(parts) for line in lines if is_period(line.cell(parts))}
    # One quarter or month in every row is that of the valuation, or of the year's end.
    if len({re.sub(r"\d{4}", "", label) for label in joined}) < 2:
        return block, side
    return block._replace(below=lines), parts


def _origin_rows(source: Sheet, block: Block, side: int, notes: list[str]) -> list[Line]:
    """The rows with plain labels, but for the prior row and those of factors and other memoranda.

    A strange label among the origins, or on a row that could be the latest, stays to be refused.
    """
    rows = [line for line in block.below if [*map(plain, line.cells[:3])] != block.header.cells[:3]]
    labels = [plain(line.cell(side)) for line in rows]
    dated = 2 * sum(map(is_period, labels)) > sum(map(is_origin, labels))
    places = [
        j
        for j, label in enumerate(labels)
        if is_period(label) or (is_origin(label) and not (dated and re.search("[a-z]", label)))
    ]
    origins = set(places)
    kept: list[Line] = []
    for j, (line, label) in enumerate(zip(rows, labels, strict=True)):
        figures = [] if j in origins else [*filter(is_number, map(line.cell, block.run))]
        beside = " ".join(cell for cell in line.cells[: block.run[0]] if not is_blank(cell))
        outside = bool(places) and not places[0] < j < places[-1]
        worded = re.search(r"[^\W\d]{3}|%", beside) and not re.match(r"\W*\d{4}", label)
        could_be_latest = len(figures) == 1 and is_number(line.cell(block.run[0]))
        if is_prior(label) or is_prior(plain(line.cell(0))):
            notes.append(source.remark(f"the row {label!r} is {PRIOR}", line))
        elif (
            j not in origins
            and not any(map(is_total, line.cells[: side + 1]))
            and (
                _FACTORS.search(beside)
                or (outside and (not figures or (worded and not could_be_latest)))
                or (outside and not label[:4].isdigit() and _are_factors(figures))
            )
        ):
            name = beside.strip() or next(filter(None, line.cells))
            if figures or any(map(is_failed, line.cells)) or re.search(r"\d{4}", label):
                notes.append(source.remark(f"left out, as {name[:40]!r} is no origin", line))
        elif outside and not beside.strip() and _adds_up(line, kept, block.run):
            notes.append(source.remark("left out, as it is a total", line))
        else:
            typed = line.cell(side) if label == line.cell(side) else label  # It may be a `Fault`.
            cells = [*line.cells[:side], typed, *line.cells[side + 1 :]]
            while cells and not cells[-1]:
                cells.pop()
            kept.append(Line(line.number, cells or line.cells))
    return kept


def _adds_up(line: Line, rows: Sequence[Line], run: list[int]) -> bool:
    """Whether each figure is the sum of its column, but for the rounding of each row."""

    def fits(j: int, mark: str) -> bool:
        total, *parts = (parse_number(row.cell(j), mark) or 0 for row in (line, *rows))
        return total != 0 and abs(total - sum(parts)) <= min(len(rows), _ROUNDED * abs(total))

    filled = [j for j in run if is_number(line.cell(j))]
    return len(rows) > 1 and any(all(fits(j, mark) for j in filled) for mark in ".,")


def _are_factors(figures: Sequence[str]) -> bool:
    return len(figures) > 1 and all(re.fullmatch(r"\d(?:[.,]\d+)?", x) for x in figures)


def _lies_across(table: Table, run: list[int]) -> bool:
    """Whether the top holds periods, and the side lags or periods that are never earlier."""
    side = table.columns["origin"]
    top, labels = [table.header.cell(j) for j in run], {line.cell(side) for line in table.body}
    if all(years_back(label) is not None for label in top):
        return True
    if None not in map(month_of, top):
        # The first origin has the most cells.
        filled = [sum(not is_blank(line.cell(j)) for j in run) for line in table.body]
        return None in map(month_of, labels) or filled[0] < filled[-1]
    if not (origins := parse_periods(top)):
        return False
    if not (periods := parse_periods(labels)):
        lags = [lag for label in labels if (lag := parse_lag(label)) is not None]
        return len(lags) == len(labels) and min(lags) <= 12
    ends = {label: period.start + max(period.months, 1) for label, period in periods.items()}
    later = earlier = 0
    for line in table.body:
        for j, label in zip(run, top, strict=True):
            if not (is_blank(line.cell(j)) or _ZERO.fullmatch(line.cell(j))):
                start, months = origins[label]
                earlier += ends[line.cell(side)] <= start
                later += periods[line.cell(side)].start >= start + max(months, 1)
    return later > earlier


def _account_for_others(table: Table, run: list[int], keys: Collection[str]) -> None:
    """Say which columns of numbers are left out, and refuse one that may be a development."""
    for j in range(table.columns["origin"] + 1, len(table.header.cells)):
        name = table.header.cell(j)
        if j in run or name.casefold() in keys:
            continue
        if not any(is_number(line.cell(j)) for line in table.body):
            continue
        if is_prior(name):
            table.notes.append(table.source.remark(f"the column {name!r} is {PRIOR}"))
            continue
        # The latest origin has only its first development.
        alone = (
            j == run[0] - 1
            and _FIRST.search(name)
            and any(
                is_number(line.cell(j)) and all(is_blank(line.cell(k)) for k in run)
                for line in table.body
            )
        )
        damaged = re.search(r"^#|^-?inf$|(?<!\d)\d{1,2}(?!\d)", name) and not _MEMO.search(name)
        if j in (run[0] - 1, run[-1] + 1) and (alone or is_missing(name) or damaged):
            raise table.source.error(
                f"column {j + 1} has figures, but its heading {name[:40]!r} is not a development. "
                "Mend the heading, or remove the column",
                table.header,
            )
        if j > run[-1] and _OF_A_FORM.search(name):
            continue
        kind = "a total" if is_total(name) else "not a development"
        table.notes.append(table.source.remark(f"the column {name!r} is left out, as it is {kind}"))
