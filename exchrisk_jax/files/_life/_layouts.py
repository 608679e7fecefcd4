"""Recasts published layouts so that each has one header, with ages down the side."""

import itertools
import re

from exchrisk_jax.files._life._columns import has_values
from exchrisk_jax.files._life._labels import AGE, age_of, function_of, rank, sex_in
from exchrisk_jax.files._life._rates import Query
from exchrisk_jax.files._source._sheet import Line, Sheet
from exchrisk_jax.files._table._header import HEADER_WITHIN

_EUROSTAT_CORNER = re.compile(r"(\w+(?:,\w+)+)\\time(?:_period)?", re.IGNORECASE)
_MIN_AGES_ACROSS = 3
_MAX_FOLDED = 100  # Columns that fit on a page.


def recast(sheet: Sheet, query: Query) -> Sheet:
    return _ages_down(_one_sex(_unfolded(_eurostat(sheet)), query))


def _eurostat(sheet: Sheet) -> Sheet:
    """Eurostat's TSV has all its keys in the first cell, and flags after values, as in "0.01 p"."""
    header, *body = sheet.lines
    if sheet.delimiter == "," and re.search(r"\\time\w*\t", header.cells[-1], re.IGNORECASE):
        # The commas between the keys have been taken for the delimiter.
        header, *body = (
            Line(number, [cell.strip() for cell in ",".join(cells).split("\t")])
            for number, cells in sheet.lines
        )
    if not (match := _EUROSTAT_CORNER.fullmatch(header.cells[0])):
        return sheet
    lines = [Line(header.number, [*match[1].split(","), *header.cells[1:]])]
    for number, (keys, *values) in body:
        lines.append(Line(number, keys.split(",") + [cell.partition(" ")[0] for cell in values]))
    return sheet._replace(lines=lines)


def _unfolded(sheet: Sheet) -> Sheet:
    """A printed table may go on, under the same headings, in further columns of later ages."""
    for place, header in enumerate(sheet.lines[: min(HEADER_WITHIN, len(sheet.lines) - 1)]):
        # A data frame tells repeated headings apart by their endings.
        names = [re.sub(r"\.\d$|_duplicated_\d$", "", cell) for cell in header.cells]
        starts = [j for j, name in enumerate(names[:_MAX_FOLDED]) if name == names[0]]
        if len(starts) > 1 and rank(AGE, names[0]) is not None:
            spans = list(itertools.pairwise([*starts, len(names)]))
            body = sheet.lines[place + 1 :]
            break
    else:
        return sheet
    ages = [[age.years for line in body if (age := age_of(line.cell(j)))] for j in starts]
    if len({tuple(filter(None, names[a:b])) for a, b in spans}) > 1 or not all(
        left and right and right[0] == left[-1] + 1 for left, right in itertools.pairwise(ages)
    ):
        return sheet
    rows = [Line(x.number, x.cells[a:b]) for x in body for a, b in spans if any(x.cells[a:b])]
    top = Line(header.number, names[: starts[1]])
    return sheet._replace(lines=[*sheet.lines[:place], top, *rows])


def _one_sex(sheet: Sheet, query: Query) -> Sheet:
    """Of tables that stand one below another under titles such as Males, the one asked for."""
    lines = sheet.lines
    titles = [
        (j, sex)
        for j, line in enumerate(lines)
        if not any(line.cells[:-1]) and (sex := sex_in(line.cells[-1]))
    ]
    ends = [j for j, _ in titles[1:]] + [len(lines)]
    blocks = [
        (sex, lines[start:end])
        for (start, sex), end in zip(titles, ends, strict=False)
        if any(map(_is_data, lines[start:end]))
    ]
    if len({sex for sex, _ in blocks}) < 2:
        return sheet
    wanted = query.choose_sex([sex for sex, _ in blocks])
    own = [line for sex, block in blocks if sex == wanted for line in block]
    # The header may stand above every title, or below the first alone.
    above = [line for line in lines[: titles[0][0]] if not _is_data(line)]
    if not any(len(line.cells) > 1 for line in _top(own)):
        above += [line for line in _top(list(blocks[0][1])) if len(line.cells) > 1]
    query.titles.append(own[0].cells[-1])
    return sheet._replace(lines=above + own[1:])


def _is_data(line: Line) -> bool:
    return len(line.cells) > 1 and has_values(line)


def _top(lines: list[Line]) -> list[Line]:
    return list(itertools.takewhile(lambda line: not _is_data(line), lines))


def _ages_down(sheet: Sheet) -> Sheet:
    """Ages across the top and a row for each year or sex become a row for each value."""
    for header in sheet.lines[:HEADER_WITHIN]:
        ages = list(itertools.takewhile(bool, map(age_of, reversed(header.cells[1:]))))[::-1]
        years = [age.years for age in ages if age]
        if len(years) >= _MIN_AGES_ACROSS and years == list(range(years[0], years[-1] + 1)):
            break
        if _is_data(header):
            return sheet
    else:
        return sheet
    place, width = sheet.lines.index(header), len(header.cells) - len(ages)
    body = [line for line in sheet.lines[place + 1 :] if len(line.cells) > width]
    # Beside ages the numbers are select durations; beside qx the table is merely on its side.
    labels = [line.cells[0] for line in body]
    if not body or any(map(age_of, labels)) or ("qx", 0) in map(function_of, labels):
        return sheet
    keys = [key if key and rank(AGE, key) is None else "row" for key in header.cells[:width]]
    if all(re.fullmatch(r"\d{4}", label) for label in labels):
        keys[0] = "year" if keys[0] == "row" else keys[0]
    lines = [*sheet.lines[:place], Line(header.number, [*keys, "age", "value"])]
    for line in body:
        if len(line.cells) > len(header.cells):
            raise sheet.error("there are more cells than the header has", line)
        pairs = zip(header.cells[width:], line.cells[width:], strict=False)
        lines += [Line(line.number, [*line.cells[:width], *pair]) for pair in pairs if pair[1]]
    return sheet._replace(lines=lines)
