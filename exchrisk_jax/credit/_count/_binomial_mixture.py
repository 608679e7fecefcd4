"""The pmf under a law with atoms: add binomials, each over its own band of counts."""

import functools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from exchrisk_jax import numerics

_FEW = 32
_RUN = 32


class Atoms(NamedTuple):
    """Values of theta and of 1 - theta, with their weights. Only the first `used` count."""

    theta: Array
    complement: Array
    weights: Array
    used: Array | None = None

    def pattern(self, k: Array, m: Array) -> Array:
        """E[theta^k (1 - theta)^m] over these atoms, for vectors k and m."""
        size = self.weights.size
        weights = jnp.where(
            jnp.arange(size) < (size if self.used is None else self.used), self.weights, 0
        )
        return (
            _power(self.theta, self.complement, k) * _power(self.complement, self.theta, m)
        ) @ weights


def _power(x: Array, complement: Array, exponent: Array) -> Array:
    near_one = complement < 0.25
    by_log = jnp.exp(exponent[:, None] * jnp.log1p(-jnp.where(near_one, complement, 0.0))[None, :])
    direct = x[None, :] ** jnp.maximum(exponent, 1.0)[:, None]
    return jnp.where(near_one[None, :] | (exponent[:, None] == 0), by_log, direct)


def _binomial_band(start: Array, size: int, n: float, theta: Array, complement: Array) -> Array:
    """The binomial at `size` counts from `start`: one in each run directly, the rest by ratios.

    Runs count the rarer outcome, so none can climb from an underflow to a value that matters.
    """
    flip = theta > 0.5
    p, q = jnp.where(flip, complement, theta), jnp.where(flip, theta, complement)
    first = jnp.where(flip, n + 1 - start - size, start) + jnp.arange(0.0, size, _RUN)
    steps = jnp.arange(float(_RUN))[:, None]
    ratios = (n - first[None] - steps) * (p / q) / (first[None] + steps + 1)
    exact = numerics.binomial_pmf(first, jnp.array(n), p, q)
    values = lax.scan(lambda x, ratio: (x * ratio, x), exact, ratios)[1].T.ravel()[:size]
    return jnp.where(flip, values[::-1], values)


@functools.partial(jax.jit, static_argnames="n")
def add_atoms(probs: Array | None, atoms: Atoms, n: int) -> Array:
    """`probs`, if there are any, plus the mixture of binomials over `atoms`."""
    size = atoms.weights.size
    # By Hoeffding's inequality, a binomial is below exp(-depth) outside this band.
    depth = 710 if size <= _FEW else 100
    band = min(n + 1, 2 * math.ceil(math.sqrt(depth * n / 2)) + 3)

    @jax.checkpoint
    def term(theta: Array, complement: Array, weight: Array, start: Array) -> Array:
        return weight * _binomial_band(start, band, float(n), theta, complement)

    def add(j: int, probs: Array) -> Array:
        theta = atoms.theta[j]
        start = jnp.clip(jnp.round(n * theta).astype(int) - band // 2, 0, n + 1 - band)
        new = term(theta, atoms.complement[j], atoms.weights[j], start.astype(float))
        old = lax.dynamic_slice_in_dim(probs, start, band)
        return lax.dynamic_update_slice_in_dim(probs, old + lax.optimization_barrier(new), start, 0)

    count = size if atoms.used is None else atoms.used
    return lax.fori_loop(0, count, add, jnp.zeros(n + 1) if probs is None else probs)
