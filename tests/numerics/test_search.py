"""Bisection and golden-section search, on the host and under tracing."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from exchrisk_jax import numerics


@pytest.mark.parametrize("first", [-6, -1, 0, 1, 37, 10**12])
def test_bisection_finds_the_first_whole_number_without_trying_the_ends(first):
    tried = []

    def holds(k):
        tried.append(k)
        return k >= first

    assert numerics.bisect(holds, -7, 10**12)[:2] == (first - 1, first)
    assert all(type(k) is int and -7 < k < 10**12 for k in tried)
    assert len(tried) <= 40


def test_bisection_of_floats_is_the_same_on_the_host_and_traced():
    def cube_root(y, xp):
        ends = xp.zeros(3), xp.full(3, 8.0)
        return numerics.bisect(lambda x: x * x * x >= y, *ends, steps=60).above

    y = np.array([0.5, 2.0, 300.0])
    on_host = cube_root(y, np)
    assert type(on_host) is np.ndarray
    np.testing.assert_allclose(on_host, np.cbrt(y), rtol=4e-16)
    np.testing.assert_array_equal(jax.jit(lambda y: cube_root(y, jnp))(y), on_host)


def test_bisection_keeps_the_values_on_each_side_of_a_jump():
    def holds(x):
        return x >= 0.3, np.stack([np.where(x >= 0.3, 5.0, 2.0), x])

    bracket = numerics.bisect(holds, np.zeros(1), np.ones(1), steps=50, aux=np.zeros((2, 1)))
    np.testing.assert_allclose([bracket.aux_below, bracket.aux_above], [[[2], [0.3]], [[5], [0.3]]])


def test_first_float_lands_on_a_jump_at_any_scale():
    jumps = jnp.array([-1e300, -3.0, 0.0, 1e-300, 0.1])
    np.testing.assert_array_equal(numerics.first_float(lambda x: x >= jumps, (5,)), jumps)


@pytest.mark.parametrize(("parabolic_steps", "steps"), [(0, 40), (12, 12)])
@pytest.mark.parametrize("traced", [False, True])
def test_golden_section_finds_the_mode_of_a_gamma_density(traced, parabolic_steps, steps):
    def mode(points, log):
        def fn(x):
            return 2.5 * log(x) - x

        return numerics.golden_section(
            fn,
            points,
            [fn(x) for x in points],
            lambda peak: peak.steps < steps,
            parabolic_steps=parabolic_steps,
        ).points[0]

    points = (1.0, 2.0, 4.0)
    x = jax.jit(lambda p: mode(p, jnp.log))(points) if traced else mode(points, math.log)
    assert isinstance(x, jax.Array if traced else float)
    assert abs(x - 2.5) < 1e-6


@pytest.mark.parametrize("size", [1, 2])
def test_the_cube_search_finds_a_maximum_off_its_grid(size):
    values = []

    def fn(x):
        values.append(-((x - 0.4321) ** 2).sum())
        return values[-1]

    assert numerics.search_cube(fn, size) < 1e-8
    assert max(values) > -1e-8
