"""Checks of stochastic, stop-loss and convex order between two distributions."""

from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jax import Array

from exchrisk_jax import _runtime
from exchrisk_jax.distributions._base import Distribution, just_below
from exchrisk_jax.errors import InputError

_STEPS = 8


class OrderCheck(NamedTuple):
    """The outcome of a check. It is true in an `if` when the order holds.

    `excess` is the largest breach, relative to the size of the values that are compared, and
    `at` is the point or retention where it occurs. A mean that differs has `at` = -inf.
    """

    holds: Array
    excess: Array
    at: Array

    def __bool__(self) -> bool:
        return bool(self.holds)


def stochastic_order(x: Distribution, y: Distribution, *, tolerance: float = 1e-9) -> OrderCheck:
    """Whether P(X > t) <= P(Y > t) for all t, so that every quantile of X is the smaller.

    >>> from exchrisk_jax.distributions import Normal
    >>> bool(stochastic_order(Normal(0, 1), Normal(1, 1)))
    True
    """
    return _check(x, y, tolerance, "stochastic")


def stop_loss_order(x: Distribution, y: Distribution, *, tolerance: float = 1e-9) -> OrderCheck:
    """Whether E(X - d)+ <= E(Y - d)+ for all d, so that every TVaR of X is the smaller.

    >>> from exchrisk_jax.distributions import Normal
    >>> bool(stop_loss_order(Normal(0, 2), Normal(1, 1)))
    False
    """
    return _check(x, y, tolerance, "stop-loss")


def convex_order(x: Distribution, y: Distribution, *, tolerance: float = 1e-9) -> OrderCheck:
    """Whether X is below Y in stop-loss order with the same mean. This does not order quantiles.

    >>> from exchrisk_jax.distributions import Normal
    >>> bool(convex_order(Normal(0, 1), Normal(0, 2)))
    True
    """
    return _check(x, y, tolerance, "convex")


def _check(x: Distribution, y: Distribution, tolerance: float, order: str) -> OrderCheck:
    for name, law in (("x", x), ("y", y)):
        if not isinstance(law, Distribution):
            raise InputError(f"`{name}` must be a distribution, but is {law!r:.60}")
    excess, at = _worst(x, y, order)
    return OrderCheck(excess <= _runtime.checked("tolerance", tolerance, "[0, 1)"), excess, at)


def _points(law: Distribution) -> Array:
    """Every atom, which makes the check exact for discrete laws, and a fine grid elsewhere."""
    marks = law._landmarks()
    if marks.size == law._atoms().size:
        return marks
    between = marks[:-1, None] + jnp.diff(marks)[:, None] * jnp.arange(_STEPS)[None, :] / _STEPS
    return jnp.concatenate([between.ravel(), marks[-1:], just_below(law._atoms())])


def _breach(smaller: Array, larger: Array) -> Array:
    # Values that no model computes to relative accuracy cannot make a breach.
    return (smaller - larger) / (jnp.maximum(smaller, larger) + 1e-20 * jnp.max(larger) + 1e-300)


@eqx.filter_jit
def _worst(x: Distribution, y: Distribution, order: str) -> tuple[Array, Array]:
    at = jnp.concatenate([_points(x), _points(y)])
    if order == "stochastic":
        at = jnp.concatenate([at, just_below(at)])
        excess = jnp.maximum(_breach(x.sf(at), y.sf(at)), _breach(y.cdf(at), x.cdf(at)))
    else:
        size = jnp.abs(x.dutch()) + jnp.abs(y.dutch()) + x.stop_loss(x.mean()) + 1e-300
        # Far to the left the premiums differ by the means, which the first entry compares.
        shift = (x.mean() - y.mean()) / size
        excess = _breach(x.stop_loss(at), y.stop_loss(at))
        if order == "convex":
            shift = jnp.abs(shift)
            excess = jnp.maximum(excess, _breach(x._shortfall(at), y._shortfall(at)))
        at, excess = jnp.append(-jnp.inf, at), jnp.append(shift, excess)
    worst = jnp.argmax(excess)
    return jnp.maximum(excess[worst], 0.0), at[worst]
