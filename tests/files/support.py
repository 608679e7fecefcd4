"""Small files for the readers' tests."""

import io
from pathlib import Path

CASES = Path(__file__).parent / "cases"


def text(rows):
    """An open file, from rows that are parted by bars."""
    return io.StringIO(rows.replace("|", "\n") + "\n")


def said(found, *phrases):
    """Whether one warning has all these phrases."""
    return any(all(phrase in note for phrase in phrases) for note in found.notes)
