"""Exact sample quantiles and tail sums of any number of losses, without keeping them all.

Except with probability below 1e-14, a quantile of all the paths is among the few values whose ranks
were near it earlier. Only those are kept, so memory grows as the square root of the paths.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from exchrisk_jax.errors import AccuracyError

_KEPT_SDS = 10.0  # The window's half-width, in standard deviations of the quantile's rank.
_Z95 = 1.959963984540054


class Ranks(NamedTuple):
    """Ranks from 0: the quantile's, the ends of its 95% interval, and a half-width to average."""

    quantile: Any
    first: Any
    last: Any
    half_width: Any


def ranks(paths: int, level: Any, xp: Any = np) -> Ranks:
    """The order statistics that estimate a quantile and its error."""
    quantile = xp.clip(xp.ceil(paths * level * (1 - 1e-14)) - 1, 0, paths - 1)
    rank_sd = xp.sqrt(paths * level * (1 - level))
    reach = xp.ceil(_Z95 * rank_sd)
    half_width = xp.minimum(xp.floor(rank_sd / 2), xp.minimum(quantile, paths - 1 - quantile))
    as_floats = (
        quantile,
        xp.maximum(quantile - reach, 0),
        xp.minimum(quantile + reach, paths - 1),
        half_width,
    )
    return Ranks(*(rank.astype(int) for rank in as_floats))


def quantile_error(
    paths: int, level: Any, at: Ranks, values: tuple[Any, Any, Any], tied: Any, xp: Any = np
) -> Any:
    """The standard error of a quantile, from the `values` at the first three ranks of `at`."""
    quantile, first, last = values
    gap_per_rank = (last - first) / xp.maximum(at.last - at.first, 1)
    # On a lattice the interval must reach the next value on either side.
    stepped = xp.maximum(last - quantile, quantile - first) / _Z95 * (1 + 1e-4)
    return xp.where(tied, stepped, gap_per_rank * xp.sqrt(paths * level * (1 - level)))


def excess_sums(losses: np.ndarray, point: float) -> np.ndarray:
    """The count, sum and sum of squares of the excesses of sorted `losses` over a point."""
    excess = losses[np.searchsorted(losses, point, side="right") :] - point
    return np.array([excess.size, excess.sum(), np.square(excess).sum()])


class Window:
    """The distinct values near one quantile, with their counts, and sums for those above."""

    def __init__(self, level: float) -> None:
        self.level, self.paths, self.below = level, 0, 0
        self.lower, self.upper = -math.inf, math.inf
        self.values, self.counts = np.zeros(0), np.zeros(0, int)
        self.above = np.zeros(3)

    def add(self, losses: np.ndarray) -> None:
        """Take in more losses, sorted."""
        if not self.paths:
            self.lower, self.upper = self._span(losses, np.arange(1, losses.size + 1), losses.size)
        self.paths += losses.size
        start, stop = losses.searchsorted(self.lower), losses.searchsorted(self.upper, "right")
        self.below += int(start)
        self.above += excess_sums(losses, self.upper)
        values = np.concatenate([self.values, losses[start:stop]])
        order = np.argsort(values, kind="stable")
        values, counts = values[order], np.append(self.counts, np.ones(stop - start, int))[order]
        new = np.flatnonzero(np.diff(values, prepend=-np.inf))
        values, counts = values[new], np.add.reduceat(counts, new)

        lower, upper = self._span(values, self.below + np.cumsum(counts), self.paths)
        self.values, self.counts = values, counts
        self.above, self.upper, self.lower = self._excess(upper), upper, lower
        self.below += int(counts[values < lower].sum())
        kept = (values >= lower) & (values <= upper)
        self.values, self.counts = values[kept], counts[kept]

    def _span(
        self, values: np.ndarray, cumulative_counts: np.ndarray, paths: int
    ) -> tuple[float, float]:
        reach = _KEPT_SDS * math.sqrt(paths * self.level * (1 - self.level)) + 50
        first, last = cumulative_counts.searchsorted(paths * self.level + np.array([-reach, reach]))
        return (
            values[first] if first else self.lower,
            values[last] if last < values.size else self.upper,
        )

    def _excess(self, point: float) -> np.ndarray:
        """`excess_sums` of all the losses so far, over a point within the window."""
        count, total, squares = self.above
        shift = self.upper - point if count else 0.0
        inside = self.values > point
        excess, counts = self.values[inside] - point, self.counts[inside]
        return np.array(
            [
                count + counts.sum(),
                total + count * shift + (counts * excess).sum(),
                squares + shift * (2 * total + count * shift) + (counts * excess**2).sum(),
            ]
        )

    def estimates(self) -> tuple[float, float, float, np.ndarray]:
        """The quantile, its error, the order statistic, and the excess sums over that."""
        at, cumulative_counts = (
            ranks(self.paths, np.float64(self.level)),
            self.below + self.counts.cumsum(),
        )
        if not self.below <= at.first <= at.last < cumulative_counts[-1]:
            raise AccuracyError("the quantile drifted: are the model's paths independent?")
        middle, first, last = places = cumulative_counts.searchsorted(at[:3], side="right")
        tied = self.counts[first : last + 1].max() > 1
        value = (
            self.values[middle]
            if tied
            else self.values[middle - at.half_width : middle + at.half_width + 1].mean()
        )
        error = quantile_error(self.paths, self.level, at, tuple(self.values[places]), tied)
        return value, error, self.values[middle], self._excess(self.values[middle])
