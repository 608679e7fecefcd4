"""A result as JSON or CSV, for programs. Both hold the same rows, with every digit."""

import csv
import io
import json

import exchrisk_jax
from exchrisk_jax.result import Result, Row

FORMAT = 1


def to_json(result: Result) -> str:
    """Strict JSON: the inputs, what was read, the rows and the warnings."""
    document = {
        "format": FORMAT,
        "command": result.command,
        "version": exchrisk_jax.__version__,
        "inputs": dict(result.inputs),
        "read": [
            source._asdict() | {"columns": [role._asdict() for role in source.columns]}
            for source in result.read
        ],
        "rows": [row._asdict() for row in result.rows],
        "warnings": list(result.warnings),
    }
    return json.dumps(document, indent=2, allow_nan=False) + "\n"


def to_csv(result: Result) -> str:
    """The rows under a header. An empty cell stands for JSON's null."""
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow(Row._fields)
    writer.writerows(map(inert, row) for row in result.rows)
    return text.getvalue()


def inert(cell: object) -> object:
    """Text that a spreadsheet would run as a formula gets a leading apostrophe."""
    is_formula = isinstance(cell, str) and cell.lstrip().startswith(("=", "+", "-", "@"))
    return f"'{cell}" if is_formula else cell
