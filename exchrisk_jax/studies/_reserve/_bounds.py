"""The rows of a reserve's two bounds and their blend."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from exchrisk_jax import _runtime
from exchrisk_jax._runtime import Steps
from exchrisk_jax.cashflows import PresentValue, blend_shares
from exchrisk_jax.distributions import SCORE_GRID, FactorSums, one_crossing_premium
from exchrisk_jax.result import Row
from exchrisk_jax.studies._shared._measures import Figures, Questions

BOUNDS = ("lower", "blend", "upper")
_POINTS = 32  # Unused points cost nothing, so the plots can share the kernels.


def bound_rows(model: PresentValue, asked: Questions, part: str | None) -> Steps[list[Row]]:
    """The rows of each of `BOUNDS`."""
    points, levels, count = asked.points()
    args = model._padded(), _runtime.padded(points, max(points.size, _POINTS), None), levels, count
    stacked, trusted = yield from _one_crossing_figures(*args)
    if not trusted:
        stacked = yield from _general_figures(*args)
    return [
        row
        for method, *figures in zip(BOUNDS, *stacked, strict=True)
        for row in asked.rows_of(method, Figures(*figures), part)
    ]


def _pooled(model: PresentValue) -> tuple[FactorSums, Array, Array, Array]:
    """The columns of both bounds, and for each of `BOUNDS` its weights on them, mean and sd."""
    laws = [model.lower(), model.upper()]
    variances = jnp.stack([law.variance() for law in laws])
    blend = blend_shares(*variances, model.variance())
    shares = jnp.stack([np.array([1.0, 0.0]), blend, np.array([0.0, 1.0])])
    pool = FactorSums.mixed(laws, jnp.ones(2))
    owners = np.repeat([0, 1], [law.weights.size for law in laws])
    weights = shares[:, owners] * pool.weights[None, :]
    return pool, weights, jnp.full(len(BOUNDS), model.mean()), jnp.sqrt(shares @ variances)


def _numbers(model: PresentValue, *_: Any) -> int:
    return model._width() * 128 * SCORE_GRID.size


@_runtime.cell_kernel(numbers=_numbers, light=True)
def _one_crossing_figures(
    model: PresentValue, points: Array, levels: Array, count: Array
) -> tuple[Figures, Array]:
    """The figures, with a row for each of `BOUNDS`, and whether all of them can be trusted."""
    pool, weights, means, sds = _pooled(model)
    on_grid = pool.terms.on_grid(jnp.asarray(SCORE_GRID))

    def fill(task: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        law, j = lax.rem(task, len(BOUNDS)), lax.div(task, len(BOUNDS))
        x, premium, trusted = one_crossing_premium(
            pool.terms, weights[law], on_grid, points[j], j < levels
        )
        # A certain amount, such as the reserve of an origin that is settled, crosses nothing.
        certain, mean = sds[law] == 0, means[law]
        x = jnp.where(certain & (j < levels), mean, x)
        premium = jnp.where(certain, jnp.maximum(mean - x, 0.0), premium)
        return state[0].at[:, law, j].set(jnp.stack([x, premium])), state[1] & (trusted | certain)

    start = jnp.zeros((2, len(BOUNDS), points.size)), jnp.array(True)
    results, trusted = lax.fori_loop(0, len(BOUNDS) * count, fill, start)
    return Figures(means, sds, *results), trusted


@_runtime.cell_kernel(numbers=_numbers, light=True)
def _general_figures(model: PresentValue, points: Array, levels: Array, count: Array) -> Figures:
    """The same for sums with turning points or atoms, in several times as long."""
    pool, weights, means, sds = _pooled(model)

    def premiums(weights: Array) -> tuple[Array, Array]:
        return _runtime.replaced(pool, weights=weights)._premiums_at(points, levels, count)

    return Figures(means, sds, *lax.map(premiums, weights))
