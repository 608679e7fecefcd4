"""Linear programs over the weights of a mixture, whose components come from a continuum.

HiGHS solves the program on a grid. The grid is then refined where the prices say that a better
component may lie, and objectives are added as cuts, until neither would change the value.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from exchrisk_jax.errors import AccuracyError

Columns = Callable[[np.ndarray], np.ndarray]
"""A figure, or a row for each of several, for the component at each point."""

_PENALTY = 1e6
_WEIGHTS = (1e-2, 1e-4, 1e-6, 1e-9)
_MAX_ROUNDS = 60
_SPLITS = np.arange(1, 8) / 8
_PEAKS = 10
_ATTEMPTS = (  # The method, its tolerance, and whether to presolve.
    ("highs-ds", 1e-10, False),
    ("highs-ds", 1e-8, False),
    ("highs-ipm", 1e-8, False),
    ("highs-ds", 1e-7, True),
)


class Mixture(NamedTuple):
    """The best mixture. Its value is within about `gap` of the supremum, if it is `feasible`.

    If it is not, the value is lowered by a penalty on the rows that it misses. A caller may
    note in `spare` how far the mixture's own figure passes the program's.
    """

    value: float
    points: np.ndarray
    weights: np.ndarray
    gap: float
    feasible: bool
    spare: float = 0.0


Cut = Callable[[Mixture], tuple[float, Sequence[Columns], np.ndarray]]


class Program(NamedTuple):
    """Mixtures whose `rows` lie between `lower` and `upper`, all of order 1.

    Points may be `whole`.
    """

    rows: Columns
    lower: np.ndarray
    upper: np.ndarray
    whole: bool = False

    def maximise(
        self,
        objectives: Sequence[Columns],
        grid: np.ndarray,
        *,
        tolerance: float = 1e-8,
        cut: Cut | None = None,
    ) -> Mixture:
        """The mixture for which the least of the `objectives` is greatest.

        `cut(mixture)` gives the true objective, further ones, and further points within the grid.
        """
        found, doubtful = self._refined(objectives, grid, tolerance, cut, 1.0)
        if not doubtful:
            return found
        # The objective may have paid for a miss. If the rows can be met, it must weigh less.
        met, _ = self._refined([np.zeros_like], np.append(grid, found.points), tolerance, None, 1.0)
        if not met.feasible:
            return found
        for weight in _WEIGHTS:
            grid = np.concatenate([grid, met.points, found.points])
            found, _ = self._refined(objectives, grid, tolerance, cut, weight)
            if found.feasible:
                return found
        raise AccuracyError("a linear program could not weigh its objective against its rows")

    def _refined(
        self,
        objectives: Sequence[Columns],
        grid: np.ndarray,
        tolerance: float,
        cut: Cut | None,
        weight: float,
    ) -> tuple[Mixture, bool]:
        """The best mixture, and whether it misses rows that another might meet."""
        objectives, points = list(objectives), np.unique(grid)
        figures, rows = np.stack([f(points) for f in objectives]), self.rows(points)
        for _ in range(_MAX_ROUNDS):
            found, prices = self._solve(points, figures, rows, weight)
            fresh = self._near_peaks(points, prices(figures, rows))
            gap = 0.0
            enough = tolerance * max(1.0, abs(found.value) * (1 if found.feasible else 1e4))
            if cut is not None and found.feasible:
                value, more, extra = cut(found)
                found, gap = found._replace(value=value), max(found.value - value, 0.0)
                if gap > enough:
                    objectives += more
                    figures = np.vstack([figures, *(f(points) for f in more)])
                    fresh = np.union1d(fresh, np.setdiff1d(extra, points))
            new_figures, new_rows = np.stack([f(fresh) for f in objectives]), self.rows(fresh)
            gap += max(prices(new_figures, new_rows).max(initial=0.0), 0.0)
            if gap <= enough:
                break
            order = np.argsort(points := np.append(points, fresh))
            points = points[order]
            figures, rows = (
                np.hstack(pair)[:, order] for pair in ((figures, new_figures), (rows, new_rows))
            )
        return found._replace(gap=gap), not found.feasible and found.value >= figures.min()

    def _near_peaks(self, points: np.ndarray, gains: np.ndarray) -> np.ndarray:
        padded = np.pad(gains, 1, constant_values=-np.inf)
        peaks = np.flatnonzero((gains >= np.maximum(padded[:-2], padded[2:])) | (gains > -1e-11))
        peaks = peaks[np.argsort(-gains[peaks], kind="stable")[:_PEAKS]]
        pieces = np.unique(np.clip([peaks - 1, peaks], 0, max(points.size - 2, 0)))[
            : points.size - 1
        ]
        fresh = points[pieces, None] + np.diff(points)[pieces, None] * _SPLITS
        return np.setdiff1d(fresh.round() if self.whole else fresh, points)

    def _solve(
        self, points: np.ndarray, figures: np.ndarray, rows: np.ndarray, weight: float
    ) -> tuple[Mixture, Callable[[np.ndarray, np.ndarray], np.ndarray]]:
        """The best mixture of these points, and what any component would gain over it."""
        from scipy.optimize import linprog, nnls  # A slow import.

        cuts, count = len(figures), len(rows)
        lower, upper = np.append(self.lower, 1.0), np.append(self.upper, 1.0)

        def scaled(figures: np.ndarray, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            """A far component has huge moments and a tiny weight, so its column is shrunk."""
            sizes = np.abs(rows).max(axis=0, initial=1.0) ** 0.75
            return np.vstack([weight * figures[:cuts], rows, np.ones(sizes.size)]) / sizes, sizes

        columns, sizes = scaled(figures, rows)
        # After the weights come the value, each cut's slack, each row's level, and its two misses.
        eye, on_cuts = np.eye(cuts + count + 1), (np.arange(cuts + count + 1) < cuts)[:, None]
        matrix = np.hstack([columns, -1.0 * on_cuts, -eye, eye[:, cuts:-1], -eye[:, cuts:-1]])
        costs = np.concatenate(
            [np.zeros(points.size), [-1], 0 * eye[0], np.full(2 * count, _PENALTY)]
        )
        bounds = np.tile([0, np.inf], (costs.size, 1))
        bounds[points.size, 0] = -np.inf
        bounds[points.size + 1 + cuts :][: count + 1] = np.stack([lower, upper], axis=1)
        weights = None
        for method, accuracy, presolve in _ATTEMPTS:
            options = {f"{side}_feasibility_tolerance": accuracy for side in ("primal", "dual")}
            result = linprog(
                costs,
                A_eq=matrix,
                b_eq=0 * eye[0],
                bounds=bounds,
                method=method,
                options=options | {"presolve": presolve},
            )
            if result.status != 0:
                continue
            used = np.maximum(result.x[: points.size], 0)
            weights, missed, feasible = self._residuals(rows, used / sizes)
            if feasible or result.x[-2 * count :].max(initial=0) > 0:
                break
            # HiGHS holds its tolerance in units of its own, so its weights may need solving again.
            levels = result.x[points.size + 1 + cuts :][: count + 1]
            used[used > 0] = nnls(columns[cuts:, used > 0], levels)[0]
            weights, missed, feasible = self._residuals(rows, used / sizes)
            if feasible:
                break
        if weights is None:
            raise AccuracyError(f"a linear program failed: {result.message}")
        value = float((figures @ weights).min() - _PENALTY / weight * missed.sum() * (not feasible))
        found = Mixture(value, points[weights > 0], weights[weights > 0], 0.0, feasible)
        return (
            found,
            lambda figures, rows: result.eqlin.marginals @ scaled(figures, rows)[0] / weight,
        )

    def _residuals(
        self, rows: np.ndarray, masses: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, bool]:
        """The weights, how far they miss each row, and whether that is only by rounding."""
        weights = masses / masses.sum()
        reached = rows @ weights
        missed = np.maximum(np.maximum(self.lower - reached, reached - self.upper), 0)
        return weights, missed, bool((missed <= 2e-7 * np.maximum(1, np.abs(reached))).all())
