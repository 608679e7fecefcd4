"""Over 200 seeds, standard errors cover the truth and match the spread of the estimates."""

import jax
import numpy as np
import pytest
from scipy import stats

from exchrisk_jax import cashflows, credit, montecarlo
from exchrisk_jax.distributions import Lognormal
from exchrisk_jax.montecarlo import Tally

pytestmark = pytest.mark.optimised

SEEDS, LEVELS = 200, [0.3, 0.99]
RETURNS = cashflows.Brownian(0.05, 0.1)
TABLE = cashflows.LifeTable(np.linspace(0.05, 0.3, 8), first_age=112)


def figures(run):
    found = jax.device_get([run.mean, run.sd, run.quantile, run.tvar, run.stop_loss])
    return np.array([np.hstack(each) for each in zip(*found, strict=True)])


def exact(law, retention):
    known = law.mean(), law.sd(), law.quantile(LEVELS), law.tvar(LEVELS), law.stop_loss(retention)
    return np.hstack(known)


def runs(model, method, paths, retention, seeds=range(SEEDS)):
    options = {"levels": LEVELS, "retentions": [retention], "method": method}
    found = [montecarlo.simulate(model, jax.random.key(s), paths, **options) for s in seeds]
    return np.stack([figures(run) for run in found], axis=1)


def check_honest(values, errors, truth, lattice=()):
    covered = np.sum(np.abs(values - truth) <= 1.96 * errors, axis=0)
    # With 32 replicates the normal interval covers 94%.
    assert (covered >= stats.binom.ppf(1e-4, SEEDS, 0.94)).all(), covered
    smooth = np.delete(np.arange(truth.size), lattice)
    ratios = values.std(axis=0)[smooth] / np.sqrt(np.mean(errors**2, axis=0))[smooth]
    assert (np.abs(np.log(ratios)) < 4 / (2 * SEEDS) ** 0.5).all(), ratios


def test_a_function_of_a_key():
    found = runs(lambda key: jax.numpy.exp(0.4 * jax.random.normal(key)), "auto", 20_000, 1.5)
    check_honest(*found, exact(Lognormal(0, 0.4), 1.5))


@pytest.mark.slow
def test_default_counts_against_the_exact_pmf():
    law = credit.Probit.calibrate(0.049, 0.0156)
    found = runs(credit.DefaultCount(law, 1000), "plain", 16_384, 80)
    check_honest(*found, exact(credit.defaults(law, 1000), 80), lattice=[2, 3])


@pytest.mark.parametrize(
    ("model", "retention"),
    [
        (cashflows.provision([1.0] * 10, RETURNS), 9),
        pytest.param(
            cashflows.provision([-1, -1, 1, 1, 1.0], RETURNS), 0.5, marks=pytest.mark.slow
        ),
        pytest.param(cashflows.annuity(112, RETURNS, mortality=TABLE), 4, marks=pytest.mark.slow),
        pytest.param(
            cashflows.annuity(117, RETURNS, mortality=TABLE, policies=100),
            150,
            marks=pytest.mark.slow,
        ),
    ],
    ids=["provision", "mixed signs", "life", "portfolio"],
)
def test_both_methods_on_cash_flows(model, retention):
    truth = runs(model, "auto", 2**18, retention, [SEEDS])[0, 0]
    truth[:2] = model.mean(), model.sd()
    check_honest(*runs(model, "auto", 4096, retention), truth)
    check_honest(*runs(model, "plain", 16_384, retention), truth)


def test_a_tally_names_the_option_to_raise():
    tally = Tally(np.array([0.99]), np.array([98.0]), option="replicates")
    tally.add(np.arange(100.0))
    tail, premium = tally.run().warnings
    assert tail.endswith("raise `replicates` from 100 to 10,000 or more")
    assert premium.endswith("raise `replicates`")
