"""The default count under each method of the credit study, and its measures.

The pmfs are on the host, where a running sum costs less than a call to a kernel and compiles
nothing for any n. The figures are those of a `Lattice`.
"""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from exchrisk_jax import credit
from exchrisk_jax._runtime import Steps
from exchrisk_jax.credit import (
    Count,
    UpperEnvelope,
    atomic_steps,
    calibrated_steps,
    compile_ahead,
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
        compile_ahead(n)
        bounds = [
            atomic_steps(lower_envelope(pd, rho), n),
            calibrated_steps(UpperEnvelope, pd, rho, n),
        ]
    else:
        higher = [] if third_moment is None else [third_moment]
        laws, grid = extreme_laws(pd, rho, higher_moments=higher, grid=grid, name="third_moment")
        bounds = [atomic_steps(law, n) for law in laws]  # type: ignore[arg-type]
    return steps | dict(zip(BOUNDS, bounds, strict=True)), grid


def count_figures(
    pmf: np.ndarray, unit: float, levels: Sequence[float], retentions: Sequence[float]
) -> Figures:
    """The figures of the loss that is `unit` times a count with this pmf.

    Two running sums from the top give T(k) = P(N >= k) and X(k) = E(N - k + 1)+. If k is the first
    count past a retention d, its premium is unit X(k + 1) + (unit k - d) T(k). No term is negative.
    """
    points: list[Any] = [unit * _low_quantile(pmf, p) if p <= 0.5 else None for p in levels]
    points += retentions
    premiums = [0.0] * len(points)
    tail = excess = 0.0
    for end in range(pmf.size, 0, -_BLOCK):
        start = max(end - _BLOCK, 0)
        # Entry i is for the count end - i, so entry 0 is carried over from the block above.
        tails = np.zeros(end - start + 1)
        np.add.accumulate(pmf[start:end][::-1], out=tails[1:])
        if tail:
            tails += tail
        excesses = np.add.accumulate(tails)
        if tail:
            excesses += excess - tail
        for j, point in enumerate(points):
            if point is None:
                # The first count from the top that has too much mass at or above it is the VaR.
                i = int(tails.searchsorted(tie_thresholds(levels[j])[1], "right"))
                if i < tails.size:
                    points[j], premiums[j] = unit * (end - i), unit * excesses.item(i - 1)
                continue
            nearest = round(min(max(point / unit, 0), pmf.size))
            first = nearest + (nearest * unit <= point)
            if start <= first < end:
                above = excesses.item(end - first - 1)
                premiums[j] = unit * above + (first * unit - point) * tails.item(end - first)
        tail, excess, mean = tails.item(-1), excesses.item(-1), excesses.item(-2)
    variance = 0.0
    for start in range(0, pmf.size, _BLOCK):
        block = pmf[start : start + _BLOCK]
        gaps = _PLACES[: block.size] + (start - mean)
        variance += float(gaps.dot(gaps * block))
    return Figures(unit * mean, unit * math.sqrt(variance), np.array(points), np.array(premiums))


def _low_quantile(pmf: np.ndarray, level: float) -> int:
    """A quantile in the lower half, where the cdf is more accurate than the tail."""
    min_cdf, below = tie_thresholds(level)[0], 0.0
    for start in range(0, pmf.size, _BLOCK):
        block = pmf[start : start + _BLOCK]
        if below + (mass := block.sum()) >= min_cdf:
            break
        below += mass
    return start + int(block[:-1].cumsum().searchsorted(min_cdf - below))


def tail_probabilities(pmf: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """P(N > k) at strictly rising `counts` below n."""
    return np.minimum(np.add.reduceat(pmf, counts + 1)[::-1].cumsum()[::-1], 1.0)
