import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

from exchrisk_jax import credit
from exchrisk_jax.distributions import Discrete
from exchrisk_jax.errors import UnsupportedTransformation
from tests.support import close, finite_differences, no_compilation, slow_but

CLAIMS = Discrete([1, 4, 30], [0.2, 0.5, 0.3])


class Truncated(credit.DensityLaw):
    power: float = credit.parameter("(0, inf)")
    top: float = credit.parameter("(0, 1)")

    def log_density(self, log_theta, log_complement):
        return jnp.where(log_theta < jnp.log(self.top), (self.power - 1) * log_theta, -jnp.inf)

    def breaks(self):
        return [self.top]


LAWS = {
    "atoms": (lambda x: credit.Discrete([x[0], 0.06, 0.3], [x[1], 0.9 - x[1], 0.1]), [0.02, 0.5]),
    "beta": (lambda x: credit.Beta(*x), [3.08, 59.8]),
    "frechet": (lambda x: credit.Frechet(*x), [0.05, 0.1]),
    "gamma": (lambda x: credit.Gamma.calibrate(*x), [0.049, 0.0156]),
    "log-hazard": (lambda x: credit.LogHazard.calibrate(*x), [0.049, 0.0156]),
    "own": (lambda x: Truncated(*x), [1.5, 0.2]),
}


def figures(law):
    lender = credit.Ruin(law, CLAIMS)
    within = lender.probability([0, 10, 400], horizon=12)
    return jnp.hstack([lender.floor(), lender.probability([0, 40, 4200]), within])


@pytest.mark.parametrize("name", slow_but(LAWS, "atoms"))
def test_gradients_in_the_law(name):
    build, x = LAWS[name]
    jacobian, value = jax.jacrev(lambda x: (figures(build(x)),) * 2, has_aux=True)(np.array(x))
    close(value, figures(build(x)), 1e-9)
    close(jacobian, finite_differences(lambda x: figures(build(x)), x), 1e-6, 1e-10)


def test_the_floor_moves_as_the_tail_of_the_law():
    # The pivot of the law's table falls on the critical probability, 1 / 20.
    x = np.array([3.0, 57.0])
    gradient = jax.grad(lambda x: credit.Ruin(credit.Beta(*x), 20).floor())(x)
    close(gradient, finite_differences(lambda x: stats.beta.sf(0.05, *x), x), 1e-8)
    with no_compilation():
        jax.grad(lambda x: credit.Ruin(credit.Beta(*x), 20).floor())(x + 1)


@pytest.mark.parametrize("name", slow_but(["atoms", "beta"], "atoms"))
def test_second_derivatives_and_batches(name):
    build, x = LAWS[name]

    def ruin(x):
        return credit.Ruin(build(x), 15).probability(30)

    expected = finite_differences(jax.jit(jax.grad(ruin)), x)
    close(jax.jacrev(jax.grad(ruin))(np.array(x)), expected, 1e-6, 1e-9)
    batch = jax.jit(jax.vmap(ruin))(np.array([x, np.multiply(x, 1.1), np.negative(x)]))
    close(batch[:2], [ruin(x), ruin(np.multiply(x, 1.1))], 1e-10)
    assert np.isnan(batch[2])


def test_a_weight_of_zero_has_a_derivative():
    slope = jax.grad(lambda w: credit.Ruin(credit.Frechet(0.02, w), 15).probability(5))(0.0)
    close(slope, 0.02 - credit.Ruin(credit.Independent(0.02), 15).probability(5))


def test_a_claim_of_one_never_ruins():
    close(jax.jit(lambda pd: credit.Ruin(credit.Comonotonic(pd), 1).probability(0))(0.5), 0)


def test_whole_numbers_are_refused():
    law = credit.Independent(0.02)
    for fn, name in (
        (lambda x: credit.Ruin(credit.Independent(x), 15).capital(0.1), "probability"),
        (lambda x: credit.Ruin(law, 15).capital(x), "probability"),
        (lambda x: credit.Ruin(law, Discrete([1, 4], [x, 1 - x])).floor(), "`claim`"),
        (lambda x: credit.Ruin(law, 15).probability(x), "`capital`"),
    ):
        with pytest.raises(UnsupportedTransformation, match=name):
            jax.grad(fn)(0.02)
