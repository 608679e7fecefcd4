"""Decides whether triangles are cumulative or incremental."""

import re
from collections.abc import Iterable, Mapping

import numpy as np

from exchrisk_jax.files._source._sheet import Sheet

_KIND = re.compile(
    r"((?i:incr(?!eas)|(?<![a-z])(?:no[nt][ _-]?|un-?|de-?)(?:ac)?cum)|NonCum)"
    r"|Cum|(?i:(?<![a-z])cum|cumul|cum$)"
)
_TO_DATE = re.compile(r"(?<!year.)to.?date|(?<![a-z])[ip]td(?![a-z])", re.IGNORECASE)
_INCURRED = re.compile(r"incurred[ _]?(?:net )?(?:claims|loss)|(?:^|/ )incurred(?:$| /)", re.I)
_RESERVES = re.compile(r"best estimate|provisions|rbns|outstanding|case reserves?", re.IGNORECASE)
_ENOUGH_STEPS = 5


def named_kind(text: str) -> bool | None:
    """Whether a heading says cumulative, or incremental. It may say neither, or both."""
    kinds = {not match[1] for match in _KIND.finditer(text)}
    return kinds.pop() if len(kinds) == 1 else None


def says_to_date(heading: str) -> bool:
    """Whether a heading is such as "Paid to date"."""
    return _TO_DATE.search(heading) is not None


def doubt_of_reserves(name: str) -> str | None:
    """A warning, if a triangle's title or column says that it holds what is still to be paid."""
    if (match := _RESERVES.search(name)) and not re.search("paid|pay|incurred", name, re.I):
        return (
            f"{match[0]!r} suggests amounts still to be paid, but they are developed as claims; "
            "`value` or `sheet` picks the claims paid"
        )
    return None


def is_cumulative(
    source: Sheet, grids: Mapping[str, np.ndarray], value_name: str, title: str = ""
) -> tuple[bool, list[str]]:
    """By the column's name if it says, and else by how the rows of all the triangles move.

    The `title` of a wide file decides where the rows leave a doubt.
    There is a note on each triangle that clearly looks like the other kind.
    """
    incurred = _INCURRED.search(value_name or title) is not None
    cumulative, steps, falls = _appearance(grids.values(), may_ease=incurred)
    notes, kinds, titled = [], ("incremental", "cumulative"), named_kind(title)
    if named := _KIND.search(value_name):
        cumulative = not named[1]
    elif titled is not None and (cumulative is None or steps < _ENOUGH_STEPS):
        cumulative = titled
    elif titled is not None and titled != cumulative:
        cause = f"the title says {kinds[titled]}, but the rows look {kinds[not titled]}"
        notes.append(source.remark(f"{cause} and are read so; `{kinds[titled]}` overrules that"))
    if cumulative is None:
        raise source.error(
            f"the rows fall in {falls / steps:.0%} of their steps, which could be either kind of "
            "triangle: give `cumulative` or `incremental`"
        )
    for key, grid in grids.items():
        looks, steps, _ = _appearance([grid])
        if looks not in (cumulative, None) and steps >= _ENOUGH_STEPS:
            cause = f"the rows look {kinds[not cumulative]}, but are read as {kinds[cumulative]}"
            notes.append(f"{key}: {cause}" if key else source.remark(cause))
    return cumulative, notes


def looks_cumulative(grids: Iterable[np.ndarray]) -> bool:
    """Whether enough steps show the rows to be running totals."""
    cumulative, steps, _ = _appearance(grids)
    return bool(cumulative) and steps >= _ENOUGH_STEPS


def _appearance(
    grids: Iterable[np.ndarray], *, may_ease: bool = False
) -> tuple[bool | None, int, int]:
    """Whether they look cumulative, if that is clear; their steps; and how many of those fall.

    Incurred claims `may_ease` a little at every step, as reserves are released.
    """
    steps = falls = drops = late = late_falls = long = faded = 0
    for grid in grids:
        for row in grid:
            known = row[~np.isnan(row)] * (-1 if np.nansum(row) < 0 else 1)
            moved = (known[1:] != 0) | (known[:-1] != 0)
            change = np.diff(known)
            peak = known.argmax()
            steps, falls = steps + moved.sum(), falls + (change < 0).sum()
            drops += (change < -0.2 * np.abs(known[:-1])).sum()
            late = late + (change[peak:] != 0).sum()
            late_falls = late_falls + (change[peak:] < 0).sum()
            if known.size >= max(grid.shape[1] / 2, 2) and known[peak] > 0:
                long += 1
                faded += peak < grid.shape[1] / 2 and known[-1] < 0.6 * known[peak]
    if (may_ease or falls <= 0.2 * steps) and drops <= 0.07 * steps and faded <= 0.2 * long:
        return True, steps, falls
    return False if late_falls > 0.5 * late and faded > 0.6 * long else None, steps, falls
