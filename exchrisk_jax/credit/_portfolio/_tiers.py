"""One loss distribution joined from tiers.

A tier is the pmf of the book with each loss cut to a cap. Later tiers have a lower cap and a finer
lattice, and each is exact below its cap.
"""

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple, Self

import numpy as np

if TYPE_CHECKING:
    from exchrisk_jax.credit._portfolio._lattice_book import Checks, LatticeBook

ACCURACY = 1e-4
"""The relative error in TVaR that chosen units are meant to stay within."""

MAX_WORK = 2.0**30
"""The maximum number of points in all the windows of one lattice."""


class Tier(NamedTuple):
    """A pmf on a `lattice`, and the mean loss that the lattice's cap leaves out of it."""

    lattice: "LatticeBook"
    probs: np.ndarray
    checks: "Checks"
    excess: float

    @classmethod
    def of(cls, lattice: "LatticeBook", kind: str = "exact") -> Self:
        return cls(lattice, *lattice.pmf(kind), lattice.excess(kind))

    @property
    def end(self) -> float:
        """The pmf is the whole book's below this loss. Rounding may lower a capped loss."""
        return 0.9 * self.lattice.cap


def tail_probs(probs: np.ndarray) -> np.ndarray:
    """The probability of passing each atom."""
    return np.append(np.cumsum(probs[:0:-1])[::-1], 0)


def joined(tiers: Sequence[Tier]) -> tuple[np.ndarray, np.ndarray]:
    """Rising values and their probabilities.

    Each tier gives the law up to its end, and the mass and mean past that. The coarser tiers give
    only the shape there, so their errors do not reach the TVaR at lower levels.
    """
    probs = tiers[0].probs
    values = tiers[0].lattice.unit * np.arange(probs.size)
    for tier in tiers[1:]:
        tier_values, kept = tier.lattice.unit * np.arange(tier.probs.size), _kept(tier)
        mass, mean = tier.probs[kept:].sum(), tier.probs[kept:] @ tier_values[kept:] + tier.excess
        probs = np.clip(mass - tail_probs(probs), 0, probs)
        start = min(int(np.argmax(probs > 0)), int(np.searchsorted(values, tier.end)))
        values, probs = values[start:], probs[start:]
        floor = kept * tier.lattice.unit
        gaps = np.maximum(values - floor, 0)
        scale = (
            (mean - mass * floor) / coarse_excess if (coarse_excess := probs @ gaps) > 0 else 1.0
        )
        values = np.append(tier_values[:kept], floor + max(scale, 0) * gaps)
        probs = np.append(tier.probs[:kept], probs)
    return values, probs


def _kept(tier: Tier) -> int:
    return min(math.ceil(tier.end / tier.lattice.unit), tier.probs.size)


def pd_gradient(tiers: Sequence[Tier], values: np.ndarray, payoff: np.ndarray) -> np.ndarray:
    """The derivative of the mean of a `payoff` on the joined `values`, in the pd of each row.

    Each tier takes the payoff up to its end. A straight line, whose gradient is known, is taken
    out first, so that a premium which the tier can give alone leaves nothing for the coarser ones.
    """
    book, total = tiers[0].lattice.book, 0.0
    for tier in tiers[::-1]:
        lattice = tier.lattice
        points = lattice.unit * np.arange(tier.probs.size + lattice.reach())
        if tier is not tiers[0]:
            near, far = np.interp([tier.end, lattice.cap], values, payoff)
            line = (far - near) / (lattice.cap - tier.end)
            total += line * book.loss * book._multiples(1)
            payoff = payoff - line * values
        total += lattice.sensitivities(np.interp(np.minimum(points, tier.end), values, payoff))[1]
        payoff = np.interp(np.maximum(values, min(tier.end, values[-1])), values, payoff)
    return book.count * total
