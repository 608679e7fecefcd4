import mpmath as mp
import numpy as np
import pytest

from exchrisk_jax import InputError, credit, files
from tests.support import close, finite_differences, public_data, reference, slow

N, K = np.array([400, 0, 900, 650, 1200, 800]), np.array([0, 0, 31, 12, 70, 9])


def beta_binomial(x, n=N, k=K):
    with mp.workdps(40):
        t = 1 / mp.mpf(x[1]) - 1
        a, b = x[0] * t, (1 - mp.mpf(x[0])) * t
        ways = (
            mp.binomial(m, j) * mp.beta(a + j, b + m - j) / mp.beta(a, b)
            for m, j in zip(n.tolist(), k.tolist(), strict=True)
        )
        return float(sum(map(mp.log, ways)))


@pytest.mark.parametrize("scale", [1, 20_000])
def test_beta_against_its_closed_form(scale):
    n, k = N * scale, K * scale + (N > 0) * (scale - 1)
    estimate = credit.fit(credit.Beta, n, k)
    x = np.array([estimate.values["pd"], estimate.values["rho"]])

    def gradient(x):
        return finite_differences(lambda x: beta_binomial(x, n, k), x, 1e-3)

    close(estimate.loglik, beta_binomial(x, n, k), 1e-10)
    close(gradient(x) * x, 0, atol=1e-7)
    errors = np.sqrt(np.diag(np.linalg.inv(-finite_differences(gradient, x, 1e-3))))
    close([estimate.stderr["pd"], estimate.stderr["rho"]], errors, 1e-6)
    assert estimate.aic == 4 - 2 * estimate.loglik


@pytest.mark.parametrize(
    "family",
    [
        credit.Frechet,
        *slow(
            credit.LogHazard, credit.Gamma, credit.GammaHazard, credit.Stable, credit.StableHazard
        ),
    ],
)
def test_each_fit_is_the_maximum_of_the_pmfs(family):
    def loglik(x):
        law = family.calibrate(*x)
        return np.log(np.asarray(credit.defaults(law, 400).probs)[defaults]).sum()

    defaults = np.array([0, 9, 31, 12, 26, 8, 14])
    estimate = credit.fit(family, [400] * 7, defaults)
    x = np.array([estimate.values["pd"], estimate.values["rho"]])
    close(estimate.loglik, loglik(x), 1e-10)
    close(finite_differences(loglik, x, 1e-3) * x, 0, atol=1e-6)
    curvature = finite_differences(lambda x: finite_differences(loglik, x, 1e-3), x, 1e-3)
    errors = np.sqrt(np.diag(np.linalg.inv(-curvature)))
    close([estimate.stderr["pd"], estimate.stderr["rho"]], errors, 1e-5)


@pytest.mark.slow
def test_a_law_of_ones_own():
    class OwnBeta(credit.DensityLaw):
        a: float = credit.parameter("(0, inf)")
        b: float = credit.parameter("(0, inf)")

        def log_density(self, log_theta, log_complement):
            return (self.a - 1) * log_theta + (self.b - 1) * log_complement

    custom, known = credit.fit(OwnBeta, N, K), credit.fit(credit.Beta, N, K)
    for name in ("pd", "rho", "a", "b"):
        close(
            [custom.values[name], custom.stderr[name]],
            [known.values[name], known.stderr[name]],
            1e-6,
        )


@pytest.mark.parametrize(("defaults", "rho"), [([5, 5, 6, 4], 0), ([0, 100, 0, 0], 1)])
def test_a_maximum_on_the_boundary(defaults, rho):
    estimate = credit.fit(credit.Beta, [100] * 4, defaults)
    assert (estimate.boundary, estimate.values["rho"], list(estimate.stderr)) == (True, rho, ["pd"])
    close(estimate.values["pd"], sum(defaults) / 400)


def test_a_history_with_no_default():
    with pytest.raises(InputError, match="no default at all"):
        credit.fit(credit.Beta, [10, 20], [0, 0])


@pytest.mark.parametrize(
    "family",
    [
        credit.Beta,
        *slow(credit.Probit, credit.Logit),
    ],
)
def test_class_b(family):
    history = files.read_history(public_data("credit/sp_defaults_1981_2000_wide.csv"), rating="B")
    entry = reference("real-data")["sp_class_B_likelihood"]
    estimate = credit.fit(family, history.obligors, history.defaults)
    right = entry[family.__name__.lower()]
    close(estimate.loglik, right["loglik"], 1e-8)
    close([estimate.values["pd"], estimate.values["rho"]], [right["pd"], right["rho"]], 1e-5)
    if family is credit.Probit:
        close(
            [estimate.stderr["mu"], estimate.stderr["sigma"]],
            entry["probit_mu_sigma_and_standard_errors"][1],
            0,
            5e-5,
        )
