"""Samplers give the same variates with fixed trips, and the log-gamma sampler has the right law."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special, stats

from exchrisk_jax import numerics
from tests.support import close

KEY, SIZE = jax.random.key(0), 20_000


@jax.jit
def log_gammas_and_slopes(a):
    return jax.jvp(lambda a: numerics.sample_log_gamma(KEY, a, (SIZE,)), (a,), (1.0,))


@pytest.mark.parametrize("a", [0.01, 0.7, 3.0, 500.0])
def test_log_gamma_variates_and_their_derivative(a):
    logs, slopes = log_gammas_and_slopes(a)
    assert stats.kstest(logs, stats.loggamma(a).cdf).pvalue > 1e-4
    # The mean is the digamma function.
    assert abs(slopes.mean() - special.polygamma(1, a)) < 4 * slopes.std() / SIZE**0.5


def test_fixed_trips_change_no_variate():
    @jax.jit
    def draws():
        n = jnp.geomspace(1, 1e6, 2000).round()
        counts = numerics.sample_binomial(KEY, n, jnp.full(n.size, 0.3))
        return counts, numerics.sample_gamma(KEY, n[None] / 100)[0]

    open_loops = draws()
    with numerics.fixed_trips(True):
        assert "while" not in str(draws.trace().jaxpr)
        counts, gammas = draws()
    np.testing.assert_array_equal(counts, open_loops[0])
    close(np.log(gammas + 1e-300), np.log(open_loops[1] + 1e-300), 1e-13, 1e-13)
    assert np.isnan(numerics.sample_gamma(KEY, jnp.array([[np.nan]])))
