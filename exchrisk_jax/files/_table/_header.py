"""Finds the header of a table, and the column for each role: as the user says, or by its name."""

import re
from collections.abc import Collection, Mapping, Sequence

from exchrisk_jax.errors import InputError
from exchrisk_jax.files._source._sheet import Line, Sheet
from exchrisk_jax.files._table._body import table_under
from exchrisk_jax.files._table._headings import words
from exchrisk_jax.files._table._numbers import is_number
from exchrisk_jax.files._table._request import Request
from exchrisk_jax.files._table._table import Table

HEADER_WITHIN = 50

Needs = Sequence[Sequence[str]]
"""The roles that a table must have: one from each group."""


def find_table(
    source: Sheet,
    roles: Mapping[str, str],
    needs: Needs,
    request: Request,
    *,
    unnamed: Mapping[int, Sequence[str]] | None = None,
    keys: Collection[str] = (),
    other_layout: str = "",
) -> Table:
    """The table under the first row whose headings meet the `needs`, with all its rows.

    `roles` gives a pattern for each kind of column, in which " > " separates first choices from
    later ones. `unnamed` gives the roles of a file of numbers alone, by its width.
    A refusal also mentions the `other_layout` that would have done.
    """
    check_roles(request, roles)
    for sheet in (source, source.uncut()):
        for line in sheet.lines[:HEADER_WITHIN]:
            places = _places(line, roles, request)
            # One heading over rows of several cells means that the cuts were inside numbers.
            is_cut_well = len(line.cells) > 1 or sheet is not source or sheet.delimiter == ""
            if is_cut_well and not _lacking(places, needs, request):
                return table_under(sheet, line, _columns(sheet, line, places), keys)
    first = source.lines[0]
    names = (unnamed or {}).get(len(first.cells))
    if names and all(map(is_number, first.cells)) and not request.columns:
        table = table_under(source, Line(0, names), {name: j for j, name in enumerate(names)})
        table.notes.append(
            source.remark(f"there is no header, so the columns are {', '.join(names)}")
        )
        return table
    raise _refusal(source, roles, needs, request, other_layout)


def check_roles(request: Request, roles: Collection[str]) -> None:
    """Refuse a role that this kind of file does not have."""
    for role in request.columns:
        if role not in roles:
            raise InputError(
                f"`columns` has no role {role!r:.40}: the roles are {', '.join(roles)}"
            )


def _places(line: Line, roles: Mapping[str, str], request: Request) -> dict[str, list[int]]:
    """The columns that could have each role. One that the user gave to a role has no other."""
    cells, places = line.cells[:10_000], {}
    for role, heading in request.columns.items():
        for fold in (str, str.casefold):
            if named := [j for j, cell in enumerate(cells) if fold(cell) == fold(heading.strip())]:
                places[role] = named
                break
    taken = {j for named in places.values() for j in named}
    names = {j: words(cell) for j, cell in enumerate(cells) if j not in taken}
    for role, patterns in roles.items():
        for pattern in patterns.split(" > ") if role not in request.columns else ():
            if named := [j for j, name in names.items() if re.fullmatch(pattern, name)]:
                # In a life table, lx and Lx are different columns.
                places[role] = [j for j in named if cells[j] == "lx"] or named
                break
    return places


def _lacking(places: Collection[str], needs: Needs, request: Request) -> list[Sequence[str]]:
    groups = [*([role] for role in request.columns), *needs]
    return [group for group in groups if not any(role in places for role in group)]


def _columns(source: Sheet, line: Line, places: Mapping[str, list[int]]) -> dict[str, int]:
    for role, (first, *others) in places.items():
        if others:
            pair = f"{line.cells[first]!r} and {line.cells[others[0]]!r}"
            cause = f"the columns {pair} mean the same: choose, as in `columns` {role}=HEADING"
            raise source.error(cause, line)
    return {role: named[0] for role, named in places.items()}


def _refusal(
    source: Sheet, roles: Mapping[str, str], needs: Needs, request: Request, other_layout: str
) -> InputError:
    """Name what the likeliest header lacks, and the flag that would supply it."""

    def likeness(line: Line) -> tuple[int, int]:
        headings = sum(bool(cell) and not is_number(cell) for cell in line.cells)
        return len(_places(line, roles, request)) if headings > 1 else 0, headings

    line = max(source.lines[:HEADER_WITHIN], key=likeness)
    places = _places(line, roles, request)
    lacking = _lacking(places, needs, request)
    listed = ", ".join(filter(None, line.cells[:20]))[:200]
    for role, heading in request.columns.items():
        if role not in places:
            cause = f"`columns` names no column with {heading[:60]!r}; there are {listed}"
            return source.error(cause, line)
    wanted = ", and ".join(" or ".join(group) for group in lacking or needs)
    wanted += f", or else {other_layout}" if other_layout else ""
    flag = ",".join(f"{group[0]}=HEADING" for group in lacking or needs)
    fault = "a column is missing" if places else "no header was found"
    return source.error(f"{fault}. Expected {wanted}; found {listed}. Give `columns` {flag}", line)
