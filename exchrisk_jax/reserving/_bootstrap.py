"""The predictive bootstrap of a reserve, and the bootstrap of its lower bound's quantile.

Each resamples the Pearson residuals, and refits all its replicates together on the device.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from exchrisk_jax import _runtime, numerics
from exchrisk_jax._options import MAX_REPLICATES
from exchrisk_jax.cashflows import Brownian, Gaussian, Returns, provision
from exchrisk_jax.distributions import LognormalTerms
from exchrisk_jax.errors import AccuracyError, InputError
from exchrisk_jax.montecarlo import Model
from exchrisk_jax.reserving._chain_ladder import develop
from exchrisk_jax.reserving._glm import GlmFit
from exchrisk_jax.reserving._irls import Family, Problem, solve, summarise

_NUMBERS_AT_ONCE = 1 << 22


class _ResidualPool(NamedTuple):
    """Each cell's mean and scale, and sorted `residuals`, which are padding after `size`."""

    centres: Array
    scales: Array
    residuals: Array
    size: Array

    @staticmethod
    def of(fit: GlmFit) -> "_ResidualPool":
        weights = np.reshape(fit._problem.weights, fit.triangle.shape)
        used = weights > 0
        centres = np.where(fit.triangle._unknown, fit.means, np.nan_to_num(fit.fitted))
        scales = np.sqrt(used * np.abs(centres) ** fit._family.power / np.where(used, weights, 1))
        residuals = (fit.triangle.observed - centres)[used] / scales[used] * (fit.dispersion > 0)
        residuals *= np.sqrt(used.sum() / max(used.sum() - fit.parameters, 1))
        padded = np.pad(np.sort(residuals), (0, used.size - residuals.size), constant_values=np.inf)
        pool = (
            centres,
            scales,
            padded if residuals.size else np.zeros(used.size),
            np.maximum(residuals.size, 1),
        )
        return _ResidualPool(*jax.device_put(pool))

    def draw(self, uniforms: Array, first: Any = 0) -> Array:
        """Residuals, from the `first` on."""
        return self.residuals[first + (uniforms * (self.size - first)).astype(jnp.int32)]


class PredictiveBootstrap(Model):
    """England and Verrall's bootstrap of the odp model, with process error and discounting.

    Each path resamples the Pearson residuals, scaled by sqrt(n / (n - p)), and refits the chain
    ladder. Negative resampled cells are kept as they are. A future cell is gamma with the refitted
    mean and the fit's dispersion, and is minus such a gamma if that mean is negative.

    >>> import jax
    >>> from exchrisk_jax import reserving
    >>> claims = reserving.Triangle([[10, 6, 2], [12, 8], [9]], cumulative=False)
    >>> PredictiveBootstrap(reserving.glm(claims)).by_origin(jax.random.key(0), 100).shape
    (3, 100)
    """

    _pool: _ResidualPool
    _pairs: Array
    _future: Array
    _period: Array
    _dispersion: Array
    _logs: Gaussian

    def __init__(self, fit: GlmFit, returns: Returns | None = None, *, timing: str = "end") -> None:
        if not (isinstance(fit, GlmFit) and fit._coefficients is None):
            raise InputError("`fit` must be the odp model with the chain-ladder predictor")
        triangle, times = fit.triangle, fit.triangle.times(timing)
        returns = Brownian(0, 0) if returns is None else returns
        self._logs = provision(np.ones(times.size), returns, times=times)._logs
        self._pool, self._dispersion = _ResidualPool.of(fit), jnp.array(fit.dispersion)
        pairs = np.pad(develop(triangle).pairs, ((0, 0), (1, 0))).astype(float)
        self._pairs, self._future, self._period = jax.device_put(
            (pairs, triangle.future, triangle._period)
        )

    @_runtime.stored_kernel
    def by_origin(self, key: Array, size: int) -> Array:
        """`size` draws of each origin's discounted reserve, with a row for each origin."""
        for_returns, for_cells = jax.random.split(key)
        market = self._logs.walk(numerics.sample_normal(for_returns, self._logs.dimension, size))
        discounts = numerics.vector_exp(self._logs.mean[:, None] + self._logs.scale * market)
        dispersion = jnp.where(self._dispersion > 0, self._dispersion, 1.0)

        def development(state: tuple[Array, Array], column: Any) -> tuple[Any, None]:
            (cumulative, total), (key, centres, scales, pairs, future, period) = state, column
            for_past, for_future = jax.random.split(key)
            residuals = self._pool.draw(numerics.sample_uniform(for_past, cumulative.shape))
            increments = lax.optimization_barrier(centres[:, None] + scales[:, None] * residuals)
            base = pairs @ cumulative
            growth = jnp.where(
                base == 0, 0.0, (pairs @ increments) / jnp.where(base == 0, 1.0, base)
            )
            means = jnp.where(future[:, None], cumulative * growth[None, :], 0.0)
            paid = (
                jnp.sign(means)
                * dispersion
                * numerics.sample_gamma(for_future, jnp.abs(means) / dispersion)
            )
            paid = jnp.where(self._dispersion > 0, paid, means)
            return (cumulative + increments + means, total + paid * discounts[period]), None

        grids = self._pool.centres, self._pool.scales, self._pairs, self._future, self._period
        columns = jax.random.split(for_cells, self._future.shape[1]), *(grid.T for grid in grids)
        zeros = jnp.zeros((len(self._future), size))
        return lax.scan(development, (zeros, zeros), columns)[0][1]

    def sample(self, key: Array, size: int) -> Array:
        """`size` draws of the total discounted reserve."""
        return self.by_origin(key, size).sum(axis=0)

    def _width(self) -> int:
        return 16 * len(self._future)


def quantile_bootstrap(
    fit: GlmFit,
    returns: Returns,
    key: Array,
    *,
    levels: ArrayLike = 0.95,
    replicates: int = 1000,
    timing: str = "end",
) -> Array:
    """The published bootstrap: the lower bound's quantile at `levels`, for each refitted replicate.

    Their scatter shows how uncertain that quantile is. The bound is the "hoedemakers" variant's.
    Every cell is resampled among the residuals that keep it positive, so each replicate has a fit.

    >>> import jax
    >>> from exchrisk_jax import cashflows, reserving
    >>> claims = reserving.Triangle([[10, 6, 2], [12, 8], [9]], cumulative=False)
    >>> fit, returns = reserving.glm(claims, "gamma"), cashflows.Brownian(0.05, 0.1)
    >>> quantile_bootstrap(fit, returns, jax.random.key(0), replicates=50).shape
    (50,)
    """
    if not isinstance(fit, GlmFit):
        raise InputError("the published bootstrap needs a generalised linear model")
    triangle, pool = fit.triangle, _ResidualPool.of(fit)
    count = _runtime.checked_count("replicates", replicates, 1, MAX_REPLICATES)
    normal_quantiles = numerics.ndtri(_runtime.checked("levels", levels, "(0, 1)"))
    for i, j in np.argwhere(fit.means < 0)[:1]:
        raise InputError(
            f"the published bootstrap needs positive means, unlike that of {triangle._place(i, j)}"
        )
    start, live = fit._coefficients, fit.means.ravel() > 0
    if start is None:
        start = np.linalg.lstsq(fit._problem.design[live], np.log(fit.means.ravel()[live]))[0]
    times = triangle.times(timing)
    logs = provision(np.ones(times.size), returns, times=times)._logs
    periods = np.eye(times.size)[triangle._period.ravel()].T * (triangle.future.ravel() & live)
    by_deviance = fit._published_dispersion() == fit.deviance_dispersion
    # A refit's steps skip the future, unless an `owner` refers to cells by their places.
    seen = np.flatnonzero(~triangle.future.ravel() | (fit._problem.owner is not None))
    inputs = fit._problem, seen, pool, start, periods, logs, normal_quantiles.ravel()
    quantiles, converged = _refits(inputs, key, fit._family, count, by_deviance)
    error = AccuracyError(f"a replicate of the {fit.model} model did not converge")
    return _runtime.require(
        converged.all(), quantiles.reshape(count, *normal_quantiles.shape), lambda: error
    )


@functools.partial(jax.jit, static_argnums=(2, 3, 4))
def _refits(
    inputs: Any, key: Array, family: Family, count: int, by_deviance: bool
) -> tuple[Array, Array]:
    problem: Problem
    problem, seen, pool, start, periods, logs, normal_quantiles = inputs
    observed = problem._replace(design=problem.design[seen], weights=problem.weights[seen])
    centres, scales = pool.centres.ravel(), pool.scales.ravel()
    lowest = -centres / jnp.where(scales > 0, scales, 1.0)
    first = jnp.minimum(jnp.searchsorted(pool.residuals, lowest, side="right"), pool.size - 1)
    degrees_of_freedom = jnp.sum(problem.weights > 0) - jnp.sum(problem.idle == 0)

    def replicate(key: Array) -> tuple[Array, Array]:
        y = centres + scales * pool.draw(numerics.sample_uniform(key, centres.shape), first)
        beta, converged = solve(observed, family, lax.optimization_barrier(y[seen]), start)
        m = family.means(problem.design @ beta)
        summary = summarise(problem, family, y, m)
        dispersion = (summary.deviance if by_deviance else summary.pearson) / degrees_of_freedom
        means = (periods @ (m + dispersion * summary.bias) * logs.growth())[:, None]
        bound = LognormalTerms(means, logs.loadings(means))
        return bound.on_grid(normal_quantiles)[:, 0], converged

    work = len(centres) if problem.has_fixed_information(family) else problem.design.size
    batches = -(-count * work // _NUMBERS_AT_ONCE)
    keys = jax.random.split(key, (min(batches, count), -(-count // batches)))
    quantiles, converged = lax.map(jax.vmap(replicate), keys)
    return quantiles.reshape(-1, normal_quantiles.size)[:count], converged.ravel()[:count]
