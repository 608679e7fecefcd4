"""The general measures of any distribution, as rows."""

import math
from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from exchrisk_jax import _runtime
from exchrisk_jax.distributions import Distribution
from exchrisk_jax.errors import InputError
from exchrisk_jax.result import Row

MAX_POINTS = 10_000


class Questions(NamedTuple):
    """The levels and retentions at which a study reports."""

    levels: list[float]
    retentions: list[float]

    @classmethod
    def checked(cls, levels: Sequence[float], retentions: Sequence[float]) -> Self:
        """Valid points, in the order given and without repeats."""
        asked = cls(
            _points("levels", levels, "(0, 1)"),
            _points("retentions", retentions, "[-1e200, 1e200]"),
        )
        if not asked.levels:
            raise InputError("`levels` must hold at least one level")
        return asked

    def figures(self) -> list[tuple[str, float | None]]:
        """Mean, sd, VaR and TVaR at each level, and stop-loss at each retention."""
        return [
            ("mean", None),
            ("sd", None),
            *((measure, level) for measure in ("VaR", "TVaR") for level in self.levels),
            *(("stop-loss", retention) for retention in self.retentions),
        ]

    def rows(self, method: str, law: Distribution, part: str | None = None) -> list[Row]:
        """A row for each of `figures`."""
        values = measures(law, np.array(self.levels), np.array(self.retentions)).tolist()
        return [
            Row(method, *key, part, value)
            for key, value in zip(self.figures(), values, strict=True)
        ]


def _points(name: str, values: Sequence[float], domain: str) -> list[float]:
    points = _runtime.checked_on_host(name, values, domain).ravel().tolist()
    if len(points) > MAX_POINTS:
        raise InputError(f"`{name}` may hold at most {MAX_POINTS:,} values")
    return list(dict.fromkeys(points))


@_runtime.stored_kernel
def measures(law: Distribution, levels: np.ndarray, retentions: np.ndarray) -> Array:
    """The figures for `Questions.figures`."""
    var, tvar, premiums = law._tail_measures(jnp.asarray(levels), jnp.asarray(retentions))
    return jnp.hstack([law.mean(), law.sd(), var, tvar, premiums])


def named_rows(method: str, values: Mapping[str, Array | float]) -> list[Row]:
    """A row for each parameter."""
    return [Row(method, name, None, None, float(value)) for name, value in values.items()]


def finite_rows(rows: Iterable[Row], cause: str) -> tuple[list[Row], list[str]]:
    """The rows that have a figure, and a warning that names the others."""
    kept, lost = [], []
    for row in rows:
        if math.isfinite(row.value):
            kept.append(row)
        else:
            lost.append(f"{row.measure} of {row.method}")
    return kept, [
        f"left out, being infinite or undefined {cause}: {', '.join(lost)}"
    ] if lost else []
