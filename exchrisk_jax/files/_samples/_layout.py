"""Finds a table of samples, whose headings may say anything, and tells values from labels."""

import collections
import itertools
import re
from collections.abc import Sequence

from exchrisk_jax.files._source._sheet import Line, Sheet
from exchrisk_jax.files._table import _rows
from exchrisk_jax.files._table._blocks import SIDEWAYS, apart, turned, within
from exchrisk_jax.files._table._body import table_under
from exchrisk_jax.files._table._header import HEADER_WITHIN, has_values, likely_header
from exchrisk_jax.files._table._headings import is_failed, is_heading, is_total, words
from exchrisk_jax.files._table._numbers import is_missing, is_number
from exchrisk_jax.files._table._request import Request
from exchrisk_jax.files._table._table import Table

DRAW = r"scen(?:ario)?|szenario|sim(?:ulation)?|trial|path|run(?!.?off)|iter(?:ation)?|draw|sample"
_ID = r"(?:\b|event|loc|policy|loss|summary|sample|period|year|scen|acc\w*|rec\w*)id"
_LABELS = r"(?:scenario|sim(?:ulation)?|trial|path|run|iteration|claim|row|unnamed: 0)?"
_LABELS += r" ?(?:id|no|nr|number|index)?|year|date|#"
# These head a label only if its values agree: Prior year and Equity index may be lines.
_MAYBE_LABEL = re.compile(
    rf"\b(?:{DRAW})|(?:(?<!pa|qu|br)id|years?|yr)\b|\b(?:no|nr|num|number|index|idx|event|obs\w*|period|month"
    r"|quarter|day|date|as ?(?:of|at)|jahr|rank|seed|key|code|rep\w*|[ikntx])$|^\.\.\.1$"
)
LOSS = re.compile(r"loss(?:es)?(?: amount)?|claims|(?:claim )?amount")
_MIN_INDEX = 4  # Fewer rows may count 1, 2, 3 by chance.


def sample_table(source: Sheet, request: Request, losses: Sequence[str] | None = None) -> Table:
    """All the rows of scenarios, or of `losses` if that lists the columns chosen, even as none."""
    source = within(source, request.block)
    keys = {name.strip().casefold() for name in request.where}
    rows = [row for row in source.lines[:1000] if has_values(row) and not is_total(row.cells[0])]
    spaced = source.delimiter == " " and all(is_number(" ".join(row.cells)) for row in rows)
    if losses is None or not spaced:
        return _table(source, keys)
    # Under a heading of two words, spaces that mark thousands look like the cuts of columns.
    table = _table(source.uncut(), keys)
    names = table.header.cell(0).casefold().split()
    if len(names) > 1 and all(len(row.cells) == len(names) for row in rows):
        labelled = names[0] != "claim" and re.fullmatch(_LABELS, names[0])
        if labelled or any(name.casefold() in names for name in losses):
            return _table(source, keys)
        note = "spaces are read as thousands marks; if they part columns, choose a `column`"
        table.notes.append(source.remark(note))
    return table


def _table(source: Sheet, keys: set[str]) -> Table:
    header, notes = _header(source), []
    if _runs_across(source, header) and (sheet := turned(source)):
        source, notes = sheet, [sheet.remark(SIDEWAYS)]
        header = _header(source)
    # Figures beside the header, such as a mean, make it look like data.
    top = header if header.number else next(filter(_has_gap, source.lines[:HEADER_WITHIN]), None)
    repeated = {name for name, n in collections.Counter(header.cells).items() if name and n > 1}
    if top and (beside := apart(source, top, lambda line: repeated & set(line.cells), None))[2]:
        source, notes = beside[0], notes + beside[2]
        header = _header(source)
    above = next((line for line in source.lines[:1000][::-1] if line.number < header.number), None)
    names = [cell for cell in header.cells if cell]
    if not header.number:
        notes.append(source.remark("there is no header, so the first row is data"))
    # One heading over rows of several cells means that the cuts were inside numbers.
    elif source.delimiter in (",", " ") and _is_one_column(source, header):
        header = Line(header.number, [source.delimiter.join(header.cells)])
        source = source.uncut()
    elif above and len(above.cells) > 1 and len(set(names)) < len(names):
        notes.append(source.remark("read as a second row of headings", header))
        header = _rows.stacked(above, header)
        above = None
    # A first value that is mistyped looks just like a heading under a title.
    rival = above.cells if above and not (_rows.is_comment(above) or has_values(above)) else ()
    if rival and sum(map(is_heading, rival)) == sum(map(is_heading, header.cells)):
        note = f"{', '.join(header.cells)[:60]!r} is taken as the header, not the row above"
        notes.append(source.remark(note, header))
    table = table_under(source, header, {}, keys)
    table.notes += notes
    return table


def _header(source: Sheet) -> Line:
    if (header := likely_header(source)) is None:
        raise source.error("no column of numbers was found")
    return header


def _has_gap(line: Line) -> bool:
    return "" in line.cells[line.cells.index(_rows.first_cell(line)) :]


def _runs_across(source: Sheet, header: Line) -> bool:
    """Whether each row is a named series, with more values than there are rows."""
    rows = [
        line
        for line in source.lines[:1001]
        if line.number > header.number and _rows.has_number(line) and not _rows.is_comment(line)
    ]
    labels = [line.cells[0] for line in rows]
    if len(set(labels)) < len(labels) or any(map(is_number, labels)):
        return False
    if not all(is_number(c) or is_missing(c) for line in rows for c in line.cells[1:20]):
        return False
    if header.number:
        numbered = (re.fullmatch(rf"(?:{DRAW})\W*\d+", words(cell)) for cell in header.cells[1:])
        return len(header.cells) > 2 and all(numbered)
    counts = [str(j) for j in range(1, len(header.cells))]
    is_numbered = len(counts) > 2 and rows[0].cells[1:] == counts
    return is_numbered or len(header.cells) > len(rows) + 1


def _is_one_column(source: Sheet, header: Line) -> bool:
    below = (line for line in source.lines[:1000] if line.number > header.number)
    body = [line for line in below if _rows.has_number(line) and not _rows.is_comment(line)]
    # Totals and statistics have labels.
    while len(body) > 1 and not is_number(body[-1].cells[0]):
        body.pop()
    ragged = source.delimiter == " " and any(len(line.cells) != len(header.cells) for line in body)
    joined = (source.delimiter.join(line.cells) for line in body[:-1] or body)
    return (len(header.cells) == 1 or ragged) and all(is_number(c) or is_missing(c) for c in joined)


def value_columns(table: Table, least: int) -> list[int]:
    """Columns of numbers, other than labels, totals and the rows' own numbers.

    A column that only counts the rows is dropped if it leaves the `least` that are of use.
    """
    names = table.header.cells
    candidates = [j for j in range(len(names)) if table.holds_numbers(j)]
    # A column of errors may be the one that is meant, unless one is wanted and its name is plain.
    if least > 1 or not any(LOSS.fullmatch(words(names[j])) for j in candidates):
        candidates = [j for j in range(len(names)) if j in candidates or _has_failed(table, j)]
    if not candidates:
        raise table.source.error("no column of numbers was found")
    values = [
        j for j in candidates if not (re.fullmatch(_LABELS, words(names[j])) or is_total(names[j]))
    ]
    labels = [j for j in values if _MAYBE_LABEL.search(words(names[j])) and _is_label(table, j)]
    totals = [j for j in candidates if is_total(names[j])]
    if len(labels) < len(values) or totals:
        values = [j for j in values if j not in labels]
    ends = [values[0], values[-1]] if len(values) > 1 else []
    # A last column is more likely to be data, and so must count for longer.
    long_enough = ends[: len(table.body) // _MIN_INDEX]
    if (index := next((j for j in long_enough if _is_index(table, j)), None)) is not None:
        if len(values) > least:
            values.remove(index)
        else:
            note = f"the column {names[index]!r} is read as a line, though it counts the rows"
            table.notes.append(table.source.remark(f"{note}; `lines` can leave it out"))
    # "Claim" may head the claims' numbers or their amounts.
    return values or totals or [j for j in candidates if words(names[j]) == "claim"] or candidates


def _has_failed(table: Table, column: int) -> bool:
    """Whether a column's first cells hold errors or formulas, and no text such as a band, <30."""
    cells = [line.cell(column) for line in table.body[:1000]]
    others = {cell for cell in cells if not (is_missing(cell) or is_number(cell))}
    return bool(others) and all(is_failed(cell) and cell[0] not in "<>" for cell in others)


def _whole_numbers(table: Table, column: int) -> list[int]:
    """A column's values if all are written with digits alone, less those of unlabelled totals."""
    numbers = []
    for line in table.body:
        cell = line.cell(column).removesuffix(".0")
        if cell.isdecimal() and len(cell) < 30:
            numbers.append(int(cell))
        elif is_number(cell):
            return []
    return numbers


def _is_index(table: Table, column: int) -> bool:
    """Whether it holds each number from 0 or 1, or a long run from anywhere, once."""
    numbers = _whole_numbers(table, column)
    if not numbers or sorted(numbers) != list(range(min(numbers), min(numbers) + len(numbers))):
        return False
    is_long = len(numbers) >= 2 * _MIN_INDEX
    return is_long or (numbers[0] <= 1 and numbers == sorted(numbers))


def _is_label(table: Table, column: int) -> bool:
    """Whether its values are identifiers or years, or count up."""
    numbers = _whole_numbers(table, column)
    if not numbers:
        return False
    if re.search(rf"{_ID}$|\b(?:no|nr|key|code|seed)$|^sim\w* ?year$", words(table.name(column))):
        return True
    steps = {b - a for a, b in itertools.pairwise(numbers)}
    are_years = min(numbers) >= 1900 and max(numbers) <= 2100
    are_years |= all(re.fullmatch(r"(?:19|20)\d\d[01]\d[0-3]\d", str(n)) for n in numbers[:100])
    are_ranks = len(numbers) > 2 and sorted(numbers) == list(range(1, len(numbers) + 1))
    counts_up = 1 in steps and steps <= {0, 1}
    return are_years or are_ranks or counts_up or (len(numbers) > 1 and _is_index(table, column))
