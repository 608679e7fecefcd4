"""The best share of the tangency portfolio."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from exchrisk_jax import _runtime, numerics
from exchrisk_jax.cashflows import MAX_SD
from exchrisk_jax.errors import InputError
from exchrisk_jax.investing._market import Market
from exchrisk_jax.investing._objectives import Objective, Quantile
from exchrisk_jax.investing._plans import Plan, Saving

BOUNDS = ("lower", "upper")
# A point beside each end shows which way the objective leaves it.
_GRID = np.concatenate([[0, 1e-9], np.linspace(0, 1, 33)[1:-1] ** 2, [1 - 1e-7, 1]])
_PARABOLIC_STEPS = 12  # A smooth peak needs fewer. At a kink, golden sections must take over.
_MAX_STEPS = 80


class Optimum(NamedTuple):
    """The `share` held in risky assets, the objective's `value`, and each asset's weight."""

    share: Array
    value: Array
    weights: Array


class Problem(eqx.Module):
    """A plan, what is to be optimised, and the bound that stands for its outcome."""

    plan: Plan
    objective: Objective
    bound: str = eqx.field(static=True)

    def __check_init__(self) -> None:
        if not (isinstance(self.plan, Plan) and isinstance(self.objective, Objective)):
            raise InputError(
                "give a Saving or a Provision, and an objective such as Quantile(0.95)"
            )
        if self.bound not in BOUNDS:
            raise InputError(f"`bound` must be lower or upper, but is {self.bound!r:.60}")

    @property
    def sign(self) -> int:
        return self.plan._sign if self.objective._is_amount else 1

    def score(self, drift: Array, vol: Array) -> Array:
        """The objective, signed so that more is better."""
        law = getattr(self.plan.outcome(drift, vol), self.bound)()
        return self.sign * self.objective._value(law, self.plan._sign)

    def widest(self) -> Array:
        """The greatest volatility whose outcome float64 can hold."""
        return 0.99 * MAX_SD / jnp.sqrt(jnp.maximum(self.plan.spans.max(), 1.0))


def best_share(
    market: Market,
    plan: Plan,
    objective: Objective,
    *,
    bound: str = "lower",
    most: ArrayLike | None = None,
) -> Optimum:
    """The share of the tangency portfolio, from 0 to `most`, that is best for a `bound`.

    The optimum is global, and differentiable in the market. Use `jax.vmap` for many objectives.

    >>> from exchrisk_jax import investing
    >>> market = investing.Market(0.03, [0.06, 0.1], [0.1, 0.2], 0.5)
    >>> found = best_share(market, investing.Saving([1.0] * 40), investing.Quantile(0.95))
    >>> round(float(found.share), 5), round(float(found.value), 5)
    (0.92193, 89.78195)
    """
    limit = None if most is None else _runtime.checked("most", most, "[0, inf)", ndim=0)
    found, bounded = _best_share(market, market.tangency(), Problem(plan, objective, bound), limit)
    error = InputError(
        "there is no optimum, as the objective keeps improving with more risk: limit the share"
    )
    return _runtime.require(bounded, found, lambda: error)


def least_saving(
    market: Market, plan: Saving, target: ArrayLike, confidence: ArrayLike, **options: Any
) -> Optimum:
    """As `best_share`, with the least multiple of the plan that reaches `target` as the `value`."""
    if not isinstance(plan, Saving):
        raise InputError(f"`plan` must be a Saving, but is {plan!r:.60}")
    found = best_share(market, plan, Quantile(confidence), **options)
    multiple = _runtime.checked("target", target, _runtime.POSITIVE) / jnp.maximum(found.value, 0)
    return found._replace(value=multiple)


@_runtime.stored_kernel
def _best_share(
    market: Market, tangency: Array, problem: Problem, most: Array | None
) -> tuple[Optimum, Array]:
    drift, vol = market.moments(tangency)
    arrays, rest = eqx.partition(problem, eqx.is_array)
    args = arrays, market.rate, drift - market.rate, vol

    def score(x: Array, args: Any) -> Array:
        problem, rate, excess, vol = eqx.combine(args[0], rest), args[1], args[2], args[3]
        return problem.score(rate + x * excess, x * vol)

    # Past twice Kelly's share growth is lost, and only a long shot can want a few deviations more.
    reach = jnp.minimum(2 * args[2] / vol**2 + 5 / vol, problem.widest() / vol)
    last = reach if most is None else jnp.minimum(most, reach)
    still = lax.stop_gradient(args)
    x, place = _search(lambda x: score(x, still), lax.stop_gradient(last) * _GRID)

    def slope(x: Array, args: Any) -> Array:
        return jax.jvp(lambda x: score(x, args), (x,), (jnp.ones(()),))[1]

    inside = numerics.as_root(slope, args, jnp.where(place == 0, x, lax.stop_gradient(last) / 64))
    x = jnp.where(place == 0, inside, jnp.where(place < 0, 0.0, last))
    return Optimum(x, problem.sign * score(x, args), x * tangency), (place <= 0) | (last < reach)


def _search(score: Any, grid: Array) -> tuple[Array, Array]:
    """The best point, and whether it is the first (-1), the last (1) or neither (0)."""
    values = jnp.nan_to_num(jax.vmap(score)(grid), nan=-jnp.inf, neginf=-jnp.inf)
    is_peak = (values[1:-1] > values[:-2]) & (values[1:-1] >= values[2:])

    def next_peak(state: Any) -> Any:
        left, x, best = state
        j = jnp.argmax(left)
        points, heights = (lax.dynamic_slice_in_dim(each, j, 3) for each in (grid, values))
        own, height = _climb(score, points, heights)
        return (
            left & (jnp.arange(left.size) != j),
            jnp.where(height > best, own, x),
            jnp.maximum(height, best),
        )

    _, x, best = lax.while_loop(lambda s: s[0].any(), next_peak, (is_peak, grid[0], values[0]))
    enough = jnp.maximum(best, values[-1])
    enough -= 1e-14 * jnp.abs(enough)
    top = jnp.max(jnp.where(values > -jnp.inf, grid, 0))
    return x, jnp.where(values[0] >= enough, -1, ((values[-1] >= enough) | (x >= top)).astype(int))


def _climb(score: Any, points: Array, heights: Array) -> tuple[Array, Array]:
    """The peak between the outer two of three points: by parabolas, or else golden sections."""

    def unfinished(peak: numerics.Peak) -> Array:
        moving = jnp.abs(peak.move) > 1e-6 * (points[2] - points[0])
        # The first parabola is wide, and its vertex may fall on the best point by accident.
        return (moving | (peak.steps == 0)) & (peak.steps < _MAX_STEPS)

    peak = numerics.golden_section(
        score, points, heights, unfinished, parabolic_steps=_PARABOLIC_STEPS
    )
    return peak.points[0] + peak.move, peak.values[0]
