"""The pmf under a law with atoms: add binomials, each over its own band of counts."""

import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from exchrisk_jax import _runtime, numerics

_FEW = 32
_RUN = 32
_SEGMENT = 2048  # When n is data, a band is made of segments of this many counts.
_GROUP = 64  # The segments in one call.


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


def _binomial_band(start: Array, size: int, n: Any, theta: Array, complement: Array) -> Array:
    """The binomial at `size` counts from `start`: one in each run directly, the rest by ratios.

    Runs count the rarer outcome, so none can climb from an underflow to a value that matters.
    The values past n mean nothing.
    """
    flip = theta > 0.5
    p, q = jnp.where(flip, complement, theta), jnp.where(flip, theta, complement)
    first = jnp.where(flip, n + 1 - start - size, start) + jnp.arange(0.0, size, _RUN)
    steps = jnp.arange(float(_RUN))[:, None]
    k = first[None] + steps
    ratios = jnp.where(k < 0, 1.0, (n - k) * (p / q) / jnp.maximum(k + 1, 1))
    exact = numerics.binomial_pmf(jnp.clip(first, 0, n), jnp.array(n), p, q)
    values = lax.scan(lambda x, ratio: (x * ratio, x), exact, ratios)[1].T.ravel()[:size]
    return jnp.where(flip, values[::-1], values)


def _reach(atoms: int, n: int) -> int:
    """By Hoeffding's inequality, a binomial is below exp(-depth) this far from its mean."""
    depth = 710 if atoms <= _FEW else 100
    return math.ceil(math.sqrt(depth * n / 2)) + 1


@functools.partial(jax.jit, static_argnames="n")
def add_atoms(probs: Array | None, atoms: Atoms, n: int) -> Array:
    """`probs`, if there are any, plus the mixture of binomials over `atoms`."""
    size = atoms.weights.size
    band = min(n + 1, 2 * _reach(size, n) + 1)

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


def add_atoms_on_host(probs: np.ndarray, atoms: Atoms) -> None:
    """`add_atoms` in place, by one kernel that serves every n and any number of atoms."""
    n, reach = probs.size - 1, _reach(atoms.weights.size, probs.size - 1)
    theta, complement, weights = (np.asarray(x)[: atoms.used] for x in atoms[:3])
    reaches = np.where((theta == 0) | (complement == 0), 0, reach)
    first, last = (
        np.clip(np.round(n * theta) + sign * reaches, 0, n).astype(int) // _SEGMENT
        for sign in (-1, 1)
    )
    counts = np.where(weights == 0, 0, last - first + 1)
    atom = np.repeat(np.arange(theta.size), counts)
    segment = np.arange(atom.size) + (last + 1 - np.cumsum(counts))[atom]
    order = np.argsort(segment, kind="stable")
    for chosen in np.split(order, range(_GROUP, order.size, _GROUP)):
        starts, slots = np.unique(segment[chosen] * _SEGMENT, return_inverse=True)
        columns = [starts[slots], *(x[atom[chosen]] for x in (theta, complement, weights)), slots]
        terms = _runtime.padded(np.column_stack(columns), _GROUP)
        sums = np.asarray(_add_segments(terms, np.int64(chosen.size), np.float64(n)))
        for start, values in zip(starts.tolist(), sums, strict=False):
            probs[start : start + _SEGMENT] += values[: n + 1 - start]


@_runtime.stored_kernel
def _add_segments(terms: Any, count: Any, n: Any) -> Array:
    """Each of the first `count` rows adds one segment of one binomial to a row of the result."""

    def add(j: Array, sums: Array) -> Array:
        start, theta, complement, weight, slot = terms[j]
        new = lax.optimization_barrier(
            weight * _binomial_band(start, _SEGMENT, n, theta, complement)
        )
        old = lax.dynamic_index_in_dim(sums, slot.astype(int), keepdims=False)
        return lax.dynamic_update_index_in_dim(sums, old + new, slot.astype(int), 0)

    return lax.fori_loop(0, count, add, jnp.zeros((_GROUP, _SEGMENT)))
