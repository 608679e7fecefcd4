"""Makes a triangle of running totals coarser, by keeping the valuations that end a period."""

import datetime
from collections.abc import Iterable

import numpy as np

from exchrisk_jax.files._source._sheet import Sheet
from exchrisk_jax.files._triangles._calendar import Placed
from exchrisk_jax.files._triangles._cumulative import looks_cumulative
from exchrisk_jax.files._triangles._listing import has_days, last_day


def look_like_totals(triangles: Iterable[Placed]) -> tuple[bool, bool]:
    """Whether each origin's values rise as running totals do, and if rows are single claims."""
    grids, single = [], False
    for placed in triangles:
        labels, rows = np.unique([cell.origin for cell in placed.cells], return_inverse=True)
        ages, columns = np.unique(placed.ages, return_inverse=True)
        places, size = rows * ages.size + columns, labels.size * ages.size
        counts = np.bincount(places, minlength=size)
        single = single or counts.max() > 1 or has_days(labels.tolist())
        sums = np.bincount(places, [cell.value for cell in placed.cells], size)
        grids.append(np.where(counts > 0, sums, np.nan).reshape(labels.size, ages.size))
    return looks_cumulative(grids), bool(single)


def at_period_ends(
    source: Sheet, placed: Placed, grain: int, as_at: datetime.date | None
) -> Placed:
    """The cells that end a period. Those of one period of origin can then be added up."""
    ends = placed.starts + placed.ages
    last, kept = int(ends.max()), np.flatnonzero(ends % grain == 0)
    if not kept.size or (last % grain and as_at is None):
        remedy = f", or `as_at` {last_day(int(ends[kept].max()))}" if kept.size else ""
        raise source.error(
            f"the latest valuation, {last_day(last)}, does not end a period of `grain`: give a "
            f"finer `grain`{remedy}"
        )
    valued: dict[int, dict[int, set[str]]] = {}
    for cell, start, end in zip(placed.cells, placed.starts.tolist(), ends.tolist(), strict=True):
        valued.setdefault(start, {}).setdefault(end, set()).add(cell.origin)
    for by_end in valued.values():
        earlier: set[str] = set()
        for end, origins in sorted(by_end.items()):
            if end % grain == 0 and (lost := earlier - origins):
                raise source.error(
                    f"origin {min(lost)} has no running total at {last_day(end)}, so its period "
                    "of `grain` cannot be added up"
                )
            earlier |= origins
    cells = [placed.cells[j] for j in kept]
    return placed._replace(cells=cells, starts=placed.starts[kept], ages=placed.ages[kept])
