import itertools

import jax
import numpy as np
import pytest

from exchrisk_jax import InputError
from exchrisk_jax.cashflows import (
    Brownian,
    LifeTable,
    Makeham,
    NormalPower,
    annuity,
    provision,
    sustainable_amount,
)
from exchrisk_jax.distributions import Discrete, convex_order
from tests.distributions.conformance import check_conformance
from tests.support import close, finite_differences, reference

TABLES = reference("comonotonic")
RETURNS = Brownian(0.05, 0.1)
LIFE, BOOK = annuity(65, RETURNS), annuity(65, RETURNS, policies=1000)
SHORT = LifeTable([0.2, 0.3, 0.5], first_age=90)


def check_published(prefix, laws, rtol):
    quantiles, premiums = TABLES[f"{prefix}_quantiles"], TABLES[f"{prefix}_stop_loss"]
    for name, law in laws.items():
        close(law.quantile(quantiles["inputs"]["p"]), quantiles["recomputed"][name], rtol)
        if name in premiums["recomputed"]:
            close(law.stop_loss(premiums["inputs"]["d"]), premiums["recomputed"][name], rtol)


def test_the_published_single_life():
    laws = {"l": LIFE.lower(), "cl": LIFE.lower_by_lifetime(), "c": LIFE.upper()}
    laws["l_variant_a"] = LIFE.lower("average")
    check_published("sla65", laws, 1e-9)
    variances = TABLES["sla65_stop_loss"]["recomputed"]["variance"]
    for name, law in {**laws, "exact": LIFE}.items():
        close(law.variance(), variances[name], 1e-11)
    assert LIFE.horizon() == 24


def test_the_published_portfolio():
    makers = {"l": BOOK.lower, "m": BOOK.blend, "c": BOOK.upper}
    check_published("pla65", {k: f(counts="normal-power") for k, f in makers.items()}, 1e-8)
    # Cells of the survivors' uniform stand for the binomials' many steps.
    check_published("pla65", {f"{k}_exact_binomial": f() for k, f in makers.items()}, 1e-7)
    close(BOOK.variance(), TABLES["pla65_quantiles"]["recomputed"]["variance"]["exact"])


def test_published_formulas():
    count = NormalPower(1000, TABLES["formula_normal_power_cdf"]["inputs"]["survival"])
    close(count.cdf(count.quantile(0.9)), 0.9)
    expected = TABLES["formula_survivors_given_later_count"]["recomputed"]["closed_form"]
    close(annuity(65, RETURNS, policies=50).survivors_given(15, 20)[4], expected)


@pytest.mark.slow
def test_the_atom_at_zero():
    law, dies = LIFE.lower(), 1 - float(Makeham().survival(65)[0])
    close([law.cdf(0), law.cdf(-1e-300)], [dies, 0])
    assert law.quantile([dies / 2, dies]).tolist() == [0, 0]
    assert law.quantile(dies * 1.001) > 0
    check_conformance(annuity(90, RETURNS, mortality=SHORT).lower_by_lifetime())


@pytest.mark.parametrize("policies", [1, 2, 4])
@pytest.mark.slow
def test_without_volatility_the_bounds_hold_around_the_exact_law(policies):
    model = annuity(90, Brownian(0.05, 0), mortality=SHORT, policies=policies)
    worth = np.cumsum([0, *np.exp(-0.05 * np.arange(1, 4))])
    chances = np.array([0.2, 0.24, 0.28, 0.28])
    lives = np.array(list(itertools.product(range(4), repeat=policies)))
    exact = Discrete(worth[lives].sum(axis=1), chances[lives].prod(axis=1))
    close(model.variance(), exact.variance())
    assert convex_order(model.lower(), exact)
    assert convex_order(exact, model.upper())
    if policies == 1:
        close(model.blend().quantile([0.2, 0.44, 0.45, 0.99]), worth)


def test_indexed_and_deferred_payments():
    model = annuity(90, RETURNS, mortality=SHORT, amount=3, indexation=0.1, deferral=1)
    average = provision([3 * 0.56, 3.3 * 0.28], RETURNS, times=[2, 3])
    close(model.mean(), average.mean())
    close(model.average().upper().tvar(0.9), average.upper().tvar(0.9))
    close(model.upper().cdf(0), 0.44)


def test_a_fund_just_covers_its_sustainable_amount():
    amount = sustainable_amount(LIFE.lower(), 1e5, 0.99)
    close(annuity(65, RETURNS, amount=amount).lower().cdf(1e5), 0.99)


@pytest.mark.parametrize("policies", [1, 1000])
@pytest.mark.slow
def test_gradients_in_returns_and_mortality(policies):
    def tail(x):
        model = annuity(95, Brownian(x[0], x[1]), mortality=Makeham(c=1 + x[2]), policies=policies)
        return model.lower().tvar(0.99)

    x = np.array([0.05, 0.1, 0.1])
    close(jax.grad(tail)(x), finite_differences(tail, x, 1e-6), 1e-6)


@pytest.mark.slow
def test_very_many_policies_approach_the_average():
    book = annuity(65, RETURNS, policies=10**8)
    close(book.lower().tvar(0.99) / 1e8, book.average().lower().tvar(0.99), 1e-8)
    close(book.upper().mean(), book.mean(), 1e-11)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: LifeTable([0.1, 1.2]), "`qx` must be in"),
        (
            lambda: annuity(89, RETURNS, mortality=SHORT),
            "`age` must be a whole number from 90 to 92",
        ),
        (lambda: annuity(120, RETURNS), "`age`"),
        (lambda: annuity(90, RETURNS, mortality=SHORT, deferral=3), "leaves no payment"),
    ],
)
def test_bad_input(make, message):
    with pytest.raises(InputError, match=message):
        make()
