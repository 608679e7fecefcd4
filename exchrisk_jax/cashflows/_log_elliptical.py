"""Sums of log-elliptical terms: exact moments, and convex-order bounds by radial quadrature."""

from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from exchrisk_jax import _runtime
from exchrisk_jax.distributions import Discrete, Distribution, Elliptical, MultivariateElliptical
from exchrisk_jax.errors import AccuracyError, InputError
from exchrisk_jax.montecarlo import Model

_MIN_RADIUS, _DEPTH, _MAX_EXPONENT = 1e-13, 45.0, 600.0
_on_host = _runtime.host_only(
    "its bounds are built on the host. Simulate it, or use a `LognormalSum`, whose bounds are JAX"
)


class LogEllipticalSum(Model):
    """S = sum of `amounts[i]` exp(Y_i), where the vector Y follows the elliptical law `logs`.

    The three bounds in convex order are built on the host, as discrete laws on fine quadrature
    rules. Their means are exact to 1e-8, and their quantiles to about 2e-3 of their size or of
    a deviation.

    >>> from exchrisk_jax import distributions
    >>> generator = distributions.LaplaceMixtureGenerator()
    >>> logs = distributions.MultivariateElliptical(generator, [0, 0], [[1, 0], [0, 1]])
    >>> round(float(LogEllipticalSum([1, 2], logs).lower().mean()), 6)
    6.0
    """

    amounts: Array
    logs: MultivariateElliptical

    def __init__(self, amounts: ArrayLike, logs: MultivariateElliptical) -> None:
        self.amounts, self.logs = _runtime.checked("amounts", amounts, ndim=1), logs
        if not isinstance(logs, MultivariateElliptical) or logs.mu.shape != self.amounts.shape:
            raise InputError(f"`logs` must be an elliptical law of {self.amounts.size} coordinates")

    def _growth(self, variances: Array, moment: str) -> Array:
        unit = Elliptical(self.logs.generator, dimension=self.logs.dimension)
        growth = jnp.exp(unit.log_mgf(jnp.sqrt(jnp.maximum(variances, 0))))
        error = InputError(f"the terms' tails are too heavy for them to have a {moment}")
        return _runtime.require(jnp.isfinite(growth).all(), growth, lambda: error)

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
        means = self._means()
        w = np.asarray(means if weights is None else _runtime.checked("weights", weights, ndim=1))
        if w.shape != means.shape:
            raise InputError(f"`weights` must have {means.size} entries, but has {w.size}")
        c = np.asarray(self.logs.scatter)
        b = c @ w / np.sqrt(max(w @ c @ w, 1e-300))
        rest = np.sign(self.amounts) * np.sqrt(np.maximum(np.diag(c) - b * b, 0))
        return np.asarray(self.amounts * jnp.exp(self.logs.mu)), b, np.asarray(rest)

    def _radial(self, m: int) -> "_Radial":
        """log g for m coordinates, as far as the terms' squares count and float64 holds them."""
        from scipy.interpolate import make_interp_spline

        def log_g(t: np.ndarray) -> np.ndarray:
            return np.asarray(_log_generator(self.logs, np.exp(2 * t) / 2, m))

        t = np.linspace(-25, 25, 1500)
        log_mode = t[np.argmax(log_g(t) + m * t)]
        t = log_mode + np.linspace(np.log(_MIN_RADIUS) - 1, 9, 1500)
        logs, growth = log_g(t), float(jnp.diag(self.logs.scatter).max()) ** 0.5 * np.exp(t)

        def end(power: int) -> int:
            weight = logs + m * t + power * growth
            return int(np.flatnonzero(weight > weight.max() - _DEPTH)[-1] + 3)

        held = min(int(np.searchsorted(growth, _MAX_EXPONENT)), t.size - 1)
        last = min(end(2 if end(2) < np.searchsorted(growth, _MAX_EXPONENT / 2) else 1), held)
        spline = make_interp_spline(t[: last + 1], logs[: last + 1] - logs[:last].max(), k=5)
        reach = np.exp(t[last])
        return _Radial(
            lambda r: np.where(r < reach, spline(np.log(r)), -np.inf), np.exp(log_mode), reach
        )

    @_on_host
    def upper(self) -> Distribution:
        """The comonotonic sum of the terms."""
        medians, b, rest = self._parts(None)
        radial = self._radial(1)
        z, widths = radial.quadrature(8000)
        loadings = np.sign(medians) * np.hypot(b, rest)
        values = np.exp(np.multiply.outer(np.column_stack([-z, z]), loadings)) @ medians
        return self._law(values, np.exp(radial.log_g(z)) * widths)

    @_on_host
    def lower(self, weights: ArrayLike | None = None) -> Distribution:
        """E[S | L], for L the sum of Y with these `weights`, by default the terms' means."""
        medians, b, rest = self._parts(weights)
        if self.logs.dimension == 1:
            return self.upper()
        radial = self._radial(2)
        (z, widths), (x, steps) = radial.quadrature(8000), radial.quadrature(1200)
        joint = np.exp(radial.log_g(np.hypot.outer(z, x))) * steps
        masses = joint.sum(axis=1) + 1e-300
        scaled_medians = medians * (joint @ np.cosh(np.outer(x, rest))) / masses[:, None]
        values = [np.sum(scaled_medians * np.exp(np.outer(side, b)), axis=1) for side in (-z, z)]
        return self._law(np.column_stack(values), masses * widths)

    @_on_host
    def improved_upper(self, weights: ArrayLike | None = None) -> Distribution:
        """The sum of the terms made comonotonic given L, which is as in `lower`."""
        medians, b, rest = self._parts(weights)
        if self.logs.dimension == 1:
            return self.upper()
        radial = self._radial(2)
        r, widths = radial.quadrature(1500)
        angles = 2 * np.pi * np.add.outer(0.618034 * np.arange(r.size), np.arange(200)) / 200
        z, x = (r[:, None] * f(angles) for f in (np.cos, np.sin))
        values = sum(a * np.exp(u * z + v * x) for a, u, v in zip(medians, b, rest, strict=True))
        return self._law(np.asarray(values), np.exp(radial.log_g(r)) * r * widths)

    def _law(self, values: np.ndarray, masses: np.ndarray) -> Distribution:
        """A row of equally likely `values` for each radius, once their mean is seen to be right."""
        masses, means = masses / masses.sum(), np.asarray(self._means())
        if not abs(masses @ values.mean(axis=1) - means.sum()) <= 1e-8 * np.abs(means).sum():
            raise AccuracyError("the terms' mean is so nearly infinite that no bound can keep it")
        with np.errstate(over="ignore", invalid="ignore"):
            squares = masses * np.mean(values**2, axis=1)
        settled = squares[-len(squares) // 200 :].sum() < 1e-8 * squares.sum()
        law = Discrete(values.ravel(), np.repeat(masses / values.shape[1], values.shape[1]))
        return law if settled else _runtime.assemble(_Heavy, probs=law.probs, values=law.values)


class _Heavy(Discrete):
    """A bound whose squares have not died away at its last atoms."""

    def variance(self) -> Array:
        """It is refused."""
        raise AccuracyError("this bound's variance is infinite, or lies too far out to be found")


class _Radial(NamedTuple):
    """log g at any radius, the radius at the `mode`, and one past which nothing counts."""

    log_g: Callable[[np.ndarray], np.ndarray]
    mode: float
    reach: float

    def quadrature(self, count: int) -> tuple[np.ndarray, np.ndarray]:
        """A trapezoid rule whose nodes cluster at 0, are then even, and thin out far away."""
        near, far = min(self.reach / 40, self.mode), 8 * self.mode
        end = far * np.arcsinh(self.reach / far) / near
        s, step = np.linspace(-3.2, np.log(np.expm1(end)), count, retstep=True)
        t = s - np.exp(-s)
        even = near * np.logaddexp(0, t) / far
        return far * np.sinh(even), np.cosh(even) * near * step * (1 + np.exp(-s)) / (
            1 + np.exp(-t)
        )


@eqx.filter_jit
def _log_generator(logs: MultivariateElliptical, u: Array, m: int) -> Array:
    return jax.vmap(lambda u: logs.generator._marginal(u, m, logs.dimension))(u)
