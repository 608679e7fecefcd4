"""Elliptical and log-elliptical laws in one dimension."""

import abc
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from exchrisk_jax import _runtime, numerics
from exchrisk_jax.distributions._base import ANYWHERE, Distribution, measure
from exchrisk_jax.distributions._elliptical._generators import (
    MIN_DECAY,
    Generator,
    checked_generator,
)
from exchrisk_jax.errors import InputError

MAX_DIMENSIONS = 200
_FARTHEST = 1e80


def _each(fn: Callable[[Array], Array], x: Array) -> Array:
    return lax.map(fn, x.ravel()).reshape(x.shape)


class _Spherical(Distribution):
    """A rising function of mu + sigma Z, where Z is one of `dimension` spherical coordinates."""

    generator: Generator
    mu: Array
    sigma: Array
    _log_constant: Array
    dimension: int = eqx.field(static=True)

    def __init__(
        self,
        generator: Generator,
        mu: ArrayLike = 0.0,
        sigma: ArrayLike = 1.0,
        *,
        dimension: int = 1,
    ) -> None:
        self.dimension = _runtime.checked_count("dimension", dimension, 1, MAX_DIMENSIONS)
        self.generator, self._log_constant = generator, checked_generator(generator, self.dimension)
        self.mu = _runtime.checked("mu", mu, ndim=0)
        self.sigma = _runtime.checked("sigma", sigma, _runtime.POSITIVE, ndim=0)

    @abc.abstractmethod
    def _standardised(self, x: Array) -> Array: ...

    @abc.abstractmethod
    def _value(self, z: Array) -> Array: ...

    def _may_lack_mean(self) -> bool:
        return True

    def _log_density(self, z: Array) -> Array:
        return self._log_constant + self.generator._marginal(z * z / 2 + 1e-300, 1, self.dimension)

    def _log_beyond(self, z: Array, log_weight: Callable[[Array], Array] = jnp.zeros_like) -> Array:
        """The log of E[weight(Z - z); Z > z], for one z of 0 or more."""
        scale = lax.stop_gradient(1 + z)
        return jnp.log(scale) + numerics.log_integral(
            lambda w: log_weight(scale * w) + self._log_density(z + scale * w)
        )

    def _tail(self, z: Array) -> Array:
        """P(Z > z)."""
        near = jnp.exp(_each(self._log_beyond, jnp.minimum(jnp.where(z < 0, -z, z), 1e100)))
        near = jnp.where(jnp.isinf(z), 0.0, near)
        return jnp.where(z < 0, 1 - near, near)

    def _beyond(self, tail: Array) -> Array:
        """The z of 0 or more that has this probability above it, or inf past `_FARTHEST`."""
        arrays, rest = eqx.partition(self, eqx.is_array)
        min_tail = jnp.exp(lax.stop_gradient(self)._log_beyond(jnp.array(_FARTHEST)))

        def residual(s: Array, args: Any) -> Array:
            return jnp.log(args[1]) - eqx.combine(args[0], rest)._log_beyond(jnp.abs(jnp.sinh(s)))

        def solve(tail: Array) -> Array:
            inner = jnp.clip(tail, min_tail, 0.5 - 1e-13)
            z = jnp.sinh(
                numerics.find_root(
                    residual, (arrays, inner), jnp.ones(()), jnp.zeros(()), jnp.array(230.0)
                )
            )
            return jnp.where(
                tail > inner, (0.5 - tail) * jnp.exp(-self._log_density(jnp.zeros(()))), z
            )

        return _each(solve, tail) + jnp.where(tail < min_tail, jnp.inf, 0.0)

    @measure(ANYWHERE)
    def cdf(self, x: Array) -> Array:
        """P(X <= x)."""
        return self._tail(-self._standardised(x))

    @measure(ANYWHERE)
    def sf(self, x: Array) -> Array:
        """P(X > x)."""
        return self._tail(self._standardised(x))

    @measure("[0, 1]")
    def quantile(self, level: Array) -> Array:
        """The value at which the cdf is `level`."""
        tail = jnp.where(level > 0.5, 1 - level, level)
        z = self._beyond(jnp.where(tail > 0, tail, 0.25)) + jnp.where(tail > 0, 0.0, jnp.inf)
        return self._value(jnp.where(level > 0.5, z, -z))

    def _at_score(self, z: Array) -> Array:
        return self._value(jnp.sign(z) * self._beyond(numerics.ndtr(-jnp.minimum(jnp.abs(z), 37))))


class Elliptical(_Spherical):
    """The law of `mu` + `sigma` Z, where Z has the density c g(z^2 / 2).

    With a `dimension`, Z is instead one coordinate of the `generator`'s law in that many.

    >>> from exchrisk_jax.distributions import StudentGenerator
    >>> round(float(Elliptical(StudentGenerator(4)).tvar(0.99)), 6)
    5.220584
    """

    def __init__(
        self,
        generator: Generator,
        mu: ArrayLike = 0.0,
        sigma: ArrayLike = 1.0,
        *,
        dimension: int = 1,
    ) -> None:
        super().__init__(generator, mu, sigma, dimension=dimension)

    def _standardised(self, x: Array) -> Array:
        return (x - self.mu) / self.sigma

    def _value(self, z: Array) -> Array:
        return self.mu + self.sigma * z

    @measure(_runtime.REAL)
    def density(self, x: Array) -> Array:
        """The density."""
        return jnp.exp(_each(self._log_density, self._standardised(x))) / self.sigma

    def _partial(self, z: Array) -> Array:
        """E[Z; Z > z]."""
        tails = _each(lambda u: self.generator._log_tail(u, self.dimension), z * z / 2 + 1e-300)
        return jnp.exp(self._log_constant + tails)

    @measure(_runtime.REAL)
    def stop_loss(self, retention: Array) -> Array:
        """E(X - d)+."""
        z = self._standardised(retention)
        return self.sigma * (self._partial(z) - z * self._tail(z))

    def _shortfall(self, x: Array) -> Array:
        return self.stop_loss(2 * self.mu - x)

    def mean(self) -> Array:
        """E X. It is refused if it does not exist."""
        error = InputError("this law's tails are too heavy for it to have a mean")
        return _runtime.require(jnp.isfinite(self.stop_loss(self.mu)), self.mu, lambda: error)

    @eqx.filter_jit
    def variance(self) -> Array:
        """E(X - E X)^2, which may be infinite."""
        return self.sigma**2 * self.generator._variance(self.dimension)

    @measure(_runtime.REAL)
    def log_mgf(self, t: Array) -> Array:
        """log E exp(t X), which may be infinite."""
        return t * self.mu + _each(lambda t: _log_mgf(self, t * self.sigma), t)


def _log_mgf(law: _Spherical, t: Array) -> Array:
    return numerics.log_integral(
        lambda z: jnp.logaddexp(t * z, -t * z) + law._log_density(z), min_decay=MIN_DECAY
    )


class LogElliptical(_Spherical):
    """The law of exp(Y), where Y is `Elliptical`. A moment that does not exist is infinite.

    >>> from exchrisk_jax.distributions import LaplaceMixtureGenerator
    >>> round(float(LogElliptical(LaplaceMixtureGenerator(), 0, 1).mean()), 9)
    2.0
    """

    def _standardised(self, x: Array) -> Array:
        z = (jnp.log(jnp.where(x > 0, x, 1.0)) - self.mu) / self.sigma
        return z + jnp.where(x > 0, 0.0, -jnp.inf)

    def _value(self, z: Array) -> Array:
        return jnp.exp(self.mu + self.sigma * z)

    @measure(_runtime.REAL)
    def moment(self, k: Array) -> Array:
        """E X^k."""
        return jnp.exp(k * self.mu + _each(lambda k: _log_mgf(self, k * self.sigma), k))

    def _outward(self, x: Array) -> tuple[Array, Array]:
        """The mean distance past x on the side away from the median, and whether that is above."""
        z = self._standardised(jnp.maximum(x, 1e-300))

        def one(z: Array) -> Array:
            rate = jnp.where(z < 0, 0.0, self.sigma)
            return self._log_beyond(
                jnp.where(z < 0, -z, z), lambda w: rate * w + jnp.log(-jnp.expm1(-self.sigma * w))
            )

        return jnp.maximum(x, 0) * jnp.exp(_each(one, z)), z >= 0

    @measure(_runtime.REAL)
    def stop_loss(self, retention: Array) -> Array:
        """E(X - d)+."""
        (outward, above), mean = self._outward(retention), self.mean()
        return jnp.where(
            jnp.isinf(mean), mean, jnp.where(above, outward, mean - retention + outward)
        )

    def _shortfall(self, x: Array) -> Array:
        outward, above = self._outward(x)
        return jnp.where(above, x - self.mean() + outward, outward)

    def mean(self) -> Array:
        """E X."""
        return self.moment(1.0)

    @eqx.filter_jit
    def variance(self) -> Array:
        """E(X - E X)^2."""

        def growth(t: Array) -> Array:
            """E exp(t Z) - 1, in a form that does not cancel for a small t."""

            def log_f(z: Array) -> Array:
                return t * z + 2 * jnp.log(-jnp.expm1(-t * z)) + self._log_density(z)

            return jnp.exp(numerics.log_integral(log_f, min_decay=MIN_DECAY))

        first, second = _each(growth, self.sigma * jnp.array([1.0, 2.0]))
        variance = jnp.exp(2 * self.mu) * (second - first * (2 + first))
        return jnp.where(jnp.isinf(second), second, variance)
