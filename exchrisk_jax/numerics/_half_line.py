"""Integrals over (0, inf) of a positive function with one peak, carried in logarithms."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

_STEP, _SIDE, _FAR_SIDE = 0.025, 184, 440
_STEPS = _STEP * np.arange(-_SIDE, _FAR_SIDE + 1)
_SEEN = 2 * _SIDE + 1
_LAST_CENTRE = 60.0
_PROBES = np.linspace(-1, 1, 13)


def log_integral(log_f: Callable[[Array], Array], *, least_fall: float | None = None) -> Array:
    """The log of the integral of f, for a `log_f` of one number.

    The trapezoid rule in log x is centred on the peak of x f(x), and reaches a factor exp(99)
    either side of a wide one. With a `least_fall`, the tail goes on as the power of x that it ends
    on, and the result is infinite unless x f(x) falls at least as x^-least_fall.
    """

    def height(s: Array) -> Array:
        return jax.vmap(log_f)(jnp.exp(s)) + s

    centre, scale = _peak(height)
    nodes, weights = centre + scale * np.sinh(_STEPS), jnp.log(scale * _STEP * np.cosh(_STEPS))
    heights = height(nodes[:_SEEN])
    if least_fall is None:
        return jax.nn.logsumexp(heights + weights[:_SEEN])
    before, last = jnp.maximum(heights[-2:], -1e300)
    fall = (before - last) / (nodes[_SEEN - 1] - nodes[_SEEN - 2])
    further = last - jnp.clip(fall, least_fall, 1e3) * (nodes[_SEEN:] - nodes[_SEEN - 1])
    total = jax.nn.logsumexp(jnp.append(heights, further) + weights)
    return jnp.where((fall < least_fall) & (last > -1e300), jnp.inf, total)


def _peak(height: Callable[[Array], Array]) -> tuple[Array, Array]:
    """Where the height is greatest, and a scale that puts four nodes or more in a peak's sd."""

    def closer(state: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], Array]:
        centre, reach = state
        heights = lax.stop_gradient(height(centre + reach * _PROBES))
        best = jnp.argmax(jnp.where(jnp.isnan(heights), -jnp.inf, heights))
        step, inner = reach / 6, jnp.clip(best, 1, _PROBES.size - 2)
        bend = (2 * heights[inner] - heights[inner - 1] - heights[inner + 1]) / step**2
        return (centre + step * (best - 6), step), bend

    start = jnp.zeros(()), jnp.array(_LAST_CENTRE)
    (centre, _), bends = lax.scan(closer, start, length=4)
    bend = jnp.where(bends[-1] > 25, jnp.minimum(bends[-1], 1e6), 25.0)
    return centre, 10 * lax.rsqrt(bend)
