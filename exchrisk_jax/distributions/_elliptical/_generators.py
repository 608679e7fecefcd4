"""Density generators of elliptical laws: the density is c g(q / 2), for a quadratic form q."""

import abc
import math
from collections.abc import Callable

import equinox as eqx
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from exchrisk_jax import _runtime, numerics
from exchrisk_jax.errors import InputError
from exchrisk_jax.numerics import log_integral

MIN_DECAY = 1e-3
"""A moment is taken to be infinite if the tail's index is no more than this above its order."""


def _log_integral_from(
    u: Array, power: float, log_g: Callable[[Array], Array], **tail: float
) -> Array:
    """The log of the integral of w^power g(u + w) over w. A heavy tail spreads as wide as u."""
    scale = lax.stop_gradient(1 + u)

    def log_f(w: Array) -> Array:
        in_range = lax.stop_gradient(u + scale * w) < 1e300
        inner = log_g(u + scale * jnp.where(in_range, w, 0.0))
        return jnp.where(in_range, power * jnp.log(w) + inner, -1e300)

    return (power + 1) * jnp.log(scale) + log_integral(log_f, **tail)


class Generator(_runtime.Readable):
    """Subclass it with `log_generator` for your own, which must be smooth and positive."""

    @abc.abstractmethod
    def log_generator(self, u: Array, n: int) -> Array:
        """log g(u) in n dimensions, up to a constant, for one u above 0."""

    def _marginal(self, u: Array, m: int, n: int) -> Array:
        """log g(u) for m coordinates of the law in n dimensions. It is seldom that of m alone."""
        if m == n:
            return self.log_generator(u, n)
        return _log_integral_from(u, (n - m) / 2 - 1, lambda u: self.log_generator(u, n))

    def _log_constant(self, m: int, n: int) -> Array:
        mass = log_integral(
            lambda u: (m / 2 - 1) * jnp.log(u) + self._marginal(u, m, n), min_decay=0.24
        )
        return math.lgamma(m / 2) - m * numerics.LOG_ROOT_TWO_PI - mass

    def constant(self, n: int) -> Array:
        """c, in n dimensions."""
        return jnp.exp(self._log_constant(n, n))

    def _log_tail(self, u: Array, n: int) -> Array:
        """The log of the integral of one coordinate's g from u on."""
        return _log_integral_from(u, 0, lambda u: self._marginal(u, 1, n), min_decay=MIN_DECAY / 2)

    def _variance(self, n: int) -> Array:
        """That of one standardised coordinate."""

        def moment(k: float) -> Array:
            return log_integral(
                lambda u: k * jnp.log(u) + self.log_generator(u, n), min_decay=MIN_DECAY / 2
            )

        return 2 / n * jnp.exp(moment(n / 2) - moment(n / 2 - 1))


class NormalGenerator(Generator):
    """g = exp(-u)."""

    def log_generator(self, u: Array, n: int) -> Array:
        return -u

    def _marginal(self, u: Array, m: int, n: int) -> Array:
        return -u

    def _log_tail(self, u: Array, n: int) -> Array:
        return -u


class _Student(Generator):
    @abc.abstractmethod
    def _shape(self, m: int, n: int) -> tuple[Array, Array]:
        """p and k."""

    def log_generator(self, u: Array, n: int) -> Array:
        return self._marginal(u, n, n)

    def _marginal(self, u: Array, m: int, n: int) -> Array:
        p, k = self._shape(m, n)
        return -p * jnp.log1p(u / k)

    def _log_constant(self, m: int, n: int) -> Array:
        p, k = self._shape(m, n)
        value = lax.lgamma(p) - lax.lgamma(p - m / 2) - m / 2 * jnp.log(2 * math.pi * k)
        return jnp.where(p >= m / 2 + 0.25, value, -jnp.inf)

    def _log_tail(self, u: Array, n: int) -> Array:
        p, k = self._shape(1, n)
        return jnp.log(k / jnp.maximum(p - 1, 0)) + (1 - p) * jnp.log1p(u / k)

    def _variance(self, n: int) -> Array:
        p, k = self._shape(1, n)
        return k / jnp.maximum(p - 1.5, 0)


class StudentGenerator(_Student):
    """Student's classical law with `dof` degrees of freedom, from 1/2 to 10,000."""

    dof: Array

    def __init__(self, dof: ArrayLike) -> None:
        self.dof = _runtime.checked("dof", dof, "[0.5, 1e4]", ndim=0)

    def _shape(self, m: int, n: int) -> tuple[Array, Array]:
        return (m + self.dof) / 2, self.dof / 2


class GeneralisedStudentGenerator(_Student):
    """g = (1 + u / k)^-p.

    By default k is p - 3/2, for unit variance in one dimension, or else 1/2.
    """

    p: Array
    k: Array

    def __init__(self, p: ArrayLike, k: ArrayLike | None = None) -> None:
        self.p = _runtime.checked("p", p, "[0.75, 1e4]", ndim=0)
        default_k = jnp.where(self.p > 1.5, self.p - 1.5, 0.5)
        self.k = default_k if k is None else _runtime.checked("k", k, _runtime.POSITIVE, ndim=0)

    def _shape(self, m: int, n: int) -> tuple[Array, Array]:
        return self.p - (n - m) / 2, self.k


class LogisticGenerator(Generator):
    """g = exp(-u) / (1 + exp(-u))^2."""

    def log_generator(self, u: Array, n: int) -> Array:
        return -u - 2 * jnp.log1p(jnp.exp(-u))

    def _log_tail(self, u: Array, n: int) -> Array:
        return -numerics.softplus(u) if n == 1 else super()._log_tail(u, n)


class ExponentialPowerGenerator(Generator):
    """g = exp(-r u^s), for `s` from 1/4 to 3."""

    r: Array
    s: Array

    def __init__(self, r: ArrayLike, s: ArrayLike) -> None:
        self.r = _runtime.checked("r", r, "[0.01, 100]", ndim=0)
        self.s = _runtime.checked("s", s, "[0.25, 3]", ndim=0)

    def log_generator(self, u: Array, n: int) -> Array:
        return -self.r * u**self.s

    def _log_tail(self, u: Array, n: int) -> Array:
        if n > 1:
            return super()._log_tail(u, n)
        upper = lax.igammac(1 / self.s, self.r * u**self.s)
        return jnp.log(upper) + lax.lgamma(1 + 1 / self.s) - jnp.log(self.r) / self.s


class LaplaceGenerator(ExponentialPowerGenerator):
    """g = exp(-sqrt(2 u)), which has variance 2 in one dimension."""

    def __init__(self) -> None:
        super().__init__(math.sqrt(2), 0.5)


class LaplaceMixtureGenerator(Generator):
    """A normal vector times the root of a unit exponential. Each coordinate has variance 1."""

    def log_generator(self, u: Array, n: int) -> Array:
        if n == 1:
            return -2 * jnp.sqrt(u)
        # The mixing variable is measured from where it weighs most.
        peak = jnp.sqrt(u)
        return (1 - n / 2) * jnp.log(peak) + log_integral(
            lambda w: -n / 2 * jnp.log(w) - peak * (w + 1 / w)
        )

    def _marginal(self, u: Array, m: int, n: int) -> Array:
        return self.log_generator(u, m)

    def _log_tail(self, u: Array, n: int) -> Array:
        return jnp.log(0.5 + jnp.sqrt(u)) - 2 * jnp.sqrt(u)

    def _variance(self, n: int) -> Array:
        return jnp.ones(())


def checked_generator(generator: Generator, dimension: int) -> Array:
    """The log of one coordinate's constant, once the generator is seen to define a law."""
    if not isinstance(generator, Generator):
        raise InputError(f"`generator` must be a Generator, but is {generator!r:.60}")
    value = _log_constant(generator, dimension)
    error = InputError(f"this `generator` has too heavy a tail for a law in {dimension} dimensions")
    return _runtime.require(jnp.isfinite(value), value, lambda: error)


@eqx.filter_jit
def _log_constant(generator: Generator, dimension: int) -> Array:
    return generator._log_constant(1, dimension)
