"""The pmf and calibration."""

import itertools
import math

import jax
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
        rho = {"independent": 0, "comonotonic": 1}.get(name, RHO)
        laws = itertools.cycle([family.calibrate(PD * (1 + j / 1000), rho) for j in range(16)])
        yield speed_up(
            f"pmf at n = 1e6, {name}",
            lambda laws=laws: credit.defaults(next(laws), N).probs,
            peer,
            30 if name in FAST else 15,
        )
    # The gap is SciPy's error: the tests hold ours to 1e-10.
    np.testing.assert_allclose(credit.defaults(beta, N).probs, peer(), rtol=1e-7, atol=1e-300)


def _targets(random, *size):
    return random.uniform(0.005, 0.1, *size), random.uniform(0.002, 0.1, *size)


def _peer_pmf(n, pd, rho):
    a, b = (np.asarray(p * (1 / rho - 1))[..., None] for p in (pd, 1 - pd))
    return stats.betabinom.pmf(np.arange(n + 1), n, a, b)


def small_pmf():
    random = np.random.default_rng(0)
    for n, target in (1000, 0.25), (10_000, 1):
        yield speed_up(
            f"one beta pmf at n = {n:,}, with calibration",
            lambda n=n: credit.defaults(credit.Beta.calibrate(*_targets(random)), n).probs,
            lambda n=n: _peer_pmf(n, *_targets(random)),
            target,
        )


def batches():
    random = np.random.default_rng(0)
    cases = [(name, laws, n, 5) for laws, n in ((4096, 1000), (512, 10_000)) for name in FAST]
    cases += [(name, 4096, 1000, 0.1) for name in ("stable", "stable-hazard", "log-hazard")]
    for name, laws, n, target in cases:

        def one(pd, rho, family=FAMILIES[name], n=n):
            return credit.defaults(family.calibrate(pd, rho), n).probs

        batch = jax.jit(jax.vmap(one))
        yield speed_up(
            f"{laws:,} pmfs at n = {n:,}, {name}",
            lambda batch=batch, laws=laws: batch(*_targets(random, laws)),
            lambda laws=laws, n=n: _peer_pmf(n, *_targets(random, laws)),
            target,
            rounds=2 if name in FAST else 1,
        )
        if name == "beta":
            targets = _targets(random, laws)
            np.testing.assert_allclose(batch(*targets), _peer_pmf(n, *targets), 1e-9, 1e-39)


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


GROUPS = (pmf, small_pmf, batches, calibration, large_n)
