"""From the rows of a book to its obligors: pools are divided, and loans are joined."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from exchrisk_jax._options import MAX_OBLIGORS
from exchrisk_jax._text import counted
from exchrisk_jax.files._table._numbers import is_missing
from exchrisk_jax.files._table._table import Table
from exchrisk_jax.result import Source


class Obligors(NamedTuple):
    """A book's rows. Where the file has no names, they are the rows' places from 1."""

    names: list[str]
    pd: np.ndarray
    loss: np.ndarray
    counts: np.ndarray
    notes: Sequence[str]

    @property
    def read(self) -> Sequence[Source]:
        """The rows and columns that were read, from the book and then from any scale."""
        return getattr(self.notes, "read", ())


def read_counts(table: Table) -> np.ndarray:
    """The obligors in each row."""
    if "count" not in table.columns:
        return np.ones(len(table.body))
    counts = table.numbers("count", 0, MAX_OBLIGORS)
    for place in np.flatnonzero(counts % 1)[:1]:
        raise table.source.error("the count must be a whole number", table.body[place])
    if counts.sum() > MAX_OBLIGORS:
        raise table.source.error(
            f"a book may hold {MAX_OBLIGORS:,} obligors, not {counts.sum():,.0f}"
        )
    return counts


def read_names(table: Table, column: int | None) -> list[str]:
    """A name for each row. One that is repeated gets the row's number."""
    if column is not None and len(set(names := table.cells(column)) - {""}) == len(names):
        return names
    names, seen = [], set()
    for place, line in enumerate(table.body, start=1):
        name = (column is not None and line.cell(column)) or str(place)
        names.append(f"{name} (row {line.number})" if name in seen else name)
        seen.add(name)
    return names


def per_obligor(table: Table, totals: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """Each row's total, in equal parts."""
    for place in np.flatnonzero((counts == 0) & (totals > 0))[:1]:
        cause = "with `pooled`, a row that has an exposure needs a count above 0"
        raise table.source.error(cause, table.body[place])
    return totals / np.maximum(counts, 1)


def identity(label: str) -> str:
    """What the labels of one obligor share. Letter case counts only in a code with digits."""
    if label.isalnum() and not label.isalpha():
        return label
    return "" if is_missing(label) else " ".join(label.casefold().split())


def joined(table: Table, column: int, loans: Obligors) -> Obligors:
    """One row for each obligor in `column`, which loses all its loans at once.

    Its PD is the mean of theirs weighted by loss, which keeps the expected loss.
    """
    labels, heading = table.cells(column), table.header.cell(column)
    keys = [identity(label) for label in labels]
    first_rows: dict[str | int, int] = {}
    leaders = np.array([first_rows.setdefault(key or j, j) for j, key in enumerate(keys)])
    firsts, owner, sizes = np.unique(leaders, return_inverse=True, return_counts=True)
    for place in np.flatnonzero((sizes[owner] > 1) & (loans.counts != 1))[:1]:
        cause = f"with `obligor`, each row of {labels[place][:40]!r} must have a count of 1"
        raise table.source.error(f"{cause}; `columns` count= ignores the counts", table.body[place])
    if blank := keys.count(""):
        text = f"{heading!r} is blank in {counted(blank, 'row')}: each is an obligor of its own"
        table.notes.append(table.source.remark(text, table.body[keys.index("")]))

    # One order of addition gives every digit the same for any order in the file.
    order = np.lexsort((loans.pd, loans.loss))
    loss = np.bincount(owner[order], loans.loss[order])
    expected = np.bincount(owner[order], (loans.pd * loans.loss)[order])
    pd, others = loans.pd[firsts], np.flatnonzero(loans.pd != loans.pd[leaders])
    if others.size:
        mixed, place = np.unique(owner[others]), others[0]
        weighed = mixed[loss[mixed] > 0]
        pd[weighed] = np.minimum(expected[weighed] / loss[weighed], 1)
        text = (
            f"the loans of {counted(mixed.size, 'obligor')} differ in PD, as {labels[place][:40]!r}"
            f" has {loans.pd[leaders[place]]:g} and {loans.pd[place]:g}. Each takes their mean "
            "weighted by loss, which keeps the expected loss"
        )
        table.notes.append(table.source.remark(text, table.body[place]))
    names = [labels[j] if keys[j] else f"(row {table.body[j].number})" for j in firsts.tolist()]
    return Obligors(names, pd, loss, loans.counts[firsts], loans.notes)
