"""Detects rows and columns that are totals of the others, where their labels do not settle it.

"Total SA" may be an obligor and "Total retail" is not, so the values decide.
"""

import itertools
import re

import numpy as np

from exchrisk_jax.files._source._sheet import Line
from exchrisk_jax.files._table._headings import is_total
from exchrisk_jax.files._table._numbers import is_number
from exchrisk_jax.files._table._table import Table

_HINT = re.compile(
    r"(?<![a-z])(?:(?:sub)?tot(?:als?|aal|ale|aux)|gesamt\w*|zwischensumme)(?![a-z])"
    r"|^(?:all(?: \w+s)?|overall|aggregate|portfolio|sum of .*|mean|average|\d{4} ?- ?\d{4})$",
    re.IGNORECASE,
)
_ROUNDED, _EXACT = 0.01, 1e-6
_CHANCE = 0.002  # Of an sd: about one value in 600 is this near the mean.
_MAX_UNLABELLED = 5
_MAX_REPORT = 5000  # Rows. A longer table is a listing, whose other cells need no search.
_LEFT_OUT = "left out, as it is a total"


def _matches(total: np.ndarray, summed: np.ndarray, tolerance: float) -> bool:
    return bool(total.any() and (np.abs(total - summed) <= tolerance * np.abs(total)).all())


def without_total_rows(
    table: Table, amounts: np.ndarray, key_column: int | None = None
) -> np.ndarray:
    """Take total rows out of the table, and out of `amounts`, which has a row for each.

    A row with a number in the column `key_column`, such as a time, is no total.
    """
    body, remark = table.body, table.source.remark

    def is_free(j: int) -> bool:
        return key_column is None or not is_number(body[j].cell(key_column))

    last = {len(body) - 1} if any(map(_HINT.search, body[-1].cells)) else set()
    report = body if len(body) <= _MAX_REPORT else []
    inner = {j for j, line in enumerate(report) if any(map(is_total, line.cells[1:3]))}
    hinted = sorted(filter(is_free, table.labelled(body, _HINT.search) | last | inner))
    for line in [line for line in report if "of which" in " ".join(line.cells[:3]).casefold()][:1]:
        doubt = "read as data, though it is named like a part of another row; `block` chooses rows"
        table.notes.append(remark(doubt, line))
    totals = _named_totals(body, amounts, hinted) if len(hinted) < len(body) else []
    if 2 * len(hinted) <= len(body) or totals:
        for j in sorted(set(hinted) - set(totals))[:1]:
            table.notes.append(remark("read as data, though it is named like a total", body[j]))
    for j in (0, len(body) - 1) if len(body) > 2 and not totals else ():
        if not is_free(j) or not _matches(
            amounts[j], rest := amounts.sum(0) - amounts[j], _ROUNDED
        ):
            continue
        if _lacks_label(table, body[j]):
            totals.append(j)
        elif (
            len(body) > 3 and _matches(amounts[j], rest, _EXACT) and not _is_numbered(body[j], rest)
        ):
            doubt = "read as data, though it is the sum of the others; if a total, label it Total"
            table.notes.append(remark(doubt, body[j]))
    table.notes += [remark(_LEFT_OUT, body[j]) for j in totals]
    if key_column is None and not table.columns:
        _warn_of_unnumbered(table, totals)
    if len(body) > 2 and len(body) - 1 not in totals and is_free(len(body) - 1):
        totals += _unlabelled_mean(table, amounts)
    kept = np.delete(np.arange(len(body)), totals)
    table.body = [body[j] for j in kept.tolist()] if totals else body
    return amounts[kept]


def _warn_of_unnumbered(table: Table, totals: list[int]) -> None:
    """Above or below draws that are numbered, a row with a word is seldom a draw."""
    labels = table.cells(0)
    worded = [j for j, cell in enumerate(labels) if cell[:1].isalpha() and j not in totals]
    if not 0 < len(worded) <= min(_MAX_UNLABELLED, (len(labels) - 1) // 2):
        return
    numbers = [cell for cell in labels if cell.isdecimal()]
    if len(numbers) > 2 and numbers == [str(j) for j in range(1, len(numbers) + 1)]:
        note = f"read as data, though {labels[worded[0]][:40]!r} stands among numbered rows"
        table.notes.append(
            table.source.remark(f"{note}; `block` can leave it out", table.body[worded[0]])
        )


def _unlabelled_mean(table: Table, amounts: np.ndarray) -> list[int]:
    """The last row, if it has no label and is the mean of the others. Either alone is a doubt."""
    body, remark, last, rest = table.body, table.source.remark, amounts[-1], amounts[:-1]
    if _lacks_label(table, body[-1]) and _matches(last, rest.mean(0), _ROUNDED) and np.ptp(rest):
        table.notes.append(remark("left out, as it has no label and is the mean", body[-1]))
        return [len(body) - 1]
    label = table.columns.get("name", next(j for j, cell in enumerate(body[0].cells) if cell))
    bare = sum(1 for _ in itertools.takewhile(lambda line: not line.cell(label), reversed(body)))
    is_near = (np.abs(last - rest.mean(0)) < _CHANCE * rest.std(0)).all()
    if 0 < bare <= min(_MAX_UNLABELLED, (len(body) - 1) // 2) and all(table.cells(label)[:-bare]):
        line, sign = body[-bare], "only the last rows have no label"
    elif is_near and len(body) > 3 and len(body[-1].cells) == last.size and (rest != last).all():
        line, sign = body[-1], "it is the mean of the others"
    else:
        return []
    note = f"read as data, though {sign}; `block` 1:{line.number - 1} ends the table above it"
    table.notes.append(remark(note, line))
    return []


def _named_totals(body: list[Line], amounts: np.ndarray, hinted: list[int]) -> list[int]:
    """Those of the `hinted` rows that add up all the data, or the rows since the last total."""
    running = np.cumsum(amounts, axis=0) - amounts
    totals: list[int] = []
    start, taken, plain = 0, 0.0, np.delete(amounts, hinted, axis=0).sum(axis=0)
    for j in hinted:
        sums = running[j] - running[start], running[j] - taken, plain
        if any(_matches(amounts[j], each, _ROUNDED) for each in sums):
            totals.append(j)
            start, taken = min(j + 1, len(body) - 1), taken + amounts[j]
    if len(totals) > 1 and 2 * len(totals) > len(hinted):
        return totals
    # A lone match may be a coincidence, unless it stands at an end or leaves a cell blank.
    return [
        j
        for j in totals
        if len(body) > 2
        and len(hinted) < 4
        and (not all(body[j].cells) or (j in (0, len(body) - 1) and _is_whole_sum(amounts, j)))
    ]


def _is_whole_sum(amounts: np.ndarray, j: int) -> bool:
    return _matches(amounts[j], amounts.sum(axis=0) - amounts[j], _ROUNDED)


def _is_numbered(line: Line, amounts: np.ndarray) -> bool:
    return len(line.cells) > amounts.size and is_number(line.cells[0])


def _lacks_label(table: Table, line: Line) -> bool:
    """Whether it alone is blank in the first column in use, or in that of the names."""
    first = next(j for j, cell in enumerate(table.body[1].cells) if cell)
    return any(
        not line.cell(j) and all(other.cell(j) for other in table.body if other is not line)
        for j in (first, table.columns.get("name", first))
    )


def without_total_columns(table: Table, places: list[int], values: np.ndarray) -> list[int]:
    """Which columns of `values`, from these `places` in the table, are not totals."""
    names, sample = [table.header.cell(j) for j in places], values[:1000].T
    hinted = [j for j, name in enumerate(names) if _HINT.search(name)]
    kept, start = list(range(len(names))), 0

    def is_sum(j: int, parts: list[int], tolerance: float) -> bool:
        gaps = np.abs(sample[j] - sample[parts].sum(axis=0)).sum()
        return len(parts) > 1 and gaps < tolerance * np.abs(sample[j]).sum()

    def note(j: int, fate: str) -> None:
        table.notes.append(table.source.remark(f"the column {names[j]!r} is {fate}"))

    plain = [j for j in kept if j not in hinted]
    for j in hinted if plain else ():
        if is_sum(j, plain, _ROUNDED) or is_sum(j, list(range(start, j)), _ROUNDED):
            note(j, _LEFT_OUT)
            kept.remove(j)
            start = j + 1
        else:
            note(j, "read as a line, though it is named like a total; `lines` can leave it out")
    # Only a column that is half the sum of all can be the sum of the others.
    j = int(np.abs(2 * sample - sample.sum(axis=0)).sum(axis=1).argmin())
    if not hinted and is_sum(j, [k for k in kept if k != j], _EXACT):
        note(j, "read as a line, though it is the sum of the others; `lines` can leave it out")
    return kept
