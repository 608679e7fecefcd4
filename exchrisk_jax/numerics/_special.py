"""Elementary and special functions that keep their relative accuracy."""

import math
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

LOG_ROOT_TWO_PI = 0.5 * math.log(2 * math.pi)
_ROOT_HALF_BITS = 0x3FE6A09E667F3BCD
_PADE = [math.comb(6, j) / math.perm(12, j) for j in range(7)]
_LOG_TWO = (0.6931471803691238, 1.9082149292705877e-10)  # The first times a power is exact.


def horner(coefficients: Sequence[Any], x: Array) -> Array:
    """The polynomial with these coefficients, constant first, as straight-line code."""
    total = coefficients[-1]
    for coefficient in reversed(coefficients[:-1]):
        total = total * x + coefficient
    return total


@jax.jit
def log1p(x: ArrayLike) -> Array:
    """log(1 + x). XLA's own is out by up to 3e-14 near x = -0.4."""
    return jnp.where(x < -0.25, jnp.log(1 + x), jnp.log1p(x))  # type: ignore[operator]


@jax.custom_jvp
def vector_log1p(x: Array) -> Array:
    """log(1 + x) for finite x > -1, for inner loops: XLA's logarithm is a scalar call on a CPU."""
    bits = lax.bitcast_convert_type(1 + x, jnp.int64)
    power = (bits - _ROOT_HALF_BITS) >> 52
    # Scaling, unlike masking, has a slope: JAX drops the rule below in a loop's second derivative.
    mantissa = (1 + x) * lax.bitcast_convert_type((1024 - power) << 52, jnp.float64) / 2
    rest = jnp.where(power == 0, x, mantissa - 1)
    t = rest / (2 + rest)
    series = t * t * horner([2 / j for j in range(3, 23, 2)], t * t)
    return power.astype(jnp.int32).astype(float) * math.log(2) + (rest - t * (rest - series))


vector_log1p.defjvps(lambda tangent, _, x: tangent / (1 + x))


@jax.custom_jvp
@jax.jit
def vector_exp(x: Array) -> Array:
    """exp(x) to two units in the last place, for inner loops: it is twice as fast as XLA's."""
    power = jnp.clip(jnp.floor(x / math.log(2) + 0.5), -1023, 1024)
    rest = jnp.clip(x - power * _LOG_TWO[0] - power * _LOG_TWO[1], -1, 1)
    bits = lax.bitcast_convert_type(power + (2.0**52 + 1023), jnp.int64) << 52
    # Pade's approximant. XLA would repeat a polynomial for each user, but divides only once.
    even, odd = horner(_PADE[::2], rest * rest), rest * horner(_PADE[1::2], rest * rest)
    return (even + odd) * lax.bitcast_convert_type(bits, jnp.float64) / (even - odd)


vector_exp.defjvps(lambda tangent, value, _: tangent * value)


@jax.jit
def softplus(x: Array) -> Array:
    """log(1 + exp(x))."""
    return jnp.logaddexp(x, 0.0)


@jax.jit
def logistic(x: Array) -> Array:
    """1 / (1 + exp(-x)), with a slope that is accurate in both tails."""
    small = jnp.exp(jnp.where(x < 0, x, -x))
    return jnp.where(x < 0, small, 1.0) / (1 + small)


def logit(p: Array) -> Array:
    """log(p / (1 - p))."""
    return jnp.log(p / (1 - p))


@jax.jit
def exp_remainder(x: Array) -> Array:
    """exp(x) - 1 - x."""
    series = x * x * horner([1 / math.factorial(j) for j in range(2, 16)], x)
    return jnp.where(jnp.abs(x) < 0.5, series, jnp.exp(x) - (1 + x))


@jax.jit
def ndtr(z: Array) -> Array:
    """The standard normal cdf."""
    return 0.5 * lax.erfc(z * -math.sqrt(0.5))


def log_ndtr(z: Array) -> Array:
    """log Phi(z), to a small absolute error, also where Phi(z) underflows."""
    far = jnp.minimum(z, -30.0)
    series = horner([1, -1, 3, -15, 105, -945, 10395], 1 / (far * far))
    tail = jnp.log(series / -far) - 0.5 * far * far - LOG_ROOT_TWO_PI
    return jnp.where(z < -30, tail, jnp.log(ndtr(jnp.maximum(z, -31.0))))


def normal_density(z: Array) -> Array:
    """The standard normal density."""
    return jnp.exp(-0.5 * z * z - LOG_ROOT_TWO_PI)


def ndtri(p: Array) -> Array:
    """The standard normal quantile."""
    from jax.scipy import special  # A slow import, which most commands never need.

    return special.ndtri(p)
