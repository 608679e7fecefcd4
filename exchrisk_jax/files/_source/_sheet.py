"""Reads delimited text in any encoding, or a workbook, as rows of text cells."""

import codecs
import collections
import csv
import datetime
import io
import itertools
import os
import re
import sys
from collections.abc import Iterable, Sequence
from typing import NamedTuple

from exchrisk_jax.errors import InputError

MAX_BYTES = 200_000_000

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)
_BLANK = " \t\n\r\f\v\x1a"
# Full-width letters and digits, spaces of every width, and marks that have no width.
_PLAIN = (
    {code: code - 0xFEE0 for code in range(0xFF01, 0xFF5F)}
    | dict.fromkeys([0xA0, *range(0x2000, 0x200B), 0x202F, 0x205F, 0x3000], " ")
    | dict.fromkeys([0xFEFF, 0x200B, 0x200E, 0x200F], "")
)
_WORKBOOKS = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")


class Line(NamedTuple):
    """The trimmed cells of a row that is not empty, and its number in the file."""

    number: int
    cells: Sequence[str]

    def cell(self, column: int) -> str:
        return self.cells[column] if column < len(self.cells) else ""


class Sheet(NamedTuple):
    """The rows of a file, and the name by which messages call it."""

    name: str
    lines: Sequence[Line]
    delimiter: str = ""
    title: str | None = None  # That of a workbook's sheet.

    def uncut(self) -> "Sheet":
        """The same file as one column, in case its commas or spaces stand inside numbers."""
        if self.delimiter not in (",", " "):
            return self._replace(delimiter="")
        return Sheet(self.name, [Line(n, [self.delimiter.join(cells)]) for n, cells in self.lines])

    def error(self, cause: str, line: Line | None = None) -> InputError:
        return InputError(self.remark(cause, line))

    def remark(self, text: str, line: Line | None = None) -> str:
        return f"{self.name}{f', row {line.number}' if line else ''}: {text}"


def read_sheet(path: str | os.PathLike[str], *, sheet: str | None = None) -> Sheet:
    """Read delimited text or a workbook. The path "-" is standard input."""
    return sheet_of(*read_bytes(path), sheet)


def sheet_of(name: str, data: bytes, sheet: str | None) -> Sheet:
    """The rows in the bytes of a file."""
    if data.startswith(_WORKBOOKS):
        rows, delimiter = _workbook_rows(data, name, sheet), ""
    elif sheet is not None:
        raise InputError(f"{name}: `sheet` was given, but this is not a workbook")
    else:
        rows, delimiter = _text_rows(_decode(data, name), name)
    lines = []
    for number, row in rows:
        cells = [(cell if cell.isascii() else cell.translate(_PLAIN)).strip(_BLANK) for cell in row]
        while cells and not cells[-1]:
            cells.pop()
        if cells:
            lines.append(Line(number, cells))
    if not lines:
        raise InputError(f"{name}: the file is empty")
    return Sheet(name, lines, delimiter, sheet)


def read_bytes(path: str | os.PathLike[str]) -> tuple[str, bytes]:
    """The name by which messages call a file, and its contents."""
    name = "standard input" if os.fspath(path) == "-" else os.fspath(path)
    try:
        if os.fspath(path) == "-":
            data = sys.stdin.buffer.read(MAX_BYTES + 1)
        else:
            with open(path, "rb") as file:
                data = file.read(MAX_BYTES + 1)
    except FileNotFoundError:
        raise InputError(f"{name}: no such file") from None
    except OSError as error:
        raise InputError(f"{name}: cannot be read ({error.strerror})") from None
    if len(data) > MAX_BYTES:
        raise InputError(f"{name}: the file is larger than the limit of {MAX_BYTES // 10**6} MB")
    return name, data


def _decode(data: bytes, name: str) -> str:
    encoding = next((codec for mark, codec in _MARKS if data.startswith(mark)), None)
    if encoding is None and b"\0" in data[:200]:
        encoding = "utf-16-le" if data[1:200:2].count(0) > data[:200:2].count(0) else "utf-16-be"
    try:
        text = data.decode(encoding or "utf-8")
    except UnicodeDecodeError:
        text = "\0" if encoding else _decode_code_page(data)
    if "\0" in text:
        raise InputError(f"{name}: this is neither a text table nor a workbook: it has NUL bytes")
    return text


def _decode_code_page(data: bytes) -> str:
    """Digits read the same in every code page, so a wrong guess can only misspell a name."""
    import charset_normalizer

    # Some other encodings would swallow a digit or a delimiter that follows an accented letter.
    pages = [f"cp{page}" for page in (*range(1250, 1259), 874, 932, 949, 950)] + ["gbk"]
    guesses = charset_normalizer.from_bytes(data[:100_000], cp_isolation=pages)
    best = guesses.best()
    # A table has too few words to tell the Latin code pages apart: take the commonest.
    western = best is None or any("cp1252" in guess.could_be_from_charset for guess in guesses)
    return data.decode("cp1252" if western or best is None else best.encoding, errors="replace")


def _text_rows(text: str, name: str) -> tuple[list[tuple[int, list[str]]], str]:
    text = re.sub(r"\r+\n?", "\n", text)
    if declared := re.match(r'"?sep=(.)"?\n', text, re.IGNORECASE):
        delimiter, text = declared[1], text[declared.end() - 1 :]
    else:
        delimiter = _delimiter(text[:65536])
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
    try:
        rows = [(reader.line_num, row) for row in reader]
    except csv.Error as error:
        raise InputError(f"{name}, row {reader.line_num}: {error}") from None
    if rows and rows[-1][0] > len(rows):
        _check_quotes(text, delimiter, rows, name)
    # Spaces that follow a quoted cell, or line columns up, do not stand inside numbers.
    parted = delimiter == " " and re.search(r'(?m)^ *(?:"[^"\n]*" +|[\d.,]+  +)\S', text[:65536])
    return rows, "\t" if parted else delimiter


def _check_quotes(text: str, delimiter: str, rows: list[tuple[int, list[str]]], name: str) -> None:
    """Refuse a row of several lines whose quotes do not pair: one has swallowed other rows."""
    lines = text.split("\n")
    for before, last in itertools.pairwise([0, *(number for number, _ in rows)]):
        if last > before + 1:
            row_text = io.StringIO("\n".join(lines[before:last]))
            try:
                list(csv.reader(row_text, delimiter=delimiter, skipinitialspace=True, strict=True))
            except csv.Error:
                cause = "a quotation mark is not closed"
                raise InputError(f"{name}, row {before + 1}: {cause}") from None


def _delimiter(sample: str) -> str:
    """The mark that cuts the most rows into the same number of cells."""

    def agreement(delimiter: str) -> int:
        text = io.StringIO(sample)
        rows = itertools.islice(csv.reader(text, delimiter=delimiter, skipinitialspace=True), 200)
        widths = collections.Counter(len(row) for row in rows if len(row) > 1)
        return max(widths.values(), default=0)

    # A tie goes to the earlier mark, since commas also stand inside numbers. A mark that stands
    # only in a title cuts nothing.
    best = max("\t;|,", key=agreement)
    spaced = [" " in row.strip() for row in sample.splitlines()[:200] if row.strip()]
    by_spaces = 2 * sum(spaced) > len(spaced) and agreement(" ") >= 4 * agreement(best)
    return " " if by_spaces else best


def _workbook_rows(data: bytes, name: str, sheet: str | None) -> Iterable[tuple[int, list[str]]]:
    import python_calamine

    try:
        book = python_calamine.CalamineWorkbook.from_filelike(io.BytesIO(data))
        filled = [title for title in book.sheet_names if book.get_sheet_by_name(title).height]
        if sheet not in filled and (sheet is not None or len(filled) > 1):
            raise InputError(f"{name}: choose a `sheet` from {', '.join(filled)}")
        rows = book.get_sheet_by_name(sheet or filled[0]).to_python(False) if filled else []
    except python_calamine.CalamineError as error:
        raise InputError(f"{name}: the workbook cannot be read ({error})") from None
    return enumerate(([_cell_text(cell) for cell in row] for row in rows), start=1)


def _cell_text(cell: object) -> str:
    if isinstance(cell, float):
        # The exponent says that the point is a decimal point, whatever the text cells use.
        return (
            str(int(cell)) if cell.is_integer() else f"{cell!r}{'' if 'e' in repr(cell) else 'e0'}"
        )
    return cell.isoformat() if isinstance(cell, datetime.date) else str(cell)
