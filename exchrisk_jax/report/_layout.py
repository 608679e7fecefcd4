"""A result arranged as grids of text, which the terminal and the HTML page both show."""

from typing import NamedTuple

from exchrisk_jax._text import figure, percent
from exchrisk_jax.result import Result, Row

_GENERAL = ("mean", "sd", "VaR", "TVaR", "stop-loss")
_AT_A_LEVEL = ("VaR", "TVaR")


class Column(NamedTuple):
    """A measure, its level or retention, and its figure for each method."""

    measure: str
    at: str
    cells: list[str]


class Layout(NamedTuple):
    """Methods down the side, measures across the top, and each method's parameters."""

    methods: list[str]
    columns: list[Column]
    parameters: dict[str, str]
    footnote: str


def lay_out(result: Result) -> Layout:
    """Arrange `result` for reading."""
    methods = list(dict.fromkeys(row.method for row in result.rows))
    by_column: dict[tuple[str, float | None], dict[str, Row]] = {}
    parameters: dict[str, list[str]] = {}
    for row in result.rows:
        if row.measure in _GENERAL:
            by_column.setdefault((row.measure, row.at), {})[row.method] = row
        elif row.measure not in result.stated:
            parameters.setdefault(row.method, []).append(f"{row.measure} = {_parameter(row.value)}")

    columns, footnote = [], ""
    for (measure, at), rows in by_column.items():
        cells = dict(zip(rows, _figures([row.value for row in rows.values()]), strict=True))
        if measure == "VaR" and (bounds := cells.keys() & set(result.convex_bounds)):
            cells = {m: f"[{cell}]" if m in bounds else f"{cell} " for m, cell in cells.items()}
            footnote = "[ ] The VaR of a bounding law is not a bound on VaR."
        label = "" if at is None else percent(at) if measure in _AT_A_LEVEL else figure(at, 12)
        columns.append(Column(measure, label, [cells.get(method, "") for method in methods]))
    return Layout(methods, columns, {m: ", ".join(p) for m, p in parameters.items()}, footnote)


def _parameter(value: float) -> str:
    """A parameter near 1 is shown with the digits that tell it from 1."""
    digits = 6
    while value != 1 and digits < 15 and abs(value - 1) < 10.0 ** (4 - digits):
        digits += 1
    return figure(value, digits)


def _figures(values: list[float]) -> list[str]:
    """A column's figures, with their decimal points in line where their sizes allow."""
    sizes = sorted(abs(value) for value in values if value)
    if not sizes or all(value.is_integer() and abs(value) < 1e15 for value in values):
        return [f"{value:,.0f}" for value in values]
    middle = sizes[len(sizes) // 2]
    if not 1e-3 <= middle < 1e15:
        return [figure(value, 4) for value in values]
    decimals = max(0, 3 - int(f"{middle:e}".split("e")[1]))
    # A figure that would show fewer than two digits is written in full instead.
    least = 10.0 ** (1 - decimals)
    return [figure(v, 3) if 0 < abs(v) < least else f"{v:,.{decimals}f}" for v in values]
