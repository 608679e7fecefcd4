"""A book's derivatives and contributions, against finite differences and enumeration."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special

from exchrisk_jax import InputError, UnsupportedTransformation, credit, montecarlo, studies
from exchrisk_jax.credit import Book, Portfolio, ProbitFactor
from tests.support import close, finite_differences, slow_but

PD, LOSS, COUNT = np.array([0.02, 0.3, 0.1]), np.array([9.0, 2, 5]), [1, 4, 2]
SMALL_LOANS = (
    np.array([0.01, 0.03, 0.05, 0.2, 0.03, 1]),
    np.array([40000000.13, 25000000.57, 9123456.67, 130.25, 61.1, 210.4]),
)
LAWS = {
    "exact": lambda portfolio: portfolio.exact,
    "poisson-mean": Portfolio.poisson_mean,
    "poisson-zero": Portfolio.poisson_zero,
    "creditrisk-plus": Portfolio.creditrisk_plus,
    "independent": Portfolio.independent,
    "comonotonic": Portfolio.comonotonic,
}


def payoffs(law):
    """Smooth functions of the atoms, which compile no measure."""

    return jnp.stack([law.probs @ law.values, law.probs @ jnp.cos(law.values / 20)])


def check(fn, x, tolerance=1e-6, step=1e-3):
    right = finite_differences(fn, x, step)
    for jacobian in (jax.jacrev, jax.jacfwd):
        close(jacobian(fn)(x), right, tolerance, 1e-7)


def enumerated(pd, loss, rho):
    """Every set of defaults under the probit model, and its total and probability."""
    outcomes = (np.arange(2**pd.size)[:, None] >> np.arange(pd.size)) & 1
    z, weights = special.roots_hermitenorm(120)
    p = special.ndtr(np.add.outer(np.sqrt(rho) * z, special.ndtri(pd)) / np.sqrt(1 - rho))
    logs = np.log(np.maximum([p, 1 - p], 1e-300))
    probs = weights @ np.exp(logs[0] @ outcomes.T + logs[1] @ (1 - outcomes.T)) / weights.sum()
    return outcomes, outcomes @ loss, probs


def tail_shares(pd, loss, rho, level):
    outcomes, totals, probs = enumerated(pd, loss, rho)
    order = np.argsort(-totals)
    before = np.cumsum(probs[order]) - probs[order]
    return np.clip(1 - level - before, 0, probs[order]) @ outcomes[order] / (1 - level)


@pytest.mark.parametrize("name", slow_but(LAWS, "exact", "creditrisk-plus"))
def test_each_law_in_its_pds_losses_and_correlation(name):
    def solved(x, loss=LOSS):
        return payoffs(LAWS[name](Portfolio(Book(x[:3], loss, count=COUNT), ProbitFactor(x[3]))))

    x = np.append(PD, 0.2)
    check(solved, x)
    # Steps of a quarter keep the losses on a lattice.
    moved = [lambda b, e=e: solved(x, LOSS + (b - 1) * e) for e in np.eye(3)]
    right = [finite_differences(fn, [1.0], 0.25) for fn in moved]
    for jacobian in (jax.jacrev, jax.jacfwd):
        close(jacobian(lambda loss: solved(x, loss))(LOSS), np.hstack(right), 1e-4)


class OwnLognormal(credit.FactorLaw):
    link = "survival"
    sigma: float = credit.parameter("(0, inf)")

    def log_density(self, log_y):
        return -0.5 * (log_y / self.sigma) ** 2


FACTORS = {
    "gamma": (lambda x: credit.GammaFactor(x[0]), [0.4]),
    "stable": (lambda x: credit.StableFactor(x[0], link="default"), [1.5]),
    "logarithmic": (lambda x: credit.LogarithmicFactor(x[0]), [2.0]),
    "etnb": (lambda x: credit.NegativeBinomialFactor(x[0], x[1]), [3.0, -0.3]),
    "discrete": (lambda x: credit.DiscreteFactor([1, x[0]], [1 - x[1], x[1]]), [6.0, 0.2]),
    "sum": (lambda x: credit.FactorSum([credit.LogarithmicFactor(x[0])] * 2, [1, x[1]]), [1, 0.3]),
    "law": (lambda x: credit.Probit.calibrate(0.05, x[0]), [0.03]),
    "own": (lambda x: OwnLognormal(x[0], log_rate=-3.0), [0.6]),
}


@pytest.mark.parametrize("name", slow_but(FACTORS, "etnb", "discrete"))
def test_each_factor_in_its_parameters(name):
    make, x = FACTORS[name]
    book = Book(PD, LOSS, count=COUNT)
    check(lambda x: payoffs(Portfolio(book, make(x)).exact), np.array(x, float))


def test_a_correlation_of_zero_has_its_one_sided_derivative():
    def both(rho):
        return Portfolio(Book(0.1, 1, count=2), ProbitFactor(rho)).exact.probs[2]

    close(jax.grad(both)(0.0), np.exp(-(special.ndtri(0.1) ** 2)) / (2 * np.pi), 1e-6)


def test_the_bounds_the_variance_and_the_mean():
    def figures(x):
        book = Book(x[:3], x[3:6], count=COUNT, severity="exponential")
        portfolio = Portfolio(book, ProbitFactor(x[6]))
        errors = portfolio.poisson_errors()
        return jnp.array(
            [*errors["mean"], *errors["zero"], portfolio.sector_variance(), book.mean()]
        )

    check(figures, np.hstack([PD, LOSS, 0.2]))


@pytest.mark.slow
@pytest.mark.parametrize("name", ["exact", "poisson-mean", "creditrisk-plus"])
def test_exponential_losses(name):
    def measures(x):
        book = Book(x[:3], x[3:], count=COUNT, severity="exponential")
        law = LAWS[name](Portfolio(book, credit.DiscreteFactor([1, 4], [0.8, 0.2])))
        return jnp.stack([law.sd(), law.tvar(0.99), law.quantile(0.99)])

    check(measures, np.append(PD, LOSS))


def test_losses_with_a_law_of_their_own():
    def variance(x):
        book = Book(x[:3], x[3:], count=COUNT, severity=[0.1, 0.6, 0.3])
        law = Portfolio(book, ProbitFactor(0)).exact
        return law.probs @ law.values**2 - (law.probs @ law.values) ** 2

    def right(x):
        return jnp.sum(np.array(COUNT) * x[3:] ** 2 * (1.8 * x[:3] - (1.2 * x[:3]) ** 2))

    x = np.append(PD, LOSS)
    for jacobian in (jax.grad, jax.jacfwd):
        close(jacobian(variance)(x), jax.grad(right)(x), 1e-8)


def test_pds_of_zero_and_one():
    loss, factor = np.array([13.0, 2, 4]), credit.DiscreteFactor([1, 4], [0.8, 0.2])

    def measure(pd):
        return payoffs(Portfolio(Book(pd, loss), factor).exact)

    pd = np.array([0, 0.3, 1])
    right = [(measure(pd + h) - measure(pd)) / h.sum() for h in np.diag([1e-6, 1e-6, -1e-6])]
    for jacobian in (jax.jacrev, jax.jacfwd):
        close(jacobian(measure)(pd), np.transpose(right), 1e-5)


@pytest.mark.slow
def test_tiers_in_every_input():
    def measure(x, largest):
        book = Book(x[:3], x[3:6] * np.array([1, 1, largest]), count=[40, 20, 1])
        law = Portfolio(book, ProbitFactor(x[6])).exact
        return law.tvar(0.99) - law.mean()

    # Once a loss is past the VaR, more of it adds its mean to the tail and moves nothing else.
    x = np.array([0.1, 0.3, 1e-7, 1, 3, 1, 0.2])
    right = np.array(jax.grad(measure)(x, 1000))
    right[[2, 5]] += 99 * (1e9 - 1000) * x[[5, 2]]
    close(jax.grad(measure)(x, 1e9), right, 1e-5)
    close(jax.jvp(lambda x: measure(x, 1e9), (x,), (x,))[1], right @ x, 1e-5)


@pytest.mark.parametrize("level", [0.9, pytest.param(0.999, marks=pytest.mark.slow)])
def test_small_loans_have_their_contributions_which_are_the_gradient_in_the_losses(level):
    pd, loss = SMALL_LOANS
    right = tail_shares(pd, loss, 0.15, level)
    contributions = Portfolio(Book(pd, loss), ProbitFactor(0.15)).contributions(level)
    close(contributions, right * loss, 5e-4)
    assert (contributions <= loss).all() and contributions[-1] == loss[-1]

    def tvar(loss):
        return Portfolio(Book(pd, loss), ProbitFactor(0.15)).exact.tvar(level)

    close(jax.grad(tvar)(loss), right, 1e-6)


@pytest.mark.slow
def test_contributions_where_not_every_obligor_is_enumerated():
    random = np.random.default_rng(0)
    pd, loss = random.uniform(0.01, 0.2, 16), np.geomspace(10, 1e7, 16) * random.uniform(1, 2, 16)
    contributions = Portfolio(Book(pd, loss), ProbitFactor(0.2)).contributions(0.99)
    close(contributions, tail_shares(pd, loss, 0.2, 0.99) * loss, 1e-3)


@pytest.mark.slow
def test_a_defaulted_name_under_the_stable_factor():
    book = Book([1, 0.01, 0.05, 0.002], [123456.78, 500000.13, 200000.57, 912345.67])
    factor = credit.StableFactor(1.5, link="default")
    rest = Portfolio(Book(book.pd[1:], book.loss[1:]), factor).exact
    levels = np.array([0.99, 0.999])
    close(Portfolio(book, factor).exact.tvar(levels), rest.tvar(levels) + 123456.78, 1e-4)


def test_a_defaulted_name_has_no_poisson_rate_however_it_is_rounded():
    portfolio = Portfolio(Book([1, 0.1], [2.5, 3]), ProbitFactor(0.1), unit=1)
    assert portfolio.poisson_errors()["zero"].stop_loss == np.inf


@pytest.mark.slow
def test_the_simulation_has_the_exact_gradient_within_its_error():
    def solved(x):
        return Portfolio(Book(x[:3], x[3:6], count=COUNT), ProbitFactor(x[6]))

    def simulated(x, seed):
        run = montecarlo.simulate(solved(x).model(), jax.random.key(seed), 2**14, retentions=[8.5])
        return run.stop_loss.value[0]

    x = np.hstack([PD, LOSS, 0.2])
    found = np.array([jax.grad(simulated)(x, seed) for seed in range(16)])
    right, errors = jax.grad(lambda x: solved(x).exact.stop_loss(8.5))(x), found.std(axis=0) / 4
    assert (np.abs(found.mean(axis=0) - right) < 4 * errors).all()
    assert (errors < 0.05 * np.abs(right)).all()


def _solved(x):
    return Portfolio(Book(PD * x[0], LOSS * x[1]), ProbitFactor(0.2 * x[2]))


@pytest.mark.parametrize(
    ("transform", "fn", "message"),
    [
        (jax.hessian, lambda x: payoffs(_solved(x).exact)[1], "no second derivative"),
        (jax.hessian, lambda x: _solved(x).sector_variance(), "no second derivative"),
        (jax.jit, lambda x: _solved(x).unit, "not under jit or vmap"),
        (jax.vmap, lambda x: _solved([1, x, 1]).unit, "not under jit or vmap"),
        (jax.grad, lambda x: _solved(x).contributions(0.9)[0], "a gradient already"),
        (jax.grad, lambda x: Portfolio(Book(x, 1), ProbitFactor(0)).model(), "between 0 and 1"),
        (jax.grad, lambda x: studies.portfolio(_solved(x).book, param=0.1), "no gradient"),
    ],
)
def test_the_rest_is_refused(transform, fn, message):
    with pytest.raises(UnsupportedTransformation, match=message):
        transform(fn)(np.ones(3))


def test_the_asset_correlation_is_the_probit_models_param():
    book = Book(PD, LOSS)
    named, plain = (
        studies.portfolio(book, **{name: 0.2}) for name in ("asset_correlation", "param")
    )
    assert named.rows == plain.rows and named.heading == plain.heading
    for other, message in (({"model": "gamma"}, "gamma model"), ({"param": 0.2}, "another name")):
        with pytest.raises(InputError, match=message):
            studies.portfolio(book, asset_correlation=0.2, **other)
