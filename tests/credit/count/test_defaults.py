import itertools

import mpmath as mp
import numpy as np
import pytest
from hypothesis import given, settings, strategies as st
from scipy import stats

from exchrisk_jax import AccuracyError, InputError, credit
from tests.credit import oracles
from tests.credit.oracles import FAMILIES
from tests.support import close, reference

CORNERS = [*itertools.product([1e-6, 0.3, 0.999], [1e-8, 0.002, 0.99]), (0.002, 0.1)]


def check_pmf(actual, exact):
    """The promise: a relative error of 1e-10 above 1e-30."""
    close(actual, exact, 1e-10, 1e-40)


def pmf(law, n):
    return np.asarray(credit.defaults(law, n).probs)


@pytest.mark.parametrize(
    "case",
    reference("mixed-binomial")["cases"],
    ids=lambda case: "{model}-{pd}-{rho}-{n}".format(**case),
)
def test_reference_values(case):
    law = FAMILIES[case["model"]].calibrate(case["pd"], case["rho"])
    count = credit.defaults(law, case["n"])
    check_pmf(np.asarray(count.probs)[case["k"]], case["pmf"])
    for name in law.parameters.keys() & case["parameters"].keys():
        close(law.parameters[name], case["parameters"][name])
    if "TVaR" in case:
        close(count.quantile(case["levels"]), case["VaR"])
        close(count.tvar(case["levels"]), case["TVaR"])


@pytest.mark.parametrize("name", ["gamma", "stable", "gamma-hazard", "stable-hazard", "log-hazard"])
@pytest.mark.parametrize(("pd", "rho"), CORNERS)
def test_factor_laws_against_the_alternating_sum(name, pd, rho):
    law = FAMILIES[name].calibrate(pd, rho)
    check_pmf(pmf(law, 200), oracles.alternating_pmf(name, law, pd, rho, 200))


@pytest.mark.parametrize("name", ["probit", "logit"])
@pytest.mark.parametrize(("pd", "rho"), [(1e-6, 1e-8), (1e-6, 0.99), (0.999, 0.3)])
def test_normal_laws_against_quadrature(name, pd, rho):
    law, counts = FAMILIES[name].calibrate(pd, rho), [0, 3, 199]
    with mp.workdps(20):
        mean, split = (oracles.normal_pattern(name, law, 1, m) for m in (0, 1))
        exact = [
            mp.binomial(200, k) * oracles.normal_pattern(name, law, k, 200 - k) for k in counts
        ]
        close([float(mean), float(1 - split / (mean * (1 - mean)))], [pd, rho], 1e-10)
    check_pmf(pmf(law, 200)[counts], np.array(exact, float))


@pytest.mark.parametrize(
    ("pd", "rho", "n"),
    [pytest.param(0.049, 1e-8, 10**8, marks=pytest.mark.slow), (0.999, 0.9, 10**6)],
)
def test_beta_at_large_n(pd, rho, n):
    probs = pmf(credit.Beta.calibrate(pd, rho), n)
    live = np.flatnonzero(probs > 1e-32)
    counts = [*live[:3], *live[:: live.size // 30], *live[-3:]]
    check_pmf(probs[counts], [oracles.beta_pmf(pd, rho, n, int(k)) for k in counts])
    close(probs.sum(), 1)


@pytest.mark.parametrize("name", FAMILIES)
@settings(max_examples=8)
@given(log_odds=st.floats(-13.8, 6.9), log_odds_of_rho=st.floats(-18.4, 4.59))
@pytest.mark.slow
def test_identities_over_the_whole_range(name, log_odds, log_odds_of_rho):
    pd, rho, n = 1 / (1 + np.exp(-log_odds)), 1 / (1 + np.exp(-log_odds_of_rho)), 10**6
    law = FAMILIES[name].calibrate(pd, rho)
    close([law.pd, law.rho], [pd, rho], 1e-13)
    probs, k = pmf(law, n), np.arange(n + 1.0)
    assert probs.min() >= 0
    close(probs.sum(), 1)
    close(np.sum(probs * k * (k - 1)) / (n * (n - 1)), pd * (pd + rho * (1 - pd)), 1e-11)
    # Leaving out one obligor at random gives the law of one fewer.
    check_pmf(((n - k) * probs)[:-1] / n + (k * probs)[1:] / n, pmf(law, n - 1))


@pytest.mark.parametrize("name", FAMILIES)
def test_one_and_two_obligors(name):
    law, joint = FAMILIES[name].calibrate(0.2, 0.25), 0.08
    close(pmf(law, 1), [0.8, 0.2])
    close(pmf(law, 2), [0.6 + joint, 0.4 - 2 * joint, joint])


@pytest.mark.parametrize("name", FAMILIES)
def test_limits(name):
    independent, comonotonic = (pmf(FAMILIES[name].calibrate(0.2, rho), 200) for rho in (0, 1))
    check_pmf(independent, stats.binom.pmf(np.arange(201), 200, 0.2))
    close(comonotonic, [0.8, *[0] * 199, 0.2])


def test_atoms():
    values, weights = np.linspace(0, 1, 41) ** 2, np.full(41, 1 / 41)
    exact = stats.binom.pmf(np.arange(1001)[:, None], 1000, values) @ weights
    check_pmf(pmf(credit.Discrete(values, weights), 1000), exact)


def test_the_loss_rescales_every_figure():
    law = credit.Beta(3, 60)
    close(
        credit.defaults(law, 1000, loss=0.45).tvar(0.99) / 0.45,
        credit.defaults(law, 1000).tvar(0.99),
    )


def test_a_wrong_pmf_is_not_returned(monkeypatch):
    wrong = credit.Beta(3, 60.001)._parts(20_000)
    monkeypatch.setattr(credit.Beta, "_parts", lambda law, n: wrong)
    with pytest.raises(AccuracyError, match="failed its check"):
        credit.defaults(credit.Beta(3, 60), 20_000)


@pytest.mark.parametrize("n", [0, -1, 2.5, 10**8 + 1, "7", True, np.nan])
def test_a_bad_n_is_refused(n):
    with pytest.raises(InputError, match="`n` must be a whole number from 1 to 100,000,000"):
        credit.defaults(credit.Independent(0.1), n)


def test_many_atoms_of_very_unequal_weights_keep_every_promised_probability():
    random, n = np.random.default_rng(1), 20_000
    theta, weights = np.sort(random.uniform(size=60) ** 3), 10 ** random.uniform(-45, 0, 60)
    weights /= weights.sum()
    exact = weights @ stats.binom.pmf(np.arange(n + 1)[None, :], n, theta[:, None])
    probs = credit.defaults(credit.Discrete(theta, weights), n).probs
    np.testing.assert_allclose(probs, exact, rtol=1e-11, atol=1e-41)
