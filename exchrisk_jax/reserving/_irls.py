"""Iteratively reweighted least squares for a power variance and a power link, in pure JAX."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from exchrisk_jax.numerics import vector_exp, vector_log

_MAX_STEPS = 2000


class Family(NamedTuple):
    """Var y = f |m|^`power`, and m^`link` is linear. A link of 0 is the logarithm."""

    power: int
    link: float

    def means(self, eta: Array) -> Array:
        return vector_exp(eta) if self.link == 0 else eta ** (1 / self.link)

    def derivatives(self, m: Array) -> tuple[Array, Array]:
        """The first two derivatives of the mean in the predictor."""
        if self.link == 0:
            return m, m
        first = m ** (1 - self.link) / self.link
        return first, first * m**-self.link * (1 - self.link) / self.link

    def deviances(self, y: Array, mu: Array) -> Array:
        """Where a Poisson count is negative this is right only up to a term in y alone."""
        if self.power == 1:
            return 2 * (y * vector_log(jnp.where(y == 0, 1.0, jnp.abs(y)) / mu) - (y - mu))
        if self.power == 2:
            return 2 * ((y - mu) / mu - vector_log(y / mu))
        return (y - mu) ** 2 / (1.0 if self.power == 0 else y * mu * mu)


class Problem(NamedTuple):
    """A row for each cell. Cells with no observation have weight 0, and idle columns are zero."""

    design: Array
    idle: Array
    weights: Array
    owner: Array | None  # The observation that includes each cell, if any includes several.

    def gather(self, cells: Array) -> Array:
        return cells if self.owner is None else jax.ops.segment_sum(cells, self.owner, len(cells))

    def inverse(self, rows: Array, weights: Array) -> Array:
        matrix = rows.T @ (weights[:, None] * rows) + jnp.diag(self.idle)
        scale = lax.rsqrt(jnp.diag(jnp.abs(rows.T) @ jnp.abs(weights[:, None] * rows)) + self.idle)
        scales = jnp.outer(scale, scale)
        return jnp.linalg.inv(matrix * scales) * scales

    def has_fixed_information(self, family: Family) -> bool:
        """Whether the information is the same at every fit, so that a batch can share it."""
        return family == (2, 0) and self.owner is None

    def linearised(self, family: Family, m: Array) -> tuple[Array, Array, Array]:
        """The observations' means, the derivatives of their logs, and their information."""
        used, mu = self.weights > 0, self.gather(m)
        mu = jnp.where(used, mu, 1.0)
        if self.has_fixed_information(family):
            return mu, self.design, self.weights
        derivatives = jnp.where(m == 0, 0.0, family.derivatives(m)[0])
        rows = self.gather(derivatives[:, None] * self.design) / mu[:, None]
        return mu, jnp.where(used[:, None], rows, 0.0), self.weights * mu ** (2 - family.power)


def starting_point(problem: Problem, family: Family, y: Array) -> Array:
    """Least squares on the link of the observations, with those that are not positive raised."""
    used = problem.weights > 0
    cells = jnp.maximum(problem.gather(jnp.ones_like(y)), 1.0)
    typical = jnp.mean(jnp.abs(y), where=used)
    guess = jnp.where(used & (y > 0), y / cells, typical / 100)
    eta = jnp.log(guess) if family.link == 0 else guess**family.link
    weights = used * (guess / typical) ** (-2 * family.link)
    return problem.inverse(problem.design, weights) @ ((weights * eta) @ problem.design)


def solve(problem: Problem, family: Family, y: Array, start: Array) -> tuple[Array, Array]:
    """Fisher scoring with halved steps: the coefficients, and whether they converged."""
    used, fixed_information = problem.weights > 0, problem.has_fixed_information(family)
    y = jnp.where(used, y, 1.0)
    shared = problem.inverse(problem.design, problem.weights) if fixed_information else None

    def step(state: Any) -> Any:
        beta, best, move, change, steps = state
        m = family.means(problem.design @ (beta + move))
        mu, rows, information = problem.linearised(family, jnp.where(jnp.isfinite(m), m, 0.0))
        deviance = problem.weights @ family.deviances(y, mu)
        inverse = problem.inverse(rows, information) if shared is None else shared
        scoring = inverse @ ((information * (y / mu - 1)) @ rows)
        size = jnp.max(jnp.abs(rows @ scoring) * used)
        better = (
            (deviance <= best + 1e-13 * information.sum()) & jnp.isfinite(size) & (mu > 0).all()
        )
        # Near the solution the deviance is flat to rounding, and shorter steps show progress.
        better &= (size < change) | (deviance < best - 1e-13 * information.sum())
        return (
            jnp.where(better, beta + move, beta),
            jnp.where(better, deviance, best),
            jnp.where(better, scoring / jnp.maximum(size / 2, 1.0), move / 2),
            jnp.where(better, size, change),
            steps + 1,
        )

    def unfinished(state: Any) -> Array:
        beta, _, move, change, steps = state
        stuck = (steps > 0) & (jnp.max(jnp.abs(move)) <= 1e-15 * jnp.max(jnp.abs(beta)))
        return (change > 1e-12) & ~stuck & (steps < _MAX_STEPS)

    state = (start, jnp.inf, jnp.zeros_like(start), jnp.inf, 0)
    beta, _, _, change, _ = lax.while_loop(unfinished, step, state)
    return beta, jnp.less(change, 1e-7)


@functools.partial(jax.jit, static_argnums=1)
def fitted_means(problem: Problem, family: Family, y: Array) -> tuple[Array, Array, Array]:
    """Every cell's mean, the coefficients, and whether they converged."""
    beta, converged = solve(problem, family, y, starting_point(problem, family, y))
    return family.means(problem.design @ beta), beta, converged


class Summary(NamedTuple):
    """What follows from a fit. `covariance` and `bias` are for a dispersion of 1."""

    pearson: Array
    deviance: Array
    covariance: Array
    bias: Array
    derivatives: Array
    leverage: Array


@functools.partial(jax.jit, static_argnums=1)
def summarise(problem: Problem, family: Family, y: Array, m: Array) -> Summary:
    """Sums of squares, the coefficients' covariance, and each cell's first-order bias."""
    used = problem.weights > 0
    y, (mu, rows, information) = jnp.where(used, y, 1.0), problem.linearised(family, m)
    inverse = covariance = problem.inverse(rows, information)
    if family.power == 1:  # A negative mean has the variance of its size.
        covariance = inverse @ (rows.T @ (jnp.abs(information)[:, None] * rows)) @ inverse
    leverage = jnp.sum((problem.design @ covariance) * problem.design, axis=1)
    first, second = family.derivatives(m)
    curvature = jnp.where(used, problem.gather(second * leverage) / mu, 0.0)
    drift = -inverse @ ((information * curvature) @ rows) / 2
    return Summary(
        jnp.abs(information) @ (y / mu - 1) ** 2,
        problem.weights @ family.deviances(y, mu),
        covariance,
        first * (problem.design @ drift) + second * leverage / 2,
        first,
        leverage,
    )
