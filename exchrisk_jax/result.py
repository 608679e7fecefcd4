"""What every study returns: figures by method and measure, and what is needed to show them."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

__all__ = ["Band", "Column", "Curve", "Grid", "Plot", "Result", "Role", "Row", "Source"]


class Row(NamedTuple):
    """One figure. `at` is its level or retention, and `part` is None for a total."""

    method: str
    measure: str
    at: float | None
    part: str | None
    value: float
    stderr: float | None = None


class Role(NamedTuple):
    """What a file's column was taken to hold, under which heading, and in which unit."""

    role: str
    heading: str
    unit: str | None = None


class Source(NamedTuple):
    """What was read from one file. Rows are numbered as in the file, from 1."""

    file: str
    sheet: str | None
    header_row: int | None
    first_row: int | None
    last_row: int | None
    rows: int
    columns: Sequence[Role]
    unused: Sequence[str]
    where: Mapping[str, str]


class Column(NamedTuple):
    """The lines of a heading, and a cell of text for each of a grid's labels."""

    heads: Sequence[str]
    cells: Sequence[str]


class Grid(NamedTuple):
    """A table of text. `side` heads the `labels`, and the `notes` stand below."""

    title: str
    side: str
    labels: Sequence[str]
    columns: Sequence[Column]
    notes: Sequence[str]


class Curve(NamedTuple):
    """One method's line in a plot, or its points if they are not `joined`."""

    method: str
    x: Sequence[float]
    y: Sequence[float]
    joined: bool = True


class Band(NamedTuple):
    """A shaded range in a plot."""

    label: str
    x: Sequence[float]
    lower: Sequence[float]
    upper: Sequence[float]


@dataclasses.dataclass(frozen=True, kw_only=True)
class Plot:
    """A plot as plain data. A scale is "linear", "log", or "level" for confidence levels."""

    title: str
    caption: str
    x_label: str
    y_label: str
    curves: Sequence[Curve]
    band: Band | None = None
    x_scale: str = "linear"
    y_scale: str = "linear"
    y_floor: float | None = None
    x_names: Sequence[str] = ()  # Labels for x = 1, 2, ...


@dataclasses.dataclass(frozen=True, kw_only=True)
class Result:
    """The answer to one command.

    `inputs` holds all that is needed to repeat it. `read` says what was taken from each file. The
    other fields after `warnings` say how to show it:

    - `convex_bounds` are the methods that bound TVaR and stop-loss but not VaR;
    - `approximations` stand among bounds, and are not bounds;
    - `stated` measures are given elsewhere, and `tabulated` ones get a column, as `mean` does;
    - `part_name` says what a row's `part` is, and `part_columns` picks those that tables show;
    - `grids` are further tables.
    """

    command: str
    inputs: Mapping[str, Any]
    rows: Sequence[Row]
    warnings: Sequence[str] = ()
    read: Sequence[Source] = ()
    heading: Sequence[str] = ()
    summary: str = ""
    convex_bounds: Sequence[str] = ()
    approximations: Sequence[str] = ()
    stated: Sequence[str] = ()
    tabulated: Sequence[str] = ()
    part_name: str = "part"
    part_columns: Sequence[tuple[str, str, float | None]] | None = None
    digits: int = 4
    grids: Sequence[Grid] = ()
    plots: Sequence[Plot] = ()

    def value(
        self, method: str, measure: str, at: float | None = None, part: str | None = None
    ) -> float:
        """The figure in one row."""
        for row in self.rows:
            if row[:4] == (method, measure, at, part):
                return row.value
        raise KeyError((method, measure, at, part))
