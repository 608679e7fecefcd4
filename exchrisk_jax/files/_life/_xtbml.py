"""Parses the two forms of the Society of Actuaries' tables: XTbML, and its export as CSV."""

import re
from collections.abc import Iterable, Sequence
from typing import Any

from exchrisk_jax.files._life._rates import Query
from exchrisk_jax.files._life._soa import Part, Publication, whole
from exchrisk_jax.files._source._sheet import Line, Sheet
from exchrisk_jax.files._table._numbers import decimal_mark, parse_number

_CORNER = "row\\column"
_CORNER_WITHIN = 100


def is_xml(data: bytes) -> bool:
    return re.match(rb"[\xef\xbb\xbf\xff\xfe\s\0]*<", data) is not None


def parse_xtbml(data: bytes, query: Query) -> Publication:
    from defusedxml import ElementTree

    try:
        root = ElementTree.fromstring(data.lstrip(b" \t\r\n"))
    except (ElementTree.ParseError, ValueError, LookupError) as error:
        raise query.error(f"the XML cannot be read ({error})") from None
    for element in root.iter():
        element.tag = element.tag.rpartition("}")[2]
    if root.tag != "XTbML":
        raise query.error("this XML is not an XTbML table")
    _check_scaling((factor.text or "" for factor in root.iter("ScalingFactor")), query)
    return Publication(
        _text(root, "ContentClassification/TableName"),
        _text(root, "ContentClassification/ContentType"),
        [_xml_part(table, query) for table in root.findall("Table")],
    )


def _text(element: Any, path: str) -> str:
    return " ".join(element.findtext(path, "").split())


def _xml_part(table: Any, query: Query) -> Part:
    axes = [axis.get("id", "").strip().casefold() for axis in table.iterfind("MetaData/AxisDef")]
    cells: list[tuple[int, int | None, str]] = []
    for outer in table.iterfind("Values/*"):
        row = whole(query, outer.get("t")) if axes[1:] and "t" in outer.attrib else None
        for cell in outer.iter("Y"):
            if text := (cell.text or "").strip():
                place = whole(query, cell.get("t", ""))
                cells.append((place, None, text) if row is None else (row, place, text))
    return Part(_text(table, "MetaData/TableDescription"), axes, cells)


def _check_scaling(factors: Iterable[str], query: Query) -> None:
    if any(factor.strip() not in ("", "0") for factor in factors):
        raise query.error("a table with a ScalingFactor other than 0 cannot be read")


def is_export(sheet: Sheet) -> bool:
    """Whether a sheet is the database's export, whose tables have Row\\Column in the corner."""
    return any(line.cells[0].casefold() == _CORNER for line in sheet.lines[:_CORNER_WITHIN])


def parse_export(sheet: Sheet, query: Query) -> Publication:
    """Each table has lines of "Key:,value", a header, and rows that start with a number."""
    keys: dict[str, Sequence[str]] = {}
    blocks: list[tuple[dict[str, Sequence[str]], list[Line]]] = []
    for line in sheet.lines:
        first = line.cells[0].casefold()
        if first == _CORNER:
            blocks.append((dict(keys), [line]))
        elif first.endswith(":") or first.startswith("table #"):
            keys[first.rpartition(">")[2].rstrip(": ")] = line.cells[1:]
        elif blocks and len(line.cells) > 1:
            blocks[-1][1].append(line)
    _check_scaling(("".join(own.get("scaling factor", "")) for own, _ in blocks), query)
    values = (cell for _, lines in blocks for line in lines[1:] for cell in line.cells[1:])
    mark, doubt = decimal_mark(sheet, values, query.request.decimal, whole=False)
    query.notes += doubt
    title, content = (", ".join(keys.get(key, ())) for key in ("table name", "content type"))
    parts = [_export_part(sheet, own, lines, mark, query) for own, lines in blocks]
    return Publication(title, content, parts, sheet.title)


def _export_part(
    sheet: Sheet, keys: dict[str, Sequence[str]], lines: Sequence[Line], mark: str, query: Query
) -> Part:
    header, *body = lines
    columns = [whole(query, cell) for cell in header.cells[1:]]
    unnamed = ["age", "year" if max(columns, default=0) > 999 else "duration"][
        : min(len(columns), 2)
    ]
    axes = [axis.casefold() for axis in keys.get("id", ())] or unnamed
    cells = []
    for line in body:
        if len(line.cells) > len(header.cells):
            raise sheet.error("there are more cells than the header has", line)
        for column, cell in zip(columns, line.cells[1:], strict=False):
            if cell:
                value = parse_number(cell, mark)
                text = cell if value is None else repr(value)
                cells.append((whole(query, line.cells[0]), column if axes[1:] else None, text))
    description = ", ".join(keys.get("table description", ()))
    return Part(description, axes, cells, [line.number for line in lines])
