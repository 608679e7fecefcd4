import numpy as np
from hypothesis import given, strategies as st

from exchrisk_jax.distributions import (
    Discrete,
    Empirical,
    Lognormal,
    Normal,
    convex_order,
    stochastic_order,
    stop_loss_order,
)

ORDERS = (stochastic_order, stop_loss_order, convex_order)


def verdicts(x, y):
    return [bool(order(x, y)) for order in ORDERS]


def test_normal_laws():
    assert verdicts(Normal(0, 1), Normal(0, 1)) == [True, True, True]
    assert verdicts(Normal(0, 1), Normal(0.1, 1)) == [True, True, False]
    assert verdicts(Normal(0, 1), Normal(0, 1.1)) == [False, True, True]
    assert verdicts(Normal(0, 1), Normal(-0.1, 2)) == [False, False, False]


def test_a_breach_far_in_the_tail_is_found():
    check = stop_loss_order(Lognormal(0, 0.6), Lognormal(0.5, 0.5))
    assert not check
    assert check.at > np.exp(3)  # Where the two quantile functions cross.


def test_convex_order_does_not_rank_quantiles():
    narrow, wide = Discrete([0, 2], [0.5, 0.5]), Discrete([0, 10], [0.9, 0.1])
    assert convex_order(narrow, wide)
    assert narrow.quantile(0.8) > wide.quantile(0.8)


samples = st.lists(st.integers(-4, 4), min_size=4, max_size=4).map(np.sort)


@given(x=samples, y=samples)
def test_against_majorisation(x, y):
    tails = (np.cumsum(x[::-1]) <= np.cumsum(y[::-1])).all()
    assert verdicts(Empirical(x), Empirical(y)) == [
        (x <= y).all(),
        tails,
        tails and x.sum() == y.sum(),
    ]
