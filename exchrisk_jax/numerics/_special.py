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
# Phi(-z) exp(z^2 / 2) as a ratio of polynomials: a minimax fit on [0, 39], to a relative 6e-17.
_MILLS_NUMERATOR = (
    *(0.5, 0.774616692134374, 0.5936668550034926, 0.2890572090438992, 0.09757366951065805),
    *(0.023583340176097277, 0.0040808460751105375, 0.000489164603056738),
    *(3.7137211478885965e-05, 1.380301157489305e-06),
)
_MILLS_DENOMINATOR = (
    *(1.0, 2.3471179450716066, 2.5600628807632257, 1.7131516130616342, 0.7812561779584296),
    *(0.2546238928165522, 0.06033390174658747, 0.010322253329311254, 0.0012296137270812076),
    *(9.308918433176466e-05, 3.4599019088790375e-06),
)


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


def _log_near(x: Array, less_one: Array) -> Array:
    """log(x) for finite x > 0, where `less_one` is x - 1 to full accuracy."""
    power = (lax.bitcast_convert_type(x, jnp.int64) - _ROOT_HALF_BITS) >> 52
    # Scaling, unlike masking, is differentiable. That matters as JAX drops a custom rule in a
    # loop's second derivative.
    mantissa = x * lax.bitcast_convert_type((1024 - power) << 52, jnp.float64) / 2
    rest = jnp.where(power == 0, less_one, mantissa - 1)
    t = rest / (2 + rest)
    series = t * t * horner([2 / j for j in range(3, 23, 2)], t * t)
    return power.astype(jnp.int32).astype(float) * math.log(2) + (rest - t * (rest - series))


@jax.custom_jvp
def vector_log1p(x: Array) -> Array:
    """log(1 + x) for finite x > -1, for inner loops: XLA's logarithm is a scalar call on a CPU."""
    return _log_near(1 + x, x)


vector_log1p.defjvps(lambda tangent, _, x: tangent / (1 + x))


@jax.custom_jvp
def vector_log(x: Array) -> Array:
    """log(x), for inner loops. It is infinite from 1e308 on."""
    beyond = jnp.where(x == 0, -jnp.inf, jnp.where(x > 0, jnp.inf, jnp.nan))
    return jnp.where((x > 0) & (x < 1e308), _log_near(x, x - 1), beyond)


vector_log.defjvps(lambda tangent, _, x: tangent / x)


def _exp_ratio(x: Array, small: Array | None = None) -> tuple[Array, Array]:
    """Two numbers whose ratio is exp(x + small), by a Pade approximant."""
    power = jnp.clip(jnp.floor(x / math.log(2) + 0.5), -1023, 1024)
    rest = x - power * _LOG_TWO[0] - power * _LOG_TWO[1]
    rest = jnp.clip(rest if small is None else rest + small, -1, 1)
    bits = lax.bitcast_convert_type(power + (2.0**52 + 1023), jnp.int64) << 52
    even, odd = horner(_PADE[::2], rest * rest), rest * horner(_PADE[1::2], rest * rest)
    return (even + odd) * lax.bitcast_convert_type(bits, jnp.float64), even - odd


@jax.custom_jvp
@jax.jit
def vector_exp(x: Array) -> Array:
    """exp(x) to two units in the last place, for inner loops: it is twice as fast as XLA's."""
    numerator, denominator = _exp_ratio(x)
    # XLA would repeat a polynomial for each user, but divides only once.
    return numerator / denominator


vector_exp.defjvps(lambda tangent, value, _: tangent * value)


@jax.custom_jvp
@jax.jit
def vector_expm1(x: Array) -> Array:
    """exp(x) - 1, for inner loops."""
    numerator, denominator = _exp_ratio(x)
    return (
        jnp.where(jnp.abs(x) < 0.34, 2 * x * horner(_PADE[1::2], x * x), numerator - denominator)
        / denominator
    )


vector_expm1.defjvps(lambda tangent, value, _: tangent * (value + 1))


def held(x: Array) -> Array:
    """A finite x, kept in memory. XLA repeats cheap work for each use, but it divides only once."""
    return x / (1 + 0 * lax.stop_gradient(x))


@jax.jit
def softplus(x: Array) -> Array:
    """log(1 + exp(x))."""
    return jnp.logaddexp(x, 0.0)


@jax.jit
def logistic(x: Array) -> Array:
    """1 / (1 + exp(-x)), with a derivative that is accurate in both tails."""
    small = jnp.exp(jnp.where(x < 0, x, -x))
    return jnp.where(x < 0, small, 1.0) / (1 + small)


def logit(p: Array) -> Array:
    """log(p / (1 - p))."""
    return jnp.log(p / (1 - p))


@jax.custom_jvp
@jax.jit
def exp_remainder(x: Array) -> Array:
    """exp(x) - 1 - x."""
    series = x * x * horner([1 / math.factorial(j) for j in range(2, 16)], x)
    return jnp.where(jnp.abs(x) < 0.5, series, jnp.exp(x) - (1 + x))


exp_remainder.defjvps(lambda tangent, value, x: tangent * (value + x))


@jax.custom_jvp
@jax.jit
def ndtr(z: Array) -> Array:
    """The standard normal cdf, to a relative 2e-15 until it underflows."""
    size = jnp.minimum(jnp.where(z < 0, -z, z), 39.0)
    coarse = jnp.floor(size * 2.0**16) / 2.0**16  # Its square is exact.
    numerator, denominator = _exp_ratio(
        -0.5 * coarse * coarse, 0.5 * (coarse - size) * (coarse + size)
    )
    tail = (
        numerator
        * horner(_MILLS_NUMERATOR, size)
        / (denominator * horner(_MILLS_DENOMINATOR, size))
    )
    return jnp.where(z < 0, tail, 1 - tail)


ndtr.defjvps(lambda tangent, _, z: tangent * normal_density(z))


def log_ndtr(z: Array) -> Array:
    """log Phi(z), to a small absolute error, also where Phi(z) underflows."""
    far = jnp.minimum(z, -30.0)
    series = horner([1, -1, 3, -15, 105, -945, 10395], 1 / (far * far))
    tail = jnp.log(series / -far) - 0.5 * far * far - LOG_ROOT_TWO_PI
    return jnp.where(z < -30, tail, jnp.log(ndtr(jnp.maximum(z, -31.0))))


def normal_density(z: Array) -> Array:
    """The standard normal density."""
    return jnp.exp(-0.5 * z * z - LOG_ROOT_TWO_PI)


@jax.custom_jvp
def ndtri(p: Array) -> Array:
    """The standard normal quantile."""
    from jax.scipy import special  # A slow import, which most commands never need.

    return special.ndtri(p)


ndtri.defjvps(lambda tangent, z, _: tangent / normal_density(z))
