"""Reads the XML of an xlsx or xlsm workbook (ECMA-376, part 1, section 18)."""

import functools
import re
from collections.abc import Iterator
from xml.etree.ElementTree import Element

from exchrisk_jax.files._source._cells import Fault, column_letters, number_cell, text_cell
from exchrisk_jax.files._source._workbook._formats import Style, styles
from exchrisk_jax.files._source._workbook._layout import MAX_COLUMNS, Layout, Rows, Tab, put
from exchrisk_jax.files._source._workbook._package import Package, local

_TRUE = ("1", "true")
_ESCAPED = re.compile("_x(00[0-9A-Fa-f]{2})_")
_RANGE = re.compile(r"([A-Z]+)(\d+):[A-Z]+(\d+)")


@functools.cache
def _columns() -> dict[str, int]:
    return {column_letters(column): column for column in range(MAX_COLUMNS)}


def _flag(root: Element, path: str, attribute: str) -> bool:
    return any(each.get(attribute) in _TRUE for each in root.iterfind(path))


class Xlsx:
    """A workbook whose main part is `main`."""

    def __init__(self, package: Package, main: str) -> None:
        self._package, self._book, self._links = package, package.xml(main), package.related(main)
        self._parts = {k: part for k, part in self._links.values() if part.lower() in package.parts}
        space = self._book.tag.removesuffix("workbook")
        self._v, self._f, self._is, self._t, self._r = (
            space + tag for tag in ("v", "f", "is", "t", "r")
        )

    def tabs(self) -> Iterator[Tab]:
        for sheet in self._book.iterfind("{*}sheets/{*}sheet"):
            link = next((value for key, value in sheet.items() if local(key) == "id"), "")
            kind, part = self._links.get(link, ("", ""))
            if kind == "worksheet":
                hidden = sheet.get("state", "visible") != "visible"
                yield Tab(sheet.get("name", ""), hidden, functools.partial(self._rows, part))

    @functools.cached_property
    def _styles(self) -> dict[str | None, Style]:
        if "styles" not in self._parts:
            return {}
        root = self._package.xml(self._parts["styles"])
        codes = {
            int(each.get("numFmtId", 0)): each.get("formatCode", "")
            for each in root.iterfind("{*}numFmts/{*}numFmt")
        }
        formats = [int(each.get("numFmtId", 0)) for each in root.iterfind("{*}cellXfs/{*}xf")]
        listed = styles(formats, codes, _flag(self._book, "{*}workbookPr", "date1904"))
        by_index: dict[str | None, Style] = {str(j): style for j, style in enumerate(listed)}
        return by_index | {None: by_index.get("0", number_cell)}

    @functools.cached_property
    def _strings(self) -> list[str]:
        strings: list[str] = []
        for root, complete in self._package.growing(self._parts["sharedStrings"]):
            finished = slice(None if complete else -1)
            strings += map(self._text, root[finished])
            del root[finished]
        return strings

    def _text(self, item: Element) -> str:
        """Plain text or runs of rich text, without any phonetic guide."""
        text = item.findtext(self._t) or ""
        if len(item) > 1 or not text:
            text += "".join(run.findtext(self._t) or "" for run in item.findall(self._r))
        if "_x" in text:
            text = _ESCAPED.sub(lambda match: chr(int(match[1], 16)), text)
        return text_cell(text)

    def _row_elements(self, part: str, layout: Layout) -> Iterator[Element]:
        for root, complete in self._package.growing(part):
            if (data := root.find("{*}sheetData")) is not None:
                finished = slice(None if complete else -1)
                yield from data[finished]
                del data[finished]
        for each in root.iterfind("{*}cols/{*}col"):
            if each.get("hidden") in _TRUE:
                first, last = int(each.get("min", 1)), int(each.get("max", 0))
                layout.hidden_columns.append(range(first - 1, last))
        for each in root.iterfind("{*}mergeCells/{*}mergeCell"):
            if span := _RANGE.fullmatch(each.get("ref", "")):
                layout.merged.append((range(int(span[2]), int(span[3]) + 1), _columns()[span[1]]))

    def _rows(self, part: str, layout: Layout) -> Rows:
        columns, by_style, number = _columns(), self._styles, 0
        formulas = _Formulas()
        for row in self._row_elements(part, layout):
            number, column = int(row.get("r") or number + 1), -1
            cells: list[str] = []
            for element in row:
                place, kind = element.get("r"), element.get("t", "n")
                column = columns[place.rstrip("0123456789")] if place else column + 1
                stored = element.findtext(self._v)
                if kind == "n":
                    style = by_style.get(element.get("s"), number_cell)
                    cell = style(float(stored)) if stored else ""
                else:
                    cell = self._other(element, kind, stored or "", number, column)
                if column == len(cells) and cell:
                    cells.append(cell)
                else:
                    put(cells, column, cell)
                if (formula := element.find(self._f)) is not None:
                    is_empty_text = kind == "str" and stored is not None
                    value = (stored or cell) or ("" if is_empty_text else None)
                    formulas.add(formula, value, cells, number, column)
            if cells:
                if row.get("hidden") in _TRUE:
                    layout.hidden_rows.append(range(number, number + 1))
                yield number, cells
        if _flag(self._book, "{*}calcPr", "fullCalcOnLoad"):
            formulas.distrust_zeros()

    def _other(self, element: Element, kind: str, stored: str, row: int, column: int) -> str:
        """A cell that holds no number."""
        if kind == "inlineStr" and (item := element.find(self._is)) is not None:
            return self._text(item)
        if not stored:
            return ""
        if kind == "s":
            return self._strings[int(stored)]
        if kind == "e":
            return Fault.error(stored, row, column)
        if kind == "b":
            return str(stored in _TRUE)
        return re.sub(r"T00:00:00(\.0+)?Z?$", "", stored) if kind == "d" else text_cell(stored)


class _Formulas:
    """Marks the formulas of a sheet that no spreadsheet program has computed."""

    def __init__(self) -> None:
        self._shared: dict[str | None, str] = {}
        self._zeros: list[tuple[str, list[str], int, int]] = []
        self._any_computed = False

    def add(
        self, formula: Element, value: str | None, cells: list[str], row: int, column: int
    ) -> None:
        text = formula.text or self._shared.get(formula.get("si"), "")
        if formula.text and "si" in formula.attrib:
            self._shared[formula.get("si")] = f"{text} (copied from {column_letters(column)}{row})"
        if value is None:
            put(cells, column, Fault.uncomputed(text, row, column))
        elif value != "0":
            self._any_computed = True
        elif not self._any_computed:
            self._zeros.append((text, cells, row, column))

    def distrust_zeros(self) -> None:
        """XlsxWriter stores 0 for every formula, and asks that all be computed on opening."""
        for text, cells, row, column in () if self._any_computed else self._zeros:
            put(cells, column, Fault.uncomputed(text, row, column))
