"""Files that are replaced in one step, so that no reader ever sees half of one."""

import contextlib
import os
from collections.abc import Iterator
from pathlib import Path
from typing import TextIO

DRAFT = ".exchrisk-"

_drafts: set[Path] = set()


@contextlib.contextmanager
def whole_file(path: Path) -> Iterator[TextIO]:
    """A draft beside `path`, which takes its place if the block ends well."""
    draft = path.with_name(f"{DRAFT}{os.getpid()}-{path.name[:100]}.tmp")
    _drafts.add(draft)
    try:
        with open(draft, "w", encoding="utf-8", errors="replace", newline="") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        draft.replace(path)
    finally:
        _discard(draft)


def _discard(draft: Path) -> None:
    with contextlib.suppress(OSError):
        draft.unlink()
    _drafts.discard(draft)


def discard_drafts() -> None:
    """Remove every draft, for a process that is about to end without unwinding."""
    for draft in list(_drafts):
        _discard(draft)
