"""Conditional Monte Carlo on scrambled Sobol points.

Each path draws everything but one normal factor, and so gives a conditional distribution whose tail
probability and stop-loss premium are exact. A pilot run locates each quantile roughly. The paths
then give the tail probability there with its first two derivatives, and one second-order Taylor
step gives the quantile. Standard errors come from independently scrambled replicates.
"""

import contextlib
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from exchrisk_jax import _runtime
from exchrisk_jax._runtime import across_devices, block_size, in_order
from exchrisk_jax.distributions import FactorSums, monotone_intervals, single_interval
from exchrisk_jax.montecarlo import _sobol as sobol
from exchrisk_jax.montecarlo._model import Conditioned
from exchrisk_jax.montecarlo._run import Estimate, Request, Run, thin_premiums, thin_tails

REPLICATES = 32
MIN_IN_TAIL = 5
_PILOT_POINTS = 1024
_PILOT_STEPS = 4
_ATTEMPTS = 3
_FIRST_CHECK = 256
_MAX_TURNING_POINTS = 3


class Anchors(NamedTuple):
    """The points about which the sums are taken: one near the mean, and one near each quantile."""

    centre: Array
    quantiles: Array


class Sums(NamedTuple):
    """Weighted sums over paths. At each anchor there is a row of `local`, and a premium."""

    moments: Array
    local: Array  # P(X > x) less its target, the density, its derivative, and P(X = x).
    premiums: Array


class _Paths(eqx.Module):
    """The conditional distribution on each path.

    With `non_monotone`, each sum's turning points are located, which costs several times as much.
    """

    model: Conditioned
    non_monotone: bool = eqx.field(static=True)

    def laws(self, points: Array, key: Array, replicate: Array, start: Array) -> FactorSums:
        stream = jax.random.fold_in(key, replicate)
        scramble = jax.random.fold_in(jax.random.fold_in(stream, 0), start >> sobol.BITS)
        rest = jax.random.fold_in(jax.random.fold_in(stream, 1), start)
        uniforms = lax.optimization_barrier(sobol.scrambled(points, scramble))
        terms, weights = self.model.given(uniforms, rest)
        max_turning_points = _MAX_TURNING_POINTS if self.non_monotone else 0
        known = self.non_monotone or self.model.rising
        intervals = (
            monotone_intervals(terms, max_turning_points) if known else single_interval(terms)
        )
        return FactorSums(
            terms, jnp.ones(points.shape[1]) if weights is None else weights, intervals
        )


@_runtime.stored_kernel
def _initial_anchors(paths: _Paths, key: Array, levels: Array) -> Anchors:
    """Quantiles of a small sample, in which the factor lies on an even grid, with weights."""
    points = sobol.unscrambled(paths.model.dimension, jnp.arange(_PILOT_POINTS))
    law = paths.laws(points, key, jnp.array(REPLICATES), jnp.array(0))
    z = np.random.default_rng(0).permutation(np.linspace(-6, 6, _PILOT_POINTS))
    values = law._on_atoms(law.terms.at(jnp.asarray(z)))
    values, weights = lax.sort((values, law.weights * np.exp(-z * z / 2)), num_keys=1)
    cumulative_weights = jnp.cumsum(weights)
    places = jnp.sum(
        cumulative_weights[None, :-1] < levels[:, None] * cumulative_weights[-1], axis=1
    )
    return Anchors(law.terms.mean()[0], values[places])


def _refined(sums: Sums, count: Any, at: Anchors, levels: Any, xp: Any) -> Anchors:
    """A Newton step on the log of each tail, but for a quantile that lies on an atom."""
    residual, density, _, mass = sums.local.sum(axis=0).T / count
    target, sign = xp.minimum(levels, 1 - levels), xp.where(levels > 0.5, 1, -1)
    tail = xp.maximum(target + sign * residual, 1e-300)
    step = (
        sign * xp.clip(xp.log(tail / target), -3, 3) * tail / xp.where(density > 0, density, xp.inf)
    )
    return at._replace(
        quantiles=at.quantiles + xp.where((residual <= 0) & (residual + mass > 0), 0, step)
    )


@_runtime.stored_kernel
def _sums(
    paths: _Paths,
    asked: tuple[Array, ...],
    at: Anchors,
    blocks: Any,
    size: int,
    shared: bool = False,
) -> Sums:
    """The sums over each of `blocks`: rows of a replicate, a first point and a number of points."""
    key, levels, retentions = asked
    dimension = paths.model.dimension
    base = sobol.unscrambled(dimension, jnp.arange(size))

    @jax.checkpoint
    def block(row: Array) -> Sums:
        replicate, start, count = row
        law = paths.laws(base ^ sobol.unscrambled(dimension, start[None]), key, replicate, start)
        weights = jnp.where(jnp.arange(size) < count, law.weights, 0.0)

        def near_quantile(point: tuple[Array, Array]) -> tuple[Array, Array]:
            x, level = point
            roots, tail, density, density_derivative = law._local(x, level)
            residual = jnp.where(level > 0.5, tail - (1 - level), level - tail)
            premium = law._side(roots, x, above=True)[1]
            return jnp.stack(
                [residual, density, density_derivative, law._atom_mass(x)]
            ) @ weights, premium @ weights

        local, tails = lax.map(near_quantile, (at.quantiles, levels))
        premiums = lax.map(lambda d: law._sides(d, above=True)[1] @ weights, retentions)
        gaps = law.terms.mean() - at.centre
        gaps = jnp.where(
            jnp.abs(gaps) <= 1e-14 * jnp.abs(at.centre), gaps - lax.stop_gradient(gaps), gaps
        )
        moments = jnp.stack([gaps, gaps**2 + law.terms.variance()]) @ weights
        return Sums(moments, local, jnp.concatenate([tails, premiums]))

    zeros = Sums(
        jnp.zeros(2), jnp.zeros((levels.size, 4)), jnp.zeros(levels.size + retentions.size)
    )

    def on_one_device(rows: Array) -> Sums:
        return lax.map(lambda row: lax.cond(row[2] > 0, block, lambda _: zeros, row), rows)

    return across_devices(on_one_device, blocks, shared)


def _estimates(means: Sums, at: Anchors, levels: Any, xp: Any) -> tuple[list[Estimate], Any]:
    """The measures from each replicate's means, and whether the Taylor step can be trusted."""

    def error(replicates: Any) -> Any:
        stderr = xp.std(replicates, axis=0, ddof=1) / REPLICATES**0.5
        return stderr if xp is np else lax.stop_gradient(stderr)

    first, second = means.moments.mean(axis=0)
    variance = second - first**2
    sd = xp.sqrt(xp.where(variance > 0, variance, 1.0))
    sd_error = error(means.moments[:, 1] - 2 * first * means.moments[:, 0]) / (2 * sd)

    residuals, densities = means.local[..., 0], means.local[..., 1]
    residual, density, density_derivative, mass = means.local.mean(axis=0).T
    margin = 3 * error(residuals)
    on_atom = (residual + margin <= 1e-14) & (residual + mass - margin > 0) & (mass > 0)
    density = xp.where(on_atom | (density <= 0), xp.inf, density)
    newton = residual / density
    curvature = newton * density_derivative / density
    step = newton * (1 - curvature / 2)
    premium = means.premiums[:, : levels.size]
    tvar = at.quantiles + (premium.mean(axis=0) - residual * newton * (1 / 2 - curvature / 6)) / (
        1 - levels
    )
    step_error = error(residuals - step[None, :] * densities) / (density * (1 + curvature))
    smooth = (error(densities) < 0.25 * density) & (density < xp.inf)
    # The next term is of order newton curvature^2, and must vanish beside the error.
    small = (xp.abs(curvature) < 0.2) & (
        xp.abs(newton) * curvature**2 <= 0.1 * step_error + 1e-14 * xp.abs(tvar)
    )
    replicate_premiums = premium - step[None, :] * residuals + step[None, :] ** 2 * densities / 2
    stop_losses = means.premiums[:, levels.size :]
    estimates = [
        Estimate(at.centre + first, error(means.moments[:, 0])),
        Estimate(xp.where(variance > 0, sd, 0.0), sd_error),
        Estimate(at.quantiles + step, step_error),
        Estimate(tvar, error(replicate_premiums) / (1 - levels)),
        Estimate(stop_losses.mean(axis=0), error(stop_losses)),
    ]
    finite = xp.isfinite(tvar).all() & xp.isfinite(stop_losses).all() & xp.isfinite(first)
    return estimates, xp.all(on_atom | (smooth & small)) & finite


def _blocks(first: int, last: int, size: int) -> np.ndarray:
    """The rows for `_sums` that cover points `first` to `last` of every replicate."""
    starts = np.repeat(np.arange(first, last, size), REPLICATES)
    return np.stack(
        [np.arange(starts.size) % REPLICATES, starts, np.minimum(size, last - starts)], 1
    )


def _pilot_blocks(size: int) -> np.ndarray:
    """As many rows as a batch has, so that one kernel serves, but most of them are empty."""
    starts = np.arange(REPLICATES // 2) * size
    return np.stack(
        [np.full(starts.size, REPLICATES), starts, np.where(starts < _PILOT_POINTS, size, 0)],
        axis=1,
    )


def _plan(model: Conditioned, paths: int) -> tuple[int, int]:
    """The points in a replicate and in a block."""
    points = -(-paths // REPLICATES)
    size = block_size(
        4 * model.dimension, min(_PILOT_POINTS, max(64, 1 << (points - 1).bit_length()))
    )
    return points, size


def streamed(model: Conditioned, asked: Request) -> Run | None:
    """Simulate a batch at a time. None if the laws are too sharp for the Taylor step."""
    run = _streamed(_Paths(model, non_monotone=False), asked)
    return (
        run
        if run is not None or model.rising
        else _streamed(_Paths(model, non_monotone=True), asked)
    )


def _streamed(paths: _Paths, asked: Request) -> Run | None:
    points, size = _plan(paths.model, asked.paths)
    inputs = asked.key, asked.levels, asked.retentions
    if earlier := asked.earlier:
        at = Anchors(earlier.mean.value, earlier.quantile.value)
    else:
        at = jax.device_get(_initial_anchors(paths, asked.key, asked.levels))
    pilot = _pilot_blocks(size)
    for _ in range(_PILOT_STEPS if asked.levels.size and not earlier else 0):
        sums = jax.device_get(_sums(paths, inputs, at, pilot, size, True))
        if np.isnan(sums.local).any():
            return None
        before, at = at, _refined(sums, pilot[:, 2].sum(), at, asked.levels, np)
        # Newton's method doubles the digits, so a further step would be rounding.
        if np.allclose(at.quantiles - at.centre, before.quantiles - at.centre, 1e-6, 0):
            break
    for _ in range(_ATTEMPTS):
        run, trusted = _one_pass(paths, inputs, at, asked, points, size)
        if trusted:
            return run
        moved = np.asarray(run.quantile.value)
        if not np.isfinite(moved).all() or (moved == at.quantiles).all():
            break
        at = at._replace(quantiles=jax.device_get(run.quantile.value))
    return None


def _one_pass(
    paths: _Paths,
    inputs: tuple[Array, ...],
    at: Anchors,
    asked: Request,
    points: int,
    size: int,
) -> tuple[Run, bool]:
    # A batch is a block from every replicate, or from half of them, so that two cores share it.
    def sums(start: int) -> Sums:
        half = start % 2 * REPLICATES // 2
        first = start // 2 * size
        rows = _blocks(first, min(first + size, points), size)[half : half + REPLICATES // 2]
        return jax.device_get(_sums(paths, inputs, at, rows, size, True))

    total: Any = None
    batches = in_order(sums, range(2 * -(-points // size)))
    with contextlib.closing(batches):
        for index, halves in enumerate(zip(batches, batches, strict=True), start=1):
            new = Sums._make(map(np.concatenate, zip(*halves, strict=True)))
            failed = any(np.isnan(each).any() for each in new)
            total = new if total is None else Sums._make(map(np.add, total, new))
            done = min(index * size, points)
            asked.report(done * REPLICATES)
            balanced = done >= _FIRST_CHECK and (
                done & (done - 1) == 0 or done % 2**sobol.BITS == 0
            )
            if done == points or balanced or failed:
                with np.errstate(all="ignore"):
                    estimates, trusted = _estimates(
                        Sums(*(x / done for x in total)), at, asked.levels, np
                    )
                count, (premium, error) = done * REPLICATES, estimates[-1]
                warnings = (
                    thin_tails(count, asked.levels, MIN_IN_TAIL) if estimates[1].value else []
                )
                warnings += thin_premiums(asked.retentions[error > 0.2 * premium])
                run = Run._of(estimates, count, "conditional", *warnings)
                if asked.is_met(run) if trusted else failed or done >= 16 * _FIRST_CHECK:
                    break
    return run, bool(trusted)


def traced(model: Conditioned, asked: Request) -> Run:
    """The same paths and estimates as `streamed`, in pure JAX. NaN where that would give None."""
    points, size = _plan(model, asked.paths)
    inputs = asked.key, asked.levels, asked.retentions
    estimates = _traced(
        _Paths(model, not model.rising), inputs, _blocks(0, points, size), points, size
    )
    return Run._of(estimates, points * REPLICATES, "conditional")


@eqx.filter_jit
def _traced(
    paths: _Paths,
    asked: tuple[Array, ...],
    blocks: Any,
    points: int,
    size: int,
) -> list[Estimate]:
    key, levels, _ = asked
    frozen = lax.stop_gradient((paths, (key, levels, jnp.zeros(0))))
    rounds = len(blocks) // REPLICATES

    # Derivatives need the anchors at the quantiles themselves, so the last step takes every path.
    def refine(step: Array, at: Anchors) -> Anchors:
        pilot = jnp.zeros_like(blocks).at[: REPLICATES // 2].set(_pilot_blocks(size))
        rows = jnp.where(step < _PILOT_STEPS, pilot, blocks)
        sums = _sums(frozen[0], frozen[1], at, rows, size)
        return _refined(sums, rows[:, 2].sum(), at, frozen[1][1], jnp)

    at = lax.fori_loop(0, _PILOT_STEPS + 1, refine, _initial_anchors(frozen[0], *frozen[1][:2]))
    sums = _sums(paths, asked, at, blocks, size)
    means = (x.reshape(rounds, REPLICATES, *x.shape[1:]).sum(axis=0) / points for x in sums)
    return _runtime.spoil(*_estimates(Sums(*means), at, levels, jnp))
