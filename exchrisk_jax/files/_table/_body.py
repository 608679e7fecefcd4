"""The rows of data under a header, among units, remarks and totals."""

from collections.abc import Collection

from exchrisk_jax.files._source._sheet import Line, Sheet
from exchrisk_jax.files._table._headings import is_total, is_unit
from exchrisk_jax.files._table._notes import Notes
from exchrisk_jax.files._table._numbers import is_number
from exchrisk_jax.files._table._table import Table


def table_under(
    source: Sheet, header: Line, columns: dict[str, int], keys: Collection[str] = ()
) -> Table:
    """The rows of data below `header`, without totals, remarks or repeats of the header.

    In the columns of `keys`, named in lower case, Total is a key if its row has an origin.
    """
    table = Table(source, header, columns, [], Notes())
    several = sum(map(bool, header.cells)) > 1
    for line in source.lines:
        if line.number <= header.number or line.cells == header.cells:
            continue
        first = next(cell for cell in line.cells if cell)
        keyed = header.cell(line.cells.index(first)).casefold() in keys
        keyed = keyed and all(table.labels(line))
        if any(map(is_total, table.labels(line)[1 if keyed else 0 :])):
            table.notes.append(source.remark("left out, as it is a total", line))
        elif not table.body and all(is_unit(cell) or cell in ("", "-") for cell in line.cells):
            table.notes.append(source.remark("left out, as it gives units", line))
            table.units = line
        elif several and not first[0].isdigit() and _is_remark(line, first):
            table.notes.append(source.remark("left out, as it is a remark", line))
        elif len(line.cells) > len(header.cells):
            cause = "there are more cells than the header has; is a comma unquoted?"
            raise source.error(cause, line)
        else:
            table.body.append(line)
    if not table.body:
        raise source.error("there are no rows below the header")
    return table


def _is_remark(line: Line, first: str) -> bool:
    return sum(map(bool, line.cells)) == 1 and not is_number(first)
