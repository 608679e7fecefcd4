import jax
import jax.numpy as jnp
import mpmath as mp
import numpy as np
import pytest

from exchrisk_jax import numerics
from tests.support import check_lowers_for_cuda, close, finite_differences, no_compilation

SIGNED = np.concatenate([-np.geomspace(1e-18, 0.999, 40), np.geomspace(1e-18, 500, 40)])


@pytest.mark.parametrize(
    ("ours", "exact"),
    [
        (numerics.log1p, mp.log1p),
        (numerics.vector_log1p, mp.log1p),
        (numerics.vector_expm1, mp.expm1),
        (numerics.exp_remainder, lambda x: mp.expm1(x) - x),
        (numerics.logistic, lambda x: 1 / (1 + mp.exp(-x))),
    ],
)
def test_elementary_functions_keep_relative_accuracy(ours, exact):
    with mp.workdps(60):
        close(ours(jnp.asarray(SIGNED)), [float(exact(mp.mpf(x))) for x in SIGNED], 3e-15)


def test_vector_log_over_all_floats():
    x = np.concatenate([np.geomspace(3e-308, 9e307, 999), 1 + SIGNED])
    close(numerics.vector_log(jnp.asarray(x)), np.log(x), 1e-15)
    ends = numerics.vector_log(jnp.array([0, np.inf, -1, np.nan]))
    np.testing.assert_array_equal(ends, [-np.inf, np.inf, np.nan, np.nan])


def test_normal_cdf_keeps_relative_accuracy_to_underflow():
    z = np.random.default_rng(0).uniform([-37.5, -3], [9, 3], (500, 2)).ravel()
    with mp.workdps(40):
        close(numerics.ndtr(z), [float(mp.ncdf(x)) for x in z], 2e-15)
    ends = numerics.ndtr(np.array([-np.inf, -40, 0, 40, np.inf, np.nan]))
    np.testing.assert_array_equal(ends, [0, 0, 0.5, 1, 1, np.nan])


@pytest.mark.parametrize(
    ("ours", "exact", "points"),
    [
        (numerics.ndtr, mp.ncdf, [-20, -1.5, 0, 0.3, 4]),
        (numerics.vector_expm1, mp.expm1, [-3, -0.2, 0, 0.5, 30]),
        (numerics.vector_log, mp.log, [1e-3, 0.7, 1, 1.5, 1e3]),
    ],
)
def test_second_derivatives_survive_a_loop(ours, exact, points):
    def total(x):
        return jax.lax.map(ours, x).sum()

    found = jax.jit(jax.grad(lambda x: jax.grad(total)(x).sum()))(np.array(points, float))
    with mp.workdps(40):
        close(found, [float(mp.diff(exact, x, 2)) for x in points], 1e-10, 1e-14)


def test_log_normal_cdf_past_underflow():
    z = np.linspace(-200, 3, 60)
    close(numerics.log_ndtr(jnp.asarray(z)), [float(mp.log(mp.ncdf(x))) for x in z], 1e-13)


@pytest.mark.parametrize("n", [1, 7, 1000, 10**8])
@pytest.mark.parametrize("theta", [2.0**-30, 0.0625, 1 - 2.0**-20])
def test_binomial(n, theta):
    steps = np.arange(-10, 11) * max(1, np.sqrt(n * theta * (1 - theta)))
    k = np.unique(np.clip(np.round(n * theta + steps), 0, n))
    with mp.workdps(40):
        p = mp.mpf(theta)
        exact = [float(mp.binomial(n, j) * p**j * (1 - p) ** (n - j)) for j in map(int, k)]
    close(numerics.binomial_pmf(k, float(n), theta, 1 - theta), exact, 2e-13)


@pytest.mark.parametrize("n", [1, 7, 1000, 10**8])
def test_binomial_tails_at_either_end(n):
    tails, few = jax.jit(numerics.binomial_tail), np.unique(np.minimum([0, 1, 5, 40], n - 1))
    k, ratio = (x.ravel() for x in np.meshgrid(few, [0.3, 0.9, 1, 1.2, 5]))
    theta = np.minimum(ratio * (k + 1) / (n + 1), 0.999)
    k, theta = np.append(k, n - 1 - k), np.append(theta, 1 - theta)

    def exact(k, p):
        low = k < n - 1 - k
        counts = range(k + 1) if low else range(k + 1, n + 1)
        terms = [(j - n * p, mp.binomial(n, j) * p**j * (1 - p) ** (n - j)) for j in counts]
        mass, mean = sum(w for _, w in terms), sum(x * w for x, w in terms)
        return [1 - mass, -mean] if low else [mass, mean]

    with mp.workdps(120):
        right = np.array([exact(int(j), mp.mpf(p)) for j, p in zip(k, theta, strict=True)], float)
    close(np.transpose(tails(k * 1.0, float(n), theta)), right, 2e-13)


def test_binomial_tails_in_the_middle_and_where_certain():
    tails, n = jax.jit(numerics.binomial_tail), 1e8
    k = n / 4 + np.arange(-40_000.0, 60_000)
    summed = np.cumsum(np.asarray(numerics.binomial_pmf(k + 1, n, 0.25, 0.75))[::-1])[::-1]
    close(tails(k[:80_000:1000], n, 0.25)[0], summed[:80_000:1000], 1e-10)
    k, theta = np.array([[-1.0, -1, 0, 8, 9, 9], [0, 0.5, 0, 1, 1, 0.5]])
    close(tails(k, 9.0, theta), [[1, 1, 0, 1, 0, 0], [0] * 6], 0)
    check_lowers_for_cuda(tails, k, n, theta)


@pytest.mark.parametrize(("a", "b"), [(0.01, 3), (0.5, 0.5), (8, 2.5), (1000, 700)])
def test_incomplete_beta(a, b):
    x = np.array([1e-12, 0.01, 0.3, 0.58, 0.6, 0.999])
    exact = [float(mp.betainc(a, b, 0, t, regularized=True)) for t in x]
    close(numerics.beta_cdf(float(a), float(b), x), exact, 1e-11, 1e-300)


def test_roots_differentiate_implicitly():
    def cube_root(y):
        return numerics.find_root(lambda x, y: x**3 - y, y, jnp.ones_like(y), 0.0, 10.0)

    close(cube_root(jnp.array([2.0, 27.0])), [2 ** (1 / 3), 3], 1e-15)
    close(jax.grad(jax.grad(cube_root))(8.0), -2 / 9 / 32)
    assert jnp.isnan(cube_root(jnp.array(2000.0)))


def test_integral_finds_a_jump_and_notices_divergence():
    edges = jnp.linspace(-40, 40, 21)
    value, ok = numerics.integrate(lambda x, a: jnp.exp(-abs(x)) * (x > a), 0.3, edges)
    assert ok
    close(value, np.exp(-0.3))
    assert not numerics.integrate(lambda x, _: 1 / (1 + abs(x)), None, edges)[1]


def test_the_shared_checks_can_fail():
    with pytest.raises(AssertionError):
        check_lowers_for_cuda(lambda x: x.astype(jnp.float32), jnp.ones(3))
    with pytest.raises(AssertionError), no_compilation():
        jax.jit(lambda x: x + 1)(1.0)
    close(finite_differences(lambda x: x[0] * x[1] ** 2, [2, -3]), [9, -12], 1e-10)
