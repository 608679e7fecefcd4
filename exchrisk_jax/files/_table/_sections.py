"""Tables below one another: where each starts, and whether they may be read as one."""

import bisect
import dataclasses
from collections.abc import Sequence

from exchrisk_jax.files._source._sheet import Line, Sheet
from exchrisk_jax.files._table import _rows
from exchrisk_jax.files._table._headings import is_heading, squeezed
from exchrisk_jax.files._table._numbers import is_number
from exchrisk_jax.files._table._table import Table

_MAX_TITLES = 20


@dataclasses.dataclass
class Section:
    """A header and the lines down to the next. It is `alike` if its headings are the first's."""

    header: Line
    lines: list[Line]
    alike: bool = True
    title: str = ""
    set_off: bool = False

    @property
    def span(self) -> str:
        return f"{max(self.header.number, 1)}:{(self.lines or [self.header])[-1].number}"


def split(header: Line, lines: Sequence[Line], numeric: set[int], step: int) -> list[Section]:
    """Cut the lines at each repeat of the header, and at other headings that are set off."""
    sections, before = [Section(header, [])], header
    names, width = list(map(squeezed, header.cells)), len(header.cells)
    corner = _rows.first_cell(header) if any(header.cells) else ""
    if lines and _rows.first_cell(lines[0]) == corner:  # A column Total may hold only Total.
        corner = ""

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
        titled = before is not header and not (before.cells[0] and before.cells[1:])
        titled = titled and _rows.is_title(before)
        set_off = titled or line.number - before.number > step
        alike = line.cells == header.cells or (set_off and is_alike(line))
        if alike or (set_off and has_data and is_other(j, line)):
            title = sections[-1].lines.pop().cells[-1] if titled and sections[-1].lines else ""
            sections.append(Section(line, [], alike, title, set_off))
        else:
            sections[-1].lines.append(line)
            has_data = has_data or _rows.has_number(line)
        before = line
    return sections


def join(
    table: Table, sections: list[Section], bodies: list[list[Line]], numeric: set[int]
) -> None:
    """Tables with the same headings are pages of one, unless they list the same things again."""
    if sections[1].set_off and _list_the_same(bodies[0], bodies[1], numeric):
        raise choice(table.source, sections, "that list the same rows", joined=True)
    note = (
        f"the header is repeated, and the {len(sections)} tables are read as one; "
        f"for one alone give `block` {_listed(sections)}"
    )
    table.notes.append(table.source.remark(note, sections[1].header))


def _list_the_same(first: list[Line], second: list[Line], numeric: set[int]) -> bool:
    """Whether most rows of one have the labels of rows of the other."""
    one, other = (
        [
            (_rows.first_cell(line), *(c for j, c in enumerate(line.cells) if j not in numeric))
            for line in body[:1000]
        ]
        for body in (first, second)
    )
    # Pages of one table share their grades or sectors too, but not in the same order.
    is_copy = one == other and len(set(one)) > 1
    return is_copy or 2 * len(set(one) & set(other)) > min(len(one), len(other))


def warn_of_cases(table: Table, numeric: set[int]) -> None:
    """One header may serve several tables, each under its own title."""
    numbers = [line.number for line in table.body] if table.omitted else []
    for title in [line for line, _ in table.omitted if _rows.is_title(line)][:_MAX_TITLES]:
        cut = bisect.bisect(numbers, title.number)
        if _list_the_same(table.body[:cut], table.body[cut : 2 * cut], numeric):
            note = (
                "the rows below this title repeat those above, and all are read as one table; "
                f"`block` 1:{numbers[cut - 1]} reads those above, and "
                f"1:{numbers[0] - 1},{numbers[cut]}:{numbers[-1]} those below"
            )
            table.notes.append(table.source.remark(note, title))
            return


def _listed(sections: list[Section]) -> str:
    named = [each.span + (f" ({each.title[:40]})" if each.title else "") for each in sections[:8]]
    return " or ".join(named) + (" or ..." if len(sections) > 8 else "")


def choice(source: Sheet, sections: list[Section], what: str, *, joined: bool) -> Exception:
    cause = f"there are {len(sections)} tables {what}: choose with `block` {_listed(sections)}"
    if joined and len(sections) <= 8:
        rest = (f"{each.lines[0].number}:{each.lines[-1].number}" for each in sections[1:])
        cause += f", or read them as one with {','.join([sections[0].span, *rest])}"
    return source.error(cause)
