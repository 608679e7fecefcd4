"""Many cells of a cash-flow study that differ only in their returns, as one kernel."""

import inspect
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from exchrisk_jax._runtime import across_devices
from exchrisk_jax.result import Result, Row
from exchrisk_jax.studies._cashflows._annuity import FUNDS, annuity_model, sustainable_rows
from exchrisk_jax.studies._cashflows._comparison import laws_of, returns_model
from exchrisk_jax.studies._cashflows._provision import provision_model
from exchrisk_jax.studies._shared._inputs import plain_number
from exchrisk_jax.studies._shared._measures import Questions, measures
from exchrisk_jax.studies._shared._simulation import Settings, simulated_rows

BATCHED: dict[str, Callable[..., Any]] = {"provision": provision_model, "annuity": annuity_model}
VARIED = ("mu", "sigma", "reversion")


class Batch:
    """The study with one cell's other `options`."""

    def __init__(self, study: Callable[..., Result], options: Mapping[str, Any]) -> None:
        bound = inspect.signature(study).bind(**options)
        bound.apply_defaults()
        self.options, prepare = bound.arguments, BATCHED[study.__name__]
        self.model, self.notes, *_ = prepare(
            **{k: self.options[k] for k in inspect.signature(prepare).parameters}
        )
        self.asked = Questions.checked(self.options["levels"], self.options["retentions"])
        self.fund = plain_number("fund", self.options.get("fund"), FUNDS)
        self.methods: list[str] = []
        self._kernel = jax.jit(lambda cells: across_devices(jax.vmap(self._cell), cells))

    def _cell(self, returns: dict[str, Array]) -> Array:
        makers = laws_of(self.model(returns_model(*map(returns.get, VARIED))))
        self.methods = list(makers)
        return jnp.stack([measures(make(), *map(np.array, self.asked)) for make in makers.values()])

    def figures(self, cells: Sequence[Mapping[str, Any]]) -> np.ndarray:
        """The closed forms, by cell and method. A bad cell's are NaN."""
        return np.asarray(
            self._kernel(
                {k: np.array([c[k] for c in cells], float) for k in VARIED if k in cells[0]}
            )
        )

    def rows(self, cell: Mapping[str, Any], figures: np.ndarray) -> tuple[list[Row], list[str]]:
        """One cell's rows and warnings, with its simulation."""
        options, warnings = {**self.options, **cell}, list(self.notes)
        rows = [
            Row(method, *key, None, value)
            for method, values in zip(self.methods, figures.tolist(), strict=True)
            for key, value in zip(self.asked.figures(), values, strict=True)
        ]
        if options["paths"] != 0:
            settings = Settings.checked(*(options[name] for name in Settings._fields))
            run = settings.run(self.model(returns_model(*map(cell.get, VARIED))), self.asked)
            rows, warnings = rows + simulated_rows(run, self.asked), [*warnings, *run.warnings]
        if self.fund is None:
            return rows, warnings
        amounts, lost = sustainable_rows(rows, self.fund, options["amount"])
        return rows + amounts, warnings + lost
