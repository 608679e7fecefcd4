"""The optimal share, and allocation."""

import jax
import numpy as np
from scipy import optimize, special

from benchmarks.timing import Line, in_new_process, speed_up
from exchrisk_jax import capital, investing


def optimal_share():
    market = investing.Market(0.03, [0.06, 0.1], [0.1, 0.2], 0.5)
    plan = investing.Saving(np.ones(40))
    drift, vol = map(float, market.moments(market.tangency()))
    levels = np.linspace(0.5, 0.96, 1000)
    t = np.arange(1.0, 41)
    shared = np.minimum.outer(t, t)

    def loss(x, z):
        e = np.exp((0.03 + x * (drift - 0.03)) * t)
        c = shared @ e
        b = x * vol / (e @ c) ** 0.5 * c
        return -e @ np.exp(b * (z - b / 2))

    def peer():
        options = {"bounds": (0, 5), "options": {"xatol": 1e-8}}
        return [
            optimize.minimize_scalar(loss, args=(z,), **options).x
            for z in special.ndtri(1 - levels)
        ]

    def ours():
        return jax.vmap(lambda p: investing.best_share(market, plan, investing.Quantile(p)).share)(
            levels
        )

    yield speed_up("the optimal share at 1,000 levels", ours, peer, 20, rounds=2)
    np.testing.assert_allclose(ours(), peer(), atol=1e-6)


def scenarios():
    return np.random.default_rng(0).lognormal(size=(1_000_000, 50))


def _numpy_allocation(losses, count=10_000):
    totals = losses @ np.ones(50)
    tail = losses[np.argpartition(totals, -count)[-count:]].mean(axis=0)
    alone = [np.partition(line, -count)[-count:].mean() for line in losses.T]
    covariances, gaps = (totals - totals.mean()) @ losses, totals - totals.max()
    rate = optimize.brentq(lambda x: np.exp(x * gaps) @ (totals - tail.sum()), 0, 1, xtol=1e-14)
    tilt = np.exp(rate * gaps)
    return tail, alone, covariances, tilt @ losses / tilt.sum()


def allocation():
    losses = scenarios()
    yield speed_up(
        "allocation of 1e6 scenarios of 50 lines",
        lambda: capital.allocate(losses, 0.99),
        lambda: _numpy_allocation(losses),
        1,
        rounds=2,
    )
    np.testing.assert_allclose(
        capital.allocate(losses, 0.99).shares["wang"], _numpy_allocation(losses)[3], rtol=1e-8
    )
    (memory,) = in_new_process(
        "from benchmarks.decisions import *\ncapital.allocate(scenarios(), 0.99)"
    )
    yield Line("the same, memory", "", "", f"{memory:.2f} GiB", "2 GiB", memory <= 2)


GROUPS = (optimal_share, allocation)
