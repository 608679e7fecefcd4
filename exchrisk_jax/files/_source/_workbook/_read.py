"""Chooses a workbook's sheet, and reads that one alone."""

import re
import struct
import zipfile
import zlib
from collections.abc import Sequence
from xml.etree.ElementTree import ParseError

from exchrisk_jax.errors import InputError
from exchrisk_jax.files._source._bytes import not_a_table
from exchrisk_jax.files._source._cells import MAX_CELLS, Fault, Numeral, address, first_fault
from exchrisk_jax.files._source._workbook._layout import Layout, Tab, put
from exchrisk_jax.files._source._workbook._ods import ods_tabs
from exchrisk_jax.files._source._workbook._package import Package
from exchrisk_jax.files._source._workbook._xls import Xls
from exchrisk_jax.files._source._workbook._xlsb import Xlsb
from exchrisk_jax.files._source._workbook._xlsx import Xlsx

_ZIP, _COMPOUND = (b"PK\x03\x04", b"PK\x05\x06"), b"\xd0\xcf\x11\xe0"
# What a damaged file raises. An archive with a password or a rare compression gives RuntimeError.
_DAMAGE = (ValueError, LookupError, EOFError, OverflowError, RuntimeError, OSError)
_DAMAGE_IN_PARTS = (ParseError, struct.error, zipfile.BadZipFile, zlib.error)
_MAX_ROWS = 1 << 21
# So few cells, past so many empty columns, are a slip of the hand and no part of a table.
_MAX_STRAYS, _STRAY_GAP = 5, 50
_HEADINGS_WITHIN = 50

_Rows = list[tuple[int, list[str]]]


def is_workbook(data: bytes) -> bool:
    """Whether these bytes are in one of the containers that workbooks use."""
    return data.startswith((*_ZIP, _COMPOUND))


def read_workbook(data: bytes, name: str, sheet: str | None) -> tuple[str, _Rows, Layout]:
    """The title, rows and layout of the `sheet`, or of the only visible one that holds data."""
    layout, rows, size = Layout(), [], 0
    try:
        tab = _chosen(_tabs(data, name), name, sheet)
        for row in tab.rows(layout):
            rows.append(row)
            size += len(row[1])
            if size > MAX_CELLS or len(rows) > _MAX_ROWS:
                limit = f"{MAX_CELLS:,} cells or {_MAX_ROWS:,} rows"
                raise InputError(f"{name}: the sheet {tab.title!r} spans more than {limit}")
    except InputError:
        raise
    except (*_DAMAGE, *_DAMAGE_IN_PARTS) as error:
        cause = "it is damaged" if isinstance(error, LookupError) else error
        raise InputError(f"{name}: the workbook cannot be read ({cause})") from None
    layout.fault = next(filter(None, (first_fault(cells) for _, cells in rows)), None)
    _drop_strays(rows, layout)
    _fill_merged_labels(rows, layout)
    layout.hidden_headings = _hidden_headings(rows, layout)
    return tab.title, rows, layout


def _tabs(data: bytes, name: str) -> list[Tab]:
    if data.startswith(_COMPOUND):
        return list(Xls(data).tabs())
    package = Package(data)
    parts = package.parts
    for main in parts:
        if match := re.fullmatch(r"(?:xl/)?workbook\d*\.(xml|bin)", main):
            return list((Xlsx if match[1] == "xml" else Xlsb)(package, main).tabs())
    if "content.xml" in parts and (tabs := list(ods_tabs(package))):
        return tabs
    if parts and all(part.endswith(".npy") for part in parts):
        raise not_a_table(name, "a NumPy archive")
    if "word/document.xml" in parts or "content.xml" in parts:
        raise not_a_table(name, "a document")
    held = ", ".join(entry.filename[:60] for entry in list(parts.values())[:5]) or "nothing"
    raise InputError(f"{name}: this is a zip archive, not a workbook: unpack it. It holds {held}")


def _chosen(tabs: Sequence[Tab], name: str, sheet: str | None) -> Tab:
    """A hidden sheet is read only if it is named. Of the others, one row shows which hold data."""

    def has_data(tab: Tab) -> bool:
        return next(tab.rows(Layout()), None) is not None

    if sheet is not None:
        for fold in (str, lambda title: title.strip().casefold()):
            named = [tab for tab in tabs if fold(tab.title) == fold(str(sheet))]
            if named and has_data(named[0]):
                return named[0]
    visible = [tab for tab in tabs if not tab.hidden]
    if sheet is None and len(tabs) == len(visible) == 1:
        return visible[0]
    filled = list(filter(has_data, visible))
    if sheet is None and len(filled) == 1:
        return filled[0]
    titles = [tab.title for tab in filled]
    titles = titles or [f"{tab.title} (hidden)" for tab in tabs if tab.hidden and has_data(tab)]
    if not titles:
        raise InputError(f"{name}: the file is empty")
    lacking = "" if sheet is None else f"no sheet {sheet!r:.60} holds data: "
    raise InputError(f"{name}: {lacking}choose a `sheet` from {', '.join(titles)}")


def _drop_strays(rows: _Rows, layout: Layout) -> None:
    wide = [(number, cells) for number, cells in rows if len(cells) > _STRAY_GAP]
    if not wide or len(wide) > _MAX_STRAYS:
        return
    edge = max((len(cells) for _, cells in rows if len(cells) <= _STRAY_GAP), default=0)
    filled = [(j, number, cells) for number, cells in wide for j, c in enumerate(cells) if c]
    for column in sorted(j for j, _, _ in filled):
        if column < edge + _STRAY_GAP:
            edge = max(edge, column + 1)
    far = [place for place in filled if place[0] >= edge]
    if edge and len(far) <= _MAX_STRAYS:
        for column, number, cells in far:
            layout.strays.append(f"{address(number, column)} ({cells[column][:20]!r})")
            cells[column] = ""


def _is_number(cell: str) -> bool:
    return isinstance(cell, Numeral) or cell.removeprefix("-").isdecimal()


def _fill_merged_labels(rows: _Rows, layout: Layout) -> None:
    """A label that is merged over rows of data belongs to each. An amount is never repeated."""
    by_number = dict(rows) if layout.merged else {}
    for span, column in layout.merged:
        top = by_number.get(span.start, [])
        if column >= len(top) or not any(map(_is_number, top[column + 1 :])):
            continue
        label = top[column]
        is_year = re.fullmatch(r"(?:19|20)\d\d", label) and not any(map(_is_number, top[:column]))
        if isinstance(label, Fault) or (_is_number(label) and not is_year):
            continue
        for number in span[1 : len(rows)]:
            cells = by_number.get(number, [])
            if any(map(_is_number, cells[column + 1 :])) and not cells[column]:
                put(cells, column, label)


def _hidden_headings(rows: _Rows, layout: Layout) -> set[str]:
    """The text that stands near the top of hidden columns, and of no visible one."""
    hidden, visible = set[str](), set[str]()
    for _, cells in rows[:_HEADINGS_WITHIN] if layout.hidden_columns else ():
        for j, cell in enumerate(cells):
            if cell:
                is_hidden = any(j in span for span in layout.hidden_columns)
                (hidden if is_hidden else visible).add(cell)
    return hidden - visible
