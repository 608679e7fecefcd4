import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special, stats

from exchrisk_jax import numerics
from tests.support import close

KEY = jax.random.key(0)


def test_normals_are_normal_and_independent():
    z = np.asarray(numerics.sample_normal(KEY, 5, 400_000))
    for row in (*z, z.sum(axis=0) / 5**0.5):
        assert stats.kstest(row, "norm").pvalue > 1e-4
    for values in (z, z * z):
        close(np.corrcoef(values), np.eye(5), 0, 4.5 / 400_000**0.5)


def test_quick_functions():
    tail = np.geomspace(2.0**-33, 0.5, 5000)
    u = np.round(np.append(tail, 1 - tail) * 2.0**33) / 2.0**33
    close(numerics.quick_ndtri(u), special.ndtri(u), 0, 1e-9)
    x = np.append(np.linspace(-700, 700, 10_001), [-np.inf, -800, 0, np.inf])
    close(numerics.vector_exp(x), np.exp(x), 5e-16)
    assert np.isnan(numerics.vector_exp(np.nan))


@pytest.mark.parametrize(
    ("n", "p"), [(1, 0.3), (7, 0.99), (400, 0.5), (403, 0.5), (1e8, 1e-6), (1e8, 2e-6), (1e8, 0.7)]
)
@pytest.mark.slow
def test_binomial_counts_follow_their_law(n, p):
    size, law = 1_000_000, stats.binom(int(n), p)
    counts = np.asarray(numerics.sample_binomial(KEY, np.float64(n), jnp.full(size, p)))
    edges = np.unique(law.ppf(stats.norm.cdf(np.linspace(-3.8, 3.8, 60))))
    edges = edges[edges < n]
    seen = np.bincount(np.searchsorted(edges, counts), minlength=edges.size + 1)
    assert stats.chisquare(seen, size * np.diff([0, *law.cdf(edges), 1])).pvalue > 1e-4


def test_certain_binomial_counts():
    counts = numerics.sample_binomial(KEY, np.array([9.0, 9, 0]), np.array([0, 1, 0.5]))
    close(counts, [0, 9, 0])


def test_gamma_variates_follow_their_law():
    shapes = np.array([0, 0.05, 0.9, 1, 7.5, 1e9])
    draws = np.asarray(numerics.sample_gamma(KEY, np.repeat(shapes[:, None], 200_000, axis=1)))
    assert not draws[0].any()
    for shape, row in zip(shapes[1:], draws[1:], strict=True):
        assert stats.kstest(row, stats.gamma(shape).cdf).pvalue > 1e-4
