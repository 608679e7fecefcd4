"""The laws under `jit`, `vmap` and `grad`, and on other platforms."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest

from exchrisk_jax import credit
from tests.credit.oracles import FAMILIES
from tests.support import check_lowers_for_cuda, close, finite_differences, no_compilation


def tail(family, x, n=200):
    return credit.defaults(family.calibrate(x[0], x[1]), n).tvar(0.99)


@pytest.mark.parametrize("name", FAMILIES)
@pytest.mark.slow
def test_gradient_of_tvar(name):
    x = np.array([0.049, 0.0156])
    gradient = jax.grad(lambda x: tail(FAMILIES[name], x))(x)
    close(gradient, finite_differences(lambda x: tail(FAMILIES[name], x), x, 1e-5), 1e-7)


@pytest.mark.parametrize("name", FAMILIES)
def test_kernels_lower_for_cuda(name):
    def kernel(x, key):
        law = FAMILIES[name].calibrate(x[0], x[1])
        return credit.defaults(law, 200).probs, law.sample_theta(key, 10)

    check_lowers_for_cuda(kernel, jnp.array([0.05, 0.01]), jax.random.key(0))


@pytest.mark.parametrize("name", FAMILIES)
def test_new_values_compile_nothing(name):
    tail(FAMILIES[name], [0.05, 0.01])
    with no_compilation():
        tail(FAMILIES[name], [0.7, 0.3])


def test_a_batch_with_limits_and_a_bad_member():
    chex.clear_trace_counter()

    @jax.jit
    @chex.assert_max_traces(n=1)
    def batch(x):
        return jax.vmap(lambda x: tail(credit.GammaHazard, x))(x)

    x = np.array([[0.05, 0.0], [0.05, 0.02], [0.005, 1.0], [0.05, -0.1], [4.9, 0.1]])
    values = batch(x)
    close(values[:3], [tail(credit.GammaHazard, row) for row in x[:3]])
    assert np.isnan(values[3:]).all()
    close(batch(x[::-1])[2:], values[2::-1])


def test_calibration_of_arrays_and_its_second_derivative():
    pd, rho = np.geomspace(1e-6, 0.999, 50)[:, None], np.geomspace(1e-8, 0.99, 40)[None, :]
    close(credit.Gamma.calibrate(pd, rho).rho, np.broadcast_to(rho, (50, 40)), 1e-13)
    alpha_gradient = jax.jit(jax.grad(lambda x: credit.Gamma.calibrate(x[0], x[1]).alpha))
    x = np.array([0.049, 0.0156])
    close(jax.jit(jax.jacfwd(alpha_gradient))(x), finite_differences(alpha_gradient, x), 1e-8)


@pytest.mark.slow
def test_calibration_to_targets_reports_its_failure():
    def measures(law):
        return law.pd, credit.defaults(law, n=50).tvar(0.99)

    targets = measures(credit.Frechet(0.1, 0.03))
    calibration = credit.calibrate_to(credit.Frechet, measures, targets)
    assert calibration.converged
    close([calibration.law.pd, calibration.law.rho], [0.1, 0.03], 1e-7)
    beyond = credit.calibrate_to(credit.Frechet, measures, [0.1, 80], max_steps=20)
    assert not beyond.converged
    assert beyond.error > 0.3


@pytest.mark.slow
def test_second_derivative_through_the_atoms():
    close(jax.hessian(lambda p: credit.defaults(credit.Independent(p), 100).variance())(0.3), -200)
