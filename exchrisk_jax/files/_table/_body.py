"""The rows of data under a header, among units, remarks, totals, statistics and other tables."""

import bisect
import dataclasses
import itertools
import re
from collections.abc import Collection, Sequence

from exchrisk_jax._text import counted
from exchrisk_jax.files._source._sheet import Line, Sheet
from exchrisk_jax.files._table import _rows
from exchrisk_jax.files._table._headings import (
    is_heading,
    is_total,
    named_columns,
    position,
    squeezed,
    words,
)
from exchrisk_jax.files._table._notes import Notes
from exchrisk_jax.files._table._numbers import is_number
from exchrisk_jax.files._table._table import Table

_SAMPLE = 20  # Rows that are enough to show which columns hold numbers.
_COUNTER = re.compile(r"t|time|years?|months?|quarter|period|age|x|id|no|sim\w*|scenario|origin")
_TOTAL, _STATISTIC, _REMARK = "it is a total", "it is a statistic", "it is a remark"


@dataclasses.dataclass
class _Section:
    """A header and the lines down to the next. It is `alike` if its headings are the first's."""

    header: Line
    lines: list[Line]
    alike: bool = True
    title: str = ""
    set_off: bool = False

    @property
    def span(self) -> str:
        return f"{max(self.header.number, 1)}:{(self.lines or [self.header])[-1].number}"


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
    step = min(steps, default=1)
    numeric = _numeric(lines, step)
    first, *others = _sections(header, lines, numeric, step)
    if above and _is_title(above[-1]):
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
                raise _choice(source, [first, section], "in different units", joined=False)
            repeated = heads and section.lines[0].cells == first.lines[0].cells
            rest = section.lines[heads if repeated else len(units) :]
            bodies.append(_data(table, rest, numeric, keys, step))
            alike.append(section)
    table.body = bodies[0] if len(bodies) == 1 else [line for body in bodies for line in body]
    if not table.body:
        raise source.error("there are no rows below the header")
    if sum(map(bool, bodies)) > 1:
        _join(table, alike, bodies, numeric)
    return table


def _numeric(lines: Sequence[Line], step: int) -> set[int]:
    """The columns in which the first rows of data have numbers."""
    numeric: set[int] = set()
    for before, line in itertools.pairwise([*lines[:1], *lines[: 5 * _SAMPLE]]):
        if numeric and line.number - before.number > step:
            break
        if not (_rows.is_comment(line) or _rows.gives_units(line)):
            label = _rows.first_cell(line)
            numeric |= {
                j
                for j, cell in enumerate(line.cells)
                if is_number(cell) and not (cell is label and numeric and cell.endswith("%"))
            }
    return numeric


def _is_title(line: Line) -> bool:
    first = _rows.first_cell(line)
    return line.cells[-1] is first and is_heading(first) and not is_number(first)


def _sections(header: Line, lines: Sequence[Line], numeric: set[int], step: int) -> list[_Section]:
    """Cut the lines at each repeat of the header, and at other headings that are set off."""
    sections, before = [_Section(header, [])], header
    names, width = list(map(squeezed, header.cells)), len(header.cells)
    corner = _rows.first_cell(header) if any(header.cells) else ""

    def is_alike(line: Line) -> bool:
        # The corner of a grid may hold its title.
        skip = int(
            width > 2
            and is_number(header.cells[-1])
            and not _rows.has_number(Line(0, line.cells[:1]))
        )
        return len(line.cells) == width and list(map(squeezed, line.cells))[skip:] == names[skip:]

    def is_other(j: int, line: Line) -> bool:
        cells = [cell for cell in line.cells if cell]
        if len(cells) < 2 or is_number(cells[0]) or _rows.is_comment(line):
            return False
        worded = not _rows.has_number(line) and all(map(is_heading, cells))
        headed = worded and len(set(cells)) == len(cells) and any(map(line.cell, numeric))
        below = (each for each in lines[j + 1 : j + 3] if not _rows.is_comment(each))
        return (headed or cells[0] == corner) and any(
            _rows.has_number(each) and len(each.cells) <= len(line.cells) for each in below
        )

    has_data = False
    for j, line in enumerate(lines):
        titled = not any(before.cells[:-1]) and before is not header and _is_title(before)
        set_off = titled or line.number - before.number > step
        alike = line.cells == header.cells or (set_off and is_alike(line))
        if alike or (set_off and has_data and is_other(j, line)):
            title = sections[-1].lines.pop().cells[-1] if titled and sections[-1].lines else ""
            sections.append(_Section(line, [], alike, title, set_off))
        else:
            sections[-1].lines.append(line)
            has_data = has_data or _rows.has_number(line)
        before = line
    return sections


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
    is_title = len(line.cells) == 1 and line.cells[0] not in ("%", "bps", "\u2030")
    if is_title or len(line.cells) > len(table.header.cells) or _rows.is_comment(line):
        return
    if _rows.gives_units(line):
        table.units = line
    elif not _rows.has_number(line):
        table.groups = line


def _read_below(table: Table, lines: Sequence[Line], numeric: set[int]) -> int:
    """Take units and a second row of headings from the first lines, and count those."""
    for count, line in enumerate(lines[:3]):
        if _rows.gives_units(line):
            table.leave_out(line, "it gives units")
            table.units = line if any(cell != "-" for cell in line.cells) else table.units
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
    key_columns = {j for key in keys for j in named_columns(header.cells, key) or [position(key)]}
    hashes = sum(line.cells[0].startswith("#") for line in lines[:1000])
    hashed_names = several and 2 * hashes > len(lines[:1000]) and 0 not in numeric
    witness = max(numeric, default=0)
    causes: dict[int, str] = {}
    doubtful, set_off = [], False
    for j, line in enumerate(lines):
        labels = table.labels(line)
        first = labels[0]
        gap = j > 0 and line.number - lines[j - 1].number > step
        set_off = gap or (j - 1 in causes and (set_off or causes[j - 1] != _REMARK))
        if key_columns and line.cells.index(first) in key_columns and all(labels):
            labels = labels[1:]
        # Most rows are as wide as the header and have a plain number where they should.
        plain = len(line.cells) == width and line.cell(witness)[-1:].isdigit()
        if any(map(is_total, labels)):
            causes[j] = _TOTAL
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
        elif (set_off or not _SAMPLE <= j < len(lines) - 2 * _SAMPLE) and any(
            map(_rows.MAYBE_STATISTIC.fullmatch, labels[:1])
        ):
            # After N-1, N is a year and no count.
            doubtful += [j] * (not re.fullmatch(r"N ?\W ?1", _rows.first_cell(lines[j - 1])))
    _settle_statistics(table, lines, doubtful, causes, numeric, step)
    _tell(table, lines, causes)
    body = [line for j, line in enumerate(lines) if j not in causes]
    for line in body:
        if len(line.cells) > width:
            cause = "there are more cells than the header has; is a comma unquoted?"
            raise table.source.error(cause, line)
    return body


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
                    doubt = "read as data, though it is named like a statistic; see `block`"
                    table.notes.append(table.source.remark(doubt, lines[j]))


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


def _join(
    table: Table, sections: list[_Section], bodies: list[list[Line]], numeric: set[int]
) -> None:
    """Tables with the same headings are pages of one, unless they list the same things again."""

    def labels(body: list[Line]) -> set[tuple[str, ...]]:
        return {
            (_rows.first_cell(line), *(c for j, c in enumerate(line.cells) if j not in numeric))
            for line in body[:1000]
        }

    first, second = map(labels, bodies[:2])
    if sections[1].set_off and 2 * len(first & second) > min(len(first), len(second)):
        raise _choice(table.source, sections, "that list the same rows", joined=True)
    note = (
        f"the header is repeated, and the {len(sections)} tables are read as one; "
        f"for one alone give `block` {_listed(sections)}"
    )
    table.notes.append(table.source.remark(note, sections[1].header))


def _listed(sections: list[_Section]) -> str:
    named = [each.span + (f" ({each.title[:40]})" if each.title else "") for each in sections[:8]]
    return " or ".join(named) + (" or ..." if len(sections) > 8 else "")


def _choice(source: Sheet, sections: list[_Section], what: str, *, joined: bool) -> Exception:
    cause = f"there are {len(sections)} tables {what}: choose with `block` {_listed(sections)}"
    if joined and len(sections) <= 8:
        rest = (f"{each.lines[0].number}:{each.lines[-1].number}" for each in sections[1:])
        cause += f", or read them as one with {','.join([sections[0].span, *rest])}"
    return source.error(cause)
