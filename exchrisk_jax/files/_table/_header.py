"""Finds the header of a table, and the column for each role: as the user says, or by its name."""

import itertools
import re
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from typing import NamedTuple

from exchrisk_jax.errors import InputError
from exchrisk_jax.files._source._sheet import Line, Sheet
from exchrisk_jax.files._table import _rows
from exchrisk_jax.files._table._blocks import SIDEWAYS, Turned, apart, turned, within
from exchrisk_jax.files._table._body import table_under
from exchrisk_jax.files._table._headings import (
    is_failed,
    is_heading,
    named_columns,
    position,
    words,
)
from exchrisk_jax.files._table._numbers import is_number
from exchrisk_jax.files._table._request import Request
from exchrisk_jax.files._table._table import Table, flag

HEADER_WITHIN = 50
_MAX_HEADINGS = 10_000
_DATE = re.compile(r"\d{1,4}[-/.]\d\d?[-/.]\d{1,4}")

Needs = Sequence[Sequence[str]]
"""The roles that a table must have: one from each group."""

Places = dict[str, list[int]]
"""The columns that could have each role."""


class _Header(NamedTuple):
    """A row of headings. One that is stacked from two rows also answers to each of its `parts`."""

    line: Line
    parts: Sequence[Line] = ()


def find_table(
    source: Sheet,
    roles: Mapping[str, str],
    needs: Needs,
    request: Request,
    *,
    unnamed: Mapping[int, Sequence[str]] | None = None,
    keys: Collection[str] = (),
    other_layout: str = "",
    paired: Callable[[Line], Places] | None = None,
) -> Table:
    """The table under the first row whose headings meet the `needs`, with all its rows.

    `roles` gives a pattern for each kind of column, in which " > " separates first choices from
    later ones. `unnamed` gives the roles of a file of numbers alone, by its width. `paired` finds
    the columns of roles that no one heading shows. A refusal also mentions the `other_layout`
    that would have done.
    """
    check_roles(request, roles)
    source = within(source, request.block)
    search = _Search(roles, needs, request, paired)
    keys = {*keys, *(name.strip().casefold() for name in request.where)}
    counts = any(search.is_place(source, name) for name in request.columns.values())
    search = search._replace(counts=counts)
    candidates = search.candidates(source)
    for sheet, header in candidates:
        if search.suffices(header):
            later = [h for each, h in itertools.islice(candidates, 4) if each is sheet]
            header = search.fullest(header, later)
            return search.table(sheet, header, keys)
    first = next((line for line in source.lines if not _rows.is_comment(line)), source.lines[0])
    names = (unnamed or {}).get(len(first.cells))
    figures = (is_number(cell) or _DATE.fullmatch(cell) for cell in first.cells)
    if names and all(figures) and not request.columns:
        table = table_under(source, Line(0, names), {name: j for j, name in enumerate(names)})
        table.notes.append(
            source.remark(f"there is no header, so the columns are {', '.join(names)}")
        )
        return table
    raise search.refusal(source, other_layout)


def check_roles(request: Request, roles: Collection[str]) -> None:
    """Refuse a role that this kind of file does not have."""
    for role in request.columns:
        if role not in roles:
            raise InputError(
                f"`columns` has no role {role!r:.40}: the roles are {', '.join(roles)}"
            )


def likely_header(source: Sheet) -> Line | None:
    """The last row above the data that names the most columns of numbers, whatever it calls them.

    If there is none, the columns are numbered in a row 0. None means that there are no numbers.
    """
    if source.headed and source.lines[0].number == 1:
        return source.lines[0]
    lines = _past_settings(list(itertools.islice(_uncommented(source), 1000)))
    width = sorted(len(line.cells) for line in lines)[len(lines) // 2] if lines else 0

    def is_data(j: int) -> bool:
        """A title may hold a year, but has headings below it or not the shape of the rows."""
        cells, below = lines[j].cells, [c for line in lines[j + 1 : j + 2] for c in line.cells if c]
        headed = bool(below) and all(is_heading(c) and not is_number(c) for c in below)
        odd = len(cells) != width and not all(map(is_number, cells))
        # A setting above the table, such as "Simulations, 10000", has a label and one value.
        if len(cells) == 2 != width and not is_number(cells[0]) and j + 1 < len(lines):
            return False
        if _rows.gives_units(lines[j]):
            return False
        if all(map(is_failed, cells)) and not headed:
            return True
        return has_values(lines[j]) or (any(map(is_number, cells)) and not (odd or headed))

    first = next(filter(is_data, range(min(len(lines), HEADER_WITHIN + 1))), None)
    if first is None:
        return None
    for j in range(max(first - 1, 0), first + 1):
        if _is_numbered_header(lines[j], lines[j + 1 : j + 4]) and not (
            j and len(lines[j - 1].cells) == len(lines[j].cells)
        ):
            return lines[j]
    numeric = [j for j, cell in enumerate(lines[first].cells) if is_number(cell)]

    def named(line: Line) -> int:
        return sum(is_heading(line.cell(j)) and not is_number(line.cell(j)) for j in numeric)

    above = lines[:first]
    if any(map(named, above)) or any(all(map(is_heading, line.cells)) for line in above):
        return max(reversed(above), key=named)
    # NumPy writes its header as a comment.
    for line in [line for line in source.lines[:1000] if line.number < lines[first].number][-1:]:
        cells = [line.cells[0].lstrip("# "), *line.cells[1:]]
        cells = cells[1:] if line.cells[0] == "#" and len(cells) > width else cells
        terse = all(len(cell.split()) < 3 and ":" not in cell for cell in cells)
        if len(cells) == width and terse and named(Line(0, cells)) == len(numeric):
            return Line(line.number, cells)
    return Line(0, [f"column {j + 1}" for j in range(width)])


def _is_numbered_header(line: Line, below: Sequence[Line]) -> bool:
    """Whether its headings count up, as in "Sim, 2024, 2025" or a data frame's "0, 1, 2"."""
    corner, *cells = line.cells
    if not (below and cells and cells[0].isdecimal() and len(cells[0]) < 5):
        return False
    start = int(cells[0])
    if cells != [str(start + j) for j in range(len(cells))]:
        return False
    if any(len(row.cells) != len(line.cells) or not is_number(row.cells[0]) for row in below):
        return False
    if is_number(corner):
        return (corner, start) == ("0", 1) and all("." in c for row in below for c in row.cells)
    return all(row.cells[0].isdecimal() for row in below) and (len(cells) > 1 or not start)


def _past_settings(lines: list[Line]) -> list[Line]:
    """The lines from a header on, if only pairs such as "Seed, 7" are set off above it."""
    for j, (line, below) in enumerate(itertools.pairwise(lines[:HEADER_WITHIN]), start=1):
        if len(line.cells) > 2 or is_number(line.cells[0]):
            break
        if below.number > line.number + 1 and not _rows.has_number(below):
            label, value = next((each.cells for each in lines[:j] if each.cell(1)), ("", ""))
            is_setting = label.endswith(":") or (value[:1].isdigit() and not label[:1].isdigit())
            if is_setting and len(lines) > 2 * j:
                return lines[j:]
    return lines


def has_values(line: Line) -> bool:
    """Whether it has a number that is not a year."""
    return any(is_number(c) and not re.fullmatch(r"(?:19|20)\d\d", c) for c in line.cells)


def _uncommented(source: Sheet) -> Iterator[Line]:
    """A lone # may head a column of row numbers."""
    for line in source.lines:
        if not _rows.is_comment(line) or (line.cells[0] == "#" and source.delimiter != " "):
            yield line


def _headers(source: Sheet) -> Iterator[_Header]:
    """The first rows, and each of them stacked with the row above it."""
    lines = list(itertools.islice(_uncommented(source), HEADER_WITHIN))
    for upper, line in itertools.pairwise([Line(0, ()), *lines]):
        yield _Header(line)
        if len(upper.cells) > 1 and not has_values(line) and not has_values(upper):
            yield _Header(_rows.stacked(upper, line), (line, upper))
    # A header may be written as a comment, or stand below a long table of something else.
    yield from (_Header(line) for line in source.lines[:HEADER_WITHIN] if _rows.is_comment(line))
    later = itertools.pairwise(source.lines[HEADER_WITHIN - 1 : 100 * HEADER_WITHIN])
    set_off = (b for a, b in later if b.number > a.number + 1 or len(a.cells) == 1 < len(b.cells))
    yield from map(_Header, itertools.islice(set_off, HEADER_WITHIN))


def _side_headers(source: Sheet) -> Iterator[tuple[Sheet, _Header]]:
    """The first columns, each as the header of a table on its side."""
    if sheet := turned(source):
        yield from ((sheet, _Header(line)) for line in sheet.lines[:3] if not has_values(line))


class _Search(NamedTuple):
    """What is looked for."""

    roles: Mapping[str, str]
    needs: Needs
    request: Request
    paired: Callable[[Line], Places] | None
    counts: bool = False  # Whether the user gives a column by its place.

    def candidates(self, source: Sheet) -> Iterator[tuple[Sheet, _Header]]:
        """Rows that may be the header, from the likeliest."""
        if self.counts and (line := likely_header(source)):
            yield source, _Header(line)
        sideways = []
        for header in _headers(source):
            cells = [cell for cell in header.line.cells if cell]
            # Where columns are counted, a row of data would pass for the header.
            if self.counts and not self._replace(request=Request()).places(header):
                continue
            if len(cells) > 1 and all(map(is_number, cells[1:])):
                sideways.append((source, header))
            # One heading over rows of several cells means that the cuts were inside numbers.
            elif len(header.line.cells) > 1 or source.delimiter == "":
                yield source, header
        if sideways:
            yield from _side_headers(source)
        if not self.counts:
            top = source._replace(lines=source.lines[:HEADER_WITHIN]).uncut().lines
            if any(map(self.suffices, map(_Header, top))):
                uncut = source.uncut()
                yield from ((uncut, _Header(line)) for line in top)
            yield from sideways
            if not sideways:
                yield from _side_headers(source)

    def is_place(self, source: Sheet, name: str) -> bool:
        """Whether a name counts columns, and is not a number that stands among known headings."""
        rows = (line for line in source.lines[:HEADER_WITHIN] if name.strip() in line.cells)
        unaided = self._replace(request=Request())
        return position(name) is not None and not any(unaided.places(_Header(r)) for r in rows)

    def places(self, header: _Header) -> Places:
        """One that the user gave to a role has no other."""
        rows = [line.cells[:_MAX_HEADINGS] for line in (header.line, *header.parts)]
        places: Places = {}
        for role, heading in self.request.columns.items():
            place = position(heading)
            if named := next(filter(None, (named_columns(row, heading) for row in rows)), None):
                places[role] = named
            elif self.counts and place is not None and place < len(rows[0]):
                places[role] = [place]
        taken = {j for named in places.values() for j in named}
        for cells in rows:
            names = {j: words(cell) for j, cell in enumerate(cells) if j not in taken}
            for role, patterns in self.roles.items():
                if role in self.request.columns or role in places:
                    continue
                for pattern in patterns.split(" > "):
                    if named := [j for j, name in names.items() if re.fullmatch(pattern, name)]:
                        # In a life table, lx and Lx are different columns.
                        places[role] = [j for j in named if cells[j] == "lx"] or named
                        break
            taken = {j for named in places.values() for j in named}
        if self.paired:
            found = self.paired(header.line)
            places |= {role: found[role] for role in found if role not in self.request.columns}
        return places

    def lacking(self, places: Collection[str]) -> list[Sequence[str]]:
        groups = [*([role] for role in self.request.columns), *self.needs]
        return [group for group in groups if not any(role in places for role in group)]

    def suffices(self, header: _Header) -> bool:
        return not self.lacking(self.places(header))

    def fullest(self, header: _Header, later: Sequence[_Header]) -> _Header:
        """A row that suffices may be only a title, or need the row above to tell columns apart."""
        for each in later:
            if not 0 <= each.line.number - header.line.number <= 2 or has_values(each.line):
                break
            places, others = self.places(header), self.places(each)
            if each.parts:
                is_fuller = each.parts[0] == header.line and any(j[1:] for j in places.values())
            else:
                is_fuller = len(others) > len(places)
            header = each if is_fuller and not self.lacking(others) else header
        return header

    def table(self, source: Sheet, header: _Header, keys: Collection[str]) -> Table:
        notes: list[str] = []
        if isinstance(source, Turned):
            notes = [source.remark(SIDEWAYS)]
        elif not header.parts:
            source, line, notes = apart(
                source,
                header.line,
                lambda line: self.places(_Header(line)),
                lambda line: self.suffices(_Header(line)),
            )
            header = _Header(line)
        elif header.parts:
            notes = [source.remark("read as a second row of headings", header.line)]
        if not header.line.number:
            notes.append(source.remark("there is no header, so the first row is data"))
        table = table_under(source, header.line, self.columns(source, header), keys)
        if header.parts:
            table.groups = Line(0, ())
        table.given = set(self.request.columns)
        table.notes += notes
        return table

    def columns(self, source: Sheet, header: _Header) -> dict[str, int]:
        places, cells = self.places(header), header.line.cells
        for role, named in places.items():
            if len(named) > 1:
                a, b = (cells[j] for j in named[:2])
                choices = [a, b] if a != b else [f"#{j + 1}" for j in named[:2]]
                flags = " or ".join(flag(role, choice) for choice in choices)
                cause = f"the columns {a!r} and {b!r} mean the same: choose, with {flags}"
                raise source.error(cause, header.line)
        return {role: named[0] for role, named in places.items()}

    def refusal(self, source: Sheet, other_layout: str) -> InputError:
        """Name what the likeliest header lacks, and the flag that would supply it."""

        def likeness(line: Line) -> tuple[int, int]:
            headings = sum(bool(cell) and not is_number(cell) for cell in line.cells)
            return len(
                self._replace(counts=False).places(_Header(line))
            ) if headings > 1 else 0, headings

        lines = list(itertools.islice(_uncommented(source), HEADER_WITHIN)) or source.lines[:1]
        line = max(lines, key=likeness)
        sheet = turned(source) if _rows.has_number(line) else None
        if sheet and not has_values(side := sheet.lines[0]) and likeness(side) > likeness(line):
            source, line = sheet, side
        places = self.places(_Header(line))
        lacking = self.lacking(places) or self.needs
        listed = ", ".join(filter(None, line.cells[:20]))[:200]
        for role, heading in self.request.columns.items():
            if role not in places:
                cause = f"`columns` names no column with {heading[:60]!r}; there are {listed}"
                return source.error(cause, line)
        wanted = ", and ".join(" or ".join(group) for group in lacking)
        wanted += f", or else {other_layout}" if other_layout else ""
        form = "NUMBER" if has_values(line) else "HEADING"
        typed = ",".join(f"{group[0]}={form}" for group in lacking)
        fault = "a column is missing" if places else "no header was found"
        cause = f"{fault}. Expected {wanted}; found {listed}. Give `columns` {typed}"
        return source.error(cause, line)
