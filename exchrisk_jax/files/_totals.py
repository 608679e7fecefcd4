"""Rows and columns that add up the others, under labels that do not settle it.

"Total SA" may be an obligor and "Total retail" is not, so the figures decide.
"""

import re

import numpy as np

from exchrisk_jax.files._sheet import Line
from exchrisk_jax.files._table import Table, is_number

_HINT = re.compile(
    r"(?<![a-z])(?:(?:sub)?tot(?:als?|aal|ale|aux)|sum(?:me)?|somme|gesamt\w*|aggregate|combined)\b"
    r"|^(?:all|overall|mean|average|avg)\b|^portfolio$",
    re.IGNORECASE,
)
_ROUNDED, _EXACT = 1e-3, 1e-6


def _adds_up(total: np.ndarray, parts: np.ndarray, tolerance: float) -> bool:
    gaps = np.abs(total - parts.sum(axis=0))
    return bool(total.any() and (gaps <= tolerance * np.abs(parts).sum(axis=0)).all())


def without_total_rows(table: Table, amounts: np.ndarray) -> np.ndarray:
    """Take total rows out of the table, and out of `amounts`, which has a row for each."""
    body, remark = table.body, table.source.remark
    hinted = [j for j, line in enumerate(body) if any(map(_HINT.search, table.labels(line)))]
    kept, start, doubted = np.ones(len(body), bool), 0, None
    for j in hinted[:1000] if 2 * len(hinted) <= len(body) else ():
        groups = (amounts[start:j], np.delete(amounts[kept], kept[:j].sum(), axis=0))
        if any(len(parts) > 1 and _adds_up(amounts[j], parts, _ROUNDED) for parts in groups):
            table.notes.append(remark("left out, as it is a total", body[j]))
            kept[j], start = False, j + 1
        else:
            doubted = doubted or body[j]
    if doubted:
        table.notes.append(remark("read as data: it is named like a total, but is no sum", doubted))
    elif kept.all() and len(body) > 3:
        for j, others in ((0, slice(1, None)), (-1, slice(-1))):
            numbered = len(body[j].cells) > amounts[j].size and is_number(body[j].cells[0])
            if numbered or not _adds_up(amounts[j], amounts[others], _EXACT):
                continue
            kept[j] = not _lacks_label(table, body[j], body[others])
            doubt = "read as data, though it is the sum of the others; if a total, label it Total"
            table.notes.append(remark(doubt if kept[j] else "left out, as it is a total", body[j]))
    table.body = [line for line, keep in zip(body, kept, strict=True) if keep]
    return amounts[kept]


def _lacks_label(table: Table, line: Line, others: list[Line]) -> bool:
    return any(
        not line.cell(j) and all(other.cell(j) for other in others)
        for j in range(len(table.header.cells))
    )


def without_total_column(table: Table, places: list[int], values: np.ndarray) -> list[int]:
    """Which columns of `values`, from these `places` in the table, are not its total."""
    kept = list(range(len(places)))
    # Only a column that is half the sum of all can be the sum of the others.
    likeliest = int(np.abs(2 * values[:1000].T - values[:1000].sum(axis=1)).sum(axis=1).argmin())
    name = table.header.cell(places[likeliest])
    named = _HINT.search(name.replace("_", " ")) is not None
    others = np.delete(values, likeliest, axis=1).T
    if len(others) > 1 and _adds_up(values[:, likeliest], others, 0.01 if named else _EXACT):
        fate = "is left out, as it is a total"
        doubt = "is read as a line, though it is the sum of the others; `lines` can leave it out"
        table.notes.append(table.source.remark(f"the column {name!r} {fate if named else doubt}"))
        if named:
            kept.remove(likeliest)
    return kept
