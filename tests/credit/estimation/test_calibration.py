"""Calibration of any model: the ways to name its parameters, and the result's derivatives."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

from exchrisk_jax import InputError, UnsupportedTransformation, cashflows, credit
from tests.support import close

BOOK = credit.Book([0.02, 0.3, 0.1], [9, 2, 5], count=[1, 4, 2])


def variance(factor, book=BOOK):
    law = credit.Portfolio(book, factor).exact
    return law.probs @ law.values**2 - book.mean() ** 2


def returns_moments(returns):
    return returns.mu, returns.sigma**2


@pytest.mark.parametrize(
    ("family", "start"),
    [
        (cashflows.Brownian, {"start": (0.05, 1)}),
        (cashflows.Brownian, {"start": {"mu": 0, "sigma": 0.1}}),
        (lambda x: cashflows.Brownian(*x), {"start": np.array([0.05, 0.1])}),
        (lambda x: cashflows.Brownian(*x), {"start": [0.05, 0.1]}),
        (lambda p: cashflows.Brownian(p["a"][0], p["b"]), {"start": {"a": [0.05], "b": 0.1}}),
        (cashflows.Brownian(0.05, 3.0), {}),
    ],
)
def test_the_ways_to_give_parameters(family, start):
    found = credit.calibrate_to(family, returns_moments, [-0.02, 0.04], **start)
    assert found.converged
    close([found.law.mu, found.law.sigma], [-0.02, 0.2], 1e-8)


@pytest.mark.parametrize("optimizer", [None, pytest.param(optax.lbfgs(), marks=pytest.mark.slow)])
def test_a_books_correlation(optimizer):
    target = variance(credit.ProbitFactor(0.9))
    found = credit.calibrate_to(credit.ProbitFactor(0.1), variance, target, optimizer=optimizer)
    assert found.converged
    close(found.law.asset_correlation, 0.9, 1e-7)


def test_many_pds_by_their_gradient():
    def build(pd):
        return credit.Book(pd, np.arange(1, 7))

    found = credit.calibrate_to(
        build, lambda book: variance(credit.ProbitFactor(0.2), book), 30, start=np.full(6, 0.1)
    )
    assert found.converged


def test_the_derivative_in_the_target_and_in_the_book():
    def correlation(target, scale):
        book = credit.Book(BOOK.pd * scale, BOOK.loss, count=BOOK.count)
        found = credit.calibrate_to(
            credit.ProbitFactor, lambda f: variance(f, book), target, start=0.2
        )
        return found.law.asset_correlation

    def value(rho, scale):
        book = credit.Book(BOOK.pd * scale, BOOK.loss, count=BOOK.count)
        return variance(credit.ProbitFactor(rho), book)

    target, (in_rho, in_scale) = jax.value_and_grad(value, (0, 1))(0.3, 1.0)
    close(jax.grad(correlation, (0, 1))(target, 1.0), [1 / in_rho, -in_scale / in_rho], 1e-6)


def _root(target):
    return credit.calibrate_to(lambda x: x, lambda x: x**2, target, start=1.0).law


@pytest.mark.slow
def test_under_jit_and_vmap():
    close(jax.vmap(_root)(jnp.array([4.0, 9.0])), [2, 3], 1e-8)
    close(jax.jit(jax.hessian(_root))(4.0), -1 / 32, 1e-6)


def test_what_cannot_be_calibrated():
    with pytest.raises(UnsupportedTransformation, match="no second derivative"):
        jax.hessian(_root)(4.0)
    assert np.isnan(jax.grad(_root)(-4.0))
    assert not credit.calibrate_to(credit.ProbitFactor, variance, 1.0, start=0.1).converged
    with pytest.raises(InputError, match="give `start`"):
        credit.calibrate_to(credit.ProbitFactor, variance, 20)
    with pytest.raises(InputError, match="no parameter to fit"):
        credit.calibrate_to(BOOK, variance, 20)
    with pytest.raises(InputError, match="1 figures for 2"):
        credit.calibrate_to(credit.ProbitFactor, variance, [20, 30], start=0.1)
