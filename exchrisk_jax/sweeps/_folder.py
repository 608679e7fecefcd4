"""The folder of an experiment: a record of what it is, and journals that are only appended to.

A journal has a line for each cell, with a checksum. A line that a kill or a full disk cut short
fails its checksum, and its cell is simply run again.
"""

import contextlib
import importlib.metadata
import json
import os
import platform
import zlib
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple

import numpy as np

import exchrisk_jax
from exchrisk_jax._atomic_write import DRAFT, whole_file
from exchrisk_jax.errors import InputError
from exchrisk_jax.result import Row
from exchrisk_jax.sweeps._experiment import Experiment

FORMAT = 1
"""The version of the folder's layout."""

_RECORD, _LOCK = "experiment.json", "lock"


class Outcome(NamedTuple):
    """A cell's rows, or the `cause` of its failure."""

    cell: int
    rows: Sequence[Row]
    warnings: Sequence[str] = ()
    cause: str | None = None


class Folder(contextlib.ExitStack):
    """Holds its locks until it is left."""

    def __init__(self, path: str | os.PathLike[str], experiment: Experiment) -> None:
        super().__init__()
        self.path, self.experiment = Path(path), experiment

    def record(self) -> dict[str, Any] | None:
        """What the folder says of itself, or None if it is new. Any other folder is refused."""
        path = self.path
        if path.exists() and not path.is_dir():
            raise InputError(f"`out` must be a folder, but {path} is a file")
        if not (path / _RECORD).exists():
            if path.exists() and any(
                f.name != _LOCK and not f.name.startswith(DRAFT) for f in path.iterdir()
            ):
                raise InputError(f"{path} holds other files: choose an empty `out`")
            return None
        try:
            record = json.loads((path / _RECORD).read_text("utf-8"))
            if record["format"] > FORMAT:
                raise InputError(
                    f"{path} has the newer format {record['format']}: upgrade exchrisk to use it"
                )
            stored, _ = record["experiment"], list(record["runs"])
            changed = [
                name
                for name, wanted in self.experiment.identity().items()
                if stored[name] != wanted
            ]
        except (json.JSONDecodeError, UnicodeDecodeError, KeyError, TypeError):
            raise InputError(f"{path / _RECORD} is not the record of an experiment") from None
        if changed:
            raise InputError(
                f"{path} holds another experiment, which differs in its "
                f"{changed[0].replace('fixed', 'fixed options')}: choose another `out`"
            )
        return record

    def _locked(self, path: Path) -> BinaryIO:
        import fcntl

        file = open(path, "ab", buffering=0)  # noqa: SIM115
        try:
            fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            file.close()
            raise InputError(f"{self.path} is in use by a live run") from None
        return file

    def _journals(self) -> list[Path]:
        return sorted(self.path.glob("journal-*.txt"))

    def claim(self) -> None:
        """Take the folder for a run. The first process does this before the others start."""
        self.record()
        try:
            self.path.mkdir(parents=True, exist_ok=True)
            self.enter_context(self._locked(self.path / _LOCK))
        except OSError as error:
            raise InputError(f"`out` cannot be written to {self.path} ({error.strerror})") from None
        for journal in self._journals():
            self._locked(journal).close()
        for draft in self.path.glob(f"{DRAFT}*"):
            draft.unlink()
        if self.record() is None:
            self._write({"format": FORMAT, "experiment": self.experiment.identity(), "runs": []})

    def _write(self, record: dict[str, Any]) -> None:
        with whole_file(self.path / _RECORD) as file:
            file.write(json.dumps(record, indent=2) + "\n")

    def note_run(self, processes: int, devices: list[dict[str, Any]]) -> None:
        """Record the versions and the devices, unless an earlier run had the same."""
        versions = {"exchrisk": exchrisk_jax.__version__, "python": platform.python_version()}
        versions |= {
            name: importlib.metadata.version(name) for name in ("jax", "jaxlib", "numpy", "scipy")
        }
        run = {"versions": versions, "processes": processes, "devices": devices}
        record = self.record()
        if record is not None and run not in record["runs"]:
            self._write(record | {"runs": [*record["runs"], run]})

    def open_journal(self, process: int) -> None:
        path = self.path / f"journal-{process}.txt"
        self._journal = self.enter_context(self._locked(path))
        with open(path, "rb") as file:
            whole = sum(len(line) for line in file if line.endswith(b"\n"))
        self._journal.truncate(whole)

    def append(self, outcomes: Sequence[Outcome]) -> None:
        lines = (json.dumps(outcome, separators=(",", ":")).encode() for outcome in outcomes)
        data = memoryview(b"".join(b"%08x %s\n" % (zlib.crc32(line), line) for line in lines))
        while data:
            data = data[self._journal.write(data) :]
        os.fsync(self._journal.fileno())

    def index(self) -> np.ndarray:
        """For each cell, where its line starts, counting through the journals, or -1."""
        journals, places = self._journals(), np.full(self.experiment.size, -1)
        for number, journal in enumerate(journals):
            with open(journal, "rb") as file:
                start = 0
                for line in file:
                    if line[:9] == b"%08x " % zlib.crc32(line[9:-1]) and line.endswith(b"\n"):
                        places[int(line[10 : line.index(b",")])] = start * len(journals) + number
                    start += len(line)
        return places

    def outcomes(self, places: np.ndarray) -> Iterator[Outcome]:
        """Every cell in order, one at a time."""
        with contextlib.ExitStack() as stack:
            files = [stack.enter_context(open(journal, "rb")) for journal in self._journals()]
            for place in places:
                start, number = divmod(int(place), len(files))
                files[number].seek(start)
                cell, rows, warnings, cause = json.loads(files[number].readline()[9:])
                yield Outcome(cell, [Row(*row) for row in rows], warnings, cause)
