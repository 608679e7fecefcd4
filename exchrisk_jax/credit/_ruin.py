"""Ruin probabilities in discrete time, when the probability of a claim follows a mixing law."""

import functools
import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpy.typing import ArrayLike

from exchrisk_jax import _runtime, numerics
from exchrisk_jax._options import MAX_CAPITAL, MAX_HORIZON, MAX_OBLIGORS
from exchrisk_jax.credit._mixing._law import MixingLaw, checked_law
from exchrisk_jax.credit._mixing._quadrature import theta_quadrature
from exchrisk_jax.distributions import Discrete, Lattice
from exchrisk_jax.errors import InputError

MAX_CLAIM = 10_000
_MAX_WORK = 3e8
_NODES = 16


class Ruin:
    """Capital gains 1 a period, and with probability Theta loses a `claim`.

    Ruin is falling below 0. The claim is a whole number, or a discrete distribution of whole
    numbers from 1. This is a plain Python object, not a pytree. Its quadrature is built in NumPy
    and only its recursions are JAX kernels, so `jit`, `vmap` and `grad` do not apply.

    >>> from exchrisk_jax import credit
    >>> lender = credit.Ruin(credit.Beta(3.08, 59.8), claim=15)
    >>> round(float(lender.probability(100)), 6), round(lender.floor(), 6), lender.capital(0.2)
    (0.267297, 0.224038, None)
    """

    def __init__(self, law: MixingLaw, claim: int | Discrete | Lattice) -> None:
        self.law = checked_law(law)
        if isinstance(claim, (Discrete, Lattice)):
            probs = np.asarray(claim.probs)
            sizes = _runtime.whole_numbers("claim", np.asarray(claim.values)[probs > 0], MAX_CLAIM)
            if sizes.min() < 1:
                raise InputError("`claim` must be 1 or more")
            self._probs = 1.0 * np.bincount(sizes.astype(int), probs[probs > 0])
        else:
            self._probs = np.bincount([_runtime.checked_count("claim", claim, 1, MAX_CLAIM)]) * 1.0
        self._tail = np.cumsum(self._probs[:0:-1])[::-1]  # P(X > j), from j = 0.
        self._critical = 1 / self._tail.sum()

    def floor(self) -> float:
        """The probability of ruin that no capital removes: that claims outrun the income."""
        return self._net_profit_quadrature()[2]

    def probability(self, capital: ArrayLike, *, horizon: int | None = None) -> Array:
        """The probability of ruin ever, or within `horizon` periods, at each whole `capital`."""
        places = _runtime.whole_numbers("capital", capital, MAX_CAPITAL).astype(int)
        return jnp.asarray(self._curve(int(places.max(initial=0)), horizon)[places])

    def capital(self, target: float, *, horizon: int | None = None) -> int | None:
        """The smallest capital at which the probability of ruin is `target` or less, or None."""
        target = float(_runtime.checked("target", target, "(0, 1)", ndim=0))
        if horizon is None and self.floor() >= target:
            return None
        for max_capital in (1 << 10, 1 << 13, 1 << 17, MAX_CAPITAL):
            if (enough := np.flatnonzero(self._curve(max_capital, horizon) <= target)).size:
                return int(enough[0])
        raise InputError(f"this `target` needs a capital past the limit of {MAX_CAPITAL:,}")

    def _quadrature(self, edges: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        inner = edges[(edges > 0) & (edges < 1)]
        cuts = np.concatenate([np.log(inner / (1 - inner)), np.arange(-40.0, 41)])
        theta, _, weights = theta_quadrature(self.law, cuts, MAX_OBLIGORS)
        return numerics.condensed((theta, weights), edges, lambda _: _NODES)

    def _net_profit_quadrature(self) -> tuple[np.ndarray, np.ndarray, float]:
        """Nodes below the critical probability, which crowd toward it, and the mass above."""
        if self._tail.size == 1:
            return np.zeros(1), np.ones(1), 0.0
        critical = self._critical * (1 - 1e-14)  # 20 times 0.05 is 1.
        theta, weights = self._quadrature(critical * np.append(1 - 0.5 ** np.arange(24), 1))
        safe = theta < critical
        return np.append(theta[safe], 0), np.append(weights[safe], 0), float(weights[~safe].sum())

    def _curve(self, max_capital: int, horizon: int | None) -> np.ndarray:
        """The probability at each capital from 0 to at least `max_capital`."""
        size = max(1 << 10, 1 << (max_capital - 1).bit_length()) + 1
        if horizon is None:
            theta, weights, floor = self._net_profit_quadrature()
            _require_work(size * self._tail.size)
            curve = floor + _ultimate_ruin(
                *_padded(theta, weights), np.append(self._tail[1:], 0), size
            )
        else:
            periods = _runtime.checked_count("horizon", horizon, 1, MAX_HORIZON)
            sizes = np.flatnonzero(self._probs)
            reach = min(max_capital, periods * (int(sizes[-1]) - 1)) + 1
            _require_work((reach + periods) * periods * sizes.size)
            angles = np.linspace(0, np.pi / 2, 3 + int(math.sqrt(periods) / 2))
            rule = _padded(*self._quadrature(np.sin(angles) ** 2))
            curve = _finite_time_ruin(*rule, sizes, self._probs[sizes], periods, reach + periods)[
                :reach
            ]
            curve = jnp.pad(curve, (0, max_capital + 1 - reach))
        return np.minimum(np.asarray(curve), 1.0)


def _require_work(work: float) -> None:
    if work > _MAX_WORK:
        raise InputError(
            "the `capital`, `claim` and `horizon` are too large together: use a larger unit"
        )


def _padded(theta: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Pad to one of a few lengths, so that laws share their compiled kernels."""
    padding = -theta.size % (4 if theta.size <= 4 else 448)
    return np.pad(theta, (0, padding)), np.pad(weights, (0, padding))


@functools.partial(jax.jit, static_argnums=3)
def _ultimate_ruin(theta: Array, weights: Array, tail: Array, size: int) -> Array:
    """Ultimate ruin at capitals 0 to `size` - 1, mixed over `theta`.

    psi(u) = theta / (1 - theta) sum_(j >= 1) P(X > j) psi(u - j), with psi = 1 below 0. This
    recursion has no subtraction, so small probabilities keep their digits.
    """
    span, odds = tail.size, theta / (1 - theta)
    twice = jnp.tile(tail[::-1], 2)

    def step(recent: Array, u: Array) -> tuple[Array, Array]:
        place = u % span
        psi = odds * (lax.dynamic_slice_in_dim(twice, span - place, span) @ recent)
        return lax.dynamic_update_slice_in_dim(recent, psi[None], place, 0), weights @ psi

    return lax.scan(step, jnp.ones((span, theta.size)), jnp.arange(size))[1]


@functools.partial(jax.jit, static_argnums=5)
def _finite_time_ruin(
    theta: Array, weights: Array, sizes: Array, probs: Array, periods: int, span: int
) -> Array:
    def period(_: int, psi: Array) -> Array:
        def add(j: int, total: Array) -> Array:
            after = jnp.arange(span) + 1 - sizes[j]
            return total + probs[j] * jnp.where(after[:, None] < 0, 1.0, psi[jnp.maximum(after, 0)])

        claimed = lax.fori_loop(0, sizes.size, add, jnp.zeros_like(psi))
        return (1 - theta[None, :]) * jnp.pad(psi[1:], ((0, 1), (0, 0))) + theta[None, :] * claimed

    def ruin_of_block(theta_and_weights: tuple[Array, Array]) -> Array:
        return _finite_time_ruin(*theta_and_weights, sizes, probs, periods, span)

    if theta.size > 64:
        rows = theta.reshape(-1, 64), weights.reshape(-1, 64)
        return lax.map(
            lambda row: lax.cond(row[1].any(), ruin_of_block, lambda _: jnp.zeros(span), row), rows
        ).sum(axis=0)
    return lax.fori_loop(0, periods, period, jnp.zeros((span, theta.size))) @ weights
