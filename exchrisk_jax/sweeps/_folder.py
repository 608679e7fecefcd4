"""The folder of an experiment: a record of what it is and how it ran, its locks and journals."""

import contextlib
import importlib.metadata
import json
import os
import platform
from pathlib import Path
from typing import Any, BinaryIO

import exchrisk_jax
from exchrisk_jax._atomic_write import DRAFT, whole_file
from exchrisk_jax._options import STUDIES
from exchrisk_jax._runtime import device_list, generator_settings, is_wide
from exchrisk_jax.errors import InputError
from exchrisk_jax.sweeps._experiment import Experiment
from exchrisk_jax.sweeps._journal import drop_cut_line
from exchrisk_jax.sweeps._locks import lock

FORMAT = 1
"""The version of the folder's layout."""

_RECORD, _LOCK = "experiment.json", "lock"


class Folder(contextlib.ExitStack):
    """Holds its locks until it is left."""

    def __init__(self, path: str | os.PathLike[str], experiment: Experiment) -> None:
        super().__init__()
        self.path, self.experiment = Path(path), experiment
        self.is_locked = True
        self._generators: list[dict[str, Any]] = []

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
            stored = record["experiment"]
            generators = [dict(dict(run).get("generator", {})) for run in record["runs"]]
            changed = [
                name
                for name, wanted in self.experiment.identity().items()
                if stored[name] != wanted
            ]
        except InputError:
            raise
        except (ValueError, KeyError, TypeError):
            raise InputError(f"{path / _RECORD} is not the record of an experiment") from None
        if changed:
            raise InputError(
                f"{path} holds another experiment, which differs in its "
                f"{changed[0].replace('fixed', 'fixed options')}: choose another `out`"
            )
        self._generators = generators
        return record

    def check_generator(self) -> None:
        """Refuse to go on under settings that would turn the same seeds into other numbers."""
        if "seed" not in STUDIES[self.experiment.command].declared:
            return
        for recorded in self._generators:
            for name, value in generator_settings().items():
                if recorded.get(name, value) != value:
                    raise InputError(
                        f"{self.path} was started with {name.upper()}={recorded[name]}, but that "
                        f"is now {value}: set it back to go on, or choose another `out`"
                    )

    def _locked(self, path: Path) -> BinaryIO:
        file = open(path, "ab", buffering=0)  # noqa: SIM115
        try:
            self.is_locked &= lock(file)
        except BlockingIOError:
            file.close()
            raise InputError(f"{self.path} is in use by a live run") from None
        return file

    def journals(self) -> list[Path]:
        return sorted(self.path.glob("journal-*.txt"))

    def claim(self) -> None:
        """Take the folder for a run. The first process does this before the others start."""
        self.record()
        try:
            self.path.mkdir(parents=True, exist_ok=True)
            self.enter_context(self._locked(self.path / _LOCK))
        except OSError as error:
            raise InputError(f"`out` cannot be written to {self.path} ({error.strerror})") from None
        for journal in self.journals():
            self._locked(journal).close()
        for draft in self.path.glob(f"{DRAFT}*"):
            draft.unlink()
        if self.record() is None:
            self._write({"format": FORMAT, "experiment": self.experiment.identity(), "runs": []})

    def _write(self, record: dict[str, Any]) -> None:
        with whole_file(self.path / _RECORD) as file:
            file.write(json.dumps(record, indent=2) + "\n")

    def note_run(self, processes: int) -> None:
        """Record all that the last digits depend on, unless an earlier run had the same."""
        versions = {"exchrisk": exchrisk_jax.__version__, "python": platform.python_version()}
        versions |= {
            name: importlib.metadata.version(name) for name in ("jax", "jaxlib", "numpy", "scipy")
        }
        run = {
            "versions": versions,
            "processes": processes,
            "devices": device_list(),
            "layout": "wide" if is_wide() else "narrow",
            "generator": generator_settings(),
            "xla_flags": os.environ.get("XLA_FLAGS", ""),
        }
        record = self.record()
        if record is not None and run not in record["runs"]:
            self._write(record | {"runs": [*record["runs"], run]})

    def open_journal(self, process: int) -> BinaryIO:
        journal = self.enter_context(self._locked(self.path / f"journal-{process}.txt"))
        drop_cut_line(journal)
        return journal
