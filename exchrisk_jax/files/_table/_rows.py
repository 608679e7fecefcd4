"""What a row is, if it is not data: units, more headings, a remark, or a statistic."""

import math
import re
import statistics
from collections.abc import Callable, Collection, Sequence

from exchrisk_jax.files._source._sheet import Line
from exchrisk_jax.files._table._headings import (
    TOTAL,
    divisor,
    is_heading,
    is_total,
    is_unit,
    money_unit,
)
from exchrisk_jax.files._table._numbers import is_missing, is_number, parse_number

_UNITS_LABEL = re.compile(
    r"(?:units?|einheit(?:en)?|unit\u00e9s?|currency|text|name|id|number|count)\W*", re.IGNORECASE
)
_COLUMN_CODE = re.compile(r"0\d\d[05]|<\w{3,5}>|(?:str(?:ing)?|int|float|double|[fi])(?:32|64)?")
_COMMENT = re.compile(r"(?:#+|//+)(?:\s|$)")
_CAPTION = re.compile(
    r"(?:(?:data )?sources?|(?:foot)?notes?|nb|quelle|remarks?)(?: \d+)? ?:"
    r"|\u00a9|copyright\b",
    re.IGNORECASE,
)
_MARK = re.compile(
    r"(?:[*\u2020\u2021\u00b9\u00b2\u00b3#%]+|//|--|\(?(?:\d\d?|[a-z])\)|\[\w\w?\]|\d\d?[./]? )"
    r" ?[^\W\d]"
)
_AVERAGE = r"(?:mean|average|avg\.?|median|mittelwert|durchschnitt|moyenne)"
_FACTOR = (
    r"(?:(?:dev(?:elopment)?\.?|age.to.age|age.to.ult\w*|tail|chain.ladder|cl) factors?"
    r"|link ratios?|age.to.age)"
)
_KIND = r"(?:(?:simple|volume|exposure|weighted|wtd\.?|selected|cumulative|sample|all.years?)[ -])*"
STATISTIC = re.compile(
    rf"{_KIND}(?:{_AVERAGE}|{_FACTOR}|maximum|minimum|variance|skew(?:ness)?|kurtosis"
    r"|standardabweichung|varianz|[e\u00e9]cart.type"
    r"|st(?:d|andard)?\.? ?(?:dev(?:iation)?|err(?:or)?)\.?|(?:row|record) count)(?: ?\(.*\))?:?",
    re.IGNORECASE,
)
"""Labels that only a statistic has."""
PART = re.compile(r"[-\u2013 ]*(?:of which|o/w|thereof|davon|darunter|di cui)\b.*", re.IGNORECASE)
"""Labels of rows that show a part of the row above."""
TELLING = re.compile(
    f"{TOTAL.pattern}|{STATISTIC.pattern}|{PART.pattern}|(?:{_CAPTION.pattern}).*", re.IGNORECASE
)
"""Labels by which a row of numbers amid the data may be something else."""
MAYBE_STATISTIC = re.compile(
    r"(?!.* (?:inc|ltd|limited|plc|llc|corp|co|bank|group|gmbh|ag|sa|nv|bv)\.?$)(?:"
    rf"(?:max|min|count|n|std|sd|cv|cov|range|mode|selected|tail|ata|factors?|anzahl|check)\W*"
    rf"|(?:[\w.%-]+ ){{0,3}}(?:{_AVERAGE}|{_FACTOR}|[lc]dfs?|percentile|qua[nr]tile|[tc]?var)"
    r"(?:\W.*)?"
    r"|(?:max|min|maximum|minimum|count|(?:number|no\.?) of) \w+|n?pv|irr|(?:net )?present value"
    r"|n?pv (?:@|at) .*|expected(?: (?:value|loss))?|e[(\[]\w[)\]]|aal|sigma"
    r"|(?:largest|smallest|highest|lowest)(?: \w+)?|p\d\d(?:\.\d+)?|\d\d(?:\.\d+)?%)",
    re.IGNORECASE,
)
"""Labels that data may have too: Max is a name, and SD a rating."""
_SUMMARIES: list[tuple[str, Callable[[list[float]], float]]] = [
    ("^(?:max|largest|highest)", max),
    ("^(?:min|smallest|lowest)", min),
    (r"^(?:count|n$|number|no\.? of)", len),
    (r"mean|average|avg|^expected|^aal|^e\W", statistics.fmean),
    ("median", statistics.median),
]
_ROUNDED = 0.005  # A mean may be shown to three digits.


def first_cell(line: Line) -> str:
    return line.cells[0] or next(cell for cell in line.cells if cell)


def has_number(line: Line) -> bool:
    return any(map(is_number, reversed(line.cells)))


def gives_units(line: Line) -> bool:
    """Whether it holds nothing but units, and perhaps a label that says so."""
    cells = [cell for cell in line.cells if cell not in ("", "-")]
    units = [cell for cell in cells if not _UNITS_LABEL.fullmatch(cell)]
    return all(map(is_unit, units)) and bool(units or len(cells) < len(line.cells) > 2 or not cells)


def numbers_columns(line: Line) -> bool:
    """Whether it has a report's (1), (2), ..., a return's codes 0010, 0020, ..., or data types."""
    cells = [cell for cell in line.cells if cell]
    counted = (cell.split("=")[0].strip() == f"({j})" for j, cell in enumerate(cells, start=1))
    return len(cells) > 1 and (all(counted) or all(map(_COLUMN_CODE.fullmatch, cells)))


def continues_header(line: Line, numeric: Collection[int]) -> bool:
    """Whether it has words where the rows below have numbers, and a unit or no name beside them."""
    filled = {j: cell for j, cell in enumerate(line.cells) if cell}
    if not all(is_unit(c) or (is_heading(c) and not is_number(c)) for c in filled.values()):
        return False
    if all(j in numeric for j in filled):
        return len(filled) > 1 or min(filled) > min(numeric)
    stated = (line.cell(j) for j in numeric)
    return any(is_unit(c) or divisor(c, fraction=True) > 1 or money_unit(c) for c in stated)


def stacked(upper: Line, lower: Line) -> Line:
    """Two rows of headings as one. A merged cell above spans the blanks to its right."""
    cells, group = [], ""
    for j in range(max(len(upper.cells), len(lower.cells))):
        group = upper.cell(j) or (group if lower.cell(j) else "")
        cells.append(f"{group} {lower.cell(j)}".strip())
        group = group if lower.cell(j) and not is_unit(group) else ""
    return Line(lower.number, cells)


def is_comment(line: Line) -> bool:
    """Whether it starts as only a comment or a caption does, whatever follows."""
    first = first_cell(line)
    if _CAPTION.match(first):
        # A bond may be called "Note 3: senior".
        return len(line.cells) < 3 or not all(map(is_number, line.cells[-2:]))
    if first.startswith(("--", "==")) and len(line.cells) > 1:
        # A database rules its headings off.
        return not "".join(line.cells).strip("-=+")
    if first.startswith("# ") and first[2].isdigit() and sum(map(is_number, line.cells)) > 1:
        return False
    return _COMMENT.match(first) is not None and not re.fullmatch(r"#{2,}|# \d+", first)


def is_plain_data(line: Line) -> bool:
    """Whether it has a number, and no label that makes it something else."""
    first = first_cell(line)
    labelled = is_total(first) or STATISTIC.fullmatch(first) or _MARK.match(first)
    return has_number(line) and not (labelled or is_comment(line) or gives_units(line))


def is_remark(line: Line, numeric: Collection[int], *, several: bool, set_off: bool) -> bool:
    """Whether it is prose, which delimiters may have cut.

    The table has `several` columns or one, and the row may be `set_off` from the data above it.
    """
    first = first_cell(line)
    if is_number(first):
        return False
    marked = _MARK.match(first) is not None and is_heading(first)
    worded = len(re.findall(r"[^\W\d]{2,}", first))
    if sum(map(bool, line.cells)) == 1:
        if several and not first[0].isdigit():
            return is_heading(first) or line.cells.index(first) not in numeric
        return (marked and worded > 1) or (set_off and worded > 1 and is_heading(first))
    values = [line.cell(j) for j in numeric]
    if any(map(is_number, values)):
        years = all(re.fullmatch(r"(?:19|20)\d\d\.?", c) for c in values if is_number(c))
        partial = not all(map(is_number, values))
        return years and ((marked and worded + partial > 2) or (set_off and partial and worded > 2))
    prose = all(is_heading(cell) for cell in line.cells if cell)
    return prose and (marked or (set_off and (any(values) or worded > 2)))


def is_statistic_of(line: Line, rows: Sequence[Line], numeric: Collection[int]) -> bool:
    """Whether a row that may be a statistic shows it: by its blanks, or by its values."""
    label = first_cell(line)
    if line.cells.index(label) in numeric:
        return not is_number(label)
    if any(is_missing(line.cell(j)) and all(row.cell(j) for row in rows) for j in numeric):
        return True
    named = (summary for words, summary in _SUMMARIES if re.search(words, label.casefold()))
    if (summary := next(named, None)) is None or len(rows) < 2:
        return False

    def value(cell: str) -> float:
        return parse_number(cell, ".") or parse_number(cell, ",") or 0.0

    slack = _ROUNDED if summary in (statistics.fmean, statistics.median) else 0
    return all(
        math.isclose(value(line.cell(j)), summary([value(r.cell(j)) for r in rows]), rel_tol=slack)
        for j in numeric
    )


def is_title(line: Line) -> bool:
    last = line.cells[-1]
    if is_plain_number(last) or any(line.cells[:-1]):
        return False
    return is_heading(last) and not is_number(last)


def is_plain_number(cell: str) -> bool:
    """A quick test, which spares most rows of a long file the others."""
    return cell.replace(".", "", 1).isdecimal()
