"""Options that commands share, and the reading of typed numbers."""

import enum
import math
from decimal import Decimal, DecimalException
from pathlib import Path
from typing import Annotated, Any

import typer

from exchrisk_jax.errors import InputError


class Format(enum.StrEnum):
    TABLE = "table"
    JSON = "json"
    CSV = "csv"


def text_option(metavar: str, help: str, panel: str | None = None) -> Any:
    """An option that arrives as text, so that its error can be worded here."""
    return typer.Option(metavar=metavar, help=help, rich_help_panel=panel)


_OUTPUT, _FILE = "Output", "Reading the file"

Levels = Annotated[str, text_option("P,P,...", "Confidence levels, as 0.995 or 99.5%.", _OUTPUT)]
Retentions = Annotated[
    str | None, text_option("D,D,...", "Retentions for stop-loss premiums.", _OUTPUT)
]
FormatOption = Annotated[
    Format, typer.Option(case_sensitive=False, help="What is printed.", rich_help_panel=_OUTPUT)
]
Report = Annotated[
    Path | None, text_option("FILE.html", "Also write a report with plots.", _OUTPUT)
]
Sheet = Annotated[str | None, text_option("NAME", "The sheet of a workbook.", _FILE)]
DecimalMark = Annotated[
    str | None, text_option("MARK", "'.' or ',', if the file leaves it in doubt.", _FILE)
]


def number(name: str, text: str | None) -> Any:
    """A number such as 0.995, 99.5% or 1e6. It is an int if it is whole, and None if not given."""
    if text is None:
        return None
    try:
        digits = text.strip()
        value = float(Decimal(digits[:-1]) / 100 if digits.endswith("%") else Decimal(digits))
    except (DecimalException, ValueError):
        value = math.nan
    if not math.isfinite(value):
        hint = ": write it with a decimal point and no commas" * ("," in text)
        raise InputError(f"`{name}` must be a number, but is {text!r}{hint}")
    return int(value) if value.is_integer() and abs(value) < 1e15 else value


def numbers(name: str, text: str | None) -> list[float]:
    """Numbers separated by commas."""
    items = [] if text is None else text.split(",")
    for item in items[1:]:
        if item[:1] == "0" and item[1:2].isdigit():
            raise InputError(f"`{name}` is a list, so write each number with no commas: {text!r}")
    return [number(name, item) for item in items]
