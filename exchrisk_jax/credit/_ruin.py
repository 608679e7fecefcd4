"""Ruin probabilities in discrete time, when the probability of a claim follows a mixing law."""

import math
from typing import Any, NamedTuple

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
# A kernel takes a few atoms of Theta at once, or the nodes of a density.
_FEW_NODES, _ULTIMATE_NODES, _FINITE_TIME_NODES = 4, 448, 64
# The work on ultimate ruin grows with the padded claim, so those classes are close together.
_CLAIM_CLASSES = (32, 128, 512)
_CAPITALS_AT_ONCE = 4096
# Within a horizon only the cells in use are visited, so the padding costs only memory.
_GRID_CLASSES = (1 << 12, 1 << 16)
_BLOCK = 128


class _Claims(NamedTuple):
    """The first `used` of the rising `sizes` have the probabilities `probs`."""

    sizes: Any
    probs: Any
    used: Any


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
        return jax.device_put(self._curve(int(places.max(initial=0)), horizon)[places])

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
        if horizon is None:
            theta, weights, floor = self._net_profit_quadrature()
            _require_work((max_capital + 1) * self._tail.size)
            parts = _in_chunks(theta, weights, _ULTIMATE_NODES)
            return np.minimum(floor + sum(self._ultimate(*x, max_capital + 1) for x in parts), 1.0)
        periods = _runtime.checked_count("horizon", horizon, 1, MAX_HORIZON)
        sizes = np.flatnonzero(self._probs)
        reach = min(max_capital, periods * (int(sizes[-1]) - 1)) + 1
        _require_work((reach + periods) * periods * sizes.size)
        angles = np.linspace(0, np.pi / 2, 3 + int(math.sqrt(periods) / 2))
        claims = _Claims(
            _runtime.padded(sizes, MAX_CLAIM),
            _runtime.padded(self._probs[sizes], MAX_CLAIM),
            np.int64(sizes.size),
        )
        end, rule = reach + periods, self._quadrature(np.sin(angles) ** 2)
        grid = _runtime.size_class(end, *_GRID_CLASSES)
        curve = np.zeros(grid)
        for theta, weights in _in_chunks(*rule, _FINITE_TIME_NODES):
            part = _finite_time_ruin(theta, weights, claims, np.int64(periods), np.int64(end), grid)
            curve += np.asarray(part)
        return _runtime.padded(np.minimum(curve, 1.0)[periods : periods + reach], max_capital + 1)

    def _ultimate(self, theta: np.ndarray, weights: np.ndarray, count: int) -> np.ndarray:
        span = _runtime.size_class(self._tail.size, *_CLAIM_CLASSES)
        recent: Any = np.ones((span, theta.size))
        tail, runs = _runtime.padded(self._tail[1:], span), []
        for first in range(0, count, _CAPITALS_AT_ONCE):
            bounds = np.array([first, min(first + _CAPITALS_AT_ONCE, count)])
            recent, run = _ultimate_ruin(theta, weights, tail, recent, *bounds)
            runs.append(run)
        return np.concatenate(runs)[:count]


def _require_work(work: float) -> None:
    if work > _MAX_WORK:
        raise InputError(
            "the `capital`, `claim` and `horizon` are too large together: use a larger unit"
        )


def _in_chunks(
    theta: np.ndarray, weights: np.ndarray, size: int
) -> list[tuple[np.ndarray, np.ndarray]]:
    """A quadrature in parts of one length, so that laws share their compiled kernels."""
    size = _FEW_NODES if theta.size <= _FEW_NODES else size
    rows = (np.pad(x, (0, -x.size % size)).reshape(-1, size) for x in (theta, weights))
    return list(zip(*rows, strict=True))


@_runtime.stored_kernel
def _ultimate_ruin(
    theta: Any, weights: Any, tail: Any, recent: Any, first: Any, end: Any
) -> tuple[Array, Array]:
    """Ultimate ruin at capitals from `first` up to `end`, mixed over `theta`.

    psi(u) = theta / (1 - theta) sum_(j >= 1) P(X > j) psi(u - j), with psi = 1 below 0. This
    recursion has no subtraction, so small probabilities keep their digits. `recent` is a ring of
    the latest psi, of shape (claim sizes, nodes), which is handed on to the next call.
    """
    span, odds = tail.size, theta / (1 - theta)
    twice = jnp.tile(tail[::-1], 2)

    def step(u: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        (recent, curve), place = state, u % span
        psi = odds * (lax.dynamic_slice_in_dim(twice, span - place, span) @ recent)
        return (
            lax.dynamic_update_index_in_dim(recent, psi, place, 0),
            lax.dynamic_update_index_in_dim(curve, weights @ psi, u - first, 0),
        )

    return lax.fori_loop(first, end, step, (recent, jnp.zeros(_CAPITALS_AT_ONCE)))


@_runtime.stored_kernel
def _finite_time_ruin(
    theta: Any, weights: Any, claims: _Claims, periods: Any, end: Any, grid: int
) -> Array:
    """Ruin within `periods`, at the capital v - `periods` for each v below `end`.

    With v the capital plus all the income of t periods, psi_t(v) = 1 for v < t, and otherwise
    psi_t(v) = (1 - theta) psi_(t-1)(v) + theta sum_j P(X = j) psi_(t-1)(v - j). Only smaller v are
    read, so a period overwrites the last, a block at a time from the top. `grid` is the padded
    number of v.
    """
    sizes, probs, used = claims

    def period(t: Array, psi: Array) -> Array:
        # Past t of the largest claims, ruin is impossible.
        top = (jnp.minimum(end, t * sizes[used - 1] + 1) - 1) // _BLOCK

        def block(done: Array, psi: Array) -> Array:
            start = (top - done) * _BLOCK

            def add(j: Array, total: Array) -> Array:
                after = start + jnp.arange(_BLOCK) - sizes[j]
                earlier = psi[jnp.maximum(after, 0)]
                return total + probs[j] * jnp.where(after[:, None] < t - 1, 1.0, earlier)

            claimed = lax.fori_loop(0, used, add, jnp.zeros((_BLOCK, theta.size)))
            spared = lax.dynamic_slice_in_dim(psi, start, _BLOCK)
            mixed = (1 - theta[None, :]) * spared + theta[None, :] * claimed
            return lax.dynamic_update_slice_in_dim(psi, mixed, start, 0)

        return lax.fori_loop(0, top + 1 - t // _BLOCK, block, psi)

    return lax.fori_loop(1, periods + 1, period, jnp.zeros((grid, theta.size))) @ weights
