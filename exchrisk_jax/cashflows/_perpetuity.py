"""The continuous perpetuity, whose exact law is known (Dufresne, 1990)."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from exchrisk_jax import _runtime, numerics
from exchrisk_jax.cashflows._returns import Brownian
from exchrisk_jax.distributions import (
    Discrete,
    Distribution,
    FactorSums,
    InverseGamma,
    LognormalTerms,
)
from exchrisk_jax.errors import InputError

_PANELS = 24


class Perpetuity(_runtime.Readable):
    """S = the integral of exp(-Y(t)) over all t, under Brownian `returns` with mu above 0.

    The bounds need a finite mean, which is 1 / k with k = mu - sigma^2 / 2.

    >>> forever = Perpetuity(Brownian(mu=0.07, sigma=0.1))
    >>> laws = forever.lower(), forever.exact(), forever.upper()
    >>> [round(float(law.quantile(0.995)), 2) for law in laws]
    [31.9, 32.1, 37.86]
    """

    returns: Brownian

    def __init__(self, returns: Brownian) -> None:
        if not isinstance(returns, Brownian):
            raise InputError(f"`returns` must be Brownian, but is {returns!r:.60}")
        error = InputError("`mu` must be above 0, or the perpetuity is infinite")
        self.returns = _runtime.require(returns.mu > 0, returns, lambda: error)

    def exact(self) -> Distribution:
        """The inverse gamma law with shape 2 mu / sigma^2 and scale 2 / sigma^2."""
        mu, sigma = self.returns.mu, self.returns.sigma
        if not _runtime.is_traced(sigma) and np.asarray(sigma) == 0:
            return Discrete(1 / mu[None], np.ones(1))
        error = InputError("`sigma` must be 0, or have a square of at least `mu` / 500,000")
        scale = _runtime.require(sigma**2 * 5e5 >= mu, 2 / sigma**2, lambda: error)
        return InverseGamma(mu * scale, scale)

    def lower(self) -> Distribution:
        """E[S | L], for L = the integral of exp(-k t) Y(t)."""
        k, root, means = self._nodes()
        loadings = -self.returns.sigma * jnp.sqrt(2 / k) * jnp.expm1(-root * root)
        return FactorSums.of(LognormalTerms(means, loadings), rising=True)

    def upper(self) -> Distribution:
        """The comonotonic integral."""
        k, root, means = self._nodes()
        sigma = self.returns.sigma
        law = FactorSums.of(LognormalTerms(means, sigma * root / jnp.sqrt(k)), rising=True)
        # The variance may lie past the reach of the nodes, or be infinite.
        a = sigma**2 / (2 * k)
        rest = jnp.where(a < 1, 1 - a * a, 1.0)
        variance = (a * a / rest + a * jnp.arccos(-jnp.where(a < 1, a, 0.0)) / rest**1.5) / k**2
        return law._with_variance(jnp.where(a < 1, variance, jnp.inf))

    def _nodes(self) -> tuple[Array, Array, Array]:
        """k, a column of Gauss-Legendre nodes in sqrt(k t), and the mean that each stands for."""
        k = self.returns.mu - self.returns.sigma**2 / 2
        error = InputError("`mu` must be above `sigma` squared over 2, or the mean is infinite")
        k = _runtime.require(k > 0, k, lambda: error)
        nodes, weights = numerics.gauss_legendre(16)
        edges = np.linspace(0, 1, _PANELS + 1)[:, None] ** 2
        reach = jnp.minimum(7 + 10 * self.returns.sigma / jnp.sqrt(k), 26)
        root = reach * (edges[:-1] + np.diff(edges, axis=0) * nodes).reshape(-1, 1)
        widths = reach * (np.diff(edges, axis=0) * weights).reshape(-1, 1)
        return k, root, 2 * root * widths * jnp.exp(-root * root) / k
