"""Elliptical laws whose mass lies far from 1, and moments that barely exist or do not."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate, special, stats

from exchrisk_jax import AccuracyError, distributions as d
from exchrisk_jax.cashflows import LogEllipticalSum
from tests.support import close


class OwnStudent(d.Generator):
    dof: jax.Array

    def log_generator(self, u, n):
        return -(n + self.dof) / 2 * jnp.log1p(2 * u / self.dof)


def student(dof):
    return d.Elliptical(d.StudentGenerator(dof))


@pytest.mark.parametrize("dimension", [1, 100])
def test_a_generator_with_a_power_tail(dimension):
    for dof in (1.0, 1.1, 2.0, 2.2):
        law, z = d.Elliptical(OwnStudent(np.array(dof)), dimension=dimension), stats.t.ppf(0.9, dof)
        partial = stats.t.pdf(z, dof) * (dof + z * z) / (dof - 1) if dof > 1 else np.inf
        close(law.stop_loss(z), partial - 0.1 * z, 1e-9)
        close(law.variance(), dof / (dof - 2) if dof > 2 else np.inf, 1e-9)


def test_narrow_peaks_far_out():
    for r, s in ((1, 0.25), (0.01, 0.25), (100, 3)):
        law = d.Elliptical(d.ExponentialPowerGenerator(r, s), dimension=200)
        close(law.variance(), r ** (-1 / s) * special.poch(100 / s, 1 / s) / 100, 1e-11)
    close(d.Elliptical(d.NormalGenerator()).log_mgf([1, 30, 100]), [0.5, 450, 5000])


def test_a_small_variance_keeps_its_digits():
    for sigma in (1e-8, 0.3, 6):
        law = d.LogElliptical(d.NormalGenerator(), 0.5, sigma)
        close(law.variance(), np.expm1(sigma**2) * np.exp(1 + sigma**2))


@pytest.mark.slow
def test_an_expectation_that_diverges_is_refused():
    close(student(2.2).expect(jnp.square), 11, 1e-11)
    for dof in (1.0, 2.0):
        with pytest.raises(AccuracyError, match="infinite"):
            student(dof).expect(jnp.square)


@pytest.mark.slow
def test_a_comonotonic_sum_reaches_as_far():
    close(d.ComonotonicSum([student(2.2)] * 2).variance(), 44, 1e-11)


@pytest.mark.slow
def test_a_range_has_a_mean_where_the_law_has_none():
    close(student(1.0).rvar(0.9, 0.99), integrate.quad(stats.cauchy.ppf, 0.9, 0.99)[0] / 0.09, 1e-9)
    law = d.LogElliptical(d.StudentGenerator(4), 0, 0.3)
    area = integrate.quad(lambda z: np.exp(0.3 * z) * stats.t.pdf(z, 4), -300, stats.t.ppf(0.9, 4))
    close([law.clte(0.9), law.rvar(0, 0.9)], area[0] / 0.9, 1e-8)


@pytest.mark.slow
def test_bounds_on_a_sum_do_not_depend_on_the_generator_s_scale():
    def model(generator, variance):
        logs = d.MultivariateElliptical(generator, [0, 0], variance * np.eye(2))
        return LogEllipticalSum([1, 1], logs)

    wide, usual = (
        model(d.ExponentialPowerGenerator(0.01, 0.5), 4e-6),
        model(d.LaplaceGenerator(), 0.08),
    )
    for name in ("lower", "improved_upper", "upper"):
        close(getattr(wide, name)().tvar(0.995), getattr(usual, name)().tvar(0.995), 1e-4)


@pytest.mark.slow
def test_a_bound_s_variance_is_right_or_refused():
    def upper(sigma):
        logs = d.MultivariateElliptical(d.LaplaceMixtureGenerator(), [0], [[sigma**2]])
        return LogEllipticalSum([1], logs).upper()

    close(upper(0.6).variance(), 1 / (1 - 0.72) - 1 / (1 - 0.18) ** 2, 1e-9)
    close(upper(1.3).mean(), 1 / (1 - 1.69 / 2), 1e-8)
    with pytest.raises(AccuracyError, match="variance is infinite"):
        upper(0.75).variance()
