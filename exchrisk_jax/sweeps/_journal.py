"""Journals: a line for each finished cell, with a checksum, in files that are only appended to.

A line that a kill or a full disk cut short fails its checksum, and its cell is simply run again.
"""

import contextlib
import json
import os
import zlib
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import BinaryIO, NamedTuple

import numpy as np

from exchrisk_jax.result import Row


class Outcome(NamedTuple):
    """A cell's rows, or the `cause` of its failure."""

    cell: int
    rows: Sequence[Row]
    warnings: Sequence[str] = ()
    cause: str | None = None


def drop_cut_line(journal: BinaryIO) -> None:
    """Remove a last line that has no end, so that the next one starts on its own."""
    with open(journal.name, "rb") as file:
        journal.truncate(sum(len(line) for line in file if line.endswith(b"\n")))


def append(journal: BinaryIO, outcomes: Sequence[Outcome]) -> None:
    """Write the outcomes through to the disk."""
    encode = json.JSONEncoder(separators=(",", ":"), check_circular=False).encode
    lines = (encode(outcome).encode() for outcome in outcomes)
    data = memoryview(b"".join(b"%08x %s\n" % (zlib.crc32(line), line) for line in lines))
    while data:
        data = data[journal.write(data) :]
    os.fsync(journal.fileno())


def index(journals: Sequence[Path], cells: int) -> np.ndarray:
    """For each cell, where its line starts, counting through the journals, or -1."""
    places = np.full(cells, -1)
    for number, journal in enumerate(journals):
        with open(journal, "rb") as file:
            start = 0
            for line in file:
                if line[:9] == b"%08x " % zlib.crc32(line[9:-1]) and line.endswith(b"\n"):
                    places[int(line[10 : line.index(b",")])] = start * len(journals) + number
                start += len(line)
    return places


def outcomes(journals: Sequence[Path], places: np.ndarray) -> Iterator[Outcome]:
    """Every cell in order, one at a time, from the `places` that `index` gave."""
    with contextlib.ExitStack() as stack:
        files = [stack.enter_context(open(journal, "rb")) for journal in journals]
        for place in places:
            start, number = divmod(int(place), len(files))
            files[number].seek(start)
            cell, rows, warnings, cause = json.loads(files[number].readline()[9:])
            yield Outcome(cell, list(map(Row._make, rows)), warnings, cause)
