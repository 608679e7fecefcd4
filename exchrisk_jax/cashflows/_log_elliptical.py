"""Sums of log-elliptical terms."""

from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from exchrisk_jax import numerics
from exchrisk_jax.distributions import Discrete, Distribution, Elliptical, MultivariateElliptical
from exchrisk_jax.errors import InputError
from exchrisk_jax.montecarlo import Model

_LEAST_RADIUS, _DEPTH = 1e-13, 45.0


class LogEllipticalSum(Model):
    """S = sum of `amounts[i]` exp(Y_i), where the vector Y follows the elliptical law `logs`.

    The three bounds in convex order are built on the host, as discrete laws on fine quadrature
    rules. Their means are exact to 1e-8, and their quantiles to about 1e-3 of a deviation.

    >>> from exchrisk_jax import distributions
    >>> generator = distributions.LaplaceMixtureGenerator()
    >>> logs = distributions.MultivariateElliptical(generator, [0, 0], [[1, 0], [0, 1]])
    >>> round(float(LogEllipticalSum([1, 2], logs).lower().mean()), 6)
    6.0
    """

    amounts: Array
    logs: MultivariateElliptical

    def __init__(self, amounts: ArrayLike, logs: MultivariateElliptical) -> None:
        self.amounts, self.logs = numerics.checked("amounts", amounts, ndim=1), logs
        if not isinstance(logs, MultivariateElliptical) or logs.mu.shape != self.amounts.shape:
            raise InputError(f"`logs` must be an elliptical law of {self.amounts.size} coordinates")

    def _growth(self, variances: Array, moment: str) -> Array:
        unit = Elliptical(self.logs.generator, dimension=self.logs.dimension)
        growth = jnp.exp(unit.log_mgf(jnp.sqrt(jnp.maximum(variances, 0))))
        error = InputError(f"the terms' tails are too heavy for them to have a {moment}")
        return numerics.require(jnp.isfinite(growth).all(), growth, lambda: error)

    def _means(self) -> Array:
        return (
            self.amounts * jnp.exp(self.logs.mu) * self._growth(jnp.diag(self.logs.scatter), "mean")
        )

    def mean(self) -> Array:
        """The exact mean. It is refused if it does not exist, and so are the bounds."""
        return self._means().sum()

    def covariance(self) -> Array:
        """The covariance matrix of the terms. It is refused if it does not exist."""
        c, sizes = self.logs.scatter, self.amounts * jnp.exp(self.logs.mu)
        joint = self._growth(jnp.diag(c)[:, None] + jnp.diag(c)[None, :] + 2 * c, "covariance")
        return jnp.outer(sizes, sizes) * joint - jnp.outer(self._means(), self._means())

    def variance(self) -> Array:
        """The exact variance."""
        return self.covariance().sum()

    def sample(self, key: Array, size: int) -> Array:
        """`size` independent values of S."""
        return jnp.exp(self.logs.sample(key, size)) @ self.amounts

    def _parts(self, weights: ArrayLike | None) -> tuple[np.ndarray, ...]:
        """The terms' medians, their loadings on the weighted sum of Y, and what that leaves."""
        if numerics.is_traced(self):
            raise InputError("these bounds are built on the host, so they cannot be traced")
        means = self._means()
        w = np.asarray(means if weights is None else numerics.checked("weights", weights, ndim=1))
        if w.shape != means.shape:
            raise InputError(f"`weights` must have {means.size} entries, but has {w.size}")
        c = np.asarray(self.logs.scatter)
        b = c @ w / np.sqrt(max(w @ c @ w, 1e-300))
        rest = np.sign(self.amounts) * np.sqrt(np.maximum(np.diag(c) - b * b, 0))
        return np.asarray(self.amounts * jnp.exp(self.logs.mu)), b, np.asarray(rest)

    def _radial(self, m: int) -> tuple[Callable[[np.ndarray], np.ndarray], float]:
        """log g for m coordinates at any radius, and a radius past which nothing counts."""
        from scipy.interpolate import make_interp_spline

        t = np.linspace(np.log(_LEAST_RADIUS) - 1, 9, 1500)
        logs = np.asarray(_log_generator(self.logs, np.exp(2 * t) / 2, min(m, self.logs.dimension)))
        weight = logs + m * t + float(jnp.diag(self.logs.scatter).max()) ** 0.5 * np.exp(t)
        last = min(np.flatnonzero(weight > weight.max() - _DEPTH)[-1] + 20, t.size - 1)
        spline = make_interp_spline(t[: last + 1], logs[: last + 1] - logs[:last].max(), k=5)
        return lambda r: np.where(r < np.exp(t[last]), spline(np.log(r)), -np.inf), np.exp(t[last])

    def upper(self) -> Distribution:
        """The comonotonic sum of the terms."""
        medians, b, rest = self._parts(None)
        log_g, reach = self._radial(1)
        z, widths = _radii(reach, 8000)
        loadings = np.sign(medians) * np.hypot(b, rest)
        return _law(
            np.outer(np.append(-z, z), loadings), medians, np.tile(log_g(z) + np.log(widths), 2)
        )

    def lower(self, weights: ArrayLike | None = None) -> Distribution:
        """E[S | L], for L the sum of Y with these `weights`, by default the terms' means."""
        medians, b, rest = self._parts(weights)
        if self.logs.dimension == 1:
            return self.upper()
        log_g, reach = self._radial(2)
        (z, widths), (x, steps) = _radii(reach, 8000), _radii(reach, 1200)
        joint = np.exp(log_g(np.hypot.outer(z, x))) * steps
        masses = joint.sum(axis=1) + 1e-300
        spread = np.log(
            joint @ np.cosh(np.minimum(np.outer(x, np.abs(rest)), 700)) / masses[:, None] + 1e-300
        )
        exponents = np.outer(np.append(-z, z), b) + np.tile(spread, (2, 1))
        return _law(exponents, medians, np.tile(np.log(masses * widths), 2))

    def improved_upper(self, weights: ArrayLike | None = None) -> Distribution:
        """The sum of the terms made comonotonic given L, which is as in `lower`."""
        medians, b, rest = self._parts(weights)
        if self.logs.dimension == 1:
            return self.upper()
        log_g, reach = self._radial(2)
        r, widths = _radii(reach, 1500)
        angles = 2 * np.pi * np.add.outer(0.618034 * np.arange(r.size), np.arange(200)) / 200
        z, x = (r[:, None] * f(angles) for f in (np.cos, np.sin))
        values = sum(
            a * np.exp(np.minimum(u * z + v * x, 600))
            for a, u, v in zip(medians, b, rest, strict=True)
        )
        probs = np.repeat(np.exp(log_g(r)) * r * widths, 200)
        return Discrete(np.ravel(values), probs / probs.sum())


@eqx.filter_jit
def _log_generator(logs: MultivariateElliptical, u: Array, m: int) -> Array:
    return jax.vmap(lambda u: logs.generator._marginal(u, m, logs.dimension))(u)


def _radii(reach: float, count: int) -> tuple[np.ndarray, np.ndarray]:
    """A trapezoid rule for (0, reach), whose nodes are even but for a rush toward 0."""
    scale = min(reach / 40, 1.0)
    s, step = np.linspace(-3.2, np.log(np.expm1(min(reach / scale, 600))), count, retstep=True)
    t = s - np.exp(-s)
    return scale * np.logaddexp(0, t), scale * step * (1 + np.exp(-s)) / (1 + np.exp(-t))


def _law(exponents: np.ndarray, medians: np.ndarray, log_masses: np.ndarray) -> Discrete:
    probs = np.exp(log_masses - log_masses.max())
    return Discrete(np.exp(np.minimum(exponents, 600)) @ medians, probs / probs.sum())
