"""Reads the records of a binary xlsb workbook. Their names are those of [MS-XLSB]."""

import functools
from collections.abc import Iterator
from struct import unpack_from

from exchrisk_jax.files._source._cells import Fault, number_cell, text_cell
from exchrisk_jax.files._source._workbook._formats import ERRORS, Style, packed_number, styles
from exchrisk_jax.files._source._workbook._layout import Layout, Rows, Tab, put
from exchrisk_jax.files._source._workbook._package import Package

_ROW_HDR, _SST_ITEM, _FMT, _XF, _COL_INFO = 0, 19, 44, 47, 60
_WB_PROP, _BUNDLE_SH, _MERGE_CELL, _BEGIN_CELL_XFS = 153, 156, 176, 617
_BLANK, _RK, _ERROR, _BOOL, _REAL, _STRING, _SHARED, _RICH = 1, 2, 3, 4, 5, 6, 7, 62
_FORMULA_RESULTS = {8: _STRING, 9: _REAL, 10: _BOOL, 11: _ERROR}
_SHORT = range(12, 19)  # The kinds 1 to 7 again, for a cell in the next column.


def _string(record: bytes, start: int) -> tuple[str, int]:
    """The text that starts here, and where it ends."""
    end = start + 4 + 2 * max(unpack_from("<i", record, start)[0], 0)
    return record[start + 4 : end].decode("utf-16-le", "replace"), end


class Xlsb:
    """A workbook whose main part is `main`."""

    def __init__(self, package: Package, main: str) -> None:
        self._package, self._links = package, package.related(main)
        self._parts = {k: part for k, part in self._links.values() if part.lower() in package.parts}
        self._book = list(self._records(main))

    def _records(self, part: str) -> Iterator[tuple[int, bytes]]:
        """A record's kind and size come first, each in groups of seven bits."""
        with self._package.open(part) as file:
            data, place = file.read(), 0
        while place < len(data):
            head = []
            for _ in range(2):
                value = 0
                for shift in (0, 7, 14, 21):
                    value |= (data[place] & 127) << shift
                    place += 1
                    if data[place - 1] < 128:
                        break
                head.append(value)
            yield head[0], data[place : place + head[1]]
            place += head[1]

    def tabs(self) -> Iterator[Tab]:
        for record in (record for kind, record in self._book if kind == _BUNDLE_SH):
            link, end = _string(record, 8)
            kind, part = self._links.get(link, ("", ""))
            if kind == "worksheet":
                rows = functools.partial(self._rows, part)
                yield Tab(_string(record, end)[0], record[0] != 0, rows)

    @functools.cached_property
    def _styles(self) -> dict[int, Style]:
        codes, formats = {}, list[int]()
        for kind, record in self._records(self._parts["styles"]) if "styles" in self._parts else ():
            if kind == _FMT:
                codes[unpack_from("<H", record)[0]] = _string(record, 2)[0]
            elif kind == _BEGIN_CELL_XFS:
                formats.clear()  # Those so far were of named styles.
            elif kind == _XF:
                formats.append(unpack_from("<H", record, 2)[0])
        from_1904 = any(kind == _WB_PROP and record[0] & 1 for kind, record in self._book)
        return dict(enumerate(styles(formats, codes, from_1904)))

    @functools.cached_property
    def _strings(self) -> list[str]:
        records = self._records(self._parts["sharedStrings"])
        return [text_cell(_string(item, 1)[0]) for kind, item in records if kind == _SST_ITEM]

    def _rows(self, part: str, layout: Layout) -> Rows:
        number, column, cells = 0, -1, list[str]()
        for kind, record in self._records(part):
            if kind == _ROW_HDR:
                if cells:
                    yield number, cells
                number, column, cells = unpack_from("<I", record)[0] + 1, -1, []
                if record[11] & 0x10:
                    layout.hidden_rows.append(range(number, number + 1))
            elif kind in _SHORT:
                column += 1
                put(cells, column, self._cell(kind - _SHORT[0] + 1, record, number, column))
            elif kind < _SHORT[0] or kind == _RICH:
                column, kind = unpack_from("<I", record)[0], _FORMULA_RESULTS.get(kind, kind)
                put(cells, column, self._cell(kind, record[4:], number, column))
            elif kind == _COL_INFO and record[16] & 1:
                first, last = unpack_from("<II", record)
                layout.hidden_columns.append(range(first, last + 1))
            elif kind == _MERGE_CELL:
                first, last, left = unpack_from("<III", record)
                layout.merged.append((range(first + 1, last + 2), left))
        if cells:
            yield number, cells

    def _cell(self, kind: int, record: bytes, row: int, column: int) -> str:
        """`record` holds four bytes of style, and then the value."""
        if kind in (_RK, _REAL):
            style = self._styles.get(int.from_bytes(record[:3], "little"), number_cell)
            if kind == _RK:
                return style(packed_number(unpack_from("<i", record, 4)[0]))
            return style(unpack_from("<d", record, 4)[0])
        if kind == _SHARED:
            return self._strings[unpack_from("<I", record, 4)[0]]
        if kind == _ERROR:
            return Fault.error(ERRORS.get(record[4], ""), row, column)
        if kind == _BOOL:
            return str(bool(record[4]))
        return "" if kind == _BLANK else text_cell(_string(record, 5 if kind == _RICH else 4)[0])
