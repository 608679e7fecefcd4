"""What was read from a file, in words."""

from exchrisk_jax._text import counted
from exchrisk_jax.result import Role, Source

_MAX_LISTED = 12


def described(source: Source) -> str:
    """Such as "Read 40 rows (3 to 42) of book.csv: pd from 'PD', in percent. Unused: 'Sector'."."""
    text = f"Read {counted(source.rows, 'row')}"
    if source.first_row != source.last_row:
        text += f" ({source.first_row} to {source.last_row})"
    text += f" of {source.file}"
    if source.sheet is not None:
        text += f", sheet {source.sheet!r}"
    if source.where:
        text += " where " + " and ".join(
            f"{name} = {value}" for name, value in source.where.items()
        )
    by_role: dict[tuple[str, str | None], list[Role]] = {}
    for column in source.columns:
        by_role.setdefault((column.role, column.unit), []).append(column)
    roles = [
        f"{role} from {_listed([column.heading for column in columns])}"
        + (f", in {unit}" if unit else "")
        for (role, unit), columns in by_role.items()
    ]
    text += f": {'; '.join(roles)}." if roles else "."
    return f"{text} Unused: {_listed(list(source.unused))}." if source.unused else text


def _listed(headings: list[str]) -> str:
    shown = ", ".join(repr(heading[:40]) for heading in headings[:_MAX_LISTED])
    more = len(headings) - _MAX_LISTED
    return f"{shown} and {more:,} more" if more > 0 else shown
