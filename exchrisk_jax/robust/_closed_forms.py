"""Sharp bounds from a mean and a limit on the standard deviation, with or without a shape.

They follow Bernard, Kazzi and Vanduffel, with the non-negative bounds corrected at low levels.
"""

import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from exchrisk_jax import _runtime, numerics
from exchrisk_jax.distributions import padded_points
from exchrisk_jax.errors import InputError

_GOLDEN_STEPS = 46  # They leave 4e-10 of the interval, so a smooth maximum is exact to rounding.
# Lists of levels are padded to share kernels. For a large grid the copies would cost more.
_MAX_PADDED = 1024


class Range(NamedTuple):
    """The infimum and the supremum. Either may be infinite."""

    lower: Array
    upper: Array


def rvar_range(
    lower: ArrayLike,
    upper: ArrayLike,
    *,
    mean: ArrayLike,
    sd: ArrayLike | None = None,
    unimodal: bool = False,
    nonnegative: bool = False,
) -> Range:
    """The range of the mean quantile between two levels, for a standard deviation of at most `sd`.

    Equal levels give VaR, and an `upper` level of 1 gives TVaR. Arguments may be arrays.
    """
    checked = _runtime.checked_for_kernel
    named = {
        "lower": checked("lower", lower, "(0, 1)"),
        "upper": checked("upper", upper, "(0, 1]"),
        "mean": checked("mean", mean, "[0, inf)" if nonnegative else _runtime.REAL),
        "sd": checked("sd", 1.0 if sd is None else sd, "[0, inf)"),
    }
    shape = _runtime.broadcast_shape(**named)
    a, b, mu, s = named.values()
    a = _runtime.require((a <= b), a, lambda: InputError("`lower` cannot be above `upper`"))
    size = math.prod(shape)
    if not (shape and 0 < size <= _MAX_PADDED and _runtime.is_direct(named)):
        return _range(a, b, mu, None if sd is None else s, unimodal, nonnegative)
    a, b, mu, s = (padded_points(np.broadcast_to(x, shape)) for x in (a, b, mu, s))
    ends = _range(a, b, mu, None if sd is None else s, unimodal, nonnegative)
    return Range(*(jax.device_put(np.asarray(end)[:size].reshape(shape)) for end in ends))


def var_range(level: ArrayLike, **assumptions: Any) -> Range:
    """The range of VaR, under the assumptions of `rvar_range`.

    >>> round(float(var_range(0.75, mean=10, sd=13, unimodal=True, nonnegative=True).upper), 9)
    20.0
    """
    level = _runtime.checked_for_kernel("level", level, "(0, 1)")
    return rvar_range(level, level, **assumptions)


def tvar_range(level: ArrayLike, **assumptions: Any) -> Range:
    """The range of TVaR, under the assumptions of `rvar_range`.

    >>> [round(float(x), 9) for x in tvar_range(0.9, mean=10, sd=13)]
    [10.0, 49.0]
    """
    return rvar_range(_runtime.checked_for_kernel("level", level, "(0, 1)"), 1.0, **assumptions)


def midquantile_gap(level: ArrayLike, *, sd: ArrayLike = 1.0) -> Array:
    """A bound on |(Q(level) + Q(1 - level)) / 2 - mean| for a unimodal law. It is sharp at 1/2.

    >>> round(float(midquantile_gap(0.5)) ** 2, 9)
    0.6
    """
    lower, upper = var_range(level, mean=0.0, sd=sd, unimodal=True)
    return (upper - lower) / 2


def window_range(
    lower: ArrayLike,
    upper: ArrayLike,
    *,
    window: tuple[ArrayLike, ArrayLike],
    start: ArrayLike,
    mean: ArrayLike,
    sd: ArrayLike | None = None,
) -> Range:
    """The range of RVaR, or of VaR at equal levels, for a unimodal law that may have no moments.

    The quantile is `start` at the first level of the `window`. Its average over the window is
    `mean`, and its standard deviation there at most `sd`.

    >>> round(float(window_range(0.916, 0.916, window=(0.75, 0.999), start=30, mean=313).upper), 6)
    454.5
    """
    first, last = (_runtime.checked("window", end, "[0, 1]") for end in window)
    a, b = _runtime.checked("lower", lower, "(0, 1)"), _runtime.checked("upper", upper, "(0, 1]")
    floor, average = _runtime.checked("start", start), _runtime.checked("mean", mean)
    inside = (first < a) & (a < last) & (b <= last) & (average >= floor)
    error = InputError(
        "the levels must lie inside the `window`, and `mean` cannot be below `start`"
    )
    a = _runtime.require(inside, a, lambda: error)
    levels = ((level - first) / (last - first) for level in (a, b))
    excess = rvar_range(*levels, mean=average - floor, sd=sd, unimodal=True, nonnegative=True)
    return Range(floor + excess.lower, floor + excess.upper)


@functools.partial(jax.jit, static_argnums=(4, 5))
def _range(
    a: Array, b: Array, mu: Array, s: Array | None, unimodal: bool, nonnegative: bool
) -> Range:
    combined = a + b + mu + (0 if s is None else s)
    a, b, mu = (jnp.broadcast_to(x, combined.shape) for x in (a, b, mu))
    whole, below = b == 1, jnp.where(b == 1, 0.5, 1 - b)
    if unimodal and nonnegative:
        sds = [] if s is None else [jnp.broadcast_to(s, combined.shape).ravel()]
        bounds = jax.vmap(_nonnegative_unimodal)(a.ravel(), b.ravel(), mu.ravel(), *sds)
        lower, upper = (x.reshape(combined.shape) for x in bounds)
    elif s is None:
        lower, upper = mu - jnp.inf, mu + jnp.inf
    elif unimodal:
        lower = mu - s * _unimodal(below, jnp.maximum(1 - a, below))
        upper = mu + s * _unimodal(a, b)
    else:
        lower, upper = mu - s * jnp.sqrt(below / (1 - below)), mu + s * jnp.sqrt(a / (1 - a))
    if nonnegative:
        lower, upper = jnp.maximum(lower, 0.0), jnp.minimum(upper, mu / (1 - a))
    return _runtime.spoil(Range(jnp.where(whole, mu, lower), upper), ~jnp.isnan(combined))


def _unimodal(a: Array, b: Array) -> Array:
    """The supremum, for mean 0 and variance 1."""
    far = a + b >= 4 / 3
    right = jnp.where(far, jnp.sqrt(8 / (9 * jnp.where(far, 2 - a - b, 0.5)) - 1), 0.0)
    c = 6 * a / (2 + 3 * a + jnp.sqrt(jnp.maximum(9 * a * a - 12 * (a + b) + 16, 1e-300)))
    c = jnp.clip(c, a, b)
    left = (c * c - (c - a) ** 2 / jnp.where(b > a, b - a, 1.0)) * jnp.sqrt(
        3 / (c**3 * (4 - 3 * c))
    )
    return jnp.maximum(right, left)


def _along(fraction: Array, facts: tuple[Any, ...]) -> Array:
    """How far RVaR is from the mean, for an atom with a uniform of mass t on its right or left.

    t lies a `fraction` of the way between two kinks. The axes are the two bounds, the two sides,
    and the intervals between kinks.
    """
    a, b, mu, s, edges = facts
    t = edges[None, None, :-1] + fraction * jnp.diff(edges)[None, None, :]

    def ramp(a: Array, b: Array, start: Array) -> Array:
        """The mean of (u - start)+ over (a, b)."""
        part = jnp.maximum(b - start, 0) ** 2 / (2 * jnp.where(b > a, b - a, 1.0))
        return jnp.where(start <= a, (a + b) / 2 - start, part)

    right = jnp.array([True, False])[None, :, None]
    quantile_slope = 2 * mu / (t * jnp.where(right, t, 2 - t))
    if s is not None:
        quantile_slope = jnp.minimum(quantile_slope, s * lax.rsqrt(t**3 * (4 - 3 * t) / 12))
    shape = jnp.where(right, ramp(a, b, 1 - t) - t * t / 2, t * t / 2 - ramp(1 - b, 1 - a, 1 - t))
    return jnp.array([-1.0, 1.0])[:, None, None] * quantile_slope * shape


def _slope_at_peak(fraction: Array, facts: tuple[Any, ...]) -> Array:
    """A peak between two kinks moves so that this stays 0, which a second derivative needs."""
    value, slope = jax.jvp(lambda x: _along(x, facts), (fraction,), (jnp.ones_like(fraction),))
    at_kinks = jnp.maximum(*(_along(jnp.full_like(fraction, end), facts) for end in (0, 1)))
    return jnp.where(value - at_kinks > 1e-14 * jnp.abs(value), slope, 0.0)


def _nonnegative_unimodal(
    a: Array, b: Array, mu: Array, s: Array | None = None
) -> tuple[Array, Array]:
    """The extremes of `_along`."""
    # Between these values of t, one smooth formula holds.
    kinks: list[Any] = [0.0, a, b, 1 - a, 1 - b, 1.0]
    if s is not None:
        size = lax.stop_gradient(mu + s) + 1e-300  # Their own squares may underflow.
        share = (mu / size) ** 2 / ((mu / size) ** 2 + (s / size) ** 2 + 1e-300)
        root = jnp.sqrt(jnp.maximum(share * (4 * share - 3), 1e-300))
        kinks += [4 * share / 3, *(2 - 4 * share / 3 + sign * 2 * root / 3 for sign in (-1, 1))]
    edges = jnp.clip(jnp.sort(jnp.stack(kinks)), 1e-30, 1)

    facts = a, b, mu, s, edges
    zeros = jnp.zeros((2, 2, edges.size - 1))
    inside = numerics.golden_section(
        lambda fraction: lax.stop_gradient(_along(fraction, facts)),
        (zeros, zeros, zeros + 1),
        (zeros - jnp.inf,) * 3,
        lambda peak: peak.steps < _GOLDEN_STEPS,
    ).points[0]
    tried = jnp.stack([zeros, numerics.as_root(_slope_at_peak, facts, inside), zeros + 1])
    best = jnp.max(jax.vmap(_along, (0, None))(tried, facts), axis=(0, 2, 3))
    return mu - jnp.maximum(best[0], 0), mu + jnp.maximum(best[1], 0)
