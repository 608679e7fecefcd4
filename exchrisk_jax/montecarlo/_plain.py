"""Plain simulation: independent paths, in blocks that each have their own random stream."""

import contextlib
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from exchrisk_jax import _runtime
from exchrisk_jax._runtime import across_devices, block_size, in_order
from exchrisk_jax.errors import InputError
from exchrisk_jax.montecarlo._model import Draws, Model
from exchrisk_jax.montecarlo._run import (
    MIN_IN_TAIL,
    Estimate,
    Request,
    Run,
    thin_premiums,
    thin_tails,
)
from exchrisk_jax.montecarlo._tally import Window, excess_sums, quantile_error, ranks

MAX_TRACED_PATHS = 1 << 25
_BLOCKS_IN_BATCH = 16
_MAX_BLOCK = 8192


@_runtime.stored_kernel
def _draws(
    model: Model, key: Array, first: ArrayLike, blocks: int, size: int, shared: bool = False
) -> Draws:
    def block(index: Array) -> Draws:
        return model._draw(jax.random.fold_in(key, index), size)

    draws = across_devices(
        lambda indices: lax.map(block, indices), first + jnp.arange(blocks), shared
    )
    return jax.tree.map(jnp.ravel, draws)


def streamed(model: Model, asked: Request) -> Run:
    """Simulate a batch at a time, and keep only a tally."""
    size = block_size(model._width(), _MAX_BLOCK)
    quarter = max(asked.paths // (4 * size), jax.local_device_count())
    blocks = min(_BLOCKS_IN_BATCH * jax.local_device_count(), 1 << (quarter.bit_length() - 1))
    batch = blocks * size

    def losses(start: int) -> np.ndarray:
        drawn = _draws(model, asked.key, np.array(start // size), blocks, size, True).losses
        if drawn.shape != (batch,):
            raise InputError("the `sample` of `model` must give a vector of `size` losses")
        return np.sort(np.asarray(drawn, float)[: asked.paths - start])

    tally = Tally(asked.levels, asked.retentions)
    batches = in_order(losses, range(0, asked.paths, batch))
    with contextlib.closing(batches):
        for sorted_losses in batches:
            tally.add(sorted_losses)
            asked.report(tally.paths)
            if asked.precision is not None and asked.is_met(tally.run()):
                break
    return tally.run()


class Tally:
    """The estimates from independent losses that arrive in sorted batches.

    `option` names the argument that sets their number, which a warning asks the user to raise.
    """

    def __init__(
        self, levels: np.ndarray, retentions: np.ndarray, *, option: str = "paths"
    ) -> None:
        self.levels, self.retentions, self.option = levels, retentions, option
        self.windows = [Window(level) for level in levels]
        self.powers, self.premiums = np.zeros(4), np.zeros((retentions.size, 3))
        self.paths, self.centre, self.unit = 0, 0.0, 1.0

    def add(self, losses: np.ndarray) -> None:
        if not np.isfinite(losses[[0, -1]]).all():
            raise InputError("`model` gave a loss that is infinite or not a number")
        if not self.paths:
            self.centre, self.unit = losses[losses.size // 2], (losses[-1] - losses[0]) or 1.0
        gaps = (losses - self.centre) / self.unit
        squares = gaps * gaps
        self.powers += [each.sum() for each in (gaps, squares, gaps * squares, squares * squares)]
        self.premiums += np.reshape([excess_sums(losses, d) for d in self.retentions], (-1, 3))
        for window in self.windows:
            window.add(losses)
        self.paths += losses.size

    def run(self) -> Run:
        paths, by_level = self.paths, [window.estimates() for window in self.windows]
        var, error, order_statistics = (np.array([each[j] for each in by_level]) for j in range(3))
        tails = np.reshape([each[3] for each in by_level], (-1, 3))
        warnings = thin_tails(paths, self.levels, MIN_IN_TAIL, self.option)
        warnings += thin_premiums(self.retentions[self.premiums[:, 0] < MIN_IN_TAIL], self.option)
        return Run(
            *_moments(self.centre, self.unit, self.powers / paths, paths, np),
            Estimate._make((var, error)),
            _tvar(order_statistics, _premium(tails[:, 1:].T / paths, paths, np), self.levels),
            _premium(self.premiums[:, 1:].T / paths, paths, np),
            paths,
            "plain",
            tuple(warnings),
        )


def traced(model: Model, asked: Request) -> Run:
    """The same paths and estimates as `streamed`, in pure JAX, which must hold them all."""
    if asked.paths > MAX_TRACED_PATHS:
        raise InputError(
            f"under jit, vmap or grad, plain `paths` may be {MAX_TRACED_PATHS:,} at most"
        )
    size = block_size(model._width(), _MAX_BLOCK)
    draws = _draws(model, asked.key, jnp.array(0), -(-asked.paths // size), size)
    draws = jax.tree.map(lambda x: x[: asked.paths], draws)
    return Run._of(_sample_estimates(draws, asked.levels, asked.retentions), asked.paths, "plain")


@jax.jit
def _sample_estimates(draws: Draws, levels: Array, retentions: Array) -> tuple[Estimate, ...]:
    losses, paths = draws.losses, draws.losses.size
    weights = jnp.ones(paths) if draws.weights is None else draws.weights
    weights /= weights.sum()
    ordered = jnp.sort(losses)
    centre, span = lax.stop_gradient((ordered[paths // 2], ordered[-1] - ordered[0]))
    unit = jnp.where(span > 0, span, 1.0)
    powers = [weights @ ((losses - centre) / unit) ** k for k in range(1, 5)]

    def excess(point: Array) -> Array:
        over = jnp.where(losses > point, losses - point, 0.0)
        return jnp.stack([weights @ over, weights @ over**2])

    def quantile(level: Array) -> tuple[Array, Array, Array]:
        at, place = ranks(paths, level, jnp), jnp.arange(paths)
        order_statistic, first, last = (ordered[rank] for rank in at[:3])
        repeats = jnp.pad(ordered[1:] == ordered[:-1], 1)
        tied = jnp.any((repeats[1:] | repeats[:-1]) & (place >= at.first) & (place <= at.last))
        average = jnp.mean(ordered, where=jnp.abs(place - at.quantile) <= at.half_width)
        # The weights move the tail's mass, and so the quantile by that over the density.
        sparsity = lax.stop_gradient(paths * (last - first) / jnp.maximum(at.last - at.first, 1))
        mass = weights @ (losses > order_statistic)
        value = jnp.where(
            tied, order_statistic, average + sparsity * (mass - lax.stop_gradient(mass))
        )
        return (
            value,
            quantile_error(paths, level, at, (order_statistic, first, last), tied, jnp),
            order_statistic,
        )

    var, error, order_statistic = lax.map(quantile, levels)
    estimates = (
        *_moments(centre, unit, powers, paths, jnp),
        Estimate(var, error),
        _tvar(order_statistic, _premium(lax.map(excess, order_statistic).T, paths, jnp), levels),
        _premium(lax.map(excess, retentions).T, paths, jnp),
    )
    detached = tuple(Estimate(value, lax.stop_gradient(stderr)) for value, stderr in estimates)
    return _runtime.spoil(detached, jnp.isfinite(losses).all())


def _moments(centre: Any, unit: Any, powers: Any, paths: int, xp: Any) -> tuple[Estimate, Estimate]:
    """The mean and sd, from the mean powers of (loss - centre) / unit."""
    m, second, third, fourth = powers
    variance = xp.maximum(second - m * m, 0.0)
    central = fourth - 4 * m * third + 6 * m * m * second - 3 * m**4
    safe = xp.where(variance > 0, variance, 1.0)
    sd = xp.where(variance > 0, xp.sqrt(safe * paths / (paths - 1)), 0.0)
    error = xp.sqrt(
        xp.maximum(central - variance**2 * (paths - 3) / (paths - 1), 0) / (4 * safe * paths)
    )
    return Estimate(centre + unit * m, unit * sd / paths**0.5), Estimate(unit * sd, unit * error)


def _premium(means: Any, paths: int, xp: Any) -> Estimate:
    first, second = means
    return Estimate(first, xp.sqrt(xp.maximum(second - first * first, 0.0) / (paths - 1)))


def _tvar(var: Any, premium: Estimate, levels: Any) -> Estimate:
    return Estimate(var + premium.value / (1 - levels), premium.stderr / (1 - levels))
