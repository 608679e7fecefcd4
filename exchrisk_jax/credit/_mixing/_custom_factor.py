"""The factor of a user's `FactorLaw`, as the common factor of a book.

The density of x = log(r Y) is tabulated once, where r is the law's rate. That gives a quadrature,
and the quadrature gives the Laplace exponent on a grid. A spline through its log serves the
default thresholds, so a large book does not pay for one integral per obligor.
"""

from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np
from jax import Array

from exchrisk_jax import _runtime
from exchrisk_jax.credit._mixing._custom import FactorLaw
from exchrisk_jax.credit._mixing._density import REACH, Density, Pivot
from exchrisk_jax.credit._mixing._factors import Factor, Parameter, PositiveFactor
from exchrisk_jax.credit._mixing._quadrature import host_table, logit_quadrature
from exchrisk_jax.errors import AccuracyError
from exchrisk_jax.numerics import Rule

# Mass past |x| = REACH is moved to that point. For thresholds in this range no obligor can tell,
# since the link is constant outside (-42, 3.7).
_MIN_THRESHOLD, _MAX_THRESHOLD = 4 - REACH, REACH - 42
# The spline's knots. They run further, since a covariance needs the sum of two rates.
_LOG_RATES = np.arange(_MIN_THRESHOLD - 1, _MAX_THRESHOLD + 2, 1 / 16)
_SPLINE_DEGREE = 11
# Panels of x on which exp(-exp(a + x)) is smooth for every threshold a.
_CUTS = np.arange(-REACH, REACH, 1.0)
# A book's quadrature drops a tail of this mass, so a mean that depends on it counts as infinite.
_DROPPED_MASS = 1e-17


class _LogFactorDensity(Density):
    """The density of x. With a pivot of 1/2, x stands where a mixing law has logit(theta)."""

    capacity: ClassVar[int] = 2048
    rounds_theta: ClassVar[bool] = True

    law: FactorLaw

    def pivot(self) -> Pivot:
        return Pivot(jnp.array(0.5), jnp.array(0.5))

    def width(self) -> Array:
        return jnp.ones(())

    def log_density(self, u: Array, beyond: Array) -> tuple[Array, Array]:
        return self.law.log_density(u + beyond - self.law.log_rate), jnp.zeros(())

    def edges(self, default_edges: Array) -> Array:
        breaks = jnp.log(jnp.asarray(self.law.breaks(), dtype=float)) + self.law.log_rate
        breaks = jnp.where(jnp.abs(breaks) < REACH, breaks, REACH)
        return jnp.sort(jnp.concatenate([default_edges, breaks]))


class CustomFactor(PositiveFactor):
    """The positive factor of `law`, under that law's link."""

    def __init__(self, law: FactorLaw) -> None:
        from scipy.interpolate import make_interp_spline

        self.law = law
        super().__init__(law.link)
        if _runtime.is_traced(law):  # A portfolio tabulates it at the values of its parameters.
            return
        self._table = host_table(law, _LogFactorDensity(law), np.float64(1))
        x, weights = self._quadrature(np.zeros(0))
        values = np.exp(x)
        exponents = np.array([_exponent(rate * values, weights) for rate in np.exp(_LOG_RATES)])
        self._log_exponent = make_interp_spline(_LOG_RATES, np.log(exponents), k=_SPLINE_DEGREE)
        dropped = np.cumsum(weights[::-1])[::-1] < _DROPPED_MASS
        dropped[-1] = True  # The mass past the reach, whose true values are unknown.
        self._has_mean = bool(weights[dropped] @ values[dropped] < 1e-6 * (weights @ values))

    def _parameters(self) -> list[Parameter]:
        domains = self.law._domains()
        return [Parameter(value, domains[name]) for name, value in self.law.parameters.items()]

    def _at(self, values: Any) -> Factor:
        fields = dict(zip(self.law.parameters, map(jnp.asarray, values), strict=True))
        return CustomFactor(_runtime.replaced(self.law, **fields))

    def _laplace_exponent(self, log_rate: np.ndarray) -> np.ndarray:
        return np.exp(self._log_exponent(np.clip(log_rate, _LOG_RATES[0], _LOG_RATES[-1])))

    def _thresholds(self, pd: np.ndarray) -> np.ndarray:
        thresholds = super()._thresholds(pd)
        if (outside := (thresholds < _MIN_THRESHOLD) | (thresholds > _MAX_THRESHOLD)).any():
            raise AccuracyError(
                f"a `pd` of {pd[outside][0]:.6g} needs a rate too far from that of {self.law!r}: "
                "give the law a pd closer to the book's, or less dependence"
            )
        return thresholds

    def _quadrature(self, edges: np.ndarray) -> Rule:
        x, weights = logit_quadrature(self._table, np.append(_CUTS, edges))
        below, above = self._table.end_masses
        return np.hstack([-REACH, x, REACH]), np.hstack([below, weights, above])


def _exponent(hazards: np.ndarray, weights: np.ndarray) -> float:
    """-log E exp(-h), to full relative accuracy until the expectation underflows."""
    complement = weights @ -np.expm1(-hazards)
    if complement < 0.5:
        return -np.log1p(-complement)
    return -np.log(weights @ np.exp(-hazards) + 1e-308)
