"""The default count under each method of the credit study, and its measures.

The pmfs are on the host, where a running sum costs less than a call to a kernel and compiles
nothing for any n. The figures are those of a `Lattice`.
"""

import math
from collections.abc import Sequence

import numpy as np

from exchrisk_jax import credit
from exchrisk_jax._runtime import Steps
from exchrisk_jax.credit import (
    Count,
    UpperEnvelope,
    atomic_steps,
    calibrated_steps,
    extreme_laws,
    lower_envelope,
)
from exchrisk_jax.distributions import tie_thresholds
from exchrisk_jax.studies._credit._moments import FIXED_RHO, Moments
from exchrisk_jax.studies._shared._measures import Figures

BOUNDS = ("lower", "upper")

_BLOCK = 1 << 13  # A long pmf is summed in blocks of this many counts, to keep rounding small.
_PLACES = np.arange(float(_BLOCK))


def count_steps(
    names: Sequence[str], known: Moments, n: int, third_moment: float | None, grid: int | None
) -> tuple[dict[str, Steps[Count]], int | None]:
    """The steps of each named law and of the two bounds, and the grid that the bounds assume."""
    pd, rho = float(known.pd), float(known.rho)
    steps = {
        name: calibrated_steps(credit.REGISTRY[name].law, pd, FIXED_RHO.get(name, rho), n)
        for name in names
    }
    if third_moment is None and grid is None:
        bounds = [
            atomic_steps(lower_envelope(pd, rho), n),
            calibrated_steps(UpperEnvelope, pd, rho, n),
        ]
    else:
        higher = [] if third_moment is None else [third_moment]
        laws, grid = extreme_laws(pd, rho, higher_moments=higher, grid=grid, name="third_moment")
        bounds = [atomic_steps(law, n) for law in laws]  # type: ignore[arg-type]
    return steps | dict(zip(BOUNDS, bounds, strict=True)), grid


class _Sums:
    """Sums over a pmf, each of positive terms only. A query opens just the block that it is in."""

    def __init__(self, pmf: np.ndarray) -> None:
        self.blocks = [pmf[start : start + _BLOCK] for start in range(0, pmf.size, _BLOCK)]
        self.masses = [float(block.sum()) for block in self.blocks]
        # The mass from each block on, and its excess over that block's first count.
        self.tails, self.excesses = [0.0], [0.0]
        for block, mass in zip(self.blocks[::-1], self.masses[::-1], strict=True):
            inside = float(block @ _PLACES[: block.size])
            self.excesses.append(inside + self.excesses[-1] + _BLOCK * self.tails[-1])
            self.tails.append(mass + self.tails[-1])
        self.tails.reverse()
        self.excesses.reverse()
        self.opened: dict[int, np.ndarray] = {}

    def variance(self) -> float:
        return sum(
            float(block @ np.square(_PLACES[: block.size] + (j * _BLOCK - self.excesses[0])))
            for j, block in enumerate(self.blocks)
        )

    def quantile(self, level: float) -> int:
        min_cdf, max_sf = tie_thresholds(level)
        if level > 0.5:
            j = next(j for j, tail in enumerate(self.tails[1:]) if tail <= max_sf)
            if j not in self.opened:
                self.opened[j] = self.blocks[j][:0:-1].cumsum()
            sums = self.opened[j]
            return (
                j * _BLOCK + sums.size - int(sums.searchsorted(max_sf - self.tails[j + 1], "right"))
            )
        heads = np.cumsum([0.0, *self.masses])
        j = int(heads.searchsorted(min_cdf)) - 1
        return j * _BLOCK + int(self.blocks[j][:-1].cumsum().searchsorted(min_cdf - heads[j]))

    def stop_loss(self, retention: float, unit: float) -> float:
        """E(unit N - retention)+."""
        if retention < 0:
            return unit * self.excesses[0] - retention
        ratio = min(retention / unit, _BLOCK * len(self.blocks))
        first = round(ratio) + (round(ratio) * unit <= retention)
        j, place = divmod(first, _BLOCK)
        if j >= len(self.blocks):
            return 0.0
        above = self.blocks[j][place:]
        excess = above @ _PLACES[: above.size] + self.excesses[j + 1]
        excess += (_BLOCK - place) * self.tails[j + 1]
        gap = first * unit - retention
        return unit * excess + gap * (above.sum() + self.tails[j + 1])


def count_figures(
    pmf: np.ndarray, unit: float, levels: Sequence[float], retentions: Sequence[float]
) -> Figures:
    """The figures of the loss that is `unit` times a count with this pmf."""
    sums = _Sums(pmf)
    points = [*(unit * sums.quantile(level) for level in levels), *retentions]
    premiums = [sums.stop_loss(point, unit) for point in points]
    sd = math.sqrt(sums.variance())
    return Figures(unit * sums.excesses[0], unit * sd, np.array(points), np.array(premiums))


def tail_probabilities(pmf: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """P(N > k) at strictly rising `counts` below n."""
    return np.minimum(np.add.reduceat(pmf, counts + 1)[::-1].cumsum()[::-1], 1.0)
