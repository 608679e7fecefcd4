"""A risk-free asset and risky ones, held in constant proportions."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from exchrisk_jax import _runtime
from exchrisk_jax.cashflows import root
from exchrisk_jax.errors import InputError

MAX_ASSETS = 1000


class Market(_runtime.Readable):
    """A risk-free force of interest, and the `drifts` and `vols` of geometric Brownian motions.

    `correlation` is a matrix, or one number for every pair.

    >>> market = Market(0.03, drifts=[0.06, 0.1], vols=[0.1, 0.2], correlation=0.5)
    >>> [round(float(x) * 9, 9) for x in market.tangency()]
    [5.0, 4.0]
    """

    rate: Array
    drifts: Array
    covariance: Array

    def __init__(
        self, rate: ArrayLike, drifts: ArrayLike, vols: ArrayLike, correlation: ArrayLike = 0.0
    ) -> None:
        self.rate = _runtime.checked("rate", rate, "[-1, 1]", ndim=0)
        self.drifts = _runtime.checked("drifts", drifts, "[-10, 10]", ndim=1)
        volatilities = _runtime.checked_for_kernel("vols", vols, "[1e-6, 10]", ndim=1)
        n = self.drifts.size
        if volatilities.size != n:
            raise InputError(f"`drifts` has {n} entries, but `vols` has {volatilities.size}")
        if n > MAX_ASSETS:
            raise InputError(f"`drifts` may have {MAX_ASSETS:,} entries, but has {n:,}")
        matrix = _runtime.checked_for_kernel("correlation", correlation, "[-1, 1]")
        if matrix.shape not in ((), (n, n)):
            raise InputError(f"`correlation` must be one number or {n} by {n}, not {matrix.shape}")
        covariance, is_correlation, min_eigenvalue = _covariance(volatilities, matrix)
        _runtime.require(
            is_correlation,
            (),
            lambda: InputError("`correlation` must be symmetric, with ones on its diagonal"),
        )

        def indefinite() -> InputError:
            return InputError(
                "`correlation` must be positive definite, but has the eigenvalue "
                f"{min_eigenvalue:.3g}"
            )

        valid = is_correlation & (min_eigenvalue > 1e-12)
        self.covariance = jax.device_put(_runtime.require(valid, covariance, indefinite))

    def _arrays(self, *others: Any) -> tuple[Any, ...]:
        """The array module for work with `others`, and the rate, drifts and covariance in it."""
        xp = _runtime.numpy_for(self, others)
        return xp, *map(xp.asarray, (self.rate, self.drifts, self.covariance))

    def moments(self, weights: ArrayLike) -> tuple[Array, Array]:
        """The drift and the volatility of a mix. What the `weights` leave is held risk-free."""
        mix = _runtime.checked_for_kernel("weights", weights, ndim=1)
        if mix.shape != self.drifts.shape:
            raise InputError(f"`weights` must have {self.drifts.size} entries, but has {mix.size}")
        xp, rate, drifts, covariance = self._arrays(mix)
        return _runtime.as_jax((rate + mix @ (drifts - rate), root(mix @ covariance @ mix, xp)))

    def tangency(self) -> Array:
        """The risky portfolio of which every efficient mix is a multiple."""
        xp, rate, drifts, covariance = self._arrays()
        weights = xp.linalg.solve(covariance, drifts - rate)
        exists = weights.sum() > 1e-12 * xp.abs(weights).sum()
        error = InputError(
            "the market has no tangency portfolio: the `rate` is not below the drift of the "
            "portfolio of least variance"
        )
        return jax.device_put(_runtime.require(exists, weights, lambda: error) / weights.sum())

    def frontier(self, drift: ArrayLike) -> Array:
        """The minimum-variance weights among the risky assets alone, for each `drift`."""
        target = _runtime.checked("drift", drift)
        constraints = jnp.stack([jnp.ones_like(self.drifts), self.drifts])
        solved = jnp.linalg.solve(self.covariance, constraints.T)
        error = InputError("there is no frontier, as all the `drifts` are equal")
        basis = _runtime.require(
            jnp.ptp(self.drifts) > 0, solved @ jnp.linalg.inv(constraints @ solved), lambda: error
        )
        return jnp.stack([jnp.ones_like(target), target], axis=-1) @ basis.T


def _covariance(vols: Any, given: Any) -> tuple[Any, Any, Any]:
    """The covariance, whether `given` has the form of a correlation, and its least eigenvalue."""
    xp = _runtime.numpy_for(vols, given)
    matrix = given if given.ndim else xp.where(np.eye(vols.size, dtype=bool), 1.0, given)
    fixed = matrix if xp is np else jax.lax.stop_gradient(matrix)
    is_correlation = xp.allclose(fixed, fixed.T, 0, 1e-9) & xp.allclose(xp.diag(fixed), 1, 0, 1e-9)
    return matrix * xp.outer(vols, vols), is_correlation, xp.linalg.eigvalsh(fixed)[0]
