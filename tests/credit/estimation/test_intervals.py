import math

import jax
import numpy as np
import pytest
from scipy import optimize, special, stats

from exchrisk_jax import credit, studies
from exchrisk_jax.errors import AccuracyError, InputError, UnsupportedTransformation
from tests.support import close, public_data

OBLIGORS = np.array([310, 295, 340, 362, 355, 401, 388, 420, 433, 415, 447, 460])
DEFAULTS = np.array([4, 11, 6, 25, 9, 3, 14, 8, 31, 12, 5, 10])
DROP = stats.chi2.ppf(0.9, 1) / 2


def written(tmp_path, obligors, defaults):
    path = tmp_path / "history.csv"
    lines = (
        f"{2001 + j},{n},{k}\n" for j, (n, k) in enumerate(zip(obligors, defaults, strict=True))
    )
    path.write_text("year,obligors,defaults\n" + "".join(lines))
    return path


def boundary_by_rays(loglik, start):
    """The boundary in the logs of a beta law's shapes, by SciPy alone."""
    tight = {"xatol": 1e-9, "fatol": 1e-12}
    best = optimize.minimize(
        lambda x: -loglik(*np.exp(x)), start, method="Nelder-Mead", options=tight
    )
    for angle in np.linspace(0, 2 * np.pi, 240, endpoint=False):
        ray = math.cos(angle) * np.ones(2) + math.sin(angle) * np.array([0.15, -0.15])
        t = optimize.brentq(
            lambda t, ray=ray: loglik(*np.exp(best.x + t * ray)) + best.fun + DROP, 0, 5
        )
        yield np.exp(best.x + t * ray)


def beta_measures(a, b, n):
    k = np.arange(n + 1)
    pmf = stats.betabinom.pmf(k, n, a, b)
    var = np.searchsorted(pmf.cumsum(), 0.99)
    return {
        ("pd", None): a / (a + b),
        ("rho", None): 1 / (a + b + 1),
        ("mean", None): 2 * k @ pmf,
        ("sd", None): 2 * stats.betabinom.std(n, a, b),
        ("VaR", 0.99): 2 * var,
        ("TVaR", 0.99): 2 * (var + np.maximum(k - var, 0) @ pmf / 0.01),
        ("stop-loss", 50): np.maximum(2 * k - 50, 0) @ pmf,
    }


def check_against(points, path, n):
    asked = {"levels": [0.99], "retentions": [50], "loss": 2}
    result = studies.credit(path, n=n, models=["beta"], interval=0.9, **asked)
    table = [beta_measures(a, b, n) for a, b in points]
    for key in table[0]:
        values = [row[key] for row in table]
        close(result.value("beta-low", *key), min(values), 1e-3)
        close(result.value("beta-high", *key), max(values), 1e-3)


def test_every_measure_agrees_with_a_search_by_scipy(tmp_path):
    def loglik(a, b):
        return (special.betaln(a + DEFAULTS, b + OBLIGORS - DEFAULTS) - special.betaln(a, b)).sum()

    check_against(boundary_by_rays(loglik, [1, 4.5]), written(tmp_path, OBLIGORS, DEFAULTS), 500)


def test_rates_have_intervals_too(tmp_path):
    rates, path = DEFAULTS / OBLIGORS, tmp_path / "rates.csv"
    lines = (f"{2001 + j},{100 * x!r}%\n" for j, x in enumerate(rates.tolist()))
    path.write_text("year,default rate\n" + "".join(lines))

    def loglik(a, b):
        return (
            special.xlogy(a - 1, rates) + (b - 1) * np.log1p(-rates) - special.betaln(a, b)
        ).sum()

    check_against(boundary_by_rays(loglik, [1, 4.5]), path, 500)


@pytest.mark.parametrize(
    ("rating", "low", "fitted", "high"),
    [("B", 120.269728, 168.558329, 266.792324), ("BBB", 6.8969686, 8.6678676, 20.579379)],
)
def test_the_reference_intervals(rating, low, fitted, high):
    path = public_data("credit/sp_defaults_1981_2000_long.csv")
    result = studies.credit(path, rating=rating, n=1000, models=["beta"], interval=0.95)
    values = [result.value(f"beta-{end}", "TVaR", 0.999) for end in ("low", "fitted", "high")]
    close(values, [low, fitted, high], 2e-5)


def test_a_curved_region_that_rho_zero_cuts_off():
    def loglik(pd, rho):
        return -((special.logit(pd) + 3 - 40 * rho**2) ** 2) / 0.005 - 10 * rho

    region = credit.likelihood_region(loglik, special.expit(-3), 0.0, 0.9, resolution=0.1)
    pd, rho = region.outline(40)
    close(rho.max(), DROP / 10, 1e-5)
    assert rho.min() == 0
    close(loglik(pd, rho)[rho > 0], np.full((rho > 0).sum(), -DROP), 1e-4)


def test_a_higher_peak_is_not_passed_over():
    with pytest.raises(AccuracyError, match="more than one peak"):
        credit.likelihood_region(lambda pd, rho: rho - (pd - 0.1) ** 2, 0.1, 0.2, 0.9)


def test_the_library_function_takes_any_measure():
    interval = credit.profile_interval(
        credit.Independent, [100, 300], [2, 6], lambda law: [law.pd, -law.pd], confidence=0.9
    )

    def height(pd):
        return stats.binom.logpmf(8, 400, pd) - stats.binom.logpmf(8, 400, 0.02) + DROP

    low, high = (optimize.brentq(height, 0.02, end) for end in (1e-4, 0.5))
    close(np.array(interval), [[low, -high], [0.02, -0.02], [high, -low]], 2e-5)


def test_a_region_may_reach_rho_one(tmp_path):
    path = written(tmp_path, [5] * 6, [0, 5, 0, 0, 5, 0])
    result = studies.fit(path, models=["beta", "comonotonic"], interval=0.9)

    def height(pd):
        return stats.binom.logpmf(2, 6, pd) - stats.binom.logpmf(2, 6, 1 / 3) + DROP

    close(result.value("comonotonic-high", "pd"), optimize.brentq(height, 1 / 3, 0.99), 2e-5)
    assert 0.5 < result.value("beta-low", "rho") < result.value("beta-high", "rho") == 1


def test_bad_arguments():
    counts = credit.Independent, [100, 300], [2, 6]
    with pytest.raises(InputError, match="confidence"):
        credit.profile_interval(*counts, lambda law: law.pd, confidence=95)
    with pytest.raises(InputError, match="not finite"):
        credit.profile_interval(*counts, lambda law: math.inf)
    with pytest.raises(UnsupportedTransformation, match="closes over a traced value"):
        jax.grad(lambda x: credit.profile_interval(*counts, lambda law: x * law.pd).high)(1.0)
