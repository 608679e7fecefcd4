import jax
import jax.numpy as jnp
import mpmath as mp
import numpy as np
import pytest
from scipy import special, stats

from exchrisk_jax import AccuracyError, InputError, credit, files
from tests.support import close, finite_differences, no_compilation, public_data, reference, slow

N, K = np.array([400, 0, 900, 650, 1200, 800]), np.array([0, 0, 31, 12, 70, 9])


def exact_beta_binomial(x, n, k):
    t = 1 / mp.mpf(x[1]) - 1
    a, b = x[0] * t, (1 - mp.mpf(x[0])) * t
    ways = (
        mp.binomial(m, j) * mp.beta(a + j, b + m - j) / mp.beta(a, b)
        for m, j in zip(n.tolist(), k.tolist(), strict=True)
    )
    return sum(map(mp.log, ways))


def beta_binomial(x, n=N, k=K):
    with mp.workdps(40):
        return float(exact_beta_binomial(x, n, k))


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


def loglik_of(family, n, k):
    return lambda x: credit.log_likelihood(family.calibrate(x[0], x[1]), n, k)


@pytest.mark.parametrize(
    ("pd", "rho", "n", "k"),
    [
        (0.2, 1e-4, [100_000], [4900]),
        (0.001, 1e-7, [10**8, 10**8, 10**8, 50], [0, 10**8, 3 * 10**7, 1]),
        (0.05, 1e-10, [1000, 3000], [40, 170]),
        (0.3, 0.999, [10**6, 10**6, 7], [0, 10**6, 3]),
        (0.97, 0.01, [10**7] * 31, range(9 * 10**6, 10**7, 33_000)),
    ],
)
def test_the_likelihood_and_its_gradient_however_far_out(pd, rho, n, k):
    n, k, x = np.array(n), np.array(k), np.array([pd, rho])
    close(loglik_of(credit.Beta, n, k)(x), beta_binomial(x, n, k), 1e-11)
    with mp.workdps(60):
        right = [
            float(
                mp.diff(lambda *x: exact_beta_binomial(x, n, k), (pd, rho), orders, h=mp.mpf(1e-22))
            )
            for orders in ((1, 0), (0, 1))
        ]
    close(jax.grad(loglik_of(credit.Beta, n, k))(x), right, 1e-7 if rho > 1e-9 else 1e-5)


def test_a_batch_of_laws_and_a_long_history():
    random = np.random.default_rng(0)
    n = random.integers(50, 500, 80)
    k = random.binomial(n, random.beta(2, 30, 80))
    points = np.array([[0.06, 0.03], [0.5, 1e-5], [1e-4, 0.6]])
    values = jax.jit(jax.vmap(loglik_of(credit.Beta, n, k)))(points)
    close(values, [beta_binomial(x, n, k) for x in points], 1e-11)


def test_a_history_longer_than_a_block_of_years():
    random = np.random.default_rng(0)
    n = random.integers(20, 60, 300)
    k = random.binomial(n, random.beta(2, 10, 300))
    estimate = credit.fit(credit.Beta, n, k)
    a, b = estimate.values["a"], estimate.values["b"]
    close(estimate.loglik, stats.betabinom.logpmf(k, n, a, b).sum(), 1e-11)
    shared = special.digamma(a + b) - special.digamma(a + b + n)
    for shape, count in ((a, k), (b, n - k)):
        score = special.digamma(shape + count) - special.digamma(shape) + shared
        close(score.sum(), 0, atol=1e-7)


@pytest.mark.parametrize("alpha", [1.5, *slow(1.001, 30.0)])
def test_the_light_tail_of_a_stable_law(alpha):
    # All n default with probability pd^(n^(1 / alpha)).
    for n in (30, 3000, 10**8):
        close(
            credit.log_likelihood(credit.Stable(1e-9, alpha), [n], [n]),
            np.log(1e-9) * n ** (1 / alpha),
            1e-11,
        )


def test_atoms_whose_weights_underflow():
    pd, param, n, k = 0.001, 0.01, 10_000, 6000
    g, j = -np.expm1(-param), np.arange(1, 5000)
    rate = -np.log(-np.expm1(-param * (1 - pd)) / g)
    terms = j * np.log(g) - np.log(j * param) + stats.binom.logpmf(k, n, -np.expm1(-rate * j))
    close(
        credit.log_likelihood(credit.LogHazard(pd, param), [n], [k]),
        special.logsumexp(terms),
        1e-10,
    )


def test_derivatives_at_a_weight_or_an_atom_of_zero():
    gradient = jax.grad(lambda w: credit.log_likelihood(credit.Frechet(0.1, w), [5], [0]))(0.0)
    close(gradient, 0.9 / 0.9**5 - 1)

    def loglik(low):
        return credit.log_likelihood(credit.Discrete(jnp.array([low, 0.2]), [0.5, 0.5]), [5], [1])

    close(jax.grad(loglik)(0.0), 5 / stats.binom.pmf(1, 5, 0.2))


class Uniform(credit.DensityLaw):
    top: float = credit.parameter("(0, 1)")

    def log_density(self, log_theta, log_complement):
        return jnp.where(log_theta < jnp.log(self.top), 0.0, -jnp.inf)

    def breaks(self):
        return [self.top]


def test_a_break_moves_with_its_parameter():
    n, k = np.array([100, 120, 90, 200]), np.array([3, 30, 11, 41])

    def right(top):
        return np.log(special.betainc(k + 1, n - k + 1, top[0]) / (n + 1) / top[0]).sum()

    top = np.array([0.2])
    value, gradient = jax.value_and_grad(lambda x: credit.log_likelihood(Uniform(x[0]), n, k))(top)
    close([value, *gradient], [right(top), *finite_differences(right, top, 1e-3)], 1e-8)
    estimate = credit.fit(Uniform, n, k)
    top = np.array([estimate.values["top"]])
    close(finite_differences(right, top, 1e-3), 0, atol=1e-6)
    curvature = finite_differences(lambda x: finite_differences(right, x, 1e-3), top, 1e-3)
    close(estimate.stderr["top"], (-curvature.item()) ** -0.5, 1e-6)
    close([estimate.values["pd"], estimate.stderr["pd"]], [top[0] / 2, estimate.stderr["top"] / 2])


def test_a_density_with_no_finite_mass():
    class Improper(credit.DensityLaw):
        a: float = credit.parameter("(0, inf)")

        def log_density(self, log_theta, log_complement):
            return -log_theta + self.a * log_complement

    with pytest.raises(AccuracyError, match="could not be resolved"):
        credit.log_likelihood(Improper(2.0), N, K)


def test_a_new_history_compiles_nothing():
    law = credit.fit(credit.Beta, N, K).law
    credit.log_likelihood(law, N, K)
    with no_compilation():
        for years, size in ((3, 20), (31, 10**7), (150, 5000)):
            k = (size * np.linspace(0.05, 0.6, years)).round()
            assert not credit.fit(credit.Beta, [size] * years, k).boundary
            credit.log_likelihood(law, [size] * min(years, 31), k[:31])
        assert credit.fit(credit.Beta, [100] * 4, [5, 5, 6, 4]).boundary
