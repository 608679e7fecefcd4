import numpy as np
import pytest
from scipy import stats

from exchrisk_jax import InputError, credit
from tests.support import close, reference

TABLES = reference("defaults-and-bounds")
PD, LEVELS = 0.049, [0.5, 0.9, 0.99, 0.999]
THIRD = TABLES["third_moment"]["inputs"]["zeta3"]


def rho_of(joint):
    return (joint - PD * PD) / (PD * (1 - PD))


RHO = rho_of(0.00313)


def table(bounds, *arguments, **options):
    return np.array([[b.value for b in bounds(PD, *arguments, p, **options)] for p in LEVELS])


@pytest.mark.parametrize(
    ("entry", "case", "n", "options"),
    [
        ("sharp_mixtures", "grid100_m2", 1000, {"grid": 100}),
        ("sharp_mixtures", "continuous_m2", 1000, {}),
        ("sharp_mixtures", "continuous_m2_n100", 100, {}),
        ("third_moment", "sharp_grid100", 1000, {"grid": 100, "third_moment": THIRD}),
        ("third_moment", "sharp_continuous", 1000, {"third_moment": THIRD}),
    ],
)
def test_mixtures(entry, case, n, options):
    right = TABLES[entry]["recomputed"][case]
    close(
        table(credit.sharp_bounds, RHO, n, **options).T,
        [right["tvar_min"], right["tvar_max"]],
        1e-6,
    )
    bounds = table(credit.sharp_bounds, RHO, n, measure="VaR", **options)
    close(bounds, right["var_min_max"], 0, "grid" not in options)


@pytest.mark.parametrize("case", ["n1000_pos", "n1000_neg", "n100_pos", "n100_neg"])
def test_exchangeable_vectors(case):
    right, n = TABLES["sharp_all_exchangeable"]["recomputed"][case], int(case[1:-4])
    rho = rho_of(right["zeta2"])
    close(table(credit.exchangeable_bounds, rho, n).T, [right["tvar_min"], right["tvar_max"]], 1e-6)
    close(table(credit.exchangeable_bounds, rho, n, measure="VaR"), right["var"], 0)


@pytest.mark.parametrize("place", [1])
@pytest.mark.slow
def test_unimodal_theta(place):
    right = TABLES["unimodal_theta"]["recomputed"]
    for bound, side in zip(
        credit.sharp_bounds(PD, RHO, 1000, LEVELS[place], unimodal=True),
        ("min", "max"),
        strict=True,
    ):
        close(bound.value, right[side][place], 0, 0.02)
        close([bound.law().tvar(LEVELS[place]), bound.law().mean()], [bound.value, 49], 1e-6)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("pd", "rho", "n"), [(0.049, 0.0156, 10**6), (1e-5, 1e-4, 30_000), (0.9, 0.6, 7)]
)
def test_the_laws_attain_bounds_that_lie_within_the_envelope(pd, rho, n):
    envelope, beta = credit.envelope(pd, rho, n), credit.defaults(credit.Beta.calibrate(pd, rho), n)
    for measure, name in (("VaR", "quantile"), ("TVaR", "tvar")):
        bounds = credit.sharp_bounds(pd, rho, n, 0.99, measure=measure)
        for bound in bounds:
            close(
                [getattr(bound.law(), name)(0.99), bound.law().sd()], [bound.value, beta.sd()], 1e-6
            )
        assert (
            bounds.lower.value
            <= getattr(beta, name)(0.99) * (1 + 1e-9)
            <= bounds.upper.value * (1 + 1e-6)
        )
    assert envelope.lower.tvar(0.99) * (1 - 1e-6) <= bounds.lower.value
    assert bounds.upper.value <= envelope.upper.tvar(0.99) * (1 + 1e-6)


def test_the_least_feasible_rho():
    for n, right in TABLES["zeta2_lower_limit"]["recomputed"].items():
        close(credit.least_rho(PD, int(n)), rho_of(right["closed_form"]))
    assert credit.exchangeable_bounds(
        PD, credit.least_rho(PD, 1000), 1000, 0.99
    ).upper.value == pytest.approx(49)
    with pytest.raises(InputError, match=r"least feasible rho .* is -0\.001001"):
        credit.exchangeable_bounds(PD, -0.01, 1000, 0.99)
    with pytest.raises(InputError, match="no `unimodal` Theta"):
        credit.sharp_bounds(0.5, 0.9, 100, 0.99, unimodal=True)


@pytest.mark.parametrize(("rho", "n"), [(1e-10, 1000), (1e-12, 10**6), (1e-18, 1000)])
def test_a_tiny_rho_gives_the_binomial_quantile(rho, n):
    bounds = credit.sharp_bounds(0.05, rho, n, 0.99, measure="VaR")
    assert [bound.value for bound in bounds] == [stats.binom.ppf(0.99, n, 0.05)] * 2


@pytest.mark.parametrize("measure", ["VaR", "TVaR"])
def test_a_rho_of_one_at_a_high_level(measure):
    close([b.value for b in credit.sharp_bounds(0.03, 1, 10**4, 0.999999, measure=measure)], 1e4)
