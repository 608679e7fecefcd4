"""`devices --bench`: the main kernels on one device, timed beside their CPU peers.

Every call has new inputs, so nothing can be remembered from the last. A time includes the public
call's checks and the copy of its result to the host, and counts only if the two results agree.
"""

import functools
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from exchrisk_jax import cashflows, credit, montecarlo
from exchrisk_jax.errors import AccuracyError
from exchrisk_jax.studies._devices import _peers

_ROUNDS = 3
_LEVEL, _YEARS, _SIGMA = 0.995, 20, 0.1
_PEER_PATHS = 1 << 20


class Timing(NamedTuple):
    """Seconds. A simulation's peer is scaled to the time that it needs for our standard error."""

    compiling: float
    ours: float
    peer: float


class Job(NamedTuple):
    """Two routes to one result, from the number of a round. A simulation adds its stderr."""

    ours: Callable[[int], Any]
    peer: Callable[[int], Any]
    is_simulated: bool = False


def _pmfs(laws: int, n: int) -> Job:
    def parameters(round: int) -> tuple[np.ndarray, np.ndarray]:
        random = np.random.default_rng(round)
        return random.uniform(0.005, 0.1, laws), random.uniform(0.002, 0.1, laws)

    def pmf(pd: Any, rho: Any) -> Any:
        return credit.defaults(credit.Beta.calibrate(pd, rho), n).probs

    batch = jax.jit(jax.vmap(pmf)) if laws > 1 else lambda pd, rho: pmf(pd[0], rho[0])
    return Job(
        lambda round: batch(*parameters(round)),
        lambda round: _peers.beta_binomial_pmfs(n, *parameters(round)),
    )


def _bounds(provisions: int) -> Job:
    def parameters(round: int) -> np.ndarray:
        return np.random.default_rng(round).uniform(0.02, 0.15, (2, provisions))

    @jax.jit
    @jax.vmap
    def tvars(mu: Any, sigma: Any) -> Any:
        model = cashflows.provision(np.ones(_YEARS), cashflows.Brownian(mu, sigma))
        return model.upper().tvar(_LEVEL)

    def peer(round: int) -> np.ndarray:
        mu, sigma = parameters(round)
        return _peers.comonotonic_tvars(_YEARS, mu, sigma, _LEVEL)

    return Job(lambda round: tvars(*parameters(round)), peer)


def _simulation(paths: int, method: str) -> Job:
    def mu(round: int) -> float:
        return 0.07 + round / 1000

    def ours(round: int) -> Any:
        model = cashflows.provision(np.ones(_YEARS), cashflows.Brownian(mu(round), _SIGMA))
        key = jax.random.key(round)
        tvar = montecarlo.simulate(model, key, paths, levels=[_LEVEL], method=method).tvar
        return tvar.value, tvar.stderr

    def peer(round: int) -> Any:
        losses = _peers.provision_paths(_PEER_PATHS, round, _YEARS, mu(round), _SIGMA)
        return _peers.tvar_of_sample(losses, _LEVEL)

    return Job(ours, peer, is_simulated=True)


JOBS: dict[str, Callable[[], Job]] = {
    "one pmf, n = 1e6": functools.partial(_pmfs, 1, 10**6),
    "4,096 pmfs, n = 1,000": functools.partial(_pmfs, 4096, 1000),
    "100,000 upper bounds": functools.partial(_bounds, 100_000),
    "2^24 plain paths": functools.partial(_simulation, 1 << 24, "plain"),
    "2^20 auto paths": functools.partial(_simulation, 1 << 20, "auto"),
}


def _timed(work: Callable[[int], Any], round: int) -> tuple[float, np.ndarray]:
    start = time.perf_counter()
    result = np.asarray(jax.device_get(work(round)))
    return time.perf_counter() - start, result.ravel()


def time_job(name: str, device: Any) -> Timing:
    """The best of a few rounds, in which the device and its peer take turns."""
    job, ours, peers = JOBS[name](), [], []
    with jax.default_device(device):
        first, _ = _timed(job.ours, 0)
        for round in range(1, _ROUNDS + 1):
            (seconds, values), (peer_seconds, expected) = (_timed(f, round) for f in job[:2])
            if job.is_simulated:
                agree = abs(values[0] - expected[0]) <= 5 * np.hypot(values[1], expected[1])
                peer_seconds *= (expected[1] / values[1]) ** 2
            else:  # SciPy has eight digits at n = 1e6, and we promise none far below 1e-30.
                agree = np.allclose(values, expected, rtol=1e-6, atol=1e-36)
            if not agree:
                raise AccuracyError(f"{device} and its peer disagree on {name}")
            ours.append(seconds)
            peers.append(peer_seconds)
    peer = np.median(peers) if job.is_simulated else min(peers)
    return Timing(max(first - min(ours), 0.0), min(ours), float(peer))
