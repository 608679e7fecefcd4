"""Reads an xls workbook. Calamine gives the text, and the records of [MS-XLS] give the rest.

Calamine shows neither a number's format nor an error, so numbers and errors are read here.
"""

import functools
import io
from collections.abc import Iterator, Sequence
from struct import iter_unpack, unpack_from

from exchrisk_jax.files._source._cells import Fault, cell_of, number_cell
from exchrisk_jax.files._source._workbook._formats import ERRORS, packed_number, styles
from exchrisk_jax.files._source._workbook._layout import Layout, Rows, Tab, put

_BOF, _EOF, _BOUND_SHEET, _DATE_1904, _FORMAT, _XF = 0x809, 0x0A, 0x85, 0x22, 0x41E, 0xE0
_NUMBER, _RK, _MUL_RK, _FORMULA, _BOOL_ERR = 0x203, 0x27E, 0xBD, 0x06, 0x205
_ROW, _COL_INFO, _MERGE_CELLS = 0x208, 0x7D, 0xE5
_BIFF8 = 0x600
_NO_NUMBER = b"\xff\xff"  # Ends the result of a formula whose first byte then gives its type.
_MINI_SECTOR, _MINI_STREAM_BELOW = 64, 4096


def _integers(data: bytes) -> list[int]:
    return [value for (value,) in iter_unpack("<i", data[: len(data) // 4 * 4])]


def _chain(data: bytes, size: int, following: Sequence[int], sector: int) -> bytes:
    """The sectors of `data` from this one on. A negative number ends a chain."""
    pieces: list[bytes] = []
    while sector >= 0:
        if len(pieces) * size > len(data):
            raise ValueError("its sectors form a loop")
        pieces.append(data[sector * size : (sector + 1) * size])
        sector = following[sector]
    return b"".join(pieces)


def _workbook_stream(file: bytes) -> bytes:
    """The stream of records inside a compound file ([MS-CFB])."""
    size = 1 << unpack_from("<H", file, 30)[0]
    directory, _, _, mini_table, _, more, count = unpack_from("<7i", file, 48)
    data, table_sectors = file[size:], _integers(file[76:512])
    for _ in range(min(count, len(data) // size)):
        if more >= 0:
            *listed, more = _integers(data[more * size : (more + 1) * size])
            table_sectors += listed
    used = [j for j in table_sectors if j >= 0][: len(data) // size + 1]
    table = _integers(b"".join(data[j * size : (j + 1) * size] for j in used))
    entries = [
        (name[: max(length - 2, 0)].decode("utf-16-le", "replace").lower(), start, extent)
        for name, length, start, extent in iter_unpack(
            "<64sH50xiI4x", _chain(data, size, table, directory)
        )
    ]
    streams = {name: (start, extent) for name, start, extent in reversed(entries)}
    if "encryptedpackage" in streams:
        raise ValueError("it is protected by a password")
    if not (stream := streams.get("workbook") or streams.get("book")):
        raise ValueError("it is an Office document with no sheets")
    start, extent = stream
    if extent >= _MINI_STREAM_BELOW:
        return _chain(data, size, table, start)[:extent]
    following = _integers(_chain(data, size, table, mini_table))
    return _chain(_chain(data, size, table, entries[0][1]), _MINI_SECTOR, following, start)[:extent]


class Xls:
    """A workbook of Excel 5 to 2003."""

    def __init__(self, data: bytes) -> None:
        import python_calamine

        self._stream = _workbook_stream(data)
        try:
            self._book = python_calamine.CalamineWorkbook.from_filelike(io.BytesIO(data))
        except python_calamine.CalamineError as error:
            raise ValueError(error) from None
        self._sheets: list[tuple[int, int, int]] = []
        codes, formats, from_1904 = {}, [], False
        is_unicode = unpack_from("<H", self._stream, 4)[0] == _BIFF8
        for kind, record in self._records(0):
            if kind == _BOUND_SHEET:
                self._sheets.append(unpack_from("<IBB", record))
            elif kind == _FORMAT:
                encoding = "utf-16-le" if is_unicode and record[4] & 1 else "latin-1"
                code = record[5 if is_unicode else 3 :].decode(encoding, "replace")
                codes[unpack_from("<H", record)[0]] = code
            elif kind == _XF:
                formats.append(unpack_from("<H", record, 2)[0])
            elif kind == _DATE_1904:
                from_1904 = bool(record[0])
        self._styles = dict(enumerate(styles(formats, codes, from_1904)))

    def _records(self, place: int) -> Iterator[tuple[int, bytes]]:
        """The records of the substream that starts here, but for those of charts within it."""
        depth = 0
        while place + 4 <= len(self._stream):
            kind, size = unpack_from("<HH", self._stream, place)
            depth += (kind == _BOF) - (kind == _EOF)
            if depth <= 0:
                return
            if depth == 1:
                yield kind, self._stream[place + 4 : place + 4 + size]
            place += 4 + size

    def tabs(self) -> Iterator[Tab]:
        for title, (start, state, kind) in zip(self._book.sheet_names, self._sheets, strict=True):
            if kind == 0:
                yield Tab(title, bool(state & 3), functools.partial(self._rows, title, start))

    def _rows(self, title: str, start: int, layout: Layout) -> Rows:
        values = self._book.get_sheet_by_name(title).to_python(False)
        rows = {j: ["" if x == "" else cell_of(x) for x in row] for j, row in enumerate(values)}
        formulas = []
        for kind, record in self._records(start):
            for row, column, cell in self._cells(kind, record):
                put(rows.setdefault(row, []), column, cell)
            if kind == _FORMULA:
                formulas.append(record)
            elif kind == _ROW and record[12] & 0x20:
                row = unpack_from("<H", record)[0]
                layout.hidden_rows.append(range(row + 1, row + 2))
            elif kind == _COL_INFO and record[8] & 1:
                first, last = unpack_from("<HH", record)
                layout.hidden_columns.append(range(first, last + 1))
            elif kind == _MERGE_CELLS:
                for first, last, left, _ in iter_unpack("<4H", record[2:]):
                    layout.merged.append((range(first + 1, last + 2), left))
        # A program that computes nothing, such as xlwt, stores empty text for every formula.
        if all(record[6] == 3 and record[12:14] == _NO_NUMBER for record in formulas):
            for row, column in (unpack_from("<HH", record) for record in formulas):
                put(rows.setdefault(row, []), column, Fault.uncomputed("...", row + 1, column))
        yield from ((row + 1, rows[row]) for row in sorted(rows) if any(rows[row]))

    def _cells(self, kind: int, record: bytes) -> Iterator[tuple[int, int, str]]:
        """The numbers and errors in a record, each with its row and column from 0."""
        if kind not in (_NUMBER, _RK, _MUL_RK, _FORMULA, _BOOL_ERR):
            return
        row, column, style = unpack_from("<3H", record)
        if kind in (_RK, _MUL_RK):
            packed = iter_unpack("<Hi", record[4:10] if kind == _RK else record[4:-2])
            for j, (style, bits) in enumerate(packed):
                yield row, column + j, self._styles.get(style, number_cell)(packed_number(bits))
        elif kind == _NUMBER or (kind == _FORMULA and record[12:14] != _NO_NUMBER):
            yield row, column, self._styles.get(style, number_cell)(unpack_from("<d", record, 6)[0])
        elif record[7] if kind == _BOOL_ERR else record[6] == 2:
            code = record[6 if kind == _BOOL_ERR else 8]
            yield row, column, Fault.error(ERRORS.get(code, ""), row + 1, column)
