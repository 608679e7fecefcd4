"""Many cells of a cash-flow study that differ only in their returns, as one kernel."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from exchrisk_jax._options import STUDIES
from exchrisk_jax._runtime import across_devices
from exchrisk_jax.result import Row
from exchrisk_jax.studies._cashflows._annuity import annuity_model, sustainable_rows
from exchrisk_jax.studies._cashflows._comparison import laws_of, returns_model
from exchrisk_jax.studies._cashflows._provision import provision_model
from exchrisk_jax.studies._shared._measures import Questions, measures
from exchrisk_jax.studies._shared._simulation import Settings, simulated_rows

BATCHED: dict[str, Callable[..., Any]] = {"provision": provision_model, "annuity": annuity_model}
VARIED = ("mu", "sigma", "reversion")


class Batch:
    """The study with one cell's other `options`."""

    def __init__(self, command: str, options: Mapping[str, Any]) -> None:
        self.options = cast(Any, STUDIES[command](**options))
        self.model, self.notes, *_ = BATCHED[command](self.options)
        self.asked = Questions(self.options.levels, self.options.retentions)
        self.fund = getattr(self.options, "fund", None)
        self.methods: list[str] = []
        self._kernel = jax.jit(lambda cells: across_devices(jax.vmap(self._cell), cells))

    def _cell(self, returns: dict[str, Array]) -> Array:
        makers = laws_of(self.model(returns_model(*map(returns.get, VARIED))))
        self.methods = list(makers)
        return jnp.stack([measures(make(), *map(np.array, self.asked)) for make in makers.values()])

    def values(self, cells: Sequence[Mapping[str, Any]]) -> np.ndarray:
        """The closed forms, by cell and method. A bad cell's are NaN."""
        return np.asarray(
            self._kernel(
                {k: np.array([c[k] for c in cells], float) for k in VARIED if k in cells[0]}
            )
        )

    def rows(
        self, cell: Mapping[str, Any], closed_forms: np.ndarray
    ) -> tuple[list[Row], list[str]]:
        """One cell's rows and warnings, with its simulation."""
        options, warnings = type(self.options)(**cell), list(self.notes)
        rows = [
            Row(method, *key, None, value)
            for method, values in zip(self.methods, closed_forms.tolist(), strict=True)
            for key, value in zip(self.asked.measures(), values, strict=True)
        ]
        if options.paths != 0:
            settings = Settings.of(options)
            run = settings.run(self.model(returns_model(*map(cell.get, VARIED))), self.asked)
            rows, warnings = rows + simulated_rows(run, self.asked), [*warnings, *run.warnings]
        if self.fund is None:
            return rows, warnings
        amounts, lost = sustainable_rows(rows, self.fund, options.amount)
        return rows + amounts, warnings + lost
