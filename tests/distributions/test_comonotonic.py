import jax
import numpy as np
import pytest
from scipy import stats

from exchrisk_jax import InputError
from exchrisk_jax.distributions import (
    ComonotonicSum,
    Discrete,
    InverseGamma,
    Lognormal,
    Normal,
    Wang,
    convex_order,
    scalar_product_bounds,
)
from tests.support import close, finite_differences


def test_normals_add_their_deviations():
    total, exact = ComonotonicSum([Normal(0, 1), Normal(1, 2)]), stats.norm(1, 3)
    x = np.array([-20, 0.3, 40])
    close(total.cdf(x), exact.cdf(x), 1e-11)
    close(total.sf(x), exact.sf(x), 1e-11)
    close(total.stop_loss(x), Normal(1, 3).stop_loss(x), 1e-10)
    close(total.distorted(Wang(0.9)), exact.ppf(0.9), 1e-10)


@pytest.mark.slow
def test_discrete_laws_merge_their_levels():
    total = ComonotonicSum([Discrete([0, 10], [0.9, 0.1]), Discrete([1, 2, 5], [0.5, 0.45, 0.05])])
    exact, x = Discrete([1, 2, 12, 15], [0.5, 0.4, 0.05, 0.05]), np.array([0, 1, 2, 7, 12, 15, 16])
    for name in ("cdf", "sf", "stop_loss"):
        close(getattr(total, name)(x), getattr(exact, name)(x), 1e-13, 1e-14)
    close(total.variance(), exact.variance())


@pytest.mark.slow
def test_gradient_across_a_gap_and_on_a_slope():
    def premiums(x):
        parts = [Discrete(jax.numpy.array([0, x[0]]), jax.numpy.array([1 - x[1], x[1]]))]
        return ComonotonicSum([*parts, Lognormal(0, x[2])]).stop_loss(np.array([1.0, 6, 14]))

    x = np.array([10, 0.1, 0.5])
    close(jax.jacobian(premiums)(x), finite_differences(premiums, x), 1e-7, 1e-10)


def test_scalar_product_of_lognormals():
    x, y = [Lognormal(0, 0.3), Lognormal(1, 0.3)], [Lognormal(0, 0.4), Lognormal(0, 0.4)]
    given = [Lognormal(mu + 0.025, 0.2) for mu in (0, 1)]
    lower, upper = scalar_product_bounds(x, y, x_given=given)
    for bound, s in ((lower, 0.2), (upper, 0.5)):
        exact = Lognormal(np.log(1 + np.e) + (0.25 - s * s) / 2, s)
        close(bound.mean(), exact.mean(), 1e-10)
        close(bound.tvar(0.99), exact.tvar(0.99), 0, 1e-4 * float(exact.sd()))


@pytest.mark.slow
def test_scalar_product_bounds_hold_for_independent_entries():
    coin, die = Discrete([0, 2], [0.5, 0.5]), Discrete([1, 2, 6], [0.5, 0.3, 0.2])
    term = np.outer([0, 2], [1, 2, 6]).ravel(), np.outer([0.5, 0.5], [0.5, 0.3, 0.2]).ravel()
    exact = Discrete(np.add.outer(term[0], term[0]).ravel(), np.outer(term[1], term[1]).ravel())
    lower, upper = scalar_product_bounds([coin] * 2, [die] * 2, x_given=[coin, Discrete([1], [1])])
    assert convex_order(lower, exact)
    assert convex_order(exact, upper)
    with pytest.raises(InputError, match="never negative"):
        scalar_product_bounds([Normal(0, 1)], [coin])
    with pytest.raises(InputError, match="mean of its marginal"):
        scalar_product_bounds([coin], [coin], y_given=[die])


@pytest.mark.parametrize("shape", [0.7, 14, 1e6])
def test_inverse_gamma(shape):
    law, exact, p = InverseGamma(shape, 3), stats.invgamma(shape, scale=3), [1e-6, 0.5, 0.999]
    close(law.quantile(p), exact.ppf(p), 1e-10)
    close(law.variance(), exact.var())


@pytest.mark.slow
def test_no_cell_of_a_scalar_product_straddles_a_jump():
    x, levels = [Discrete([0, 100], [0.99, 0.01]), Lognormal(0, 0.1)], np.array([0.9, 0.99, 0.9901])
    upper = scalar_product_bounds(x, [Discrete([1], [1])] * 2).upper
    close(upper.tvar(levels), x[0].tvar(levels) + x[1].tvar(levels), 1e-6)
