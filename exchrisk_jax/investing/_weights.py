"""The best weights under constraints, by projected gradient steps."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from exchrisk_jax import _runtime
from exchrisk_jax.errors import AccuracyError, InfeasibleError
from exchrisk_jax.investing._market import Market
from exchrisk_jax.investing._objectives import Objective
from exchrisk_jax.investing._plans import Plan
from exchrisk_jax.investing._share import Optimum, Problem

_STARTS = np.array([0, 0.01, 0.1, 0.3, 0.7, 1.3])
_MAX_STEPS = 20_000


def best_weights(
    market: Market,
    plan: Plan,
    objective: Objective,
    *,
    bound: str = "lower",
    borrowing: bool = True,
    least: ArrayLike = -np.inf,
    most: ArrayLike = np.inf,
) -> Optimum:
    """The best weights from `least` to `most`. Without `borrowing` they sum to 1 or less.

    A `least` of 0 forbids short sales. optax climbs from several multiples of the growth-optimal
    mix. The value is differentiable in the market, and the weights are held still.

    >>> from exchrisk_jax import investing
    >>> market = investing.Market(0.03, [0.06, 0.1], [0.1, 0.2], 0.5)
    >>> plan = investing.Saving([1.0] * 40)
    >>> round(float(best_weights(market, plan, investing.Quantile(0.5), borrowing=False).share), 9)
    1.0
    """
    ends = {k: _runtime.checked(k, v, "[-inf, inf]") for k, v in (("least", least), ("most", most))}
    _runtime.broadcast_shape(drifts=market.drifts, **ends)
    low, high = (jnp.broadcast_to(end, market.drifts.shape) for end in ends.values())
    total = jnp.array(np.inf if borrowing else 1, float)
    error = InfeasibleError("no mix meets the limits on the weights")
    low = _runtime.require((low <= high).all() & (low.sum() <= total), low, lambda: error)
    found, converged = _best_weights(market, Problem(plan, objective, bound), (low, high, total))
    return _runtime.require(converged, found, lambda: AccuracyError("the weights did not converge"))


@eqx.filter_jit
def _best_weights(
    market: Market, problem: Problem, limits: tuple[Array, ...]
) -> tuple[Optimum, Array]:
    import optax

    arrays, rest = eqx.partition(problem, eqx.is_array)
    still, (low, high, total) = lax.stop_gradient((market, limits))
    held, solver = eqx.combine(lax.stop_gradient(arrays), rest), optax.sgd(1.0)
    # Steps are taken in units of each asset's own variance.
    metric = 1 / jnp.diag(still.covariance)

    def project(w: Array) -> Array:
        def boxed(shift: Array) -> Array:
            return optax.projections.projection_box(w - shift * metric, low, high)

        def halve(_: int, ends: Array) -> Array:
            return jnp.where(
                boxed(ends.mean()).sum() > total,
                ends.at[0].set(ends.mean()),
                ends.at[1].set(ends.mean()),
            )

        far = (jnp.abs(boxed(jnp.zeros(()))).sum() + jnp.abs(w).sum() + 1) / metric.min()
        shift = lax.fori_loop(0, 80, halve, jnp.stack([0, far]))[1]
        return boxed(jnp.where(boxed(jnp.zeros(())).sum() > total, shift, 0.0))

    def loss(w: Array) -> Array:
        return -held.score(*still.moments(w))

    def step(state: Any) -> Any:
        w, value, slope, rate, _, steps = state
        move, _ = solver.update(rate * metric * slope, solver.init(w))
        trial = project(optax.apply_updates(w, move))
        height, pull = jax.value_and_grad(loss)(trial)
        better, moved = height < value, trial - w
        # Barzilai and Borwein's step, from how the slope changed.
        bend = moved @ (pull - slope)
        guess = jnp.where(bend > 0, (moved @ (moved / metric)) / bend, 2 * rate)
        guess = jnp.where(steps == 0, 0.01 / (jnp.sqrt(pull @ (metric * pull)) + 1e-300), guess)
        return (
            *jax.tree.map(
                lambda new, old: jnp.where(better, new, old),
                (trial, height, pull),
                (w, value, slope),
            ),
            jnp.where(better, guess, rate / 4),
            jnp.where(steps == 0, better * 1.0, jnp.max(jnp.abs(moved))),
            steps + 1,
        )

    def climb(start: Array) -> tuple[Any, ...]:
        state = (start, jnp.inf, jnp.zeros_like(start), 0.0, jnp.inf, 0)
        w, value, *_, steps = lax.while_loop(
            lambda s: (s[4] > 1e-11) & (s[5] < _MAX_STEPS), step, state
        )
        return w, value, steps < _MAX_STEPS

    kelly = jnp.linalg.solve(still.covariance, still.drifts - still.rate)
    weights, values, converged = lax.map(climb, _STARTS[:, None] * kelly[None, :])
    best = jnp.argmax(values <= values.min() + 1e-14 * jnp.abs(values.min()))
    w = weights[best]
    inside = still.moments(w)[1] < 0.99 * held.widest()
    return Optimum(w.sum(), problem.sign * problem.score(*market.moments(w)), w), converged[
        best
    ] & inside & jnp.isfinite(values[best])
