"""A study as one cell of a batch: its rows and warnings, without what only a reader needs."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

from exchrisk_jax._options import STUDIES
from exchrisk_jax._runtime import Steps
from exchrisk_jax.result import Result, Row
from exchrisk_jax.studies._cashflows import _annuity, _provision
from exchrisk_jax.studies._credit import _study as _credit
from exchrisk_jax.studies._reserve import _study as _reserve

RowsAndWarnings = tuple[Sequence[Row], Sequence[str]]

# These studies are written as steps, so their cells share kernel calls. Other cells run in turn.
BATCHED: dict[str, Callable[[Any], Steps[RowsAndWarnings]]] = {
    "credit": _credit.cell,
    "provision": _provision.cell,
    "annuity": _annuity.cell,
    "reserve": _reserve.cell,
}


def cell_steps(study: Callable[..., Result], given: Mapping[str, Any]) -> Steps[RowsAndWarnings]:
    """The work of `study(**given)`."""
    cell = BATCHED.get(study.__name__)
    if cell is not None:
        options = STUDIES[study.__name__](**given)
        with options.doubts_in_refusals():
            rows, warnings = yield from cell(options)
        return rows, [*options.doubts, *warnings]
    result = study(**given)
    return result.rows, result.warnings
