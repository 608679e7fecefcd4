import jax
import numpy as np
import pytest
from scipy import integrate, optimize, stats

from exchrisk_jax.cashflows import Brownian, LognormalSum, NormalPayments, provision
from exchrisk_jax.montecarlo import simulate
from exchrisk_jax.reserving import (
    CapmReserve,
    PredictiveBootstrap,
    Triangle,
    glm,
    lognormal,
    quantile_bootstrap,
)
from tests.distributions.conformance import check_conformance
from tests.reserving.support import PUBLISHED, TABLES, public_values
from tests.support import check_lowers_for_cuda, close, finite_differences, reference

KEY, RETURNS = jax.random.key(0), Brownian(0.08605, 0.11)
LEVELS = TABLES["ibnr_glm_quantiles"]["inputs"]["p"]
SIGNED = NormalPayments([3, -0.5], [[4, 0.6], [0.6, 1]], Brownian(0.03, 0.15), times=[1, 4])


@pytest.mark.parametrize(("dispersion", "suffix"), [(None, ""), ("pearson", "_pearson")])
def test_the_published_quantiles(dispersion, suffix):
    right = TABLES["ibnr_glm_quantiles"]["recomputed"]
    total = glm(PUBLISHED, "gamma", dispersion=dispersion).reserve(RETURNS, variant="hoedemakers")
    close(total.lower().quantile(LEVELS), right["lower" + suffix], 1e-9)
    close(total.upper().quantile(LEVELS), right["upper" + suffix], 1e-9)
    close(total.mean(), right["mean" + suffix], 1e-9)


def test_the_published_origins():
    fit, right = glm(PUBLISHED, "gamma"), TABLES["ibnr_glm_by_year_lower"]["recomputed"]
    exact = TABLES["ibnr_glm_simulated"]["recomputed"]["sd"]
    for j, origin in enumerate([*range(2, 11), None]):
        own = fit.reserve(RETURNS, origin=origin, variant="hoedemakers")
        law = own.lower()
        close([law.quantile(0.95), law.mean(), law.sd()], [right[k][j] for k in right], 1e-9)
        close(own.sd(), exact[j], 3e-3)


def test_the_lognormal_model():
    fit, right = lognormal(PUBLISHED), TABLES["ibnr_lognormal_discounted"]["recomputed"]
    published, total = fit.reserve(RETURNS, variant="hoedemakers"), fit.reserve(RETURNS)
    close(published.lower().quantile(LEVELS), right["lower"], 1e-9)
    close(published.upper().quantile(LEVELS), right["upper_two_factor"], 1e-8)
    close(total.upper().quantile(LEVELS), right["upper"], 1e-9)
    close([total.mean(), total.sd()], [right["mean"], right["sd"]], 1e-10)
    assert fit.reserve().lower().sd() > 0.99 * fit.reserve().sd()
    close(sum(fit.reserve(RETURNS, origin=i).mean() for i in range(1, 11)), total.mean())
    run = simulate(total, KEY, 2**14, method="plain")
    assert abs(run.sd.value - total.sd()) < 4 * run.sd.stderr


def test_signed_payments_against_nested_quadrature():
    mean, c, t = np.array([3, -0.5]), np.array([[4, 0.6], [0.6, 1]]), np.array([1, 4])
    d, s, k = np.exp((0.15**2 / 2 - 0.03) * t), 0.15 * np.sqrt(t), 0.15**2 * np.minimum.outer(t, t)
    b, g = k @ (mean * d) / ((mean * d) @ k @ (mean * d)) ** 0.5, c @ d / (d @ c @ d) ** 0.5

    def lower(n):
        factors = d * np.exp(b * n - b * b / 2)
        z = (factors @ mean - 6) / (factors @ g)
        return factors @ g * (stats.norm.pdf(z) + z * stats.norm.cdf(z)) * stats.norm.pdf(n)

    def upper(z):
        e = d * (mean + np.sqrt(np.diag(c)) * z)
        own = np.sign(e) * s
        n = optimize.brentq(lambda n: e @ np.exp(own * n - s * s / 2) - 6, -900, 900, xtol=1e-14)
        return (e @ stats.norm.cdf(own - n) - 6 * stats.norm.sf(n)) * stats.norm.pdf(z)

    close(SIGNED.lower().stop_loss(6), integrate.quad(lower, -9, 9)[0], 1e-8)
    close(SIGNED.upper().stop_loss(6), integrate.quad(upper, -1.4, 9, points=[0.5])[0], 1e-6)
    law = SIGNED.upper()
    close(law.variance(), law._with_variance(None).variance(), 1e-4)


@pytest.mark.slow
def test_the_blend_conforms():
    check_conformance(SIGNED.blend(), points=400)


@pytest.mark.slow
def test_the_simulation_lies_between_the_bounds_and_has_their_gradient():
    auto, plain = (
        simulate(SIGNED, KEY, 2**14, levels=[0.1, 0.99], method=m) for m in ("auto", "plain")
    )
    assert auto.method == "conditional"
    assert (np.abs(auto.tvar.value - plain.tvar.value) < 4 * plain.tvar.stderr).all()
    assert abs(auto.sd.value - SIGNED.sd()) < 4 * auto.sd.stderr
    assert (SIGNED.lower().tvar([0.1, 0.99]) < auto.tvar.value).all()
    assert (auto.tvar.value < SIGNED.upper().tvar([0.1, 0.99])).all()

    def tail(x):
        return glm(PUBLISHED).reserve(Brownian(*x)).lower().stop_loss(2e7)

    close(jax.grad(tail)(np.array([0.03, 0.1])), finite_differences(tail, [0.03, 0.1]), 1e-7)


def test_undiscounted_the_lower_bound_is_the_normal_law():
    total = glm(PUBLISHED).reserve()
    close(total.lower().quantile(0.995), stats.norm(total.mean(), total.sd()).ppf(0.995))


@pytest.mark.optimised
def test_the_predictive_bootstrap():
    fit = glm(PUBLISHED)
    total, model = fit.reserve(RETURNS), PredictiveBootstrap(fit, RETURNS)
    run = simulate(model, KEY, 2**16)
    # With so little dispersion, the delta method is close to exact. Refitting adds each period's
    # first-order bias to its payment, which is discounted like the rest.
    bias = provision(PUBLISHED._by_period(fit.bias), RETURNS, times=PUBLISHED.times())
    close(run.mean.value, total.mean() + bias.mean(), 0, 4 * run.mean.stderr)
    close(run.sd.value, total.sd(), 0, 4 * run.sd.stderr)
    check_lowers_for_cuda(lambda key: model.sample(key, 64), KEY)


@pytest.mark.optimised
def test_the_predictive_bootstrap_on_genins():
    fit = glm(Triangle(public_values("genins_wide.csv"), cumulative=True))
    run = simulate(PredictiveBootstrap(fit), KEY, 2**17, levels=[0.995])
    right = reference("real-data")["genins"]["odp_bootstrap_10000_draws"].values()
    for ours, theirs in zip((run.mean, run.sd, run.quantile), right, strict=True):
        assert abs(ours.value - theirs) < 4 * ours.stderr * (1 + 2**17 / 1e4) ** 0.5


def test_the_published_bootstrap():
    entry = TABLES["ibnr_glm_bootstrap"]
    found = quantile_bootstrap(glm(PUBLISHED, "gamma"), RETURNS, KEY, replicates=5000)
    percentiles = np.percentile(found, entry["inputs"]["percentiles"])
    close(percentiles, entry["printed"]["lower"], 0, entry["abs_tolerance"]["lower"])


def capm(market_vol):
    inputs = TABLES["capm_margin_by_level"]["inputs"]
    market = {"rate": 0.06, "premium": 0.06, "market_vol": market_vol}
    return CapmReserve(
        [-4.46] * 30, inputs["tau"], **market, asset_beta=0.9, asset_vol=0.05, liability_vol=0.1
    )


def test_capm_margins():
    entry, reserve = TABLES["capm_margin_by_level"], capm(0.25)
    total, right = reserve.present_value, entry["recomputed"]
    for name in ("lower", "lognormal", "upper"):
        close(
            reserve.security_margin(entry["inputs"]["p"], getattr(total, name)()), right[name], 1e-9
        )
    close(reserve.economic_value, right["sum_E_L0"])
    close(
        capm(0.05).security_margin(0.975),
        TABLES["capm_margin_by_market_vol"]["recomputed"]["lower"][0],
        1e-9,
    )


def test_capm_against_simulated_rates():
    options = {"asset_beta": 0.9, "liability_beta": 0.5, "asset_vol": 0.05, "liability_vol": 0.1}
    total = CapmReserve(
        [0, 1], [0.1, 0.2], rate=0.03, premium=0.06, market_vol=0.3, **options
    ).present_value
    assert isinstance(total, LognormalSum)
    means, betas = 1.03 + 0.06 * np.array([0.9, 0.5]), np.array([0.9, 0.5])
    logs = np.log1p(
        (0.09 * np.outer(betas, betas) + np.diag([0.05, 0.1]) ** 2) / np.outer(means, means)
    )
    random = np.random.default_rng(0)
    rates = random.multivariate_normal(np.log(means) - np.diag(logs) / 2, logs, (400_000, 2))
    values = (
        random.lognormal([0, 1], [0.1, 0.2], (400_000, 2)) * np.exp(np.cumsum(rates @ [-1, 1], 1))
    ).sum(1)
    for sample, exact in (
        (values, total.mean()),
        ((values - values.mean()) ** 2, total.variance()),
    ):
        assert abs(sample.mean() - exact) < 4 * stats.sem(sample)
