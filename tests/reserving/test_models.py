import numpy as np
import pytest
from hypothesis import given, strategies as st
from scipy import optimize, stats

from exchrisk_jax import InputError
from exchrisk_jax.cashflows import Brownian
from exchrisk_jax.reserving import Triangle, chain_ladder, glm, lognormal
from tests.reserving.support import INCREMENTS, PUBLISHED, TABLES, public_values
from tests.support import close, reference

REAL = reference("real-data")
SEEN = ~np.isnan(INCREMENTS)
I, J = np.indices((10, 10))  # noqa: E741


def test_genins():
    right, triangle = REAL["genins"], Triangle(public_values("genins_wide.csv"), cumulative=True)
    ladder = chain_ladder(triangle)
    close(
        [ladder.total, ladder.total_error],
        [right["chain_ladder_reserve"], right["mack_standard_error"]],
    )
    for model in ("odp", "gamma"):
        fit = glm(triangle, model)
        close(fit.dispersion, right[model]["pearson_dispersion"], 1e-7)
        close(fit.reserve().sd(), right[model]["prediction_error"], 1e-7)
        close(fit.reserve().mean(), right[model].get("reserve", ladder.total), 1e-7)
    fit, returns = glm(triangle), Brownian(np.log(1.03), 0)
    close(fit.expected_payments()[0], right["first_calendar_year_payment"])
    values = [fit.reserve(returns, timing=timing).mean() for timing in ("end", "mid")]
    close(values, list(right["present_value_at_3_percent"].values()))


def test_raa():
    right, values = REAL["raa"], public_values("raa_wide.csv")
    for rows, own, rtol in (
        (values, right, 1e-12),
        (values[:-1], right["without_origin_1990"], 1e-6),
    ):
        ladder = chain_ladder(Triangle(rows, cumulative=True))
        close(ladder.total, own.get("reserve", right["chain_ladder_reserve"]))
        close(ladder.total_error, own["mack_standard_error"], rtol)
    values[1, 0] = 0
    ladder = chain_ladder(Triangle(values, cumulative=True))
    close(
        [ladder.factors[0], ladder.total],
        list(right["first_cell_of_1982_set_to_zero_and_kept"].values()),
    )
    assert ladder.total_error == ladder.errors[-1] == np.inf
    assert np.isfinite(ladder.errors[:-1]).all()
    assert "origin 2, development 1" in ladder.notes[0]


def test_macks_formula_written_out():
    c, ladder = np.cumsum(INCREMENTS, axis=1), chain_ladder(PUBLISHED)
    f, s2 = ladder.factors, ladder.sigmas**2
    close(s2[0], np.sum(c[:9, 0] * (c[:9, 1] / c[:9, 0] - f[0]) ** 2) / 8)
    close(s2[8], min(s2[7] ** 2 / s2[6], s2[6], s2[7]))
    path, sums = c[9, 0] * np.cumprod([1, *f]), np.array([c[: 9 - j, j].sum() for j in range(9)])
    close(ladder.errors[9] ** 2, path[-1] ** 2 * np.sum(s2 / f**2 * (1 / path[:-1] + 1 / sums)))


def test_no_variation_gives_no_error():
    triangle = Triangle(
        np.where(SEEN, 3.3 * (I + 1) * np.minimum(J + 1, 6), np.nan), cumulative=True
    )
    assert chain_ladder(triangle).total_error == glm(triangle).reserve().sd() == 0


@given(st.integers(0, 10**6), st.booleans())
def test_odp_has_the_chain_ladder_mean_and_its_delta_method_error(seed, gaps):
    random = np.random.default_rng(seed)
    pattern = np.array([50, 30, 0, -6, 10])
    values = np.cumsum(pattern * random.uniform(0.5, 1.5, (5, 5)), axis=1)
    values[np.add.outer(range(5), range(5)) > 4] = np.nan
    values[0, : 2 * gaps] = np.nan
    fit = glm(Triangle(values, cumulative=True))
    close(fit.reserve().mean(), chain_ladder(fit.triangle).total, 1e-11)

    def total(fitted):
        cumulative = np.where(np.isnan(fitted), np.nan, np.nancumsum(fitted, axis=1))
        return chain_ladder(Triangle(cumulative, cumulative=True)).total

    variance = np.abs(fit.means[fit.triangle.future]).sum()
    for place in map(tuple, np.argwhere(np.nan_to_num(fit.fitted) != 0)):
        step = np.zeros((5, 5))
        step[place] = 1e-4
        slope = (total(fit.fitted + step) - total(fit.fitted - step)) / 2e-4
        variance += slope**2 * abs(fit.fitted[place])
    close(fit.reserve().variance(), fit.dispersion * variance, 1e-7)


@pytest.mark.parametrize(
    ("model", "power", "link"),
    [("odp", 1, 0), ("normal", 0, 0), ("inverse-gaussian", 3, 0), ("gamma", 2, 0.5)],
)
def test_fits_solve_their_score_equations_with_the_specified_bias(model, power, link):
    weights = 1.0 + (I + J) % 3
    fit = glm(PUBLISHED, model, link=link, weights=weights)
    m, f = fit.means, fit.dispersion
    first, second = (m, m) if link == 0 else (2 * m**0.5, 2 + 0 * m)
    x = np.concatenate([np.eye(10)[I], np.eye(10)[J][..., 1:]], axis=-1)
    scores = (weights * first / m**power * (INCREMENTS - m))[SEEN]
    close(scores @ x[SEEN], 0, atol=1e-9 * np.abs(scores).sum())
    close(f, np.nansum(weights * (INCREMENTS - m) ** 2 / m**power) / 36)
    w, curved = ((weights * first * d / (f * m**power))[SEEN] for d in (first, second))
    b = np.linalg.inv(x[SEEN].T @ (w[:, None] * x[SEEN]))
    h = np.einsum("ijp,pq,ijq->ij", x, b, x)
    close(
        fit.bias,
        first * (x @ (-b @ ((curved * h[SEEN]) @ x[SEEN]) / 2)) + second * h / 2,
        1e-7,
        1e-6,
    )


@pytest.mark.parametrize(
    ("predictor", "eta"),
    [
        ("hoerl", I / 7 + 2 * np.log(J + 1) - 0.6 * J),
        ("hoerl-by-origin", I / 7 + (1 + np.minimum(I, 7) / 9) * np.log(J + 1) - 0.6 * J),
        ("trend", np.sin(I) + np.cos(J) + 0.05 * (I + J) + 0.1 * np.maximum(I + J - 5, 0)),
    ],
)
def test_predictors_recover_their_own_surfaces(predictor, eta):
    triangle = Triangle(np.where(SEEN, np.exp(eta), np.nan), cumulative=False)
    close(glm(triangle, "gamma", predictor=predictor).means, np.exp(eta), 1e-9)
    close(lognormal(triangle, predictor=predictor).means, np.exp(eta), 1e-9)


def test_unknown_increments_are_left_to_the_model():
    holed = Triangle(np.where(I + J < 2, np.nan, INCREMENTS), cumulative=False)
    close(glm(holed).means, glm(PUBLISHED, weights=I + J >= 2).means, 1e-10)


def test_lognormal_estimators():
    fit, right = lognormal(PUBLISHED), TABLES["ibnr_lognormal_estimators"]["recomputed"]
    close(fit.dispersion, right["sigma2_unbiased"], 1e-11)
    names = "umvue", "mle", "verrall", "doray", "umvue_of_true_mean"
    close(list(fit.estimators().values()), [right[name] for name in names], 1e-11)


def test_information_criteria_against_scipy():
    y = INCREMENTS[SEEN]
    laws = {
        "gamma": lambda m, f: stats.gamma(1 / f, scale=f * m),
        "normal": lambda m, f: stats.norm(m, f**0.5),
        "inverse-gaussian": lambda m, f: stats.invgauss(m * f, scale=1 / f),
        "lognormal": lambda m, f: stats.lognorm(f**0.5, scale=m),
    }
    for model, law in laws.items():
        fit = lognormal(PUBLISHED) if model == "lognormal" else glm(PUBLISHED, model)
        least = optimize.minimize_scalar(
            lambda x, law=law, fit=fit: -law(fit.fitted[SEEN], x * fit.dispersion).logpdf(y).sum(),
            bounds=(0.3, 1),
        )
        close(fit.diagnostics()[1:3], 2 * least.fun + 20 * np.array([2, np.log(55)]), 1e-9)
    assert np.isnan(glm(PUBLISHED).diagnostics().aic)


@pytest.mark.parametrize(
    "fit", [lognormal, lambda t: glm(t, "gamma"), lambda t: glm(t, "inverse-gaussian")]
)
def test_a_model_of_positive_cells_names_the_one_that_is_not(fit):
    values = np.where((I == 2) & (J == 4), 0, INCREMENTS)
    with pytest.raises(InputError, match="origin 1992, development 5 has 0"):
        fit(Triangle(values, cumulative=False, origins=range(1990, 2000)))


def test_the_unbiased_estimator_of_a_large_triangle():
    claims = np.exp(5 + 0.1 * np.random.default_rng(0).normal(size=(25, 25)))
    fit = lognormal(
        Triangle([list(row[: 25 - i]) for i, row in enumerate(claims)], cumulative=False)
    )
    close(fit.estimators()["umvue-claims"], 46_436.1246, 1e-8)  # By mpmath's hyp0f1.


def test_unknown_increments_are_no_observations():
    rows = [[100, 60, np.nan, 12, 5], [110, 75, np.nan, 15], [120, 66, 40], [105, 70], [130]]
    sigmas = chain_ladder(Triangle(rows, cumulative=False)).sigmas
    close(sigmas[1], sigmas[0])  # Mack's rule for one observation, with one column before it.
    rows[2] = [120, 66]
    for fit in (chain_ladder, glm):
        with pytest.raises(InputError, match="no increment of development 3"):
            fit(Triangle(rows, cumulative=False))


@pytest.mark.filterwarnings("error")
def test_the_normality_check_reads_the_residuals():
    logs = np.random.default_rng(0).normal(size=(110, 110))
    future = np.add.outer(np.arange(110), np.arange(110)) >= 110

    def normality(logs):
        claims = Triangle(np.where(future, np.nan, np.exp(logs)), cumulative=False)
        return lognormal(claims).diagnostics().normality

    assert normality(logs) > 0.01  # On 6,105 cells, where SciPy would warn.
    assert normality(np.abs(logs)) < 1e-10
    assert np.isnan(normality(0 * logs))


def test_a_negative_mean_has_no_deviance():
    # The only negative increment is in an origin that adds up to zero, and so is left out.
    claims = Triangle([[4, 0], [3, -3], [2, 1], [5, 0], [1]], cumulative=False)
    assert np.isnan(glm(claims).deviance_dispersion)
