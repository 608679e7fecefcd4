import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, strategies as st
from scipy import integrate, optimize, stats

from exchrisk_jax import InputError
from exchrisk_jax.cashflows import (
    Brownian,
    GaussianReturns,
    LognormalSum,
    OrnsteinUhlenbeck,
    Perpetuity,
    provision,
)
from exchrisk_jax.distributions import Lognormal, Wang
from tests.distributions.conformance import check_conformance
from tests.support import close, finite_differences, no_compilation, reference, slow

TABLES = reference("comonotonic")
RETURNS = Brownian(0.07, 0.1)
TWENTY = provision([1.0] * 20, RETURNS)
MIXED = provision([5, -3, -4, 1, 2.5], Brownian(0.02, 0.3), times=[1, 2, 3.5, 8, 9])


def test_the_published_provision():
    entry = TABLES["provision20_tvar"]
    p, right = entry["inputs"]["p"], entry["recomputed"]
    close(TWENTY.lower().tvar(p), right["lower"])
    close(TWENTY.lower("taylor").tvar(p), right["lower_taylor"])
    close(TWENTY.upper().tvar(p), right["upper"])
    close(TWENTY.mean(), right["mean"])


def test_the_published_perpetuity():
    entry, forever = TABLES["perpetuity_quantiles"], Perpetuity(RETURNS)
    for name in ("lower", "exact", "upper"):
        law = getattr(forever, name)()
        close(law.quantile(entry["inputs"]["p"]), entry["recomputed"][name], 1e-9)
        close(law.mean(), 1 / 0.065)
    upper = forever.upper()
    close(upper.variance(), upper.expect(lambda x: (x - 1 / 0.065) ** 2), 1e-9)
    assert Perpetuity(Brownian(0.07, 0.3)).upper().variance() == np.inf
    close(Perpetuity(Brownian(0.05, 0)).exact().mean(), 20)
    with pytest.raises(InputError, match="mean is infinite"):
        Perpetuity(Brownian(0.07, 0.4)).lower()


def test_published_formulas():
    ou = OrnsteinUhlenbeck(0, 0.07, 0.3).covariance([2, 5])[0, 1]
    close(ou, TABLES["formula_ou_covariance"]["printed"])
    negative = LognormalSum([-2], [0.1], [[0.25]])
    for law in (negative.upper(), negative.lower(), negative.lognormal()):
        close(law.stop_loss(-2.5), TABLES["formula_lemma2_negative_alpha"]["printed"])


@pytest.mark.parametrize(
    "law",
    [TWENTY.lower, TWENTY.blend, MIXED.lower, MIXED.upper, MIXED.improved_upper],
    ids=["lower", "blend", "mixed lower", "mixed upper", "mixed improved"],
)
@pytest.mark.slow
def test_conformance(law):
    check_conformance(law(), points=400)


@pytest.mark.parametrize("reversion", [0, 1e-9, 0.4])
def test_chains_agree_with_their_full_matrix(reversion):
    times, amounts = np.append([3, 0, 3], np.linspace(12, 0.5, 67)), np.append(-3, np.ones(69))

    def covariance(s, t):
        m = jnp.minimum(s, t)
        if not reversion:
            return 0.04 * m
        return -0.02 * jnp.exp(-reversion * abs(t - s)) * jnp.expm1(-2 * reversion * m) / reversion

    chain, dense = (
        provision(amounts, returns, times=times)
        for returns in (
            OrnsteinUhlenbeck(0.03, 0.2, reversion),
            GaussianReturns(lambda t: 0.03 * t, covariance),
        )
    )
    close(chain.variance(), dense.variance())
    close(chain.lower("geometric").variance(), dense.lower(np.ones(70)).variance())
    close(chain.upper().tvar(0.9), dense.upper().tvar(0.9))


def test_a_sum_that_turns_is_integrated_over_its_factor():
    law = MIXED.lower([1, 1, 1, 1, 1])
    t, a = np.array([1, 2, 3.5, 8, 9]), np.array([5, -3, -4, 1, 2.5])
    c = 0.09 * np.minimum.outer(t, t)
    b, z = c.sum(axis=1) / c.sum() ** 0.5, np.linspace(-9, 9, 2_000_001)
    values = np.exp(np.outer(z, b) - b * b / 2) @ (a * np.exp(0.025 * t))
    assert (np.diff(values) < 0).any() and (np.diff(values) > 0).any()
    weights = stats.norm.pdf(z) * (z[1] - z[0])
    for d in np.quantile(values[np.abs(z) < 2], [0.05, 0.4, 0.9]):
        close(law.stop_loss(d), weights @ np.maximum(values - d, 0), 1e-9)
        close(law.sf(d), weights @ (values > d), 0, 1e-5)


@pytest.mark.parametrize("amounts", [(1, 2), (3, -2)])
def test_improved_upper_against_nested_quadrature(amounts):
    a, c = np.array(amounts), np.array([[0.09, 0.03], [0.03, 0.25]])
    s, e = np.sqrt(np.diag(c)), a * np.exp(np.diag(c) / 2)
    b = c @ e / (e @ c @ e) ** 0.5
    t = np.sign(a) * np.sqrt(s * s - b * b)

    def given_factor(z):
        means = e * np.exp(b * z - b * b / 2)
        y = optimize.brentq(lambda y: means @ np.exp(t * y - t * t / 2) - 4, -300, 300, xtol=1e-14)
        return (means @ stats.norm.cdf(t - y) - 4 * stats.norm.sf(y)) * stats.norm.pdf(z)

    expected = integrate.quad(given_factor, -9, 9, epsabs=1e-13)[0]
    close(LognormalSum(a, [0, 0], c).improved_upper().stop_loss(4), expected, 1e-9)


@pytest.mark.slow
def test_approximations_have_the_exact_moments():
    for law in (TWENTY.blend(), TWENTY.lognormal(), MIXED.blend()):
        model = MIXED if law.terms.means.shape[0] == 5 else TWENTY
        close([law.mean(), law.variance()], [model.mean(), model.variance()], 1e-11)
    s = np.log1p(TWENTY.variance() / TWENTY.mean() ** 2) ** 0.5
    exact = Lognormal(np.log(TWENTY.mean()) - s * s / 2, s)
    close(TWENTY.lognormal().distorted(Wang(0.9)), exact.distorted(Wang(0.9)), 1e-10)
    close(TWENTY.blend().quantile([0, 1]), [0, np.inf])


@given(
    st.lists(st.integers(-50, 50), min_size=5, max_size=5),
    st.sampled_from([0, 1e-9, 1e-4, 0.05, 0.3, 1]),
    st.sampled_from([0, 0.2, 5]),
)
def test_bounds_are_ordered(amounts, sigma, reversion):
    model = provision(amounts, OrnsteinUhlenbeck(0.03, sigma, reversion))
    laws, scale = (model.lower(), model.improved_upper(), model.upper()), sum(map(abs, amounts))
    tvars = np.array([law.tvar([0.01, 0.5, 0.999]) for law in laws])
    assert (np.diff(tvars, axis=0) >= -1e-9 * scale).all()
    close([law.mean() for law in laws], model.mean(), 0, 1e-11 * scale)
    assert laws[0].sd() - 1e-7 * scale <= model.sd() <= laws[1].sd() + 1e-7 * scale


@pytest.mark.slow
def test_no_volatility_gives_the_certain_value():
    model = provision([1.0] * 20, Brownian(0.07, 0))
    value = np.exp(-0.07 * np.arange(1, 21)).sum()
    for law in (model.lower(), model.upper(), model.blend(), model.improved_upper()):
        close([law.quantile(0.9), law.tvar(0.9), law.stop_loss(1) + 1], value)
        assert law.sd() == 0


@pytest.mark.parametrize("method", ["lower", *slow("blend", "improved_upper")])
def test_gradients(method):
    def figures(x):
        law = getattr(provision([1.0] * 20, OrnsteinUhlenbeck(*x)), method)()
        return jnp.stack([law.quantile(0.99), law.tvar(0.99)])

    x = np.array([0.07, 0.1, 0.2])
    close(jax.jacobian(figures)(x), finite_differences(figures, x), 1e-7)


def test_traced_payments_and_batches():
    def tail(amounts):
        return provision(amounts, Brownian(0.02, 0.3), times=[1, 2, 3.5, 8, 9]).lower().tvar(0.3)

    close(jax.grad(tail)(MIXED.amounts), finite_differences(tail, MIXED.amounts), 1e-7)

    def bound(sigma):
        return provision([1.0] * 20, Brownian(0.07, sigma)).lower().tvar(0.995)

    found = jax.vmap(bound)(np.array([0.1, -0.1]))
    close(found[0], bound(0.1))
    assert np.isnan(found[1])
    with no_compilation():
        bound(0.2)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Brownian(0.05, -0.1), "`sigma` must be in"),
        (lambda: GaussianReturns([0, 0], [[1, 2], [2, 1]]), "positive semi-definite"),
        (lambda: GaussianReturns([0, 0], [[0, 1e-3], [1e-3, 1]]), "positive semi-definite"),
        (lambda: LognormalSum([1, 1], [0, 0], [[1, 0.5], [0, 1]]), "symmetric"),
        (lambda: provision([1, 1], RETURNS, times=[1]), "`times` must have 2"),
        (lambda: provision([1], RETURNS, times=[-1]), "`times`"),
        (lambda: provision([1] * 20, Brownian(0.05, 10)), "`sigma` gives"),
        (lambda: TWENTY.lower("best"), "`conditioning`"),
    ],
)
def test_bad_input(make, message):
    with pytest.raises(InputError, match=message):
        make()


def test_a_singular_covariance_is_one():
    model = LognormalSum([1, 2], [0, 0], [[0.04, 0.06], [0.06, 0.09]])
    close(model.lower().tvar(0.9), model.upper().tvar(0.9))


@pytest.mark.parametrize(("sign", "sigma"), [(-1, 1.5), (1, 1.8)])
def test_the_improved_upper_bound_keeps_its_moments_at_a_high_volatility(sign, sigma):
    t = np.arange(1, 41.0)
    law = provision(sign**t, Brownian(0.05, sigma)).improved_upper()
    c, e = sigma**2 * np.minimum.outer(t, t), sign**t * np.exp((sigma**2 / 2 - 0.05) * t)
    b = c @ e / np.sqrt(e @ c @ e)
    rest = sign**t * np.sqrt(np.maximum(np.diag(c) - b * b, 0))
    close(law.mean(), e.sum(), 1e-10)
    close(law.variance(), e @ np.expm1(np.outer(b, b) + np.outer(rest, rest)) @ e, 1e-8)
