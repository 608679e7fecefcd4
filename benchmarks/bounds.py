"""Sharp bounds, beside dense programs on a fixed grid."""

import numpy as np
from scipy import optimize, stats

from benchmarks.timing import Line, in_new_process, shown, timed
from exchrisk_jax import credit

PD, RHO, N, LEVEL = 0.049, 0.0156, 1000, 0.99

_LARGE = """
from benchmarks.bounds import PD, RHO, LEVEL, credit, timed
for n in (1000, 10**6):
    print(min(timed(lambda: credit.sharp_bounds(PD, RHO, n, LEVEL)) for _ in range(2)))
"""


def _dense(steps):
    theta, d = np.linspace(0, 1, steps + 1), np.arange(N + 1)
    tails = stats.binom.sf(d[:, None], N, theta)
    costs = d[:, None] + np.cumsum(tails[::-1], axis=0)[::-1] / (1 - LEVEL)
    z = (theta - PD) / (RHO * PD * (1 - PD)) ** 0.5
    rows, wanted = np.stack([z**0, z, z * z]), [1, 0, 1]
    least = np.inf
    for k in d:
        if k < least:
            least = min(least, optimize.linprog(costs[k], A_eq=rows, b_eq=wanted).fun)
    cuts = np.hstack([-costs, np.ones((N + 1, 1))])
    most = optimize.linprog(
        -np.eye(1, steps + 2, steps + 1)[0], cuts, 0 * d, np.pad(rows, ((0, 0), (0, 1))), wanted
    )
    return least, -most.fun


def sharp():
    def ours():
        return [bound.value for bound in credit.sharp_bounds(PD, RHO, N, LEVEL)]

    found, dense = ours(), []
    own, peer = timed(ours), timed(lambda: dense.extend(_dense(5000)))
    result = (
        f"{peer / own:.0f}x as fast, and the peer is out by "
        f"{np.abs(np.divide(dense, found) - 1).max():.0e}"
    )
    yield Line(
        "both sharp TVaR bounds, n = 1,000",
        shown(own),
        shown(peer),
        result,
        "20x",
        peer >= 20 * own,
    )
    small, large, memory = in_new_process(_LARGE)
    result = f"{large / small:.1f}x as long, {memory:.1f} GiB"
    yield Line(
        "the same at n = 1e6",
        shown(large),
        shown(small),
        result,
        "20x, 2 GiB",
        large <= 20 * small and memory <= 2,
    )


GROUPS = (sharp,)
