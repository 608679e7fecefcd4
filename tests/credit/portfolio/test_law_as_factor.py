import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize

from exchrisk_jax import AccuracyError, InputError, credit, montecarlo
from exchrisk_jax.credit import Book, Portfolio
from tests.credit.mixing.test_custom import OwnDefaultGamma, OwnGamma
from tests.support import close

PD, LOSS = np.array([1e-4, 0.02, 0.1, 0.6]), np.array([9, 2, 5, 1])
BOOK = Book(PD, LOSS, count=[50, 300, 100, 20])


class LogUniform(credit.FactorLaw):
    link = "survival"
    high: float = credit.parameter("(1, inf)")

    def log_density(self, log_y):
        return jnp.where((log_y > 0) & (log_y < jnp.log(self.high)), 0.0, -jnp.inf)

    def breaks(self):
        return [1.0, self.high]


class Lomax(credit.FactorLaw):
    link = "survival"
    index: float = credit.parameter("(0, inf)")

    def log_density(self, log_y):
        return log_y - (self.index + 1) * jnp.logaddexp(0, log_y)


@pytest.mark.parametrize(
    ("family", "shape"), [(OwnGamma, 0.2), (OwnGamma, 400.0), (OwnDefaultGamma, 4.0)]
)
def test_a_custom_gamma_factor_gives_the_closed_form_book(family, shape):
    custom = Portfolio(BOOK, family(shape, log_rate=-3.0))
    built_in = Portfolio(BOOK, credit.GammaFactor(1 / shape, link=family.link))
    close(custom.exact.probs, built_in.exact.probs, 0, 1e-10)
    close(custom.contributions(0.99), built_in.contributions(0.99), 1e-7, 1e-9)
    close(custom.poisson_errors()["zero"], built_in.poisson_errors()["zero"], 1e-7)


def test_a_factor_with_jumps_against_enumeration_and_simulation():
    nodes, weights = np.polynomial.legendre.leggauss(80)
    y, weights = 30 ** ((nodes + 1) / 2), weights / 2
    rates = [
        optimize.brentq(lambda r, p=p: weights @ -np.expm1(-r * y) - p, 0, 9, xtol=1e-300)
        for p in PD
    ]
    outcomes = (np.arange(16)[:, None] >> np.arange(4)) & 1
    probs = -np.expm1(-np.outer(y, rates))[:, None]
    pmf = np.bincount(outcomes @ LOSS, weights @ np.where(outcomes, probs, 1 - probs).prod(axis=2))

    portfolio = Portfolio(Book(PD, LOSS), LogUniform(30.0, log_rate=0.0))
    close(portfolio.exact.probs[: pmf.size], pmf, 0, 1e-11)
    run = montecarlo.simulate(portfolio.model(), jax.random.key(0), 2**14, levels=[0.9])
    assert abs(run.tvar.value - portfolio.exact.tvar(0.9)) < 4 * run.tvar.stderr


@pytest.mark.parametrize(("index", "finite"), [(0.1, False), (0.9, False), (4.0, True)])
def test_a_factor_with_no_mean_has_no_stop_loss_bound(index, finite):
    portfolio = Portfolio(Book(PD[1:], LOSS[1:]), Lomax(index, log_rate=-5.0))
    assert np.isfinite(portfolio.poisson_errors()["zero"].stop_loss) == finite


@pytest.mark.parametrize("name", [name for name, entry in credit.REGISTRY.items() if entry.factor])
def test_identical_obligors_under_a_built_in_law_have_its_pd_and_rho(name):
    law = credit.REGISTRY[name].law.calibrate(0.05, 0.02)
    probs = Portfolio(Book(0.05, 1, count=2), law).exact.probs
    close(probs[2], 0.05**2 + 0.02 * 0.05 * 0.95, 1e-8)


def test_laws_that_cannot_drive_a_book():
    with pytest.raises(InputError, match=r"a law that has one .* but is Beta"):
        Portfolio(BOOK, credit.Beta(1, 9))
    with pytest.raises(InputError, match="not a batch"):
        Portfolio(BOOK, credit.Gamma([0.1, 0.2], 0.5))
    with pytest.raises(AccuracyError, match=r"`pd` of 0\.6 needs a rate too far"):
        Portfolio(BOOK, OwnGamma(0.005, log_rate=0.0))
