import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

from exchrisk_jax import AccuracyError, InputError, credit
from tests.support import check_lowers_for_cuda, close, finite_differences


class OwnGamma(credit.FactorLaw):
    link = "survival"
    shape: float = credit.parameter("(0, inf)")

    def log_density(self, log_y):
        return self.shape * log_y - jnp.exp(log_y)


class OwnDefaultGamma(OwnGamma):
    link = "default"


class Uniform(credit.DensityLaw):
    low: float = credit.parameter("(0, 1)")
    high: float = credit.parameter("(0, 1)")

    def log_density(self, log_theta, log_complement):
        inside = (log_theta > jnp.log(self.low)) & (log_theta < jnp.log(self.high))
        return jnp.where(inside, 0.0, -jnp.inf)

    def breaks(self):
        return [self.low, self.high]


def test_a_factor_calibrates_like_the_built_in_law():
    custom, built_in = (
        OwnGamma.calibrate(0.049, 0.0156),
        credit.GammaHazard.calibrate(0.049, 0.0156),
    )
    close(custom.shape, 1 / built_in.alpha, 1e-11)
    close(credit.defaults(custom, 1000).probs, credit.defaults(built_in, 1000).probs, 1e-10, 1e-40)
    with pytest.raises(InputError, match="cannot reach `rho`"):
        OwnGamma.calibrate(0.049, -0.01)


def test_the_default_link():
    close(OwnDefaultGamma(2.5, log_rate=0.0).moment([1, 2, 7]), np.array([2, 3, 8]) ** -2.5)


def test_a_density_with_jumps():
    law, k = Uniform(0.1, 0.3), np.arange(1001)
    above, below = (f(k, 1001, [[0.1], [0.3]]) for f in (stats.binom.sf, stats.binom.cdf))
    exact = np.where(k > 200, above[1] - above[0], below[0] - below[1]) / (1001 * 0.2)
    close(credit.defaults(law, 1000).probs, exact, 1e-10, 1e-40)
    theta = law.sample_theta(jax.random.key(0), 5000)
    assert stats.kstest(theta, stats.uniform(0.1, 0.2).cdf).pvalue > 1e-3
    check_lowers_for_cuda(lambda law: credit.defaults(law, 1000).probs, law)


def test_jumps_move_with_the_parameters():
    def rho(x):
        return Uniform(x[0], x[1]).rho

    close(jax.grad(rho)(np.array([0.1, 0.3])), finite_differences(rho, [0.1, 0.3]), 1e-8)


def test_a_law_with_no_mass_says_so():
    with pytest.raises(AccuracyError, match="could not be resolved"):
        credit.defaults(Uniform(0.3, 0.1), 1000)
    with pytest.raises(InputError, match="`high` must be in"):
        Uniform(0.1, 3)
