import numpy as np
import pytest
from scipy import stats

from exchrisk_jax import InputError, credit
from exchrisk_jax.distributions import Discrete
from tests.support import close, reference

TABLES = reference("defaults-and-bounds")
RUIN, CAPITALS = TABLES["marceau2014_ruin"]["sub"], [0, 50, 100, 200, 500]
BETA, CLAIMS = credit.Beta(3.08, 59.8), Discrete([1, 4, 30], [0.2, 0.5, 0.3])


@pytest.mark.parametrize(("place", "claim"), list(enumerate([15, 18, 20])))
def test_the_published_tables(place, claim):
    right = RUIN["other"]["recomputed"][f"b={claim}"]
    for name, law in (("independent", credit.Independent(0.049)), ("beta_3p08_59p8", BETA)):
        lender = credit.Ruin(law, claim)
        close([*lender.probability(CAPITALS), lender.floor()], right[name], 1e-9)
    grid = np.arange(1001) / 1000
    rounded = credit.Ruin(
        credit.Discrete(grid[1:], np.diff(stats.beta(3.08, 59.8).cdf(grid))), claim
    )
    close(
        rounded.floor(),
        TABLES["marceau2014_ruin_limit"]["sub"]["discretised"]["printed"][place],
        0,
        5e-5,
    )
    if claim == 15:
        close(
            rounded.probability(CAPITALS), RUIN["exchangeable_discretised"]["recomputed"][:5], 1e-9
        )


def test_a_horizon_against_simulation():
    random, size = np.random.default_rng(0), 100_000
    claims = random.choice([1, 4, 30], (size, 60), p=[0.2, 0.5, 0.3])
    hits = random.random((size, 60)) < random.beta(3.08, 59.8, (size, 1))
    lowest = np.cumsum(1 - claims * hits, axis=1).min(axis=1)
    exact = credit.Ruin(BETA, CLAIMS).probability([0, 10, 40], horizon=60)
    simulated = (lowest[:, None] + np.array([0, 10, 40]) < 0).mean(axis=0)
    assert (np.abs(simulated - exact) < 4 * np.sqrt(exact * (1 - exact) / size)).all()


def test_a_long_horizon_is_for_ever():
    lender = credit.Ruin(credit.Independent(0.02), CLAIMS)
    close(lender.probability([0, 25], horizon=1500), lender.probability([0, 25]), 1e-10)


def test_least_capital():
    lender = credit.Ruin(BETA, 15)
    for horizon, target in ((None, 0.226), (20, 0.01)):
        u = lender.capital(target, horizon=horizon)
        below, enough = lender.probability([u - 1, u], horizon=horizon)
        assert enough <= target < below
    assert lender.capital(0.22) is None


def test_a_claim_of_one_never_ruins():
    assert credit.Ruin(credit.Comonotonic(0.5), 1).probability(0) == 0
    with pytest.raises(InputError, match="`claim`"):
        credit.Ruin(BETA, 2.5)
