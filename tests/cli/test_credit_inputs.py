"""Asset correlations, histories of rates, and histories with no default."""

import numpy as np
import pytest
from scipy import integrate, special, stats

from exchrisk_jax import credit, studies
from tests.cli.support import check_refused, document, figures, run
from tests.files.support import CASES, text
from tests.support import close, no_compilation

RATES, NO_DEFAULTS = CASES / "other/history-rates.csv", CASES / "other/history-no-defaults.csv"
SIZES = np.array([150, 160, 155, 170, 165])


def printed(line, *more):
    result = run(line, *more)
    assert result.exit_code == 0, result.output
    return " ".join(result.output.split())


@pytest.mark.parametrize("pd", [1e-30, 1e-6, 0.01, 0.5, 0.999])
@pytest.mark.parametrize("assets", [1e-9, 0.2, 0.99])
def test_the_two_correlations_are_the_probit_laws(pd, assets):
    sigma = np.sqrt(assets / (1 - assets))
    rho = credit.rho_from_assets(pd, assets)
    close(rho, credit.Probit(special.ndtri(pd) * np.hypot(1, sigma), sigma).rho, 1e-10)
    close(credit.assets_from_rho(pd, rho), assets, 1e-11)


def test_an_asset_correlation_stands_for_rho():
    given = {"pd": 0.01, "n": 1000, "models": ["probit"]}
    result = studies.credit(asset_correlation=0.2, **given)
    assert result.value("probit", "VaR", 0.999) == 147
    close(result.value("probit", "asset-correlation"), 0.2)
    with no_compilation():
        by_rho = studies.credit(rho=result.inputs["rho"], **given)
        studies.credit(asset_correlation=0.21, **given)
    assert by_rho.heading == result.heading
    assert "asset correlation = 0.2, under the probit law" in result.heading
    shown = printed("ruin --pd 1% --asset-correlation 20% --claim 15 --models independent")
    assert "rho = 0.024133 asset correlation = 0.2" in shown


def test_rates_are_taken_as_theta_and_that_is_said():
    rates = np.loadtxt(RATES, delimiter=",", skiprows=1)[:, 1] / 100
    found = document("credit --n 1000 --models probit", RATES)
    close(found["inputs"]["pd"], rates.mean())
    close(found["inputs"]["joint_pd"], np.mean(rates**2))
    assert "Theta itself" in found["warnings"][0]
    fit = studies.fit(RATES, models=["probit", "frechet"])
    close(fit.value("probit", "sigma"), special.ndtri(rates).std(), 1e-9)
    assert "frechet is left out: its Theta has no density" in fit.warnings[1]


def test_the_interval_from_rates_is_that_of_the_normal_likelihood():
    z = special.ndtri(np.loadtxt(RATES, delimiter=",", skiprows=1)[:, 1] / 100)
    sigma = z.std() * np.geomspace(0.5, 2, 100_001)
    # At each sigma, the drop in log-likelihood that is left for mu.
    spare = stats.chi2.ppf(0.95, 1) / z.size - 2 * np.log(sigma / z.std()) + 1 - z.var() / sigma**2
    sigma, reach = sigma[spare > 0], sigma[spare > 0] * np.sqrt(spare[spare > 0])
    pd = special.ndtr((z.mean() + np.stack([-reach, reach])) / np.hypot(1, sigma)[None])
    result = studies.fit(RATES, models=["probit"], interval=0.95)
    ends = [result.value(f"probit-{end}", "pd") for end in ("low", "high")]
    close(ends, [pd.min(), pd.max()], 1e-4)


def test_a_rate_of_zero_is_never_dropped_in_silence():
    fit = studies.fit(text("year,rate|2001,0.02|2002,0|2003,0.01|2004,0.04"), models=["probit"])
    assert "0 in 1 of 4 years" in fit.warnings[1]
    assert "a Theta below 0.005" in fit.warnings[1]
    assert "4 years" in fit.heading[0]


def test_with_no_correlation_the_bound_is_the_independent_one():
    found = document("fit --interval 90%", NO_DEFAULTS)
    close(figures(found)["independent-high", "pd", None], 1 - 0.1 ** (1 / SIZES.sum()))
    assert "least prudent" in found["warnings"][0]


def probability_of_no_default(pd, assets):
    def given_factor(z):
        survival = special.ndtr((np.sqrt(assets) * z - special.ndtri(pd)) / np.sqrt(1 - assets))
        return survival**SIZES * stats.norm.pdf(z)

    return integrate.quad_vec(given_factor, -12, 12, epsrel=1e-12)[0].prod()


@pytest.mark.parametrize(("assets", "level"), [(0.12, None), (0.9, 0.999)])
def test_at_the_bound_no_default_has_the_stated_probability(assets, level):
    given = {"asset_correlation": assets, "interval": level, "models": ["probit"]}
    bound = studies.fit(NO_DEFAULTS, **given).value("probit-high", "pd")
    close(probability_of_no_default(bound, assets), 1 - (level or 0.95), 1e-9)
    tail = studies.credit(NO_DEFAULTS, n=1000, **given)
    close(tail.value("probit", "mean"), 1000 * bound, 1e-9)
    assert "confidence bound on pd, not at an estimate" in tail.summary


def test_each_law_has_its_own_bound_at_a_given_rho():
    result = studies.fit(NO_DEFAULTS, rho=0.01, models=["beta", "frechet", "comonotonic"])
    pd = result.value("beta-high", "pd")
    close(stats.betabinom.pmf(0, SIZES, 99 * pd, 99 * (1 - pd)).prod(), 0.05, 1e-9)
    pd = result.value("frechet-high", "pd")
    close(np.prod(0.01 * (1 - pd) + 0.99 * (1 - pd) ** SIZES), 0.05, 1e-9)
    close(result.value("comonotonic-high", "pd"), 1 - 0.05**0.2)


@pytest.mark.parametrize(
    ("line", "history", "message"),
    [
        (
            "credit --n 9 --pd 0.1 --rho 0.1 --asset-correlation 0.2",
            [],
            "--rho cannot be used with",
        ),
        ("ruin --claim 5 --pd 0.1 --joint-pd 0.1 --asset-correlation 0.2", [], "--joint-pd cannot"),
        ("credit --n 9 --asset-correlation 0.2", [RATES], "with a history, which gives pd and rho"),
        ("credit --n 9 --fit frechet", [RATES], "needs the cohorts' sizes"),
        ("fit --rho 0.2", [RATES], "with a history that has defaults"),
        ("fit --rho 0.1 --asset-correlation 0.2", [NO_DEFAULTS], "--rho cannot be used with"),
        ("fit --rho -0.1", [NO_DEFAULTS], "negative --rho"),
        ("credit --n 9 --pd 0.1", [NO_DEFAULTS], "--pd cannot be used with a history"),
    ],
)
def test_conflicts_are_refused(line, history, message):
    check_refused(run(line, *history), message)
