"""The credit study as the cells of a batch."""

import numpy as np
import pytest

from exchrisk_jax import _runtime, credit, studies
from exchrisk_jax._options import CreditOptions
from exchrisk_jax.distributions import Lattice
from exchrisk_jax.studies._credit._counts import count_figures, tail_probabilities
from exchrisk_jax.studies._credit._study import cell
from tests.support import close, no_compilation

MODELS = ["independent", "frechet", "beta"]


def test_cells_equal_the_command_and_the_library():
    figures = [(0.05, 0.02, 100), (0.3, 0.02, 100), (0.05, 0, 7), (0.05, 1, 900), (0.9, 1e-7, 50)]
    cases = [{"pd": pd, "rho": rho, "n": n, "models": MODELS} for pd, rho, n in figures]
    results = _runtime.run_cells(cell(CreditOptions(**case)) for case in cases)
    for case, (rows, warnings) in zip(cases, results, strict=True):
        single = studies.credit(**case)
        assert (rows, warnings) == (list(single.rows), list(single.warnings))
        pd, rho, n, _ = case.values()
        laws = {
            "frechet": credit.defaults(credit.Frechet(pd, rho), n),
            "beta": credit.defaults(credit.Beta.calibrate(pd, rho), n),
            "lower": credit.envelope(pd, rho, n).lower,
            "upper": credit.envelope(pd, rho, n).upper,
        }
        for method, law in laws.items():
            close(single.value(method, "TVaR", 0.99), law.tvar(0.99), 1e-11)


@pytest.mark.parametrize(("first", "others"), [(1000, (1, 333)), (20_000, (10_240, 1_500_000))])
def test_a_new_n_or_more_levels_compile_nothing(first, others):
    given = {"pd": 0.05, "rho": 0.02, "models": MODELS}
    studies.credit(**given, n=first)
    with no_compilation():
        for n in others:
            result = studies.credit(**given, n=n, levels=np.linspace(0.1, 0.9, 20), retentions=[3])
            close(result.value("beta", "sd") ** 2, n * 0.05 * 0.95 * (1 + (n - 1) * 0.02), 1e-10)


@pytest.mark.parametrize("size", [2, 10, 8192, 8193, 16_384])
def test_figures_on_the_host_are_those_of_a_lattice(size):
    pmf = np.full(size, 1 / size) if size < 100 else np.random.default_rng(0).dirichlet([1] * size)
    law, levels = Lattice(pmf, unit=0.1), [1e-9, 0.3, 0.5, 0.6, 0.9, 1 - 1e-9]
    retentions = [
        -1e300,
        -1,
        0,
        0.3,
        0.35,
        819.1,
        819.15,
        819.2,
        0.1 * (size - 2),
        0.1 * size,
        1e308,
    ]
    mean, sd, points, premiums = count_figures(pmf, 0.1, levels, retentions)
    close([mean, sd], [law.mean(), law.sd()])
    close(points[:6], law.quantile(levels), 0)
    close(premiums, law.stop_loss(points), 1e-11, 1e-16)
    counts = np.unique([0, size // 3, size - 2])
    close(tail_probabilities(pmf, counts), law.sf(0.1 * counts))
