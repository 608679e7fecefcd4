"""A few obligors that each dwarf the rest of the book, kept out of the transform.

Their losses would make every window long and nearly empty. Each sum of them shifts the law of the
rest instead.
"""

import math

import numpy as np
from scipy import special

from exchrisk_jax.credit._mixing._links import Link
from exchrisk_jax.credit._portfolio._conditional_fft import Costs, Node
from exchrisk_jax.credit._portfolio._factor_quadrature import Rows

_MAX_GIANTS = 8


def count_giants(costs: Costs) -> int:
    """How many of the last rows each cost several times as much as all the others together."""
    rows = costs.rows
    for k in range(min(_MAX_GIANTS, rows.steps.size - 1) * costs.fixed, 0, -1):
        plain = (rows.ends[0, -k:] == rows.ends[1, -k:]).all()
        few = rows.counts[-k:].sum() <= _MAX_GIANTS
        if plain and few and rows.steps[-k] > 4 * np.abs(rows.counts[:-k]) @ rows.steps[:-k] + 1000:
            return k
    return 0


class NodeWithGiants:
    """A `Node` for a book whose last `giants` rows are giants."""

    def __init__(
        self, costs: Costs, link: Link, x: float, weight: float, kind: str, *, giants: int
    ) -> None:
        rows = costs.rows
        others = Rows(*(field[..., :-giants] for field in rows))
        self._rest = Node(costs._replace(rows=others), link, x, weight, kind)
        self.x, self.weight, self.depth, self._kind = x, weight, self._rest.depth, kind
        self.chances, rests = link.chances(rows.scores + x)
        rates = link.hazard(rows.scores + x) if kind == "zero" else self.chances
        self._steps = rows.steps[-giants:].astype(np.int64)
        self._counts = rows.counts[-giants:].round().astype(int)
        self._rates, self._rests = rates[-giants:], rests[-giants:]
        self._shifts, self._masses = self._sums(self._counts)
        self.end = self._rest.end + int(self._shifts[-1])
        self.work = self._rest.work + self._rest.width * self._shifts.size // 16

    def _sums(self, counts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The giants' total losses that are not negligible, and their probabilities."""
        shifts: np.ndarray = np.zeros(1, np.int64)
        masses: np.ndarray = np.ones(1)
        for step, count, rate, rest in zip(
            self._steps, counts, self._rates, self._rests, strict=True
        ):
            if self._kind == "exact":
                k = np.arange(count + 1)
                own = np.array([math.comb(count, j) for j in k]) * rate**k * rest ** (count - k)
            else:
                mean = count * rate
                k = np.arange(math.ceil(mean + 10 * math.sqrt(mean) + 20))
                own = np.exp(special.xlogy(k, mean) - mean - special.gammaln(k + 1))
            joint = np.outer(masses, own)
            kept = joint > 1e-3 * math.exp(-self.depth) * joint.max()
            shifts, places = np.unique(np.add.outer(shifts, k * step)[kept], return_inverse=True)
            masses = np.bincount(places, joint[kept])
        return shifts, masses

    def pieces(self) -> list[tuple[int, np.ndarray]]:
        ((start, own),) = self._rest.pieces()
        return [(start + j, mass * own) for j, mass in zip(self._shifts, self._masses, strict=True)]

    def responses(self, payoff: np.ndarray) -> np.ndarray:
        ((start, own),) = self._rest.pieces()
        places = np.arange(2 * self._rest.end + 4 * int(self._rest.costs.rows.steps[-1]) + 16)

        def shifted(shifts: np.ndarray, masses: np.ndarray) -> np.ndarray:
            """The mean payoff at each loss of the rest."""
            parts = (payoff.take(places + shift, mode="clip") for shift in shifts)
            return sum(map(np.multiply, masses, parts), np.zeros(places.size))

        found = [self._rest.responses(shifted(self._shifts, self._masses))]
        for j, step in enumerate(self._steps):
            fewer = np.maximum(self._counts - (np.arange(self._steps.size) == j), 0)
            shifts, masses = self._sums(fewer)
            fates = (shifted(shifts + cost, masses)[start : start + own.size] for cost in (0, step))
            found.append(np.array([[each @ own] for each in fates]))
        return np.hstack(found)
