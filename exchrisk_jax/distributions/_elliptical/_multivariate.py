"""Elliptical vectors."""

from collections.abc import Sequence
from typing import Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from exchrisk_jax import _runtime, numerics
from exchrisk_jax.distributions._elliptical._generators import Generator, checked_generator
from exchrisk_jax.distributions._elliptical._univariate import MAX_DIMENSIONS, Elliptical
from exchrisk_jax.errors import InputError

_LOG_RADII = 2 * np.sinh(np.linspace(-4.6, 4.6, 16_385))


class MultivariateElliptical(_runtime.Readable):
    """The law with density c g(q / 2) / sqrt(det C), where q = (x - `mu`)' C^-1 (x - `mu`).

    C is the `scatter`. Marginals and linear maps remember the `dimension` that they came from, and
    so keep the generator that is right for them.

    >>> from exchrisk_jax.distributions import NormalGenerator
    >>> float(MultivariateElliptical(NormalGenerator(), [1, 2], [[4, 0], [0, 5]]).sum().sigma)
    3.0
    """

    generator: Generator
    mu: Array
    scatter: Array
    _factor: Array
    dimension: int = eqx.field(static=True)

    def __init__(
        self,
        generator: Generator,
        mu: ArrayLike,
        scatter: ArrayLike,
        *,
        dimension: int | None = None,
    ) -> None:
        self.mu = _runtime.checked("mu", mu, ndim=1)
        size = self.mu.size
        self.dimension = _runtime.checked_count(
            "dimension", size if dimension is None else dimension, size, MAX_DIMENSIONS
        )
        checked_generator(generator, self.dimension)
        self.generator = generator
        self.scatter, self._factor = _runtime.checked_covariance("scatter", scatter, size)

    def covariance(self) -> Array:
        """The covariance matrix. It is refused if it does not exist."""
        variance = self.generator._variance(self.dimension)
        error = InputError("this law's tails are too heavy for it to have a covariance")
        return _runtime.require(jnp.isfinite(variance), variance * self.scatter, lambda: error)

    def density(self, x: ArrayLike) -> Array:
        """The density at points that run along the last axis."""
        points = _runtime.checked("x", x)
        if points.shape[-1:] != self.mu.shape:
            raise InputError(
                f"`x` must have {self.mu.size} coordinates, but has shape {points.shape}"
            )
        values = _density(self, points.reshape(-1, self.mu.size)).reshape(points.shape[:-1])
        error = InputError("the `scatter` is singular, so there is no density")
        return _runtime.require(~jnp.isnan(values), values, lambda: error)

    @eqx.filter_jit
    def sample(self, key: Array, size: int) -> Array:
        """`size` independent draws, as rows. The radius comes from a fine table of its cdf."""
        m, (for_radius, for_direction) = self.mu.size, jax.random.split(key)
        middles = (_LOG_RADII[1:] + _LOG_RADII[:-1]) / 2
        logs = jax.vmap(lambda u: self.generator._marginal(u, m, self.dimension))(jnp.exp(middles))
        reached = jnp.append(
            0, jnp.cumsum(jax.nn.softmax(logs + m / 2 * middles + np.log(np.diff(_LOG_RADII))))
        )
        u = jnp.exp(jnp.interp(numerics.sample_uniform(for_radius, (size,)), reached, _LOG_RADII))
        z = numerics.sample_normal(for_direction, m, size)
        return (
            self.mu[:, None] + self._factor @ z * jnp.sqrt(2 * u / jnp.sum(z * z, axis=0))[None]
        ).T

    def linear(self, matrix: ArrayLike, shift: ArrayLike = 0.0) -> Self:
        """The law of `matrix` X + `shift`."""
        a = _runtime.checked("matrix", matrix)
        if a.ndim != 2 or a.shape[1] != self.mu.size or len(a) > self.dimension:
            raise InputError(
                f"`matrix` must have {self.mu.size} columns, and no more rows than {self.dimension}"
            )
        mu = a @ self.mu + _runtime.checked("shift", shift)
        return type(self)(self.generator, mu, a @ self.scatter @ a.T, dimension=self.dimension)

    def marginal(self, index: int | Sequence[int]) -> "Elliptical | Self":
        """The law of one coordinate, or of several."""
        rows = np.eye(self.mu.size)[
            _runtime.whole_numbers("index", index, self.mu.size - 1).astype(int)
        ]
        return self.sum(rows) if rows.ndim == 1 else self.linear(rows)

    def sum(self, weights: ArrayLike = 1.0) -> Elliptical:
        """The law of the sum of the coordinates times their `weights`."""
        w = _runtime.checked("weights", weights)
        w = jnp.broadcast_to(w, _runtime.broadcast_shape(weights=w, mu=self.mu))
        error = InputError("this sum is a constant")
        variance = _runtime.require(w @ self.scatter @ w > 0, w @ self.scatter @ w, lambda: error)
        return Elliptical(self.generator, w @ self.mu, jnp.sqrt(variance), dimension=self.dimension)


@eqx.filter_jit
def _density(law: MultivariateElliptical, points: Array) -> Array:
    m, n, factor = law.mu.size, law.dimension, jnp.linalg.cholesky(law.scatter)
    u = jnp.sum(jnp.linalg.solve(factor, (points - law.mu[None]).T) ** 2, axis=0) / 2
    logs = jax.vmap(lambda u: law.generator._marginal(u + 1e-60, m, n))(u)
    return jnp.exp(logs + law.generator._log_constant(m, n) - jnp.log(jnp.diag(factor)).sum())
