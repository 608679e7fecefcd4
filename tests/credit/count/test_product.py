"""The pmf as a matrix product, alone and in batches."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings, strategies as st

from exchrisk_jax import credit, numerics
from exchrisk_jax.credit._count import _nodes
from exchrisk_jax.credit._count._defaults import _product, adaptive_pmf_on_host
from tests.credit import oracles
from tests.support import close, finite_differences, no_compilation, slow

FAMILIES = oracles.FAMILIES | {"upper": credit.UpperEnvelope}
del FAMILIES["frechet"]


def product(law, n):
    nodes = _nodes.nodes_on_device(_nodes.grid_for(n))
    probs, resolved = jax.device_get(_product(law, nodes, _nodes.basis_on_device(n)))
    assert not resolved or not probs[n + 1 :].any()
    return probs[: n + 1], resolved


def adaptive(law, n):
    return adaptive_pmf_on_host(law, n, float(law.pd), float(law.rho))


@pytest.mark.parametrize("name", FAMILIES)
@settings(max_examples=20)
@given(
    log_odds=st.floats(-13.8, 6.9),
    log_odds_of_rho=st.floats(-12, 4.59),
    n=st.sampled_from([2, 129, 1023]),
)
def test_a_product_that_says_it_is_resolved_is_right(name, log_odds, log_odds_of_rho, n):
    law = FAMILIES[name].calibrate(1 / (1 + np.exp(-log_odds)), 1 / (1 + np.exp(-log_odds_of_rho)))
    probs, resolved = product(law, n)
    if resolved:
        close(probs, adaptive(law, n), 3e-11, 1e-41)


@pytest.mark.parametrize("name", FAMILIES)
@pytest.mark.parametrize("n", [1000, *slow(1024, _nodes.MAX_N)])
def test_ordinary_laws_are_resolved(name, n):
    for pd, rho in (0.005, 0.002), (0.005, 0.3), (0.1, 0.002), (0.9, 0.1):
        law = FAMILIES[name].calibrate(pd, rho)
        probs, resolved = product(law, n)
        assert resolved
        close(probs, adaptive(law, n), 3e-11, 1e-41)


@pytest.mark.parametrize("n", [1, 128, 1000, 1024, 1153, 4097, _nodes.MAX_N])
def test_the_bands_hold_the_whole_binomial(n):
    nodes, basis = _nodes.nodes_of(_nodes.grid_for(n)), _nodes.basis_for(n, padded=False)
    for k in {0, 1, min(127, n), n // 2, n // 128 * 128, n}:
        block, place = divmod(k, _nodes.BLOCK)
        start, band = basis.starts[block], basis.bands[:, block, :, place]
        actual = np.zeros((2, nodes.logit.size // 2))
        actual[:, start : start + band.shape[1]] = band
        actual = (
            actual.ravel()
            + basis.ends[:, :2].sum(1) * (k == 0)
            + basis.ends[:, 3:5].sum(1) * (k == n)
        )
        exact = np.exp(
            math.log(math.comb(n, k)) + k * nodes.log_theta + (n - k) * nodes.log_complement
        )
        used = np.isfinite(nodes.log_weight)
        close(actual[used], exact[used], 1e-11, 1e-41)


def test_a_batch_keeps_the_promise_for_every_member():
    # Ordinary, too narrow, with mass past the grid, with a tiny pd, and then out of range.
    pd = np.array([[0.05, 0.3, 0.05], [1e-6, 1e-6, 0.999], [0.05, 1.5, np.nan]])
    rho = np.array([[0.02, 1e-8, 1 - 1e-6], [0.9, 1e-7, 0.01], [-0.1, 0.1, 0.1]])
    pmf = jax.vmap(jax.vmap(lambda p, r: credit.defaults(credit.Beta.calibrate(p, r), 150).probs))
    probs = np.asarray(jax.jit(pmf)(pd, rho))
    assert np.isnan(probs[2]).all()
    counts = [0, 1, 7, 45, 128, 149, 150]
    for place in np.ndindex(2, 3):
        exact = [oracles.beta_pmf(pd[place], rho[place], 150, k) for k in counts]
        close(probs[place][counts], exact, 1e-10, 1e-40)


@pytest.mark.slow
def test_derivatives_of_a_batch():
    def variances(x):
        return jax.vmap(lambda x: credit.defaults(credit.Gamma.calibrate(*x), 60).variance())(x)

    def exact(x):
        return 60 * x[:, 0] * (1 - x[:, 0]) * (1 + 59 * x[:, 1])

    x = np.array([[0.05, 0.02], [0.3, 2e-5]])  # The second is too narrow for the grid.
    close(
        jax.jit(jax.grad(lambda x: variances(x).sum()))(x),
        jax.grad(lambda x: exact(x).sum())(x),
        1e-8,
    )


@pytest.mark.slow
def test_the_hessian_of_a_probability():
    def probability(x):
        return credit.defaults(credit.Beta.calibrate(*x), 60).probs[9]

    x = np.array([0.05, 0.02])
    exact = finite_differences(lambda x: finite_differences(probability, x, 1e-3), x, 1e-3)
    close(jax.jit(jax.hessian(probability))(x), exact, 1e-6)


def test_only_failed_members_take_the_sure_method():
    visited = []

    def sure(x):
        jax.debug.callback(lambda x: visited.append(float(x)), x)
        return x**3

    def cube(x):
        return numerics.with_fallback(lambda x: (x * x * jnp.sqrt(x * x), x > 0), sure, x, chunk=2)

    x = np.array([1.0, -2, 3, np.nan, -5])
    np.testing.assert_allclose(jax.vmap(cube)(x), x**3)
    assert visited == [-2, -5]
    np.testing.assert_allclose(jax.vmap(jax.hessian(cube))(x), 6 * x)
    np.testing.assert_allclose(jax.grad(lambda x: jax.vmap(cube)(x).sum())(x), 3 * x**2)
    assert jax.vmap(cube)(x[:0]).shape == (0,)


@pytest.mark.parametrize("family", [credit.Beta, credit.LogHazard, credit.Frechet])
@pytest.mark.parametrize(("first", "others"), [(1000, (1, 77)), (70_000, (900_000,))])
def test_a_new_n_compiles_nothing(family, first, others):
    law = family.calibrate(0.05, 0.02)
    credit.defaults(law, first).tvar(0.99)
    with no_compilation():
        for n in others:
            count = credit.defaults(law, n)
            assert count.probs.shape == (n + 1,)
            assert 0.05 * n < float(count.tvar(0.99)) <= n * (1 + 1e-12)
