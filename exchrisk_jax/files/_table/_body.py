"""The rows of data under a header, among units, remarks, totals, statistics and other tables."""

import bisect
import itertools
import re
from collections.abc import Collection, Sequence

from exchrisk_jax._text import counted
from exchrisk_jax.files._source._sheet import Line, Sheet
from exchrisk_jax.files._table import _rows, _sections
from exchrisk_jax.files._table._headings import (
    is_total,
    named_columns,
    position,
    words,
)
from exchrisk_jax.files._table._notes import Notes
from exchrisk_jax.files._table._numbers import is_number
from exchrisk_jax.files._table._table import Table

_SAMPLE = 20  # Rows that are enough to show which columns hold numbers.
_MAX_STRAYS = 3
_MAX_FOOTER = 30  # Rows of statistics below a table.
_COUNTER = re.compile(r"t|time|years?|months?|quarter|period|age|x|id|no|sim\w*|scenario|origin")
_TOTAL, _STATISTIC, _REMARK = "it is a total", "it is a statistic", "it is a remark"
_PART = "it is a part of a row above"
_DOUBT = "read as data, though it is named like a statistic; `block` can leave it out"


def table_under(
    source: Sheet, header: Line, columns: dict[str, int], keys: Collection[str] = ()
) -> Table:
    """The rows of data below `header`. The table's notes tell of each other row.

    In the columns of `keys`, named in lower case, Total is a key if its row has an origin.
    """
    start = bisect.bisect_right(source.lines, header.number, key=lambda line: line.number)
    above, lines = source.lines[max(start - 3, 0) : max(start - 1, 0)], source.lines[start:]
    table = Table(source, header, columns, [], Notes())
    _pass_row_names(table, lines)
    # In a file with an empty row after every row, only a wider gap sets anything off.
    steps = [b.number - a.number for a, b in itertools.pairwise([header, *lines[:_SAMPLE]])]
    step = max(min(steps, default=1), 1)
    numeric = _numeric(lines, step)
    first, *others = _sections.split(header, lines, numeric, step)
    if above and _rows.is_title(above[-1]):
        first.title = _rows.first_cell(above[-1])
    if above and header.number - above[-1].number <= step:
        _read_above(table, above[-1])
    heads = _read_below(table, first.lines, numeric)
    bodies = [_data(table, first.lines[heads:], numeric, keys, step)]
    alike = [first]
    for section in others:
        if not section.alike:
            headings = ", ".join(filter(None, section.header.cells))[:60]
            what = f"it starts another table ({headings}); `block` {section.span} reads that"
            table.leave_out(section.header, what)
        elif section.lines:
            units = list(itertools.takewhile(_rows.gives_units, section.lines))
            if units and units[-1].cells != table.units.cells:
                raise _sections.choice(source, [first, section], "in different units", joined=False)
            repeated = heads and section.lines[0].cells == first.lines[0].cells
            rest = section.lines[heads if repeated else len(units) :]
            bodies.append(_data(table, rest, numeric, keys, step))
            alike.append(section)
    table.body = bodies[0] if len(bodies) == 1 else [line for body in bodies for line in body]
    if not table.body:
        raise source.error("there are no rows below the header")
    if sum(map(bool, bodies)) > 1:
        _sections.join(table, alike, bodies, numeric)
    elif not keys:
        _sections.warn_of_cases(table, numeric)
    return table


def _numeric(lines: Sequence[Line], step: int) -> set[int]:
    """The columns in which the first rows of data have numbers."""
    numeric: set[int] = set()
    for before, line in itertools.pairwise([*lines[:1], *lines[: 5 * _SAMPLE]]):
        if numeric and line.number - before.number > step:
            break
        if not (_rows.is_comment(line) or _rows.gives_units(line) or _rows.numbers_columns(line)):
            label = _rows.first_cell(line)
            numeric |= {
                j
                for j, cell in enumerate(line.cells)
                if is_number(cell) and not (cell is label and numeric and cell.endswith("%"))
            }
    return numeric


def _pass_row_names(table: Table, lines: Sequence[Line]) -> None:
    """R numbers its rows, and gives that column no place in the header."""
    header, rows = table.header, lines[:1000]
    if table.source.delimiter in (",", " ") or len(rows) < 2 or not header.cell(0):
        return
    if any(len(line.cells) != len(header.cells) + 1 for line in rows):
        return
    if any(line.cells[0] != str(j) for j, line in enumerate(rows, start=1)):
        return
    # Under a heading such as Year the numbers may be its own, and the last column the nameless one.
    if _COUNTER.fullmatch(words(header.cells[0])):
        counts = [int(line.cells[1]) for line in rows if line.cells[1].isdecimal()]
        if len(counts) < len(rows) or {b - a for a, b in itertools.pairwise(counts)} - {0, 1}:
            return
    table.header = Line(header.number, ["", *header.cells])
    table.columns = {role: j + 1 for role, j in table.columns.items()}
    table.notes.append(table.source.remark("the first column is left out, as it numbers the rows"))


def _read_above(table: Table, line: Line) -> None:
    """The row above the header may give units, or name groups of columns."""
    indent = table.header.cells.index(_rows.first_cell(table.header))
    is_title = len(line.cells) <= indent + 1 and line.cells[-1] not in ("%", "bps", "\u2030")
    if is_title or len(line.cells) > len(table.header.cells) or _rows.is_comment(line):
        return
    if _rows.gives_units(line):
        table.leave_out(line, "it gives units")
        table.units = line
    elif not _rows.has_number(line):
        table.groups = line


def _read_below(table: Table, lines: Sequence[Line], numeric: set[int]) -> int:
    """Take units and a second row of headings from the first lines, and count those."""
    for count, line in enumerate(lines[:3]):
        if _rows.gives_units(line):
            table.leave_out(line, "it gives units")
            table.units = line if any(cell != "-" for cell in line.cells) else table.units
        elif _rows.numbers_columns(line):
            table.leave_out(line, "it labels the columns")
        elif not count and len(table.header.cells) > 1 and _rows.continues_header(line, numeric):
            table.notes.append(table.source.remark("read as a second row of headings", line))
            table.header = Line(table.header.number, _rows.stacked(table.header, line).cells)
        else:
            return count
    return len(lines[:3])


def _data(
    table: Table, lines: Sequence[Line], numeric: set[int], keys: Collection[str], step: int
) -> list[Line]:
    """The lines that are data."""
    header = table.header
    several, width = sum(map(bool, header.cells)) > 1, len(header.cells)
    key_columns = {j for key in keys for j in named_columns(header.cells, key)}
    key_columns |= {j for j in map(position, keys) if j is not None}
    hashes = sum(line.cells[0].startswith("#") for line in lines[:1000])
    hashed_names = several and 2 * hashes > len(lines[:1000]) and 0 not in numeric
    witness = max(numeric, default=0)
    causes: dict[int, str] = {}
    doubtful, set_off = [], False
    inner = range(_SAMPLE, len(lines) - 2 * _SAMPLE)
    telling = table.labelled(lines, _rows.TELLING.fullmatch)
    for j, line in enumerate(lines):
        gap = j > 0 and line.number - lines[j - 1].number > step
        set_off = gap or (j - 1 in causes and (set_off or causes[j - 1] != _REMARK))
        # Most rows are as wide as the header and have a plain number where they should.
        plain = len(line.cells) == width and line.cell(witness)[-1:].isdigit()
        if plain and j in inner and not (set_off or j in telling) and line.cells[0][:1].isalnum():
            continue
        labels = table.labels(line)
        first = labels[0]
        if key_columns and line.cells.index(first) in key_columns and all(labels):
            labels = labels[1:]
        # A row that has a name of its own may start with a grade such as Average.
        name = line.cell(table.columns["name"]) if "name" in table.columns else ""
        is_named = plain and name not in ("", first) and not _rows.TELLING.fullmatch(name)
        if any(map(is_total, labels)):
            causes[j] = _TOTAL
        elif j and any(map(_rows.PART.fullmatch, labels)):
            causes[j] = _PART
        elif is_named and first.casefold() == "average":
            continue
        elif labels and _rows.STATISTIC.fullmatch(labels[0]):
            causes[j] = _STATISTIC
        elif (_rows.is_comment(line) and not (hashed_names and plain)) or (
            (set_off or not plain or not first[0].isalnum())
            and _rows.is_remark(line, numeric, several=several, set_off=set_off)
        ):
            causes[j] = _REMARK
        elif first[0] == "#" and not hashed_names and hashes:
            hashes = 0
            table.notes.append(table.source.remark("read as data, though it starts with #", line))
        elif (set_off or j not in inner) and any(map(_rows.MAYBE_STATISTIC.fullmatch, labels[:1])):
            # Next to N-1, N is a year and no count.
            near = map(_rows.first_cell, lines[max(j - 1, 0) : j + 2])
            doubtful += [j] * (not any(re.fullmatch(r"N ?\W ?1", label) for label in near))
    _spare_names(table, lines, causes, doubtful, numeric)
    _settle_statistics(table, lines, doubtful, causes, numeric, step)
    if several and not key_columns:
        _complete_footer(lines, causes)
    # In a single column, a statistic's value stands below its label.
    for j in [] if several else [j for j, cause in causes.items() if cause == _STATISTIC]:
        if not _rows.has_number(lines[j]) and (j + 2 == len(lines) or j + 2 in causes):
            causes[j + 1] = _STATISTIC
    _tell(table, lines, causes)
    body = [line for j, line in enumerate(lines) if j not in causes]
    _warn_of_strays(table, lines, body, step)
    table.overlong += [line for line in body if len(line.cells) > width]
    if not key_columns:  # Otherwise `where` may yet drop such rows.
        table.refuse_overlong()
    return body


def _complete_footer(lines: Sequence[Line], causes: dict[int, str]) -> None:
    """Where most of the last rows are statistics, so are those among them, such as 1 in 200."""
    known = sorted(j for j, cause in causes.items() if cause == _STATISTIC)
    labels = {_rows.first_cell(lines[j]) for j in known}
    # Each of several groups of rows may have its own statistics.
    if not 1 < len(known) == len(labels) or not 1 < known[0] >= len(lines) - _MAX_FOOTER:
        return
    others = [j for j in range(known[0], len(lines)) if j not in causes]
    numbered = any(_rows.is_plain_number(_rows.first_cell(lines[j])) for j in others)
    if len(others) <= len(known) and not numbered:
        causes |= dict.fromkeys(others, _STATISTIC)


def _warn_of_strays(table: Table, lines: Sequence[Line], body: list[Line], step: int) -> None:
    """A few rows below the only gap are often figures about the table, whatever their labels."""
    gaps = (b for a, b in itertools.pairwise(lines) if b.number - a.number > step)
    tail = body[-min(_MAX_STRAYS, (len(body) - 1) // 2) :] if len(body) > 2 else []
    if (first := next(gaps, None)) in tail and first is not None:
        note = "read as data, though an empty row sets it apart; `block` "
        note += f"1:{first.number - 1} ends the table above it"
        table.notes.append(table.source.remark(note, first))


def _spare_names(
    table: Table,
    lines: Sequence[Line],
    causes: dict[int, str],
    doubtful: list[int],
    numeric: set[int],
) -> None:
    """The only row named like a statistic is data if it is whole and stands amid named rows.

    Its values must not fit its name. At either end, they must be seen to belie it.
    """
    named = [j for j, cause in causes.items() if cause == _STATISTIC]
    if len(named) != 1 or len(lines) < 2:
        return
    j = named[0]
    line, amid = lines[j], {j - 1, j + 1}.isdisjoint([*causes, *doubtful])
    is_whole = all(is_number(line.cell(column)) for column in numeric)
    if not (amid and is_whole):
        return
    steps = [b.number - a.number for a, b in itertools.pairwise(lines[max(j - 1, 0) : j + 2])]
    if len(steps) > 1:
        above = [each for k, each in enumerate(lines[:j]) if k not in causes]
        is_data = steps[0] == steps[1] and not _rows.is_statistic_of(line, above, numeric)
    else:
        rows = [each for k, each in enumerate(lines) if k not in causes]
        is_testable = re.fullmatch("maximum|minimum|median", _rows.first_cell(line).casefold())
        is_data = bool(is_testable and steps == [1]) and not _rows.is_statistic_of(
            line, rows, numeric
        )
    if is_data:
        del causes[j]
        table.notes.append(table.source.remark(_DOUBT, line))


def _settle_statistics(
    table: Table,
    lines: Sequence[Line],
    doubtful: list[int],
    causes: dict[int, str],
    numeric: set[int],
    step: int,
) -> None:
    """Rows such as Max are statistics if they stand with others, or apart at the end, or fit."""
    special = {*doubtful, *(j for j, cause in causes.items() if cause != _REMARK)}
    data = (
        [j for j in range(len(lines)) if j not in special and j not in causes] if doubtful else []
    )
    for _, group in itertools.groupby(enumerate(sorted(special)), lambda pair: pair[1] - pair[0]):
        run = [j for _, j in group]
        unsure = [j for j in run if j not in causes]
        labels = {_rows.first_cell(lines[j]).casefold() for j in unsure}
        worded = [j for j in unsure if not is_number(_rows.first_cell(lines[j]))]
        certain = any(causes.get(j) == _STATISTIC for j in run)
        if not unsure or not (certain or (data and worded)):
            continue
        at_end = not data or run[0] > data[-1]
        set_off = lines[run[0]].number - lines[run[0] - 1].number > step
        named = {label[:3] for label in labels} & {"max", "min", "cou"}
        if certain or (at_end and (set_off or run[0] in causes or len(named) > 1)):
            causes |= dict.fromkeys(unsure, _STATISTIC)
        elif at_end or run[-1] < data[0]:
            rows = [lines[j] for j in data]
            for j in worded:
                if _rows.is_statistic_of(lines[j], rows, numeric):
                    causes[j] = _STATISTIC
                elif named or " " in _rows.first_cell(lines[j]):
                    table.notes.append(table.source.remark(_DOUBT, lines[j]))


def _tell(table: Table, lines: Sequence[Line], causes: dict[int, str]) -> None:
    """One note for each total, and one for each run of remarks or statistics."""

    def run_of(pair: tuple[int, int]) -> tuple[int, str]:
        place, j = pair
        return (j if causes[j] == _TOTAL else j - place), causes[j]

    for (_, cause), group in itertools.groupby(enumerate(sorted(causes)), run_of):
        run = [lines[j] for _, j in group]
        if cause == _STATISTIC:
            cause += f" ({', '.join(map(_rows.first_cell, run))[:80]})"
        more = f", with the next {counted(len(run) - 1, 'row')}" if len(run) > 1 else ""
        table.leave_out(run[0], cause + more)
