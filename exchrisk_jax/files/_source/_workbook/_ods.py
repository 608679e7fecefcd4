"""Reads the XML of an OpenDocument spreadsheet."""

import functools
import re
from collections.abc import Iterator
from xml.etree.ElementTree import Element

from exchrisk_jax.files._source._cells import Fault, number_cell, percent_cell, text_cell
from exchrisk_jax.files._source._workbook._layout import Layout, Rows, Tab, put
from exchrisk_jax.files._source._workbook._package import Package

_OFFICE, _STYLE, _TABLE, _TEXT = (
    f"{{urn:oasis:names:tc:opendocument:xmlns:{name}:1.0}}"
    for name in ("office", "style", "table", "text")
)
_CALC_TYPE = "{urn:org:documentfoundation:names:experimental:calc:xmlns:calcext:1.0}value-type"
_SPACES = {f"{_TEXT}s": " ", f"{_TEXT}tab": "\t", f"{_TEXT}line-break": "\n"}
_ERROR = re.compile(r"#[A-Z/0]+[!?]?|Err:\d+")


def ods_tabs(package: Package) -> Iterator[Tab]:
    root = package.xml("content.xml")
    hidden = {
        style.get(f"{_STYLE}name")
        for style in root.iterfind(f"{_OFFICE}automatic-styles/{_STYLE}style")
        if any(each.get(f"{_TABLE}display") == "false" for each in style)
    }
    for table in root.iterfind(f"{_OFFICE}body/{_OFFICE}spreadsheet/{_TABLE}table"):
        is_hidden = table.get(f"{_TABLE}style-name") in hidden
        yield Tab(table.get(f"{_TABLE}name", ""), is_hidden, functools.partial(_rows, table))


def _count(element: Element, what: str) -> int:
    return max(int(element.get(f"{_TABLE}number-{what}", 1)), 1)


def _is_hidden(element: Element) -> bool:
    return element.get(f"{_TABLE}visibility", "visible") != "visible"


def _rows(table: Element, layout: Layout) -> Rows:
    columns = range(0)
    for element in table.iter(f"{_TABLE}table-column"):
        columns = range(columns.stop, columns.stop + _count(element, "columns-repeated"))
        if _is_hidden(element):
            layout.hidden_columns.append(columns)
    rows = range(1)
    for row in table.iter(f"{_TABLE}table-row"):
        rows = range(rows.stop, rows.stop + _count(row, "rows-repeated"))
        column, cells = 0, list[str]()
        for element in row:
            repeats = _count(element, "columns-repeated")
            if cell := _cell(element, rows[0], column):
                for j in range(column, column + repeats):
                    put(cells, j, cell)
                if (height := _count(element, "rows-spanned")) > 1:
                    layout.merged.append((range(rows[0], rows[0] + height), column))
            column += repeats
        if cells:
            if _is_hidden(row):
                layout.hidden_rows.append(rows)
            yield from ((number, cells.copy()) for number in rows)


def _text(element: Element) -> str:
    inner = "".join(_SPACES.get(each.tag, "") + _text(each) + (each.tail or "") for each in element)
    return (element.text or "") + inner


def _cell(element: Element, row: int, column: int) -> str:
    kind, formula = element.get(f"{_OFFICE}value-type"), element.get(f"{_TABLE}formula")
    paragraphs = element.findall(f"{_TEXT}p")
    shown = text_cell("\n".join(map(_text, paragraphs)))
    if element.get(_CALC_TYPE) == "error" or (formula and _ERROR.fullmatch(shown)):
        return Fault.error(shown, row, column)
    if kind in ("float", "currency", "percentage") and (stored := element.get(f"{_OFFICE}value")):
        value = float(stored)
        if kind == "percentage":
            return percent_cell(value)
        return _shown_as_percent(value, shown) if shown.endswith("%") else number_cell(value)
    if kind == "date":
        return element.get(f"{_OFFICE}date-value", shown).removesuffix("T00:00:00")
    if kind == "boolean":
        return str(element.get(f"{_OFFICE}boolean-value") == "true")
    if formula and not paragraphs and kind != "string":
        return Fault.uncomputed(formula.partition("=")[2], row, column)
    return shown or text_cell(element.get(f"{_OFFICE}string-value", ""))


def _shown_as_percent(value: float, shown: str) -> str:
    """A plain number with a sign from its style: 2% is stored as 0.02 or as 2."""
    digits = re.search(r"\d+(?:\.\d+)?", shown.replace(",", "."))
    size = float(digits[0]) if digits else 0.0
    is_fraction = not size or abs(size - 100 * abs(value)) < abs(size - abs(value))
    return percent_cell(value, 2 if is_fraction else 0)
