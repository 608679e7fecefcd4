"""`python -m experiments.reproduce FILE.html` sets every published figure beside ours."""

import json
import sys
from pathlib import Path

import numpy as np

from exchrisk_jax import report
from exchrisk_jax._text import figure
from exchrisk_jax.cli._runner import start_jax
from exchrisk_jax.result import Column, Grid, Result
from experiments import published

REFERENCE = Path(__file__).parents[1] / "tests" / "reference"
_CAUSES = ("cause", "missing", "correct_formula", "note")
_AXES = {
    "p": "level",
    "kappa": "level",
    "alpha": "level",
    "d": "retention",
    "u": "capital",
    "b": "claim",
    "rows": "origin",
    "percentiles": "percentile",
    "n": "dimension",
    "survival": "survival",
}


def entries():
    names = ("defaults-and-bounds", "comonotonic")
    return {
        k: v
        for name in names
        for k, v in json.loads((REFERENCE / f"{name}.json").read_text()).items()
    }


def printed_columns(entry):
    """The published numbers by column, and each column's own entry."""
    if "sub" in entry:
        return {
            name: (own["printed"], own) for name, own in entry["sub"].items() if "printed" in own
        }
    printed = entry.get("printed")
    return {
        name: (x, {})
        for name, x in (printed if isinstance(printed, dict) else {"": printed}).items()
    }


def ours(name, entry):
    if formula := published.FORMULAS.get(name.removeprefix("formula_")):
        return {"": formula(entry["inputs"])}
    return getattr(published, name)(entry["inputs"]) if hasattr(published, name) else None


def _cause(entry):
    return next((entry[key] for key in _CAUSES if key in entry), "")


def _places(entry, size):
    """What tells the rows of a column apart: the input that has one value for each."""
    for key, word in _AXES.items():
        if np.shape(values := entry["inputs"].get(key)) == (size,):
            return [f"{word} {value}" for value in values]
    return [str(j + 1) for j in range(size)] if size > 1 else [""]


def grid(name, entry, found):
    labels, cells, notes = [], [], [_cause(entry)]
    for column, (printed, own) in printed_columns(entry).items():
        if column not in found:
            notes.append(f"{column}: its design was not published.")
            continue
        notes.append(_cause(own) and f"{column}: {_cause(own)}")
        places = _places(entry, np.size(printed))
        for place, *pair in zip(places, np.ravel(printed), np.ravel(found[column]), strict=True):
            labels.append(", ".join(filter(None, (column, place))) or "value")
            cells.append(["none" if x is None else figure(round(float(x), 12), 7) for x in pair])
    if "simulated" in found:
        notes.append("The printed simulation has the noise of a plain one.")
    columns = [
        Column([head], own)
        for head, own in zip(("printed", "ours"), zip(*cells, strict=True), strict=True)
    ]
    return Grid(f"{name} ({entry['status']})", "entry", labels, columns, list(filter(None, notes)))


def main(page):
    start_jax()
    grids, others = [], []
    for name, entry in entries().items():
        if entry["status"] == "own":
            continue
        print(name, file=sys.stderr)
        if (found := ours(name, entry)) is None:
            others.append((name, _cause(entry)))
        else:
            grids.append(grid(name, entry, found))
    statuses = Column(["status"], [entries()[name]["status"] for name, _ in others])
    title = "Tables with unpublished inputs, and statements with no table"
    result = Result(
        command="reproduce",
        inputs={},
        rows=[],
        heading=["Published figures, recomputed"],
        summary=(
            f"{len(grids)} tables and formulas are recomputed. {len(others)} more are listed at "
            "the end, with the cause."
        ),
        grids=[
            *grids,
            Grid(
                title,
                "entry",
                [name for name, _ in others],
                [statuses],
                [": ".join(x) for x in others],
            ),
        ],
    )
    Path(page).write_text(report.to_html(result), encoding="utf-8")
    print(result.summary, "See", page)


if __name__ == "__main__":
    main(*sys.argv[1:])
