"""Sizes are data: a size class compiles once, and its padding changes no figure."""

import jax
import numpy as np
import pytest
from scipy import stats

from exchrisk_jax import _runtime, investing, montecarlo, studies
from exchrisk_jax.cashflows import (
    Brownian,
    GaussianReturns,
    LifeTable,
    LognormalSum,
    Makeham,
    OrnsteinUhlenbeck,
    annuity,
    provision,
    term_class,
)
from exchrisk_jax.distributions import Discrete, Lattice, Wang
from exchrisk_jax.montecarlo import _driver
from exchrisk_jax.studies._cells import cell_steps
from tests.support import close, no_compilation, slow

RETURNS = Brownian(0.07, 0.1)


def test_three_classes_hold_128_payments_and_then_they_double():
    assert len({term_class(n) for n in range(1, 129)}) == 3
    assert [term_class(n) for n in (128, 129, 256, 257)] == [128, 256, 256, 512]


def test_construction_compiles_nothing():
    with no_compilation():
        provision([1, -2, 3], OrnsteinUhlenbeck(0.01, 0.2, 0.3), times=[3, 1, 2])._padded()
        provision([1, 2], GaussianReturns([0.1, 0.2], [[1, 0.5], [0.5, 1]]))._padded()
        LognormalSum(np.ones(7), np.zeros(7), np.eye(7))._padded()
        annuity(71.5, RETURNS, mortality=Makeham(c=1.09), indexation=0.02, deferral=3)._padded()
        annuity(2, RETURNS, mortality=LifeTable([0.1] * 9), policies=77).average()._padded()
        market = investing.Market(0.03, [0.06, 0.1, 0.07], [0.1, 0.2, 0.3], 0.2)
        investing.Saving(np.ones(13)).outcome(*market.moments(market.tangency()))


def test_a_new_horizon_and_number_of_levels_compile_nothing():
    def figures(years):
        model, levels = provision(np.ones(years), RETURNS), np.linspace(0.5, 0.99, years // 3)
        laws = model.lower(), model.upper(), model.blend()
        return model.sd(), [(law.tvar(levels), law.sd()) for law in laws], laws[0].quantile(levels)

    figures(20)
    with no_compilation():
        *_, quantiles = figures(11)
    t = np.arange(1.0, 12)
    means = np.exp(-0.065 * t)
    covariances = 0.01 * np.minimum.outer(t, t) @ means
    b = covariances / np.sqrt(means @ covariances)
    close(quantiles, np.exp(np.outer(stats.norm.ppf([0.5, 0.745, 0.99]), b) - b * b / 2) @ means)


def test_a_discrete_law_of_a_new_length_compiles_nothing():
    def figures(n):
        law, levels = Discrete(np.arange(n)[::-1], np.full(n, 1 / n)), np.full(n // 10, 0.5)
        each = law.quantile(levels), law.tvar(levels), law.cte(levels), law.rvar(levels, 1)
        return *each, law.variance(), law.expect(lambda x: x * x), law.distorted(Wang(0.5))

    figures(20)
    with no_compilation():
        found = figures(50)
    close(found[:4], np.repeat([[24], [37], [37], [37]], 5, axis=1))
    close(found[4:], [(50**2 - 1) / 12, 49 * 99 / 6, 24.5])
    assert Lattice([0.5, 0.5, 0], unit=3).quantile([0, 1]).tolist() == [0, 3]


MODELS = {
    "unsorted": lambda r: provision([1, 0, 3, 2], r, times=[4, 1, 2.5, 0]),
    "life": lambda r: annuity(110, r, indexation=0.1, deferral=2),
    "few": lambda r: annuity(110, r, policies=5),
    "many": lambda r: annuity(100, r, policies=20_000),
}


@pytest.mark.parametrize("name", ["unsorted", *slow("life", "few", "many")])
def test_a_padded_law_is_the_one_that_jit_builds_in_its_true_shapes(name):
    def laws(sigma):
        model = MODELS[name](OrnsteinUhlenbeck(0.03, sigma, 0.1))
        options = ("geometric",) if name == "unsorted" else ()
        return model.variance(), model.lower(*options), model.blend()

    (variance, *padded), (exact_variance, *exact) = laws(0.2), jax.jit(laws)(0.2)
    close(variance, exact_variance)
    for law, true in zip(padded, exact, strict=True):
        assert law.terms.means.shape == true.terms.means.shape
        close(law.weights, true.weights, 1e-9, 1e-14)
    close(padded[1].tvar([0.3, 0.99]), exact[1].tvar([0.3, 0.99]), 1e-11)


def test_a_very_long_run_is_not_padded():
    model = provision(np.ones(25), RETURNS)

    def width(paths, precision=None):
        asked = _driver._request(
            montecarlo.Stream.seeded(0), paths, (), (), "auto", precision, None
        )
        return _driver._in_class(model, asked)._width()

    assert [width(2**20), width(2**24), width(2**24, 1e-3)] == [64, 25, 64]


PROVISIONS = [{"years": 20}, {"years": 3, "reversion": 0.2}, {"years": 24, "levels": [0.9]}]
LIVES = [{"age": 65}, {"age": 66.5, "fund": 100}, {"age": 80, "deferral": 5}]
BOOKS = [{"age": 100, "policies": 1000}, {"age": 103, "policies": 2}, {"age": 99, "policies": 9000}]


@pytest.mark.parametrize(
    ("study", "cases"),
    [
        (studies.provision, PROVISIONS),
        *(pytest.param(studies.annuity, each, marks=pytest.mark.slow) for each in (LIVES, BOOKS)),
    ],
)
def test_cells_of_one_class_share_the_kernels_of_the_command_and_equal_it(study, cases):
    cases = [
        {"mu": 0.05 + j / 100, "sigma": 0.1, "paths": 2048 << j, "seed": j, **case}
        for j, case in enumerate(cases)
    ]
    study(**cases[0])
    with no_compilation():
        singles = [study(**case) for case in cases]
        cells = _runtime.run_cells(cell_steps(study, case) for case in cases)
    for single, (rows, warnings) in zip(singles, cells, strict=True):
        assert (list(single.rows), list(single.warnings)) == (rows, warnings)
        mean = next(row for row in rows if row[:2] == ("simulated", "mean"))
        assert abs(mean.value - single.value("lower", "mean")) < 5 * mean.stderr


def test_a_new_plan_market_or_bound_compiles_nothing():
    def optimum(years, assets, bound):
        market = investing.Market(0.03, [0.07] * assets, [0.2] * assets, 0.5)
        plan = investing.Saving(np.ones(years))
        return investing.best_share(market, plan, investing.Quantile(0.7), bound=bound)

    optimum(40, 2, "lower")
    with no_compilation():
        found = optimum(30, 1, "upper")
    t, x = np.arange(1.0, 31), float(found.share)
    growth = (0.03 + 0.04 * x - 0.02 * x * x) * t + 0.2 * x * np.sqrt(t) * stats.norm.ppf(0.3)
    close(found.value, np.exp(growth).sum())


@pytest.mark.slow
def test_the_wide_layout_gives_the_same_bounds(monkeypatch):
    cases = [{"years": n, "mu": 0.05, "sigma": n % 3 / 10, "paths": 0} for n in (4, 9, 20)]

    def values(layout):
        monkeypatch.setenv("EXCHRISK_LAYOUT", layout)
        cells = _runtime.run_cells(cell_steps(studies.provision, case) for case in cases)
        return [[row.value for row in rows] for rows, _ in cells]

    close(values("wide"), values("narrow"))
