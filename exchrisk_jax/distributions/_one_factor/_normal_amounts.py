"""One-factor terms whose amounts are themselves normal."""

import jax.numpy as jnp
from jax import Array

from exchrisk_jax.distributions._one_factor._terms import Terms, column_sums, normal_mass
from exchrisk_jax.numerics import normal_density, vector_exp

_FAR = 1e3


class _Tilted(Terms):
    tilts: Array

    def constant(self) -> Array:
        moving = jnp.abs(self.tilts) + jnp.where(self.loadings == 0, 0.0, jnp.abs(self.means))
        return column_sums(moving) == 0

    def limit(self, side: float) -> Array:
        near, far = self.on_grid(side * jnp.array([36.0, 37.0]))
        return jnp.where(jnp.abs(far) > jnp.abs(near), jnp.sign(far) * jnp.inf, far)

    def _between(self, loadings: Array, lower: Array | None, upper: Array | None) -> Array:
        """E[(e + t Z) exp(b Z - b^2 / 2); lower < Z < upper], for each term."""
        ends = [None if end is None else end - loadings for end in (lower, upper)]
        first, last = (0.0 if end is None else normal_density(end) for end in ends)
        return (self.means + self.tilts * loadings) * normal_mass(*ends) + self.tilts * (
            first - last
        )


class TiltedTerms(_Tilted):
    """T = sum of (e + t Z) exp(b Z - b^2 / 2), with one column of `loadings` b, and `tilts` t."""

    def each(self, z: Array) -> Array:
        growth = vector_exp(self.loadings * (z[None, :] - self.loadings / 2))
        return (self.means + self.tilts * z[None, :]) * growth

    def partial(self, lower: Array | None, upper: Array | None) -> Array:
        ends = (None if end is None else end[None, :] for end in (lower, upper))
        return column_sums(self._between(self.loadings, *ends))

    def mean(self) -> Array:
        return column_sums(self.means + self.tilts * self.loadings)

    def on_grid(self, z: Array) -> Array:
        growth = jnp.exp(self.loadings.T * (z[:, None] - self.loadings.T / 2))
        return growth @ self.means + z[:, None] * (growth @ self.tilts)


class FoldedTerms(_Tilted):
    """T = sum of (e + t Z) exp(f (b Z + h) - b^2 / 2), with `shifts` h.

    f is 1 where e + t Z is positive. Elsewhere it is `folds`: -1 makes such a term rise too.
    """

    shifts: Array
    folds: Array

    def each(self, z: Array) -> Array:
        amounts = self.means + self.tilts * z[None, :]
        exponent = jnp.where(amounts < 0, self.folds, 1.0) * (
            self.loadings * z[None, :] + self.shifts
        )
        return amounts * vector_exp(exponent - self.loadings**2 / 2)

    def partial(self, lower: Array | None, upper: Array | None) -> Array:
        first = -_FAR if lower is None else lower[None, :]
        last = _FAR if upper is None else upper[None, :]
        crosses = jnp.abs(self.means) < _FAR * jnp.abs(self.tilts)
        falls = crosses & (self.tilts < 0)
        zero = -self.means / jnp.where(crosses, self.tilts, 1.0)
        zero = jnp.clip(
            jnp.where(crosses, zero, jnp.where(self.means < 0, _FAR, -_FAR)), first, last
        )
        total = jnp.zeros(())
        for positive, ends in ((falls, (first, zero)), (~falls, (zero, last))):
            sign = jnp.where(positive, 1.0, self.folds)
            total += jnp.exp(sign * self.shifts) * self._between(sign * self.loadings, *ends)
        return column_sums(total)

    def mean(self) -> Array:
        return self.partial(None, None)
