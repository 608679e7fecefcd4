"""The pmf and calibration."""

import math

import numpy as np
from scipy import optimize, stats

from benchmarks.timing import Line, in_new_process, shown, speed_up
from exchrisk_jax import credit

PD, RHO, N = 0.049, 0.0156, 1_000_000
FAST = ("beta", "gamma", "gamma-hazard", "probit", "logit")

FAMILIES = {name: entry.law for name, entry in credit.REGISTRY.items()}


def pmf():
    beta, k = credit.Beta.calibrate(PD, RHO), np.arange(N + 1)
    a, b = float(beta.a), float(beta.b)

    def peer():
        return stats.betabinom.pmf(k, N, a, b)

    for name, family in FAMILIES.items():
        law = family.calibrate(PD, {"independent": 0, "comonotonic": 1}.get(name, RHO))
        yield speed_up(
            f"pmf at n = 1e6, {name}",
            lambda law=law: credit.defaults(law, N).probs,
            peer,
            10 if name in FAST else 3,
        )
    # The gap is SciPy's error: the tests hold ours to 1e-10.
    np.testing.assert_allclose(credit.defaults(beta, N).probs, peer(), rtol=1e-7, atol=1e-300)


def _gamma_gap(alpha, log_pd, log_joint):
    return -math.log1p(2 * math.expm1(-alpha * log_pd)) / alpha - log_joint


def _stable_gap(alpha, log_pd, log_joint):
    return 2 ** (1 / alpha) * log_pd - log_joint


def calibration():
    random = np.random.default_rng(0)
    pd, rho = random.uniform(0.005, 0.2, 10_000), random.uniform(0.005, 0.2, 10_000)
    logs = np.log([pd, pd * (pd + rho * (1 - pd))]).T.tolist()
    for family, gap, ends in (
        (credit.Gamma, _gamma_gap, (1e-6, 5)),
        (credit.Stable, _stable_gap, (1, 5)),
    ):

        def ours(family=family):
            return family.calibrate(pd, rho).alpha

        def peer(gap=gap, ends=ends):
            return np.array([optimize.brentq(gap, *ends, tuple(x), xtol=1e-15) for x in logs])

        yield speed_up(f"10,000 calibrations, {family.__name__.lower()}", ours, peer, 20)
        np.testing.assert_allclose(ours(), peer(), rtol=1e-11)


_ONE_LAW = """
from benchmarks.timing import timed
from exchrisk_jax import credit
law = credit.{}.calibrate(0.049, 0.0156)
for n in (10**7, 10**8):
    print(min(timed(lambda: credit.defaults(law, n).tvar(0.999)) for _ in range(3)))
"""


def large_n():
    for family in ("Gamma", "LogHazard"):
        smaller, larger, memory = in_new_process(_ONE_LAW.format(family))
        yield Line(
            f"pmf and TVaR at n = 1e8, {family}",
            shown(larger),
            f"{shown(smaller)} at 1e7",
            f"{larger / smaller:.1f}x as long, {memory:.1f} GiB",
            "linear, 4 GiB",
            larger < 15 * smaller and memory <= 4,
        )


GROUPS = (pmf, calibration, large_n)
