"""`PresentValue`, and the parts of convex-order bounds that all cash flows share."""

import abc
import functools
from collections.abc import Callable
from typing import TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from exchrisk_jax import _runtime
from exchrisk_jax.cashflows._gaussian import root
from exchrisk_jax.distributions import Distribution, FactorSums, LognormalTerms
from exchrisk_jax.montecarlo import Model

M = TypeVar("M", bound=Model)


class PresentValue(Model):
    """The present value of payments: its exact moments, and bounds on it in convex order."""

    @abc.abstractmethod
    def mean(self) -> Array:
        """The exact mean."""

    @abc.abstractmethod
    def variance(self) -> Array:
        """The exact variance."""

    @abc.abstractmethod
    def lower(self) -> FactorSums:
        """A law below this one in convex order."""

    @abc.abstractmethod
    def upper(self) -> FactorSums:
        """A law above this one in convex order."""

    def sd(self) -> Array:
        """The exact standard deviation."""
        return jnp.sqrt(self.variance())

    def blend(self) -> Distribution:
        """The mixture of `lower` and `upper` that has the exact variance. It is not a bound."""
        return blend(self.lower(), self.upper(), self.variance())


def in_size_class(
    build: Callable[[M], FactorSums], model: M, terms: int, columns: int | None = None
) -> FactorSums:
    """`build(model)`, by the kernels of the model's size class. The law has these true sizes."""
    if not _runtime.is_direct(model) or (padded := model._padded()) is model:
        return build(model)
    return build(padded)._trimmed(terms, slice(columns))  # type: ignore[arg-type]


def blend(lower: FactorSums, upper: FactorSums, variance: Array) -> FactorSums:
    """The mixture of two bounds with the given variance."""
    shares = blend_shares(lower.variance(), upper.variance(), variance)
    return FactorSums.mixed([lower, upper], shares)


@jax.jit
def blend_shares(lower: Array, upper: Array, variance: Array) -> Array:
    """The weights with which the variances of two bounds average to the exact one."""
    same = upper - lower <= 1e-13 * upper
    share = jnp.where(same, 1.0, (upper - variance) / jnp.where(same, 1.0, upper - lower))
    share = jnp.clip(share, 0, 1)
    return jnp.stack([share, 1 - share])


@functools.cache
def normal_quadrature(*, sharp: bool) -> tuple[np.ndarray, np.ndarray]:
    """Nodes and weights for a standard normal: Gauss-Hermite, or an even grid if `sharp`."""
    if sharp:
        nodes = np.linspace(-10, 10, 401)
        weights = np.exp(-nodes * nodes / 2)
    else:
        nodes, weights = np.polynomial.hermite_e.hermegauss(64)
    return nodes, weights / weights.sum()


def two_factor(means: Array, first: Array, second: Array, *, one_sign: bool) -> FactorSums:
    """The law of the sum of e exp(b N + c N' - (b^2 + c^2) / 2), where each e c is 0 or more.

    The factors are rotated so that one carries nearly all the variance. The law is exact in that
    one, which leaves a smooth integrand for quadrature over the other.
    """
    terms, weights = _rotated(means, first, second, one_sign)
    return FactorSums.of(terms, weights, rising=one_sign)


@eqx.filter_jit
def _rotated(e: Array, b: Array, c: Array, one_sign: bool) -> tuple[LognormalTerms, Array]:
    angle = _direction(*lax.stop_gradient((e * b, e * c)))
    cos, sin = jnp.cos(angle), jnp.sin(angle)
    along, across = (b * cos + c * sin)[:, None], (c * cos - b * sin)[:, None]
    nodes, weights = map(jnp.asarray, normal_quadrature(sharp=not one_sign))
    # A term's square weighs most at twice its loading, which may lie past the default nodes.
    widest = lax.stop_gradient(jnp.max(jnp.abs(across), where=e[:, None] != 0, initial=0.0))
    even = (8 + 2 * widest) * np.linspace(-1, 1, nodes.size)
    wide = widest > (4 if one_sign else 1.5)
    nodes, weights = (
        jnp.where(wide, even, nodes),
        jnp.where(wide, jax.nn.softmax(-even * even / 2), weights),
    )
    means = e[:, None] * jnp.exp(across * (nodes[None, :] - across / 2))
    return LognormalTerms(means, along), weights


def _direction(x: Array, y: Array) -> Array:
    """The angle of the terms' total, moved if it can be to one along which every term rises."""
    main, angles = jnp.arctan2(y.sum(), x.sum()), jnp.arctan2(jnp.abs(y), x)
    moves = (x != 0) | (y != 0)
    min_angle = jnp.max(angles, where=moves, initial=0.0) - jnp.pi / 2
    max_angle = jnp.min(angles, where=moves, initial=jnp.pi) + jnp.pi / 2
    rising = jnp.clip(main, min_angle, max_angle)
    return jnp.where(jnp.cos(rising - main) > 0.15, rising, main)


def leftover(sd: Array, loadings: Array) -> Array:
    """The standard deviation that a factor leaves unexplained. Rounding error is taken as 0."""
    variance = sd**2 - loadings**2
    return root(jnp.where(variance > 1e-14 * sd**2, variance, 0.0))


def all_one_sign(values: object) -> bool:
    """Whether the values are known, and none is of the opposite sign to another."""
    if _runtime.is_traced(values):
        return False
    array = np.asarray(values, float)
    return bool((array >= 0).all() or (array <= 0).all())
