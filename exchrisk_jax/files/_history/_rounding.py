"""Recovers counts of defaults from rounded rates, and says where the rounding leaves doubt."""

import re

import numpy as np

from exchrisk_jax._text import counted
from exchrisk_jax.files._source._cells import Numeral
from exchrisk_jax.files._table._table import Table

_SLACK = 1e-9  # Relative. A rate that was written in full still carries the rounding of a float.


def recovered_defaults(table: Table, obligors: np.ndarray, rates: np.ndarray) -> np.ndarray:
    """The counts nearest to `rates` times `obligors`, for the rows of the table."""
    expected = rates * obligors
    defaults = np.round(expected)

    def candidates(steps: np.ndarray) -> np.ndarray:
        """How many counts give each rate, when it is rounded to these steps."""
        reach = steps / 2 * obligors + _SLACK * expected
        fewest = np.maximum(np.ceil(expected - reach), 0)
        return np.minimum(np.floor(expected + reach), obligors) - fewest + 1

    # Among 3.75 and 1.21, 2 stands for 2.00. That fails if significant digits are fixed.
    steps = _last_digits(table, rates)
    matches = candidates(np.full_like(steps, steps.min()))
    if (matches < 1).any():
        matches = candidates(steps)
    years = counted(len(rates), "year")
    for j in np.flatnonzero(matches < 1)[:1]:
        note = (
            f"no whole number of defaults gives the rate in {np.sum(matches < 1)} of {years}: here "
            f"it is {expected[j]:.4g} of {obligors[j]:,.0f} obligors, taken as {defaults[j]:,.0f}. "
            "The rates may be weighted, adjusted for withdrawals, or in another unit"
        )
        table.notes.append(table.source.remark(note, table.body[j]))
    if matches.max() > 1:
        j = int(matches.argmax())
        note = (
            f"the rates' rounding leaves the count in doubt in {np.sum(matches > 1)} of {years}: "
            f"here {matches[j]:,.0f} counts give the rate, and the nearest, {defaults[j]:,.0f}, is "
            "taken"
        )
        table.notes.append(table.source.remark(note, table.body[j]))
    return defaults


def _last_digits(table: Table, rates: np.ndarray) -> np.ndarray:
    """What 1 in the last digit of each rate is worth, as a fraction."""
    column = table.columns["rate"]
    cells, written = [line.cell(column) for line in table.body], table.as_written(column)
    signed = np.array(["%" in cell for cell in cells])
    bare = ~signed & (written > 0)
    scale = rates[bare][0] / written[bare][0] if bare.any() else _scale(table.unit(column))

    def decimals(cell: str) -> int:
        mark = "." if isinstance(cell, Numeral) else table.mark
        digits, exponent = (
            re.search(rf"[{mark}](\d+)", cell),
            re.search(r"(?i)e([-+]?\d{1,3})", cell),
        )
        return (len(digits[1]) if digits else 0) - (int(exponent[1]) if exponent else 0)

    places = np.clip([decimals(cell) for cell in cells], -4, 30)
    return np.where(signed, 0.01, scale) * 10.0**-places


def _scale(unit: str | None) -> float:
    return {"percent": 1e-2, "per mille": 1e-3, "basis points": 1e-4}.get(unit or "", 1.0)
