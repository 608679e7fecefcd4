"""The pmf under a law with atoms: add binomials, each over its own band of counts."""

import functools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from exchrisk_jax import numerics

_FEW = 32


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


@functools.partial(jax.jit, static_argnames="n")
def add_atoms(probs: Array | None, atoms: Atoms, n: int) -> Array:
    """`probs`, if there are any, plus the mixture of binomials over `atoms`."""
    size = atoms.weights.size
    # By Hoeffding's inequality, a binomial is below exp(-depth) outside this band.
    depth = 710 if size <= _FEW else 100
    band = min(n + 1, 2 * math.ceil(math.sqrt(depth * n / 2)) + 3)

    @jax.checkpoint
    def term(theta: Array, complement: Array, weight: Array, start: Array) -> Array:
        k = start + jnp.arange(band, dtype=float)
        return weight * numerics.binomial_pmf(k, jnp.array(float(n)), theta, complement)

    def add(j: int, probs: Array) -> Array:
        theta = atoms.theta[j]
        start = jnp.clip(jnp.round(n * theta).astype(int) - band // 2, 0, n + 1 - band)
        new = term(theta, atoms.complement[j], atoms.weights[j], start.astype(float))
        old = lax.dynamic_slice_in_dim(probs, start, band)
        return lax.dynamic_update_slice_in_dim(probs, old + lax.optimization_barrier(new), start, 0)

    count = size if atoms.used is None else atoms.used
    return lax.fori_loop(0, count, add, jnp.zeros(n + 1) if probs is None else probs)
