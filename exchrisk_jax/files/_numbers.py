"""Numbers as people write them. One format is chosen for a whole file."""

import math
import re
from collections.abc import Iterable

from exchrisk_jax.errors import InputError
from exchrisk_jax.files._sheet import Sheet

_MISSING = frozenset(
    {"", "-", "--", "\u2013", "\u2014", ".", "na", "n/a", "#n/a", "nan", "null", "none"}
)
_SPACES = r" \u00a0\u2009\u202f'\u2019"
_EXPONENT = re.compile(r"\d+([.,]\d*)?e[+-]?\d+", re.IGNORECASE | re.ASCII)


def _pattern(decimal: str, thousands: str) -> re.Pattern[str]:
    grouped = rf"[1-9]\d{{0,2}}(?:[{thousands}{_SPACES}]\d{{2,3}})*[{thousands}{_SPACES}]\d{{3}}"
    return re.compile(rf"({grouped}|\d*)(?:[{decimal}](\d*))?", re.ASCII)


_PATTERNS = {".": _pattern(".", ","), ",": _pattern(",", ".")}


def is_missing(cell: str) -> bool:
    """Whether a cell says that it has no value."""
    return cell.casefold() in _MISSING


def parse_number(cell: str, decimal: str) -> float | None:
    """The value of a cell under one decimal mark, or None if it has none."""
    text, sign = cell.replace("\u2212", "-").lstrip("'"), 1.0
    if text.startswith("(") and text.endswith(")"):
        text, sign = text[1:-1].strip(), -1.0
    elif text.startswith(("+", "-")):
        text, sign = text[1:], -1.0 if text[0] == "-" else 1.0
    if _EXPONENT.fullmatch(text):
        value = float(text.replace(",", "."))
    elif (found := _PATTERNS[decimal].fullmatch(text)) and (found[1] or found[2]):
        value = float(f"{re.sub('[^0-9]', '', found[1])}.{found[2] or ''}")
    else:
        return None
    return sign * value if math.isfinite(value) else None


def decimal_mark(sheet: Sheet, cells: Iterable[str], given: str | None, *, whole: bool) -> str:
    """The decimal mark under which the most `cells` are numbers, or `whole` numbers."""
    if given is not None:
        if given not in _PATTERNS:
            raise InputError(f"`decimal` must be '.' or ',', but is {given!r}")
        return given
    votes, disputed = dict.fromkeys(_PATTERNS, 0), None
    for cell in cells:
        if "." in cell or "," in cell:
            values = {mark: parse_number(cell, mark) for mark in _PATTERNS}
            for mark, value in values.items():
                votes[mark] += value is not None and (value.is_integer() or not whole)
            if None not in values.values() and values["."] != values[","]:
                disputed = disputed or cell
    if disputed and votes["."] == votes[","]:
        raise sheet.error(
            f"{disputed!r} could have a decimal mark or a thousands mark: "
            "give `decimal` as '.' or ','"
        )
    return max(votes, key=votes.__getitem__)
