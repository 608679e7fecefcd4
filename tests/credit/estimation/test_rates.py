import numpy as np
import pytest
from scipy import special, stats

from exchrisk_jax import InputError, credit
from tests.support import close, slow

RATES = np.array([3.7, 3.1, 1.8, 0.8, 0.6, 0.5, 0.4, 2.1, 4.9, 1.2]) / 100


def fitted(family, rates):
    return credit.fit_rates(family, credit.RateSample.of(rates))


@pytest.mark.parametrize("rates", [RATES, 0.02 + RATES * 1e-3, np.linspace(1e-6, 0.99, 40) ** 1.5])
def test_probit_is_vasiceks_closed_form(rates):
    z, years = special.ndtri(rates), rates.size
    fit = fitted(credit.Probit, rates)
    expected = {
        "mu": z.mean(),
        "sigma": z.std(),
        "pd": special.ndtr(z.mean() / np.hypot(1, z.std())),
    }
    close([fit.values[name] for name in expected], list(expected.values()), 1e-8)
    close([fit.stderr["mu"], fit.stderr["sigma"]], z.std() / np.sqrt([years, 2 * years]), 1e-6)
    close(fit.loglik, np.sum(stats.norm.logpdf(z, z.mean(), z.std()) - stats.norm.logpdf(z)), 1e-10)


def _gamma_hazard(pd, alpha):
    return stats.gamma(1 / alpha, scale=np.expm1(-alpha * np.log1p(-pd)))


def _stable_hazard(pd, alpha):
    scale = (-np.log1p(-pd) * np.cos(np.pi / (2 * alpha))) ** alpha
    return stats.levy_stable(1 / alpha, 1, scale=scale)


# A rising function of Theta, the log of its derivative, and its law from the named parameters.
HAZARD = (lambda x: -np.log1p(-x), lambda x: -np.log1p(-x))
PEERS = {
    "probit": (
        special.ndtri,
        lambda x: -stats.norm.logpdf(special.ndtri(x)),
        stats.norm,
        "mu sigma",
    ),
    "logit": (special.logit, lambda x: -np.log(x * (1 - x)), stats.norm, "mu sigma"),
    "beta": (lambda x: x, lambda x: 0 * x, stats.beta, "a b"),
    "gamma-hazard": (*HAZARD, _gamma_hazard, "pd alpha"),
    "stable-hazard": (*HAZARD, _stable_hazard, "pd alpha"),
}


def peer_loglik(name, rates, parameters):
    link, log_derivative, family, _ = PEERS[name]
    law, inside = family(*parameters), rates[(rates > 0) & (rates < 1)]
    total = np.sum(law.logpdf(link(inside)) + log_derivative(inside))
    if zeros := np.sum(rates == 0):
        total += zeros * law.logcdf(link(inside.min() / 2))
    if ones := np.sum(rates == 1):
        total += ones * law.logsf(link((1 + inside.max()) / 2))
    return total


@pytest.mark.parametrize(
    "name", ["probit", "beta", *slow("logit", "gamma-hazard", "stable-hazard")]
)
@pytest.mark.parametrize(
    "rates",
    [RATES, np.append(RATES[:3] / 10, np.zeros(17)), np.array([0, 0, 0.2, 0.35, 0.5, 0.6, 1])],
    ids=["positive", "mostly zero", "zeros and a one"],
)
def test_the_maximum_is_scipys_with_zeros_and_ones_censored(name, rates):
    fit = fitted(credit.REGISTRY[name].law, rates)
    names = PEERS[name][3].split()
    best, errors = (np.array([each[k] for k in names]) for each in (fit.values, fit.stderr))

    def loss(step):
        return -peer_loglik(name, rates, best + errors * step)

    close(fit.loglik, -loss(np.zeros(2)), 1e-7)
    steps = 5e-4 * np.eye(2)
    hessian = [
        [(loss(a + b) - loss(a - b) - loss(b - a) + loss(-a - b)) / 1e-6 for a in steps]
        for b in steps
    ]
    gradient = [(loss(1e-4 * axis) - loss(-1e-4 * axis)) / 2e-4 for axis in np.eye(2)]
    close(gradient, [0, 0], atol=1e-4)
    close(np.diag(np.linalg.inv(hessian)), [1, 1], 1e-3)


@pytest.mark.parametrize(
    ("rates", "message"),
    [([0, 1], "every rate is 0 or 1"), ([0.1] * 3, "all the same"), ([0.1], "one default rate")],
)
def test_rates_that_no_density_gives_are_refused(rates, message):
    with pytest.raises(InputError, match=message):
        credit.RateSample.of(rates)
