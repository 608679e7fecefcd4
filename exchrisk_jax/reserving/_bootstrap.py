"""The predictive bootstrap of a reserve: resampled residuals, process error and discounting."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from exchrisk_jax import _runtime, numerics
from exchrisk_jax._runtime import Steps, padded
from exchrisk_jax.cashflows import Brownian, Gaussian, Returns, discount_logs
from exchrisk_jax.errors import InputError
from exchrisk_jax.montecarlo import Model
from exchrisk_jax.reserving._chain_ladder import develop
from exchrisk_jax.reserving._glm import GlmFit
from exchrisk_jax.reserving._residuals import ResidualPool
from exchrisk_jax.reserving._split_mix import split_mix_key

# A block of paths has its own random stream. It holds every cell of each of its paths, so a large
# triangle's blocks are shorter.
_MAX_BLOCK = 256
_NUMBERS_IN_BLOCK = 1 << 20
# The gamma variates that are drawn at once. Fewer are slowed by the cost of each operation, and
# more are all drawn again for the sake of the few that are rejected.
_GAMMAS_AT_ONCE = 2048
_BLOCKS_IN_CALL = 4
# Draws that reach the host are handed on once they hold this many numbers, which is 4 MiB.
_NUMBERS_HELD = 1 << 19


class _Cells(NamedTuple):
    """Grids with a row for each development and a column for each origin, padded with zeros."""

    pool: ResidualPool
    pairs: Any  # 1 where a cell and the one before it count toward the development's factor.
    future: Any
    period: Any
    developments: Any  # How many rows are not padding.
    future_first: Any  # The flat indices of the cells, with the future ones first.
    places: Any  # Each cell's place in `future_first`.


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

    _cells: _Cells
    _dispersion: Any
    _logs: Gaussian
    _origins: int | None = eqx.field(static=True)  # None keeps the padding, and so one kernel.

    def __init__(self, fit: GlmFit, returns: Returns | None = None, *, timing: str = "end") -> None:
        if not (isinstance(fit, GlmFit) and fit._coefficients is None):
            raise InputError("`fit` must be the odp model with the chain-ladder predictor")
        fit._refuse_traced("the bootstrap resamples sorted residuals")
        triangle, times = fit.triangle, fit.triangle.times(timing)
        origins, developments, periods = triangle._size_classes()

        def grid(cells: np.ndarray) -> np.ndarray:
            return padded(padded(cells.T, developments), origins, axis=1)

        pool, future = ResidualPool.of(fit, origins * developments), grid(triangle.future)
        future_first = np.argsort(~future.ravel(), stable=True)
        self._cells = _Cells(
            pool._replace(centres=grid(pool.centres), scales=grid(pool.scales)),
            grid(np.insert(develop(triangle).pairs, 0, False, axis=1)).astype(float),
            future,
            grid(triangle._period),
            np.int64(triangle.shape[1]),
            future_first,
            np.argsort(future_first),
        )
        returns = Brownian(0, 0) if returns is None else returns
        self._logs = discount_logs(returns, times, times.size).padded(periods)
        self._dispersion, self._origins = np.float64(fit.dispersion), triangle.shape[0]

    def by_origin(self, key: Array, size: int) -> Array:
        """`size` draws of each origin's discounted reserve, with a row for each origin."""
        drawn = _by_origin(self._padded(), key, size)
        if _runtime.is_traced(drawn):
            return drawn[: self._origins]
        return jax.device_put(np.asarray(drawn)[: self._origins])

    def sample(self, key: Array, size: int) -> Array:
        """`size` draws of the total discounted reserve."""
        return _by_origin(self._padded(), key, size).sum(axis=0)

    def _padded(self) -> Self:
        return _runtime.replaced(self, _origins=None)

    def _width(self) -> int:
        # A path holds all its cells, but on a CPU only a block of paths is held at once.
        return self._cells.future.size if _runtime.is_wide() else 8 * len(self._cells.future)

    def _block_size(self) -> int:
        room = max(_NUMBERS_IN_BLOCK // self._cells.future.size, 2)
        return min(_MAX_BLOCK, 1 << (room.bit_length() - 1))

    def _block(self, key: Array) -> Array:
        """One block's discounted reserves, of shape (origins, paths)."""
        size, logs = self._block_size(), self._logs
        cells = jax.tree.map(jnp.asarray, self._cells)
        for_returns, for_past, for_future = jax.random.split(key, 3)
        means = _refitted_means(cells, for_past, size)
        paid = _with_process_error(cells, means, self._dispersion, for_future)
        market = logs.walk(numerics.sample_normal(for_returns, logs.dimension, size))
        discounts = numerics.vector_exp(logs.mean[:, None] + logs.scale * market)
        return jnp.sum(paid * lax.optimization_barrier(discounts)[cells.period], axis=0)

    def _draws(self, key: Array, size: int) -> Array:
        """The blocks that make up `size` paths: in turn on a CPU, and all at once on a GPU."""
        keys = jax.random.split(key, -(-size // self._block_size()))
        blocks = jax.vmap(self._block)(keys) if _runtime.is_wide() else lax.map(self._block, keys)
        return blocks.swapaxes(0, 1).reshape(blocks.shape[1], -1)[:, :size]

    def _steps(
        self, words: np.ndarray, count: int, take: Callable[[np.ndarray], None]
    ) -> Steps[None]:
        """Hand `count` draws by origin to `take`, some at a time. Two random `words` seed them."""
        model, size = self._padded(), _BLOCKS_IN_CALL * self._block_size()
        held = size * max(_NUMBERS_HELD // (size * self._cells.future.shape[1]), 1)

        def blocks(start: np.int64) -> Steps[np.ndarray]:
            # A draw that the wide layout's fixed trips leave unfinished is NaN.
            drawn = yield from _some_blocks(model, words, start, _runtime.is_wide())
            if np.isnan(drawn).any():
                drawn = yield from _some_blocks(model, words, start, False)
            return drawn

        for first in range(0, count, held):
            starts = np.arange(first, min(first + held, count), size)
            drawn = yield from _runtime.together(map(blocks, starts))
            take(np.hstack(drawn)[: self._origins, : count - first])


@_runtime.stored_kernel
def _by_origin(model: PredictiveBootstrap, key: Array, size: int) -> Array:
    return model._draws(split_mix_key(jax.random.bits(key, (2,), jnp.uint32)), size)


@_runtime.cell_kernel(
    numbers=lambda model, *_: model._cells.future.size * _BLOCKS_IN_CALL * model._block_size(),
    light=True,
)
def _some_blocks(model: PredictiveBootstrap, words: Array, start: Array, fixed: bool) -> Array:
    key = jax.random.fold_in(split_mix_key(words), start)
    with numerics.fixed_trips(fixed):
        return model._draws(key, _BLOCKS_IN_CALL * model._block_size())


def _refitted_means(cells: _Cells, key: Array, size: int) -> Array:
    """The chain ladder's future increments for resampled triangles: (developments, origins, size).

    With increments X and cumulative claims C, a future cell of development j has the mean
    C[j - 1] g, where g = sum of X[j] / sum of C[j - 1] over the origins that have both.
    """
    pool, (developments, origins) = cells.pool, cells.future.shape

    def development(j: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        cumulative, all_means = state
        # The first digits of a uniform pick one residual, and the rest of them pick another.
        uniforms = numerics.sample_uniform(jax.random.fold_in(key, j), (origins // 2, size))
        scaled = lax.optimization_barrier(uniforms) * pool.size
        residuals = pool.draw(jnp.concatenate([uniforms, scaled - jnp.floor(scaled)]))
        increments = pool.centres[j][:, None] + pool.scales[j][:, None] * residuals
        increments = lax.optimization_barrier(increments)
        base, added = cells.pairs[j] @ cumulative, cells.pairs[j] @ increments
        growth = jnp.where(base == 0, 0.0, added / jnp.where(base == 0, 1.0, base))
        means = jnp.where(cells.future[j][:, None], cumulative * growth[None, :], 0.0)
        return cumulative + increments + means, lax.dynamic_update_index_in_dim(
            all_means, means, j, 0
        )

    start = jnp.zeros((origins, size)), jnp.zeros((developments, origins, size))
    count = developments if _runtime.is_wide() else cells.developments
    return lax.fori_loop(0, count, development, start)[1]


def _with_process_error(cells: _Cells, means: Array, dispersion: Array, key: Array) -> Array:
    """A gamma variate with each of `means`, and with `dispersion` times its size as variance.

    The future cells are gathered into groups, each with its own random stream, so that a CPU
    draws nothing for the past or for the padding.
    """
    size = means.shape[-1]
    group = math.gcd(cells.future.size, _GAMMAS_AT_ONCE // size)
    groups = means.reshape(-1, size)[cells.future_first].reshape(-1, group, size)
    scale = jnp.where(dispersion > 0, dispersion, 1.0)

    def drawn(j: Array, means: Array) -> Array:
        gammas = numerics.sample_gamma(jax.random.fold_in(key, j), jnp.abs(means) / scale)
        return jnp.where(dispersion > 0, jnp.sign(means) * scale * gammas, means)

    def replace(j: Array, groups: Array) -> Array:
        return lax.dynamic_update_index_in_dim(groups, drawn(j, groups[j]), j, 0)

    if _runtime.is_wide():
        groups = jax.vmap(drawn)(jnp.arange(len(groups)), groups)
    else:
        groups = lax.fori_loop(0, -(-cells.future.sum() // group), replace, groups)
    return groups.reshape(-1, size)[cells.places].reshape(means.shape)
