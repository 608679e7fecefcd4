"""The simulation engine, and the bounds on provisions."""

import itertools

import jax
import numpy as np
from scipy import special

from benchmarks.timing import Line, in_new_process, race, shown, speed_up, timed
from exchrisk_jax import cashflows, montecarlo

LEVEL, BLOCK, SEEDS = 0.995, 4096, 24
KEY = jax.random.key(0)


def _provision(mu=0.07, sigma=0.1):
    return cashflows.provision(np.ones(20), cashflows.Brownian(mu, sigma))


def _numpy_paths(paths, seed=0, mu=0.07, survival=None, policies=1):
    """Blocks that stay in cache, with every step done in place."""
    random, terms = np.random.default_rng(seed), 20 if survival is None else survival.size
    losses, z, ones = np.empty(paths), np.empty((BLOCK, terms)), np.ones(terms)
    deaths = None if survival is None else -np.diff([1, *survival, 0])
    for start in range(0, paths, BLOCK):
        random.standard_normal(out=z)
        z *= -0.1
        z -= mu
        np.exp(np.cumsum(z, axis=1, out=z), out=z)
        if policies > 1:
            z *= policies - np.cumsum(random.multinomial(policies, deaths, BLOCK)[:, :-1], axis=1)
        elif survival is not None:
            z *= random.random((BLOCK, 1)) < survival
        losses[start : start + BLOCK] = z @ ones
    return losses


def plain():
    seeds = itertools.count()

    def ours():
        key = jax.random.key(next(seeds))
        return montecarlo.simulate(_provision(), key, 2**20, levels=[LEVEL], method="plain")

    yield speed_up("2^20 plain paths, 20-year provision", ours, lambda: _numpy_paths(2**20), 2)


def efficiency():
    """1 / (variance x time). A plain simulation's does not depend on its paths."""
    survival, returns = np.asarray(cashflows.Makeham().survival(65)), cashflows.Brownian(0.05, 0.1)
    life = {"mu": 0.05, "survival": survival}
    for name, model, options, paths, target in (
        ("provision", _provision(), {}, 2**16, 1e5),
        ("provision", _provision(), {}, 2**20, 1e7),
        ("one life", cashflows.annuity(65, returns), life, 2**16, 1e3),
        (
            "1,000 lives",
            cashflows.annuity(65, returns, policies=1000),
            life | {"policies": 1000},
            2**16,
            1e3,
        ),
    ):

        def ours(seed=0, model=model, paths=paths):
            return montecarlo.simulate(
                model, jax.random.key(seed), paths, levels=[LEVEL]
            ).tvar.value

        def peer(seed=0, options=options):
            return _numpy_paths(2**16, seed, **options)

        first = timed(ours)
        own, other = race(ours, peer, rounds=2)
        tails = [np.sort(peer(seed))[round(LEVEL * 2**16) :].mean() for seed in range(2 * SEEDS)]
        variance = np.var([ours(seed)[0] for seed in range(SEEDS)], ddof=1)
        ratio = np.var(tails, ddof=1) * other / (variance * own)
        yield Line(
            f"`auto` TVaR, {name}, 2^{paths.bit_length() - 1} paths",
            f"{shown(own)}, sd {variance**0.5:.1e}",
            f"{shown(other)}, sd {np.std(tails, ddof=1):.1e}",
            f"{ratio:.1e}x as efficient",
            f"{target:.0e}x",
            ratio >= target,
            shown(max(first - own, 0)),
        )


def batched_bounds():
    mu, sigma = np.random.default_rng(0).uniform([0.02, 0.05], [0.08, 0.2], (10_000, 2)).T
    t, z = np.arange(1.0, 21), special.ndtri(LEVEL)
    shared, roots = np.minimum.outer(t, t), np.sqrt(t)

    def bounds(mu, sigma):
        model = _provision(mu, sigma)
        return model.lower().tvar(LEVEL), model.upper().tvar(LEVEL)

    def one(mu, sigma):
        e = np.exp((sigma * sigma / 2 - mu) * t)
        c = shared @ e
        return e @ special.ndtr(sigma / (e @ c) ** 0.5 * c - z), e @ special.ndtr(sigma * roots - z)

    def peer():
        return np.array(
            [one(*pair) for pair in zip(mu.tolist(), sigma.tolist(), strict=True)]
        ).T / (1 - LEVEL)

    batch = jax.jit(jax.vmap(bounds))
    shifts = itertools.count(step=1e-6)
    for name, fn in (("`jit(vmap)`", batch), ("`vmap` alone", jax.vmap(bounds))):
        work = f"both bounds for 10,000 pairs, {name}"
        yield speed_up(work, lambda fn=fn: fn(mu + next(shifts), sigma), peer, 10)
    np.testing.assert_allclose(batch(mu, sigma), peer(), rtol=1e-12)


def new_horizons():
    """No horizon or number of levels is the one that compiled the kernels."""

    def bounds(years):
        model = cashflows.provision(np.ones(years), cashflows.Brownian(0.03 + years / 2000, 0.1))
        levels = np.linspace(0.9, LEVEL, 1 + years % 8)
        return model.lower().tvar(levels), model.upper().tvar(levels)

    first = timed(lambda: bounds(64))
    new = timed(lambda: [bounds(years) for years in range(25, 64)]) / 39
    seen = timed(lambda: [bounds(64) for _ in range(39)]) / 39
    figures = shown(new), f"{shown(seen)} for one seen", f"{new / seen:.1f}x as long"
    yield Line("both bounds at a new horizon", *figures, "2x", new < 2 * seen, shown(first - seen))


def many_terms():
    returns = cashflows.Brownian(0.05, 0.1)

    def monthly(terms):
        return cashflows.provision(np.ones(terms), returns, times=np.arange(1, terms + 1) / 12)

    def bounds(terms):
        return monthly(terms).lower().tvar(LEVEL), monthly(terms).upper().tvar(LEVEL)

    def paths(terms):
        return montecarlo.simulate(monthly(terms), KEY, 2**15, method="plain")

    for name, work in (("outer bounds", bounds), ("2^15 plain paths", paths)):
        short, long = race(lambda work=work: work(720), lambda work=work: work(7200), rounds=2)
        figures = shown(long), f"{shown(short)} for 720", f"{long / short:.1f}x as long"
        yield Line(f"{name}, 7,200 payments", *figures, "linear", long < 15 * short)


_BILLION = """
import jax
from benchmarks.cashflows import _provision, montecarlo, timed
options = {"levels": [0.5, 0.995], "method": "plain"}
print(timed(lambda: montecarlo.simulate(_provision(), jax.random.key(0), 10**9, **options)))
"""


def billion_paths():
    seconds, memory = in_new_process(_BILLION)
    yield Line(
        "1e9 plain paths with quantiles",
        shown(seconds),
        "",
        f"{memory:.2f} GiB",
        "1 GiB",
        memory <= 1,
    )


GROUPS = (plain, efficiency, batched_bounds, new_horizons, many_terms, billion_paths)
