"""Excel's number formats, as far as they change what a number means: percentages and dates."""

import datetime
import functools
import re
import struct
from collections.abc import Callable, Iterable, Mapping

from exchrisk_jax.files._source._cells import cell_of, number_cell, percent_cell

Style = Callable[[float], str]

ERRORS = {0: "#NULL!", 7: "#DIV/0!", 15: "#VALUE!", 23: "#REF!", 29: "#NAME?", 36: "#NUM!"}
ERRORS |= {42: "#N/A"}
"""The codes of errors in the binary formats."""

# The formats that a file need not spell out (ECMA-376, 18.8.30). Only their kind matters here.
_BUILT_IN = (
    dict.fromkeys([9, 10, 67, 68], "0%")
    | dict.fromkeys([*range(14, 18), 22, *range(27, 32), 36, *range(50, 59)], "yyyy-mm-dd")
    | dict.fromkeys([*range(18, 22), *range(32, 36), 45, 46, 47], "h:mm")
)
_PADDING = re.compile(r'("[^"]*"|\\.)|[_*].|\[(?![hms]+\])[^\]]*\]|general', re.IGNORECASE)
_LITERAL = re.compile(r'"[^"]*"|\\.')
_CLOCK = re.compile(r"am/pm|a/p|(?<=s)\.0+")
_NO_DATE = re.compile("[0#?cfi-ln-ru-x]")  # Digits, or letters of a word such as Standard.
_DAY = 86_400


def styles(formats: Iterable[int], codes: Mapping[int, str], from_1904: bool) -> list[Style]:
    """How to write a number in each cell style, given the style's format and the file's codes."""
    return [_style(codes.get(each, _BUILT_IN.get(each, "")), from_1904) for each in formats]


@functools.lru_cache(maxsize=1024)
def _style(code: str, from_1904: bool) -> Style:
    shown = _PADDING.sub(lambda match: match[1] or "", code)
    symbols = _LITERAL.sub("", shown).partition(";")[0].lower()
    if "%" in symbols:
        return percent_cell
    if "%" in shown.partition(";")[0]:  # A quoted sign shows 2 as 2%.
        return functools.partial(percent_cell, shift=0)
    if _NO_DATE.search(_CLOCK.sub("", symbols)) or not re.search("[dmyhs]", symbols):
        return number_cell
    if re.search("[dy]", symbols) or not re.search("[hs]", symbols):
        return functools.partial(_date, from_1904=from_1904)
    return _duration


def _date(days: float, from_1904: bool) -> str:
    # Excel counts a 29 February 1900, which never was.
    start = (1904, 1, 1) if from_1904 else (1899, 12, 30 if days >= 60 else 31)
    try:
        return cell_of(datetime.datetime(*start) + datetime.timedelta(seconds=round(days * _DAY)))
    except (OverflowError, ValueError):
        return number_cell(days)


def _duration(days: float) -> str:
    minutes, seconds = divmod(round(abs(days) * _DAY), 60)
    return f"{'-' if days < 0 else ''}{minutes // 60:02}:{minutes % 60:02}:{seconds:02}"


def packed_number(bits: int) -> float:
    """An RK number: a signed 30-bit integer or the top of a double, perhaps in hundredths."""
    value = bits >> 2 if bits & 2 else struct.unpack("<d", struct.pack("<ii", 0, bits & ~3))[0]
    return value / 100 if bits & 1 else float(value)
