"""The general measures of any distribution, as rows."""

import math
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from exchrisk_jax import _runtime
from exchrisk_jax._runtime import Steps
from exchrisk_jax.distributions import MAX_PADDED_ATOMS, Distribution, padded_points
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

    def points(self) -> tuple[np.ndarray, np.int64, np.int64]:
        """For `figures`: the levels and then the retentions, padded, and the two counts."""
        points = [*self.levels, *self.retentions]
        return padded_points(points or [0.0]), np.int64(len(self.levels)), np.int64(len(points))

    def values(self, found: "Figures") -> list[float]:
        """The value of each of `measures`, from one law's figures on the host."""
        count = len(self.levels)
        var, premiums = found.retentions[:count].tolist(), found.premiums.tolist()
        tvar = [x + e / (1 - p) for x, e, p in zip(var, premiums, self.levels, strict=False)]
        stop_losses = premiums[count : count + len(self.retentions)]
        return [float(found.mean), float(found.sd), *var, *tvar, *stop_losses]

    def rows_of(self, method: str, found: "Figures", part: str | None = None) -> list[Row]:
        """A row for each of `measures`, from one law's figures on the host."""
        return [
            Row(method, *key, part, value)
            for key, value in zip(self.measures(), self.values(found), strict=True)
        ]

    def row_steps(
        self, method: str, law: Distribution, part: str | None = None
    ) -> Steps[list[Row]]:
        """A row for each of `measures`, as steps that a batch of cells can share."""
        if any(np.size(leaf) > MAX_PADDED_ATOMS for leaf in jax.tree.leaves(law)):
            # A stack would be a second copy of a law that nearly fills the memory.
            found = jax.device_get(_unstacked_figures(law, *self.points()))
        else:
            found = yield from figures(law._padded(), *self.points())
        return self.rows_of(method, found, part)

    def rows(self, method: str, law: Distribution, part: str | None = None) -> list[Row]:
        """`row_steps`, for a study that is not batched."""
        return _runtime.run_cell(self.row_steps(method, law, part))


class Figures(NamedTuple):
    """A law's moments, and at each point a retention and its premium. A level's is its VaR."""

    mean: Any
    sd: Any
    retentions: Any
    premiums: Any


@_runtime.cell_kernel(light=True)
def figures(law: Distribution, points: Array, levels: Array, count: Array) -> Figures:
    """The figures at `Questions.points`. `figures.fn` serves inside another kernel."""
    return Figures(law.mean(), law.sd(), *law._premiums_at(points, levels, count))


_unstacked_figures = _runtime.stored_kernel(figures.fn)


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
