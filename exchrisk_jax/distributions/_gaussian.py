"""The normal and lognormal distributions."""

import abc

import equinox as eqx
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from exchrisk_jax import _runtime, numerics
from exchrisk_jax.distributions._base import ANYWHERE, Distribution, measure
from exchrisk_jax.numerics import ndtr


class _Gaussian(Distribution):
    """A rising function of mu + sigma Z, with Z standard normal."""

    mu: Array
    sigma: Array

    def __init__(self, mu: ArrayLike, sigma: ArrayLike) -> None:
        self.mu = _runtime.checked("mu", mu, ndim=0)
        self.sigma = _runtime.checked("sigma", sigma, _runtime.POSITIVE, ndim=0)

    @abc.abstractmethod
    def _score(self, x: Array) -> Array:
        """The inverse of `_at_score`."""

    @measure(ANYWHERE)
    def cdf(self, x: Array) -> Array:
        """P(X <= x)."""
        return ndtr(self._score(x))

    @measure(ANYWHERE)
    def sf(self, x: Array) -> Array:
        """P(X > x)."""
        return ndtr(-self._score(x))

    @measure("[0, 1]")
    def quantile(self, level: Array) -> Array:
        """The value at which the cdf is `level`."""
        return self._at_score(numerics.ndtri(level))


class Normal(_Gaussian):
    """The normal law with mean `mu` and standard deviation `sigma`.

    >>> round(float(Normal(0, 1).tvar(0.975)), 6)
    2.337803
    """

    def _score(self, x: Array) -> Array:
        return (x - self.mu) / self.sigma

    def _at_score(self, z: Array) -> Array:
        return self.mu + self.sigma * z

    def _excess(self, z: Array) -> Array:
        return self.sigma * (numerics.normal_density(z) - z * ndtr(-z))

    @measure(_runtime.REAL)
    def stop_loss(self, retention: Array) -> Array:
        """E(X - d)+."""
        return self._excess(self._score(retention))

    def _shortfall(self, x: Array) -> Array:
        return self._excess(-self._score(x))

    def mean(self) -> Array:
        """E X."""
        return self.mu + 0 * self.sigma  # A traced sigma that is not valid must show.

    def variance(self) -> Array:
        """E(X - E X)^2."""
        return self.sigma**2 + 0 * self.mu


class Lognormal(_Gaussian):
    """The law of exp(Y), where Y is normal with mean `mu` and standard deviation `sigma`.

    >>> round(float(Lognormal(0, 1).quantile(0.5)), 6)
    1.0
    """

    def _score(self, x: Array) -> Array:
        score = (jnp.log(jnp.where(x > 0, x, 1.0)) - self.mu) / self.sigma
        return score + jnp.where(x > 0, 0.0, -jnp.inf)

    def _at_score(self, z: Array) -> Array:
        return jnp.exp(self.mu + self.sigma * z)

    @measure(_runtime.REAL)
    def stop_loss(self, retention: Array) -> Array:
        """E(X - d)+."""
        z = self._score(retention)
        return self.mean() * ndtr(self.sigma - z) - retention * ndtr(-z)

    def _shortfall(self, x: Array) -> Array:
        z = self._score(x)
        return x * ndtr(z) - self.mean() * ndtr(z - self.sigma)

    @eqx.filter_jit
    def mean(self) -> Array:
        """E X."""
        return jnp.exp(self.mu + self.sigma**2 / 2)

    @eqx.filter_jit
    def variance(self) -> Array:
        """E(X - E X)^2."""
        return self.mean() ** 2 * jnp.expm1(self.sigma**2)
