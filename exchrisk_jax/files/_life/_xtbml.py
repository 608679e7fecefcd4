"""Reads the Society of Actuaries' XTbML: an ultimate table by age, perhaps after a select one."""

import math
from typing import Any

import numpy as np

from exchrisk_jax.errors import InputError


def read_xtbml(
    name: str, data: bytes, selected_at: int | None
) -> tuple[int, np.ndarray, str, list[str]]:
    """The first age, the rates from there on, the table's title, and notes."""
    title, tables = _parse(name, data)
    axes = [
        [axis.get("id", "").casefold() for axis in t.iterfind("MetaData/AxisDef")] for t in tables
    ]
    if axes not in ([["age"]], [["age", "duration"], ["age"]]):
        raise InputError(f"{name}: expected one table by age, or a select table and then that")
    rates, notes = _rates(name, tables[-1].iterfind("Values//Y"), "age"), []
    if len(tables) == 2:
        rows = {_whole(name, row): row for row in tables[0].iterfind("Values/Axis")}
        if selected_at in rows:
            row = rows[selected_at]
            select = _rates(name, row.iter("Y"), f"issue age {selected_at}, duration")
            start = min(_whole(name, cell) for cell in tables[0].iter("Y"))
            rates = {age: q for age, q in rates.items() if age >= selected_at}
            rates |= {selected_at + duration - start: q for duration, q in select.items()}
            title += f", selected at {selected_at}"
        else:
            title += ", ultimate rates"
            if selected_at in rates:
                notes.append(
                    f"{name}: no life is selected at age {selected_at}, so the rates are ultimate"
                )
    if not rates:
        raise InputError(f"{name}: the table has no rates")
    ages = range(min(rates), max(rates) + 1)
    for age in ages:
        if age not in rates:
            raise InputError(f"{name}: the age {age} is missing")
    return ages[0], np.array([rates[age] for age in ages]), title, notes


def _parse(name: str, data: bytes) -> tuple[str, list[Any]]:
    from defusedxml import ElementTree

    try:
        root = ElementTree.fromstring(data.lstrip(b" \t\r\n"))
    except (ElementTree.ParseError, ValueError, LookupError) as error:
        raise InputError(f"{name}: the XML cannot be read ({error})") from None
    for element in root.iter():
        element.tag = element.tag.rpartition("}")[2]
    if root.tag != "XTbML":
        raise InputError(f"{name}: this XML is not an XTbML table")
    if any((factor.text or "").strip() not in ("", "0") for factor in root.iter("ScalingFactor")):
        raise InputError(f"{name}: a table with a ScalingFactor other than 0 cannot be read")
    title = root.findtext("ContentClassification/TableName", "")
    return " ".join(title.split()), root.findall("Table")


def _whole(name: str, element: Any) -> int:
    text = element.get("t", "").strip()
    if not (text.isascii() and text.isdigit() and len(text) <= 3):
        raise InputError(f"{name}: an age or duration must be a whole number, but is {text[:40]!r}")
    return int(text)


def _rates(name: str, cells: Any, axis: str) -> dict[int, float]:
    rates: dict[int, float] = {}
    for cell in cells:
        if text := (cell.text or "").strip():
            try:
                q = float(text)
            except ValueError:
                q = math.nan
            place = _whole(name, cell)
            if not 0 <= q <= 1:
                raise InputError(
                    f"{name}: qx at {axis} {place} must be in [0, 1], but is {text[:40]}"
                )
            if rates.setdefault(place, q) != q:
                raise InputError(f"{name}: there are two rates at {axis} {place}")
    return rates
