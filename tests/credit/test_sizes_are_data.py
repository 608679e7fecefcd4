"""A new book, or a new question about ruin, compiles nothing once its size class is known."""

import jax
import numpy as np
import pytest

from exchrisk_jax import credit, montecarlo
from exchrisk_jax.distributions import Discrete
from tests.support import close, no_compilation, slow


def made_up(rows):
    random = np.random.default_rng(rows)
    return credit.Book(random.uniform(0.01, 0.1, rows), random.integers(1, 6, rows))


def test_a_new_book():
    def measures(rows, levels):
        book = credit.Portfolio(made_up(rows), credit.ProbitFactor(1 / rows))
        book.contributions(0.9)
        for law in (book.exact, book.poisson_mean(), book.independent(), book.comonotonic()):
            law.tvar(levels)
            close(law.mean(), book.book.mean(), 1e-9)

    measures(10, [0.9, 0.99])
    with no_compilation():
        measures(37, [0.5, 0.95, 0.999])


@pytest.mark.parametrize(
    "factor", [credit.ProbitFactor, *slow(credit.GammaFactor, credit.LogarithmicFactor)]
)
def test_a_new_simulated_book(factor):
    def simulate(rows, param):
        book = made_up(rows)
        model = credit.Portfolio(book, factor(param)).model()
        mean = jax.device_get(montecarlo.simulate(model, key, 4096).mean)
        assert abs(mean.value - book.mean()) < 4 * mean.stderr

    key = jax.random.key(0)
    simulate(10, 0.1)
    with no_compilation():
        simulate(75, 0.3)


def test_new_capitals_claims_and_horizons():
    credit.Ruin(credit.Beta(3.0, 60.0), 15).probability([0, 50])
    credit.Ruin(credit.Beta(3.0, 60.0), 15).probability([0, 50], horizon=10)
    law = credit.Beta(2.0, 90.0)
    with no_compilation():
        lender = credit.Ruin(law, Discrete([2, 9, 31], [0.5, 0.3, 0.2]))
        ever, soon = (np.asarray(lender.probability([1, 7, 900], horizon=t)) for t in (None, 45))
        assert (soon < ever).all()
        assert np.asarray(lender.probability(9000)) >= lender.floor()


def test_a_long_curve_has_no_seam():
    # With claims of 2, ruin from capital u has probability (pd / (1 - pd))^(u + 1).
    capitals = np.array([0, 4095, 4096, 4097, 9000])
    curve = credit.Ruin(credit.Independent(0.499), 2).probability(capitals)
    close(curve, (0.499 / 0.501) ** (capitals + 1.0), 1e-11)
