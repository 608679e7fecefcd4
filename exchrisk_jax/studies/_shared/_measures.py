"""The general measures of any distribution, as rows."""

import math
from collections.abc import Iterable, Mapping
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from exchrisk_jax import _runtime
from exchrisk_jax.distributions import Distribution
from exchrisk_jax.result import Row


class Questions(NamedTuple):
    """The levels and retentions at which a study reports."""

    levels: list[float]
    retentions: list[float]

    def measures(self) -> list[tuple[str, float | None]]:
        """Mean, sd, VaR and TVaR at each level, and stop-loss at each retention."""
        return [
            ("mean", None),
            ("sd", None),
            *((measure, level) for measure in ("VaR", "TVaR") for level in self.levels),
            *(("stop-loss", retention) for retention in self.retentions),
        ]

    def rows(self, method: str, law: Distribution, part: str | None = None) -> list[Row]:
        """A row for each of `measures`."""
        values = measures(law, np.array(self.levels), np.array(self.retentions)).tolist()
        return [
            Row(method, *key, part, value)
            for key, value in zip(self.measures(), values, strict=True)
        ]


@_runtime.stored_kernel
def measures(law: Distribution, levels: np.ndarray, retentions: np.ndarray) -> Array:
    """The value of each of `Questions.measures`."""
    var, tvar, premiums = law._tail_measures(jnp.asarray(levels), jnp.asarray(retentions))
    return jnp.hstack([law.mean(), law.sd(), var, tvar, premiums])


def named_rows(method: str, values: Mapping[str, Array | float]) -> list[Row]:
    """A row for each parameter."""
    return [Row(method, name, None, None, float(value)) for name, value in values.items()]


def finite_rows(rows: Iterable[Row], cause: str) -> tuple[list[Row], list[str]]:
    """The rows that have a value, and a warning that names the others."""
    kept, lost = [], []
    for row in rows:
        if math.isfinite(row.value):
            kept.append(row)
        else:
            lost.append(f"{row.measure} of {row.method}")
    return kept, [
        f"left out, being infinite or undefined {cause}: {', '.join(lost)}"
    ] if lost else []
