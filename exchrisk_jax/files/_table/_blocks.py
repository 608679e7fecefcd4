"""Parts of a sheet: the block that the user names, tables side by side, and a table on its side."""

import itertools
import re
from collections.abc import Callable, Collection, Sequence

from exchrisk_jax.errors import InputError
from exchrisk_jax.files._source._cells import column_letters
from exchrisk_jax.files._source._sheet import Line, Sheet
from exchrisk_jax.files._table._numbers import is_number
from exchrisk_jax.files._table._rows import is_plain_data

_CORNER = r"\$?([A-Z]{0,3})\$?(\d{0,9})"
_RANGE = re.compile(rf"{_CORNER} ?[:-] ?{_CORNER}")
_END = 10**9
_SAMPLE = 1000  # Rows that are enough to show a layout.
_MAX_TURNED_ROWS, _MAX_TURNED_CELLS = 1000, 2_000_000

SIDEWAYS = "the headings run down the side, so each column is read as a row"


class Turned(Sheet):
    """A sheet whose lines are the columns of the file, and whose cells are the file's `rows`."""

    rows: Sequence[int] = ()

    def remark(self, text: str, line: Line | None = None) -> str:
        place = f", column {column_letters(line.number - 1)}" if line and line.number else ""
        return f"{self.name}{place}: {text}"


def _column(name: str) -> int:
    return sum(26**k * (ord(letter) - ord("A") + 1) for k, letter in enumerate(name[::-1])) - 1


def within(source: Sheet, block: str | None) -> Sheet:
    """Only the cells in ranges such as 6:9, F:H or A6:D9. Each keeps its row and its column."""
    if block is None:
        return source
    ranges = []
    for text in block.upper().split(","):
        if not (match := _RANGE.fullmatch(text.strip())):
            raise InputError(
                f"`block` takes rows, columns or cells, as 6:9, F:H or A6:D9, but is {block!r:.40}"
            )
        left, top, right, bottom = match.groups()
        columns = range(max(_column(left), 0), _column(right) + 1 if right else _END)
        ranges.append((range(int(top or 0), int(bottom or _END) + 1), columns))
    lines = []
    for line in source.lines:
        spans = [columns for rows, columns in ranges if line.number in rows]
        if (kept := _only(line, spans)).cells:
            lines.append(kept)
    if not lines:
        raise source.error(f"`block` {block[:40]} holds no cells")
    return source._replace(lines=lines)


def _only(line: Line, spans: Sequence[range]) -> Line:
    cells = [""] * len(line.cells)
    for span in spans:
        cells[span.start : span.stop] = line.cells[span.start : span.stop]
    while cells and not cells[-1]:
        cells.pop()
    return Line(line.number, cells)


def apart(
    source: Sheet,
    header: Line,
    roles: Callable[[Line], Collection[str]],
    suffices: Callable[[Line], bool] | None,
) -> tuple[Sheet, Line, list[str]]:
    """The sheet and the header without the tables that stand beside the first that `suffices`.

    An empty column may only space one table out. What lies past it is another table if it repeats
    one of the first's `roles`, has no headings, or has several columns that end in another row.
    If any table would suffice, the longest is kept.
    """
    start = next((j for j, line in enumerate(source.lines) if line.number > header.number), 0)
    rows = source.lines[start : start + _SAMPLE]
    filled = {j for line in (header, *rows) for j, cell in enumerate(line.cells) if cell}
    runs = itertools.groupby(range(max(filled) + 1), filled.__contains__)
    parts = [range(run[0], run[-1] + 1) for used, each in runs if used and (run := list(each))]
    if not 1 < len(parts) < 50:
        return source, header, []

    data = list(filter(is_plain_data, rows))

    def end(part: range) -> int:
        """How many rows of data it has before it breaks off."""
        holding = (any(line.cells[part.start : part.stop]) for line in data)
        return sum(itertools.takewhile(bool, holding))

    def is_other(part: range, own: list[range]) -> bool:
        headings = _only(header, [part])
        if not headings.cells:
            return part.start >= len(header.cells)
        if set(roles(headings)) & set(roles(_only(header, own))):
            return len(part) > 1
        # A short column with a role of its own has missing values, which a reader refuses.
        is_short = not roles(headings) and 0 < end(part) < min(map(end, own))
        return len(part) > 1 and (is_short or end(part) > max(map(end, own)))

    alone = [[part] for part in parts]
    leading = [parts[:count] for count in range(2, len(parts))]
    if suffices is None:
        own = [max(parts, key=end)]
    else:
        own = next((each for each in (*alone, *leading) if suffices(_only(header, each))), parts)
    others = [part for part in parts if part not in own and is_other(part, own)]
    if not others:
        return source, header, []
    own = [part for part in parts if part not in others]
    if own[-1] == parts[-1]:
        own[-1] = range(own[-1].start, _END)
    notes = []
    for part in others:
        span = f"{column_letters(part.start)}:{column_letters(part[-1])}"
        headings = ", ".join(filter(None, _only(header, [part]).cells))[:60]
        what = f"another table ({headings}); `block` {span} reads it" if headings else "no headings"
        notes.append(source.remark(f"the columns {span} are left out, as they have {what}"))
    lines = [kept for line in source.lines if (kept := _only(line, own)).cells]
    return source._replace(lines=lines), _only(header, own), notes


def turned(source: Sheet) -> Turned | None:
    """The sheet with rows for columns, less its titles and remarks, if it is small enough."""
    if len(source.lines) > _MAX_TURNED_ROWS:
        return None
    rows = [line for line in source.lines if sum(map(bool, line.cells)) > 1]
    width = max((len(line.cells) for line in rows), default=0)
    rows = [
        line
        for line in rows
        if not line.cells[0].startswith("# ")
        and (len(line.cells) == width or any(map(is_number, line.cells)))
    ]
    # A title with a year in it, or a setting, is far shorter than the rows of the table.
    rows = list(itertools.dropwhile(lambda line: len(line.cells) == 2 < width - 1, rows))
    if not rows or width * len(rows) > _MAX_TURNED_CELLS:
        return None
    columns = (Line(j + 1, [line.cell(j) for line in rows]) for j in range(width))
    lines = [kept for line in columns if (kept := _only(line, [range(_END)])).cells]
    sheet = Turned(*source._replace(lines=lines))
    sheet.rows = [line.number for line in rows]
    return sheet
