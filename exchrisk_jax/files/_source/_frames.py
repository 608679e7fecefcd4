"""A pandas or polars DataFrame or Series as the rows of its CSV export. Neither is imported."""

import math
import re
from collections.abc import Sequence
from typing import Any

from exchrisk_jax.errors import InputError
from exchrisk_jax.files._source._cells import MAX_CELLS, cell_of, number_cell

_YEARS = range(1900, 2201)
_UNNAMED = re.compile(r"Unnamed: \d+(?:_level_\d+)?")  # What pandas makes of a blank heading.
# It also numbers a heading that is repeated, as a unit above the true headings may be.
_UNIT_AGAIN = re.compile(r"^((?:in )?%|\(%\)|bps)\.\d+$")
_PERIOD = re.compile(r"\d[\dQ.-]*")


def _library(value: object) -> str | None:
    """pandas or polars, for one of their tables or an instance of a subclass."""
    for kind in type(value).__mro__:
        library = kind.__module__.partition(".")[0]
        if library in ("pandas", "polars") and kind.__name__ in (
            "DataFrame",
            "LazyFrame",
            "Series",
        ):
            return library
    return None


def is_frame(value: object) -> bool:
    return _library(value) is not None


class Frame(bytes):
    """The contents of a data frame. It has no bytes, so no reader takes it for another format."""

    table: Any

    @classmethod
    def holding(cls, table: Any) -> "Frame":
        frame = cls()
        frame.table = table
        return frame

    def rows(self, name: str) -> tuple[list[str] | None, list[list[str]]]:
        """The headings, unless the columns have no names, and the rows below them."""
        is_pandas = _library(self.table) == "pandas"
        table = self.table.collect() if type(self.table).__name__ == "LazyFrame" else self.table
        if (size := math.prod(table.shape)) > MAX_CELLS:
            raise InputError(f"{name} has {size:,} cells, and the limit is {MAX_CELLS:,}")
        headings, columns = _from_pandas(table) if is_pandas else _from_polars(table)
        if len(columns) == 1:  # An empty row would be passed over without a word.
            columns = [[cell or "NA" for cell in columns[0]]]
        return headings, list(map(list, zip(*columns, strict=True)))


def _from_polars(table: Any) -> tuple[list[str], list[list[str]]]:
    columns = table.get_columns() if hasattr(table, "get_columns") else [table]
    # polars names the second blank heading _duplicated_0, and so on.
    headings = [cell_of(re.sub(r"^_duplicated_\d+$", "", column.name)) for column in columns]
    cells = [_cells(column.to_list(), str(column.dtype)) for column in columns]
    return ["value"] if headings == [""] else headings, cells


def _from_pandas(table: Any) -> tuple[list[str] | None, list[list[str]]]:
    if table.ndim == 1:
        table = table.to_frame("value" if table.name is None else table.name)
    columns = [_pandas_cells(table.iloc[:, j]) for j in range(table.shape[1])]
    headings = _headings(table.columns)
    is_triangle = _is_wide_triangle(headings, columns)
    levels = [table.index.get_level_values(j) for j in range(table.index.nlevels)]
    labels = [
        level
        for level in levels
        if not _is_row_number(level) or (is_triangle and len(levels) == 1)
        if level.name is None or cell_of(level.name) not in headings
    ]
    if not labels and list(table.columns) == list(range(len(columns))):
        return None, columns
    names = [cell_of(level.name) for level in labels]
    return names + headings, [*map(_pandas_cells, labels), *columns]


def _is_row_number(level: Any) -> bool:
    """Whether an index only numbers the rows, perhaps after they were filtered or sorted."""
    if level.name is not None or level.dtype.kind not in "iu":
        return False
    return not (len(level) and int(level.min()) in _YEARS and int(level.max()) in _YEARS)


def _is_wide_triangle(headings: Sequence[str], columns: Sequence[Sequence[str]]) -> bool:
    """Periods across the top and a blank lower corner: then the index holds the origins."""
    if len(columns) < 2 or len(columns[0]) < 2 or not all(map(_PERIOD.fullmatch, headings)):
        return False
    has_origins = all(cell.isdecimal() and int(cell) in _YEARS for cell in columns[0])
    return bool(columns[-1][0]) and not columns[-1][-1] and not has_origins


def _headings(columns: Any) -> list[str]:
    """The levels of a MultiIndex are joined. Over periods, as in a pivot table, those suffice."""
    levels = [
        ["" if _UNNAMED.fullmatch(cell) else _without_serial(cell) for cell in _pandas_cells(level)]
        for level in map(columns.get_level_values, range(columns.nlevels))
    ]
    varying = [level for level in levels if len(set(level) - {""}) > 1]
    if len(varying) == 1 and all(map(_PERIOD.fullmatch, varying[0])):
        return varying[0]
    return [" ".join(filter(None, parts)) for parts in zip(*levels, strict=True)]


def _without_serial(heading: str) -> str:
    return match[1] if (match := _UNIT_AGAIN.match(heading)) else heading


def _pandas_cells(column: Any) -> list[str]:
    values, missing = column.tolist(), column.isna()
    if missing.any():
        values = [None if gap else x for x, gap in zip(values, missing.tolist(), strict=True)]
    return _cells(values, str(column.dtype))


def _cells(values: list[Any], dtype: str) -> list[str]:
    if dtype.lower() == "float32":
        import numpy as np

        # The shortest decimal that gives the same float32: 0.01, and not 0.009999999776.
        values = [None if x is None else float(str(np.float32(x))) for x in values]
    return [number_cell(x) if type(x) is float else cell_of(x) for x in values]
