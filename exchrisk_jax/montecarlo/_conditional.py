"""Conditional simulation on scrambled Sobol points.

Each path gives a whole law, whose tail probability and stop-loss premium are exact. A pilot finds
each quantile roughly. The paths then give the tail probability there with its first two slopes, and
one Taylor step finishes the quantile. Errors come from the spread of independent replicates.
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
_PILOT = 1024
_PILOT_STEPS = 4
_ATTEMPTS = 3
_FIRST_CHECK = 256
_TURNS = 3


class Anchors(NamedTuple):
    """The points about which the sums are taken: one near the mean, and one near each quantile."""

    centre: Array
    quantiles: Array


class Sums(NamedTuple):
    """Weighted sums over paths. At each anchor there is a row of `local`, and a premium."""

    moments: Array
    local: Array  # P(X > x) less its target, the density, its slope, and P(X = x).
    premiums: Array


class _Paths(eqx.Module):
    """The law on each path. Sums that `turn` cost several times as much."""

    model: Conditioned
    turn: bool = eqx.field(static=True)

    def laws(self, points: Array, key: Array, replicate: Array, start: Array) -> FactorSums:
        stream = jax.random.fold_in(key, replicate)
        scramble = jax.random.fold_in(jax.random.fold_in(stream, 0), start >> sobol.BITS)
        rest = jax.random.fold_in(jax.random.fold_in(stream, 1), start)
        uniforms = lax.optimization_barrier(sobol.scrambled(points, scramble))
        terms, weights = self.model.given(uniforms, rest)
        known = self.turn or self.model.rising
        stretches = (
            monotone_intervals(terms, _TURNS * self.turn) if known else single_interval(terms)
        )
        return FactorSums(
            terms, jnp.ones(points.shape[1]) if weights is None else weights, stretches
        )


@_runtime.stored_kernel
def _guess(paths: _Paths, key: Array, levels: Array) -> Anchors:
    """Quantiles of a small sample, in which the factor is spread evenly and weighted."""
    points = sobol.unscrambled(paths.model.dimension, jnp.arange(_PILOT))
    law = paths.laws(points, key, jnp.array(REPLICATES), jnp.array(0))
    z = np.random.default_rng(0).permutation(np.linspace(-6, 6, _PILOT))
    values = law._on_atoms(law.terms.at(jnp.asarray(z)))
    values, weights = lax.sort((values, law.weights * np.exp(-z * z / 2)), num_keys=1)
    reached = jnp.cumsum(weights)
    places = jnp.sum(reached[None, :-1] < levels[:, None] * reached[-1], axis=1)
    return Anchors(law.terms.mean()[0], values[places])


def _refined(sums: Sums, count: Any, at: Anchors, levels: Any, xp: Any) -> Anchors:
    """A Newton step on the log of each tail, but for a quantile that lies on an atom."""
    miss, density, _, mass = sums.local.sum(axis=0).T / count
    target, sign = xp.minimum(levels, 1 - levels), xp.where(levels > 0.5, 1, -1)
    tail = xp.maximum(target + sign * miss, 1e-300)
    step = (
        sign * xp.clip(xp.log(tail / target), -3, 3) * tail / xp.where(density > 0, density, xp.inf)
    )
    return at._replace(quantiles=at.quantiles + xp.where((miss <= 0) & (miss + mass > 0), 0, step))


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
            found, tail, density, slope = law._local(x, level)
            miss = jnp.where(level > 0.5, tail - (1 - level), level - tail)
            premium = law._side(found, x, above=True)[1]
            return jnp.stack([miss, density, slope, law._atom_mass(x)]) @ weights, premium @ weights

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

    def some(rows: Array) -> Sums:
        return lax.map(lambda row: lax.cond(row[2] > 0, block, lambda _: zeros, row), rows)

    return across_devices(some, blocks, shared)


def _estimates(means: Sums, at: Anchors, levels: Any, xp: Any) -> tuple[list[Estimate], Any]:
    """The measures from each replicate's means, and whether the Taylor step can be trusted."""

    def error(replicates: Any) -> Any:
        spread = xp.std(replicates, axis=0, ddof=1) / REPLICATES**0.5
        return spread if xp is np else lax.stop_gradient(spread)

    first, second = means.moments.mean(axis=0)
    variance = second - first**2
    sd = xp.sqrt(xp.where(variance > 0, variance, 1.0))
    sd_error = error(means.moments[:, 1] - 2 * first * means.moments[:, 0]) / (2 * sd)

    misses, densities = means.local[..., 0], means.local[..., 1]
    miss, density, slope, mass = means.local.mean(axis=0).T
    margin = 3 * error(misses)
    on_atom = (miss + margin <= 1e-14) & (miss + mass - margin > 0) & (mass > 0)
    density = xp.where(on_atom | (density <= 0), xp.inf, density)
    newton = miss / density
    bend = newton * slope / density
    step = newton * (1 - bend / 2)
    premium = means.premiums[:, : levels.size]
    tvar = at.quantiles + (premium.mean(axis=0) - miss * newton * (1 / 2 - bend / 6)) / (1 - levels)
    step_error = error(misses - step * densities) / (density * (1 + bend))
    smooth = (error(densities) < 0.25 * density) & (density < xp.inf)
    # The next term is of order newton bend^2, and must vanish beside the error.
    small = (xp.abs(bend) < 0.2) & (
        xp.abs(newton) * bend**2 <= 0.1 * step_error + 1e-14 * xp.abs(tvar)
    )
    asked = means.premiums[:, levels.size :]
    estimates = [
        Estimate(at.centre + first, error(means.moments[:, 0])),
        Estimate(xp.where(variance > 0, sd, 0.0), sd_error),
        Estimate(at.quantiles + step, step_error),
        Estimate(tvar, error(premium - step * misses + step**2 * densities / 2) / (1 - levels)),
        Estimate(asked.mean(axis=0), error(asked)),
    ]
    finite = xp.isfinite(tvar).all() & xp.isfinite(asked).all() & xp.isfinite(first)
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
    return np.stack([np.full(starts.size, REPLICATES), starts, size * (starts < _PILOT)], axis=1)


def _plan(model: Conditioned, paths: int) -> tuple[int, int]:
    """The points in a replicate and in a block."""
    points = -(-paths // REPLICATES)
    size = block_size(4 * model.dimension, min(_PILOT, max(64, 1 << (points - 1).bit_length())))
    return points, size


def streamed(model: Conditioned, asked: Request) -> Run | None:
    """Simulate a batch at a time. None if the laws are too sharp for the Taylor step."""
    run = _streamed(_Paths(model, turn=False), asked)
    return run if run is not None or model.rising else _streamed(_Paths(model, turn=True), asked)


def _streamed(paths: _Paths, asked: Request) -> Run | None:
    points, size = _plan(paths.model, asked.paths)
    inputs = asked.key, asked.levels, asked.retentions
    if earlier := asked.earlier:
        at = Anchors(earlier.mean.value, earlier.quantile.value)
    else:
        at = jax.device_get(_guess(paths, asked.key, asked.levels))
    pilot = _pilot_blocks(size)
    for _ in range(_PILOT_STEPS * (asked.levels.size > 0 and not earlier)):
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
                    found, trusted = _estimates(
                        Sums(*(x / done for x in total)), at, asked.levels, np
                    )
                count, (premium, error) = done * REPLICATES, found[-1]
                warnings = thin_tails(count, asked.levels, MIN_IN_TAIL) if found[1].value else []
                warnings += thin_premiums(asked.retentions[error > 0.2 * premium])
                run = Run._of(found, count, "conditional", *warnings)
                if asked.is_met(run) if trusted else failed or done >= 16 * _FIRST_CHECK:
                    break
    return run, bool(trusted)


def traced(model: Conditioned, asked: Request) -> Run:
    """The same paths and estimates as `streamed`, in pure JAX. NaN where that would give None."""
    points, size = _plan(model, asked.paths)
    inputs = asked.key, asked.levels, asked.retentions
    found = _traced(_Paths(model, not model.rising), inputs, _blocks(0, points, size), points, size)
    return Run._of(found, points * REPLICATES, "conditional")


@eqx.filter_jit
def _traced(
    paths: _Paths,
    asked: tuple[Array, ...],
    blocks: Any,
    points: int,
    size: int,
) -> list[Estimate]:
    key, levels, _ = asked
    still = lax.stop_gradient((paths, (key, levels, jnp.zeros(0))))
    rounds = len(blocks) // REPLICATES

    # Derivatives need the anchors at the quantiles themselves, so the last step takes every path.
    def refine(step: Array, at: Anchors) -> Anchors:
        pilot = jnp.zeros_like(blocks).at[: REPLICATES // 2].set(_pilot_blocks(size))
        rows = jnp.where(step < _PILOT_STEPS, pilot, blocks)
        sums = _sums(still[0], still[1], at, rows, size)
        return _refined(sums, rows[:, 2].sum(), at, still[1][1], jnp)

    at = lax.fori_loop(0, _PILOT_STEPS + 1, refine, _guess(still[0], *still[1][:2]))
    sums = _sums(paths, asked, at, blocks, size)
    means = (x.reshape(rounds, REPLICATES, *x.shape[1:]).sum(axis=0) / points for x in sums)
    return _runtime.spoil(*_estimates(Sums(*means), at, levels, jnp))
