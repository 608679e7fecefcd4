import numpy as np
import pytest
from hypothesis import given, strategies as st
from scipy import stats

from exchrisk_jax import distributions as d
from exchrisk_jax.capital import Scenarios, allocate, fairness
from tests.support import close

SCATTER = np.array([[4, 1, 0], [1, 9, -2], [0, -2, 1.0]])


@given(st.integers(0, 999), st.sampled_from([0.3, 0.9, 0.975]), st.sampled_from([40, 70_000]))
def test_shares_sum_to_tvar_whatever_the_ties(seed, level, size):
    random = np.random.default_rng(seed)
    losses = random.poisson([1, 3, 0.2], (size, 3)) / 10
    weights = random.dirichlet(np.ones(size)) if seed % 2 else None
    mass = np.full(size, 1 / size) if weights is None else weights

    def tvar(x):
        return min(t + mass @ np.maximum(x - t, 0) / (1 - level) for t in np.unique(x.round(9)))

    found = allocate(Scenarios(losses, weights), level)
    close([shares.sum() for shares in found.shares.values()], tvar(losses.sum(axis=1)), 1e-10)
    close(found.standalone, list(map(tvar, losses.T)), 1e-10)
    mirrored = allocate(
        Scenarios(losses[::-1, ::-1], None if weights is None else weights[::-1]), level
    )
    close(mirrored.shares["tail"][::-1], found.shares["tail"], 1e-9, 1e-14)
    if "wang" in found.shares:
        tilt = mass * np.exp(found.wang_lambda * losses.sum(axis=1))
        close(found.shares["wang"], tilt @ losses / tilt.sum(), 1e-10)


def test_the_normal_law_in_closed_form_and_by_simulation():
    law = d.MultivariateElliptical(d.NormalGenerator(), [1, 2, 3], SCATTER)
    found = allocate(law, 0.9)
    rate = stats.norm.pdf(stats.norm.ppf(0.9)) / 0.1 / SCATTER.sum() ** 0.5
    close(
        [*found.shares["tail"], found.wang_lambda],
        [*([1, 2, 3] + rate * SCATTER.sum(axis=1)), rate],
        1e-9,
    )
    sample = allocate(
        np.random.default_rng(0).multivariate_normal([1, 2, 3], SCATTER, 400_000), 0.9
    )
    for rule, shares in found.shares.items():
        close(sample.shares[rule], shares, 0, 4 * 3 / 40_000**0.5)


@pytest.mark.parametrize(
    "model", [d.MultivariateElliptical(d.StudentGenerator(4), [1, 2, 3], SCATTER), [[0, 1], [5, 5]]]
)
def test_where_wangs_lambda_does_not_exist(model):
    assert list(allocate(model, 0.9).missing) == ["wang"]


def test_fairness():
    hedged = [[4, 0, 0], [0, 9, -8], [0, -8, 9]]
    checks = fairness(d.MultivariateElliptical(d.NormalGenerator(), [0, 0, 0], hedged), 0.99)
    assert checks["tail"] == checks["covariance"] == ((), 0, (), (), True)
    assert checks["relative"].overcharged == (1, 2) and checks["relative"].inconsistent


def test_lines_that_offset_each_other_still_tie():
    close(allocate([[100.1, -100], [0.1, 0], [0, 0], [0, 0]], 0.75).shares["tail"], [50.1, -50])
