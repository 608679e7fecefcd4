import math
from fractions import Fraction

import jax
import mpmath as mp
import numpy as np
import pytest

from exchrisk_jax import InputError, credit
from tests.credit import oracles
from tests.credit.oracles import FAMILIES
from tests.support import close


def test_marceau_2019_calibration():
    rho = (0.00313 - 0.049**2) / (0.049 * 0.951)
    close(1 / credit.Gamma.calibrate(0.049, rho).alpha, 31.311031609667587, 1e-10)
    close(1 / credit.GammaHazard.calibrate(0.049, rho).alpha, 3.0825978071239595, 1e-10)
    close(credit.Stable.calibrate(0.049, rho).alpha, 1.0693514891467975)
    close(credit.StableHazard.calibrate(0.049, rho).alpha, 1.011751597001324)
    close(credit.Beta.calibrate(0.049, rho).moment(3), 0.0002450689211460445)


@pytest.mark.parametrize("name", FAMILIES)
def test_parameters_rebuild_the_law(name):
    law = FAMILIES[name].calibrate(0.2, 0.1)
    arguments = {key: value for key, value in law.parameters.items() if key != "asset-correlation"}
    rebuilt = type(law)(**arguments) if len(arguments) == 2 else type(law)(pd=0.2, **arguments)
    close([rebuilt.pd, rebuilt.rho], [0.2, 0.1])


@pytest.mark.parametrize("name", ["gamma", "stable", "log-hazard"])
def test_moments_and_patterns(name):
    law = FAMILIES[name].calibrate(0.2, 0.1)
    with mp.workdps(60):
        z = [*map(oracles.joint_probabilities(name, law, 0.2, 0.1), range(5))]
        powers, mixed = [float(z[4]), float(z[3] - z[4])], float(z[2] - 2 * z[3] + z[4])
    ones = np.array([[1, 1, 1, 1], [1, 0, 1, 1], [0, 1, 1, 0]])
    close(law.pattern(1 - ones if name.endswith("hazard") else ones), [*powers, mixed])
    close(law.moment([0, 1, 2]), [1, 0.2, 0.056])
    close(law.moment([0, 1, 4]), [1, 0.2, law.pattern(ones)[0]])


@pytest.mark.parametrize("name", FAMILIES)
def test_samples_have_the_laws_moments(name):
    law, size = FAMILIES[name].calibrate(0.2, 0.1), 40_000
    theta = np.asarray(law.sample_theta(jax.random.key(1), size))
    powers = theta[:, None] ** np.array([1, 2, 5])
    errors = powers.std(axis=0) / math.sqrt(size)
    assert (abs(powers.mean(axis=0) - law.moment([1, 2, 5])) < 4 * errors).all()


def test_sampled_counts_follow_the_pmf():
    law, size = credit.Discrete([0.01, 0.3], [0.7, 0.3]), 40_000
    counts = np.asarray(law.sample_count(jax.random.key(2), 200, size))
    cdf = np.cumsum(np.bincount(counts.astype(int), minlength=201)) / size
    gap = abs(cdf - np.cumsum(credit.defaults(law, 200).probs)).max()
    assert gap < 1.95 / math.sqrt(size)  # Kolmogorov's test at 0.1%.


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: credit.Gamma.calibrate(4.9, 0.1), r"`pd` must be in \(0, 1\), but is 4.9"),
        (lambda: credit.Gamma.calibrate(0.1, -0.01), "Gamma cannot reach `rho` = -0.01"),
        (lambda: credit.Beta.calibrate(0.1, 1.5), "`rho` must be in"),
        (lambda: credit.Independent.calibrate(0.1, 0.2), "Independent cannot reach"),
        (lambda: credit.Discrete.calibrate(0.1, 0.2), "not a family"),
        (lambda: credit.Stable(0.1, 0.5), "`alpha` must be in"),
        (lambda: credit.Beta.calibrate([0.1, 0.2], [0.1] * 3), "shapes"),
        (lambda: credit.defaults(credit.Beta([1, 2], 3), 5), "jax.vmap"),
        (lambda: credit.Beta(1, 1).moment(1.5), "`k` must hold whole numbers"),
        (lambda: credit.Beta(1, 1).pattern([0, 2]), "`defaults`"),
        (lambda: credit.exact_pmf([1, 0.9, 0.1]), r"defines no law: it gives P\(N = 0\) = -0.7"),
        (lambda: credit.exact_pmf([0.5, 0.2]), "z_0 = 1"),
        (lambda: credit.estimate_moments([5, 5], [1, 6]), "6 `defaults` among 5"),
        (lambda: credit.estimate_moments([5, 5], [0, 0]), "no default at all"),
    ],
)
def test_bad_arguments_are_named(call, message):
    with pytest.raises(InputError, match=message):
        call()


def test_exact_pmf():
    assert credit.exact_pmf([Fraction(1, k + 1) for k in range(151)]) == [Fraction(1, 151)] * 151
    assert credit.exact_pmf([1, 0.5, 0]) == [0, 1, 0]  # Exchangeable, but not a mixture.
