"""Triangles that are already in memory: the library's own, and those of `chainladder`."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from exchrisk_jax.errors import InputError
from exchrisk_jax.files._source._cells import number_cell
from exchrisk_jax.files._source._frames import is_frame
from exchrisk_jax.files._source._sheet import Line, Sheet
from exchrisk_jax.files._table._periods import parse_lag, parse_periods, spacing
from exchrisk_jax.files._triangles._calendar import assumption
from exchrisk_jax.files._triangles._grid import Grid, RunOff
from exchrisk_jax.files._triangles._labels import is_development, role_of
from exchrisk_jax.files._triangles._listing import period_name

_GRAINS = {"Y": 12, "S": 6, "Q": 3, "M": 1}
_ULTIMATE = 9999  # The age at which chainladder keeps a projected ultimate.


class Given(NamedTuple):
    """The arguments of the library's own triangle, which it keeps as `_given`."""

    values: np.ndarray
    origins: Sequence[str]
    developments: Sequence[str]
    months: np.ndarray
    cumulative: bool

    def run_off(self) -> RunOff:
        gaps = (np.diff(self.months[:, 0]), np.diff(self.months[0]))
        length, step = (round(each.min()) if each.size else 12 for each in map(np.abs, gaps))
        assumed = assumption(length, step, "a Triangle")
        return RunOff(self.values, [*self.origins], [*self.developments], self.months, assumed)

    def grid(self) -> Grid:
        """Its months are counted from the calendar, if the labels of its origins are periods."""
        months = np.rint(self.months).astype(int)
        firsts, lags = months[:, 0], months[0] - months[0, 0]
        if (self.months != np.add.outer(firsts, lags)).any() or (np.diff(firsts) <= 0).any():
            raise InputError("`as_at` and `absent` need a Triangle whose `months` are regular")
        periods = parse_periods(self.origins)
        stated = max(period.months for period in periods.values()) if periods else 0
        length = stated if stated > 1 else math.gcd(spacing(firsts.tolist(), 12), 12)
        first_age = min(spacing(lags.tolist(), length), length)
        start = periods[self.origins[0]].start if periods else 0
        # A triangle that was read from a table counts its months from year 0 already.
        if periods and 0 < firsts[0] - start < 12 * 100:
            first_age = int(firsts[0] - start)
        starts, ages = firsts - firsts[0] + start, lags + first_age
        origins = dict(zip(starts.tolist(), self.origins, strict=True))
        names = dict(zip(ages.tolist(), self.developments, strict=True))
        return Grid(self.values, starts, ages, origins, names, length, bool(periods), "a Triangle")


def is_chainladder(value: object) -> bool:
    return any(
        kind.__module__.startswith("chainladder.") and kind.__name__ == "Triangle"
        for kind in type(value).__mro__
    )


def is_labelled(value: Any) -> bool:
    """Whether an object is a table that names its origins and developments, and not just rows.

    A polars frame iterates by column, so one of numbers alone is a sequence of origins, unless
    its headings say otherwise.
    """
    if is_chainladder(value):
        return True
    if not is_frame(value) or type(value).__name__ == "Series":
        return False
    if not hasattr(value, "get_columns"):
        return True
    if not all(kind.is_numeric() or str(kind) == "Null" for kind in value.dtypes):
        return True
    first, *others = names = value.columns
    cornered = not is_development(first) and len(others) > 1 and all(map(is_development, others))
    return cornered or any(map(role_of, names)) or _are_ages(names)


def _are_ages(names: Sequence[str]) -> bool:
    """Whether headings are such as 12, 24, 36 or "dev 1", which cannot be origins."""
    lags = [lag for name in names if (lag := parse_lag(name)) is not None]
    if len(lags) < len(names) or parse_periods(names):
        return False
    return math.gcd(*lags) in (3, 6, 12) or names[0].casefold().startswith(("dev", "lag", "age"))


def with_origins(frame: Any) -> Any:
    """A data frame of developments alone gains a column of origins: its index, or 1, 2, ..."""
    if not is_frame(frame) or not hasattr(frame, "shape") or len(frame.shape) < 2:
        return frame
    names = [str(name) for name in frame.columns]
    if hasattr(frame, "get_columns"):
        return frame.with_row_index("origin", 1) if _are_ages(names) else frame
    unnamed = frame.index.nlevels == 1 and frame.index.name is None
    if not (unnamed and len(names) > 1 and all(map(is_development, names))):
        return frame
    has_origins = parse_periods(map(str, frame.iloc[:, 0])) and frame.iloc[:, 0].diff().max() == 1
    return frame if has_origins else frame.rename_axis("origin")


def chainladder_sheet(triangle: Any) -> Sheet:
    """A long table of its cells, with a column for each of its keys and each of its columns."""
    name = "the chainladder triangle"
    if triangle.is_pattern:
        raise InputError(f"{name} holds development factors, and not claims")
    if triangle.is_val_tri:
        triangle = triangle.val_to_dev()
    values, length = triangle.values, _GRAINS[triangle.origin_grain]
    if hasattr(values, "coords"):
        places, numbers = values.coords.T, values.data
    else:
        places = np.argwhere(~np.isnan(values))
        numbers = values[tuple(places.T)]
    starts = np.asarray(triangle.odims).astype("datetime64[M]").astype(int) + 12 * 1970
    ages = np.asarray(triangle.ddims)
    if ages.dtype.kind not in "iu":
        raise InputError(f"{name} has one valuation, and so no development")
    keys = [[str(key) for key in row] for row in triangle.kdims.tolist()]
    columns = [str(column) for column in triangle.columns]
    cells: dict[tuple[int, int, int], list[str]] = {}
    for (k, c, i, j), number in zip(places.tolist(), numbers.tolist(), strict=True):
        if ages[j] != _ULTIMATE and not math.isnan(number):
            cells.setdefault((k, i, j), [""] * len(columns))[c] = number_cell(float(number))
    origins = [period_name(int(start), length) for start in starts]
    rows = [[*triangle.key_labels, "origin", "development months", *columns]]
    rows += [[*keys[k], origins[i], str(ages[j]), *row] for (k, i, j), row in sorted(cells.items())]
    return Sheet(name, [Line(n, row) for n, row in enumerate(rows, start=1)], headed=True)
