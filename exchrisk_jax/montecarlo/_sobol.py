"""Scrambled Sobol points.

The scramble is Owen's nested one, done by a hash in which each bit depends only on those before it
(Laine and Karras, 2011; Burley, 2020). The direction numbers are SciPy's.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

BITS = 16
"""A set has at most 2^BITS points. A longer run starts fresh sets."""

_EVEN_MULTIPLIERS = (0x9E3779B6, 0x85EBCA6A, 0xC2B2AE36)


@functools.lru_cache(maxsize=16)
def _direction_numbers(dimension: int) -> np.ndarray:
    """A row of `BITS` direction numbers for each coordinate, with their bits reversed.

    Importing scipy.stats takes about as long as starting JAX. Only the tracing of a kernel comes
    here, and the numbers become constants of it, so a stored kernel runs without that import.
    """
    from scipy.stats import qmc

    engine, rows = qmc.Sobol(dimension, scramble=False, bits=32), []
    for bit in range(BITS):
        # In Gray-code order, point 2^(bit + 1) - 1 is that bit's direction number.
        engine.fast_forward(2 ** (bit + 1) - 1 - engine.num_generated)
        rows.append((engine.random(1)[0] * 2.0**32).astype(np.uint32))
    return _reversed(np.stack(rows, axis=1))


def _reversed(x: Any) -> Any:
    for shift, mask in ((1, 0x55555555), (2, 0x33333333), (4, 0x0F0F0F0F), (8, 0x00FF00FF)):
        x = ((x >> shift) & np.uint32(mask)) | ((x & np.uint32(mask)) << shift)
    return (x >> 16) | (x << 16)


def unscrambled(dimension: int, index: Array) -> Array:
    """The points with these indices, as reversed bits, of shape (dimension, indices).

    Indices with no bit in common combine by xor.
    """
    # The barrier stops the compiler from working out whole blocks of points as constants.
    table = jax.lax.optimization_barrier(jnp.asarray(_direction_numbers(dimension)))
    points = jnp.zeros((dimension, index.size), jnp.uint32)
    for bit in range(BITS):
        points ^= table[:, bit, None] * ((index[None, :] >> bit) & 1).astype(jnp.uint32)
    return points


def scrambled(points: Array, key: Array) -> Array:
    """`unscrambled` points as uniforms. The key names the set."""
    shift, factor, last = jax.random.bits(key, (3, len(points), 1), jnp.uint32)
    x = points ^ (points * np.uint32(_EVEN_MULTIPLIERS[0]))
    x = (x + shift) * (factor | np.uint32(1))
    x ^= x * np.uint32(_EVEN_MULTIPLIERS[1])
    x += last
    x ^= x * np.uint32(_EVEN_MULTIPLIERS[2])
    signed = jax.lax.bitcast_convert_type(_reversed(x), jnp.int32)
    return signed.astype(float) * 2.0**-32 + (0.5 + 2.0**-33)
