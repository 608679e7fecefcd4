"""A typed value as a cell: the text that a CSV export would show, with every digit and its type."""

import datetime
import math
from collections.abc import Sequence
from decimal import Decimal

MAX_CELLS = 50_000_000  # In a sheet or a data frame. Blanks to the left of a value count.
BLANK = " \t\n\r\f\v\x1a"
# Full-width letters and digits, spaces of every width, and marks that have no width.
PLAIN = (
    {code: code - 0xFEE0 for code in range(0xFF01, 0xFF5F)}
    | dict.fromkeys([0xA0, *range(0x2000, 0x200B), 0x202F, 0x205F, 0x3000], " ")
    | dict.fromkeys([0xFEFF, 0x200B, 0x200E, 0x200F], "")
)
_MAX_WHOLE = 1e22  # Past this, a float is written with an exponent.


class Numeral(str):
    """A number that was stored as one. Its point is a decimal point, whatever text cells use."""

    __slots__ = ()

    @property
    def value(self) -> float:
        return float(f"{self[:-1]}e-2" if self[-1] == "%" else self)


class Fault(str):
    """A workbook's error, or a formula with no stored value. `cause` names the cell."""

    cause: str

    @classmethod
    def error(cls, text: str, row: int, column: int) -> "Fault":
        cell = cls(text or "#ERROR!")
        cell.cause = f"cell {address(row, column)} holds the error {cell[:40]}"
        return cell

    @classmethod
    def uncomputed(cls, formula: str, row: int, column: int) -> "Fault":
        cell = cls(f"={formula}")
        cell.cause = (
            f"cell {address(row, column)} holds the formula {cell[:80]}, which has not been "
            "computed: open the workbook in a spreadsheet program and save it"
        )
        return cell


def first_fault(cells: Sequence[str]) -> Fault | None:
    if Fault not in map(type, cells):  # The usual case, settled without a loop in Python.
        return None
    return next(cell for cell in cells if isinstance(cell, Fault))


def column_letters(column: int) -> str:
    """A for column 0, and AA for column 26."""
    return (column_letters(column // 26 - 1) if column >= 26 else "") + chr(65 + column % 26)


def address(row: int, column: int) -> str:
    return f"{column_letters(column)}{row}"


def text_cell(text: str) -> str:
    return (text if text.isascii() else text.translate(PLAIN)).strip(BLANK)


def number_cell(value: float) -> str:
    if value.is_integer() and -_MAX_WHOLE < value < _MAX_WHOLE:
        return str(int(value))
    if math.isfinite(value):
        return Numeral(value)
    return "" if math.isnan(value) else str(value)


def percent_cell(value: float, shift: int = 2) -> str:
    """0.025 as 2.5%. The point is moved by `shift` places in decimal, so no digit changes."""
    if not math.isfinite(value):
        return number_cell(value)
    return Numeral(f"{Decimal(repr(value)).scaleb(shift).normalize():f}%")


def cell_of(value: object) -> str:
    """Any Python value. A date is written as 2024-12-31, with its time unless that is midnight."""
    if isinstance(value, str):
        return text_cell(value)
    if isinstance(value, (float, Decimal)):
        return number_cell(float(value))
    if isinstance(value, datetime.datetime):
        return value.replace(tzinfo=None).isoformat().removesuffix("T00:00:00")
    return "" if value is None else text_cell(str(value))
