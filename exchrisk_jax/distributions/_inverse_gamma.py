"""The inverse gamma distribution."""

import functools
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero
from jax.typing import ArrayLike

from exchrisk_jax import _runtime, numerics
from exchrisk_jax.distributions._base import ANYWHERE, Distribution, measure


@functools.partial(jax.custom_jvp, nondiff_argnums=(2,))
def _gamma_side(a: Array, y: Array, below: bool) -> Array:
    """P(G <= y) if `below`, or else P(G > y), for a gamma G. JAX's has one derivative in a."""
    return (lax.igamma if below else lax.igammac)(a, y)


@functools.partial(_gamma_side.defjvp, symbolic_zeros=True)
def _gamma_side_jvp(below: bool, primals: Any, tangents: Any) -> tuple[Array, Array]:
    slopes: tuple[Any, Any] = _cdf_by_shape, _gamma_density
    moves = zip(slopes, tangents, strict=True)
    change = sum(slope(*primals) * by for slope, by in moves if not isinstance(by, SymbolicZero))
    return _gamma_side(*primals, below), (1 if below else -1) * jnp.asarray(change)


def _gamma_density(a: Array, y: Array) -> Array:
    return jnp.exp((a - 1) * jnp.log(y) - y - lax.lgamma(a))


@jax.custom_jvp
def _cdf_by_shape(a: Array, y: Array) -> Array:
    """The derivative of P(G <= y) in the shape a."""
    return lax.igamma_grad_a(a, y)


@_cdf_by_shape.defjvp
def _cdf_by_shape_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    a, y = primals
    # The second derivative in a has no closed form. Fourth-order differences give ten digits.
    step = lax.stop_gradient(1e-3 * jnp.minimum(a, jnp.sqrt(a)))
    at = jax.vmap(lambda j: _cdf_by_shape(a + j * step, y))(jnp.arange(-2.0, 3.0))
    by_shape = (8 * (at[3] - at[1]) - (at[4] - at[0])) / (12 * step)
    by_point = _gamma_density(a, y) * (jnp.log(y) - lax.digamma(a))
    return at[2], by_shape * tangents[0] + by_point * tangents[1]


class InverseGamma(Distribution):
    """The law of `scale` / G, where G is gamma with a `shape` of at most 1e6 and scale 1.

    The mean is infinite for a shape up to 1, and the variance for a shape up to 2.

    >>> float(InverseGamma(3, 4).mean())
    2.0
    """

    shape: Array
    scale: Array

    def __init__(self, shape: ArrayLike, scale: ArrayLike) -> None:
        self.shape = _runtime.checked("shape", shape, "(0, 1e6]", ndim=0)
        self.scale = _runtime.checked("scale", scale, _runtime.POSITIVE, ndim=0)

    def _may_lack_mean(self) -> bool:
        return True

    def _side(self, shape: Array, x: Array, *, above: bool) -> Array:
        inner = (x > 0) & (x < jnp.inf)
        value = _gamma_side(
            *jnp.broadcast_arrays(shape, self.scale / jnp.where(inner, x, 1.0)), above
        )
        return jnp.where(inner, value, (x > 0) != above)

    @measure(ANYWHERE)
    def cdf(self, x: Array) -> Array:
        """P(X <= x)."""
        return self._side(self.shape, x, above=False)

    @measure(ANYWHERE)
    def sf(self, x: Array) -> Array:
        """P(X > x)."""
        return self._side(self.shape, x, above=True)

    @measure("[0, 1]")
    def quantile(self, level: Array) -> Array:
        """The value at which the cdf is `level`."""
        at_end = (level == 0) | (level == 1)
        inner = jnp.where(at_end, 0.5, level)
        law, p = lax.stop_gradient((self, inner))
        x = numerics.first_float(
            lambda x: jnp.where(p > 0.5, law.sf(x) <= 1 - p, law.cdf(x) >= p), level.shape
        )
        end = jnp.where(level == 0, 0.0, jnp.inf)
        x = jnp.where(at_end, end, self._implicit_quantile(x, inner, 1 - inner))
        return _runtime.spoil(x, ~jnp.isnan(self.shape + self.scale))

    @measure(_runtime.REAL)
    def stop_loss(self, retention: Array) -> Array:
        """E(X - d)+."""
        biased = self._side(jnp.where(self.shape > 1, self.shape - 1, 1.0), retention, above=True)
        return self.mean() * biased - retention * self.sf(retention)

    def _shortfall(self, x: Array) -> Array:
        return x * self.cdf(x) - self.mean() * self._side(self.shape - 1, x, above=False)

    @eqx.filter_jit
    def mean(self) -> Array:
        """E X."""
        return self.scale / jnp.maximum(self.shape - 1, 0.0)

    @eqx.filter_jit
    def variance(self) -> Array:
        """E(X - E X)^2."""
        return self.mean() ** 2 / jnp.maximum(self.shape - 2, 0.0)
