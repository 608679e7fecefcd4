"""The joint law of the lines' losses: scenarios, or an elliptical law."""

import abc
import math
from typing import Any

import jax
import numpy as np
from numpy.typing import ArrayLike

from exchrisk_jax import _runtime, numerics
from exchrisk_jax.distributions import Elliptical, MultivariateElliptical
from exchrisk_jax.errors import InputError

_SAMPLE = 1 << 14

_tilted = jax.jit(jax.value_and_grad(lambda t, law: law.log_mgf(t)))


class Lines(abc.ABC):
    """What the allocation rules need of the joint law of `size` lines."""

    size: int
    work: int
    """About how many numbers the TVaR of one group takes."""

    @abc.abstractmethod
    def standalone(self, level: float) -> np.ndarray:
        """Each line's own TVaR."""

    @abc.abstractmethod
    def grouped(self, groups: np.ndarray) -> "Lines":
        """The law of the sums that the rows of `groups` pick."""

    @abc.abstractmethod
    def shares(
        self, level: float
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray | None, float | None]:
        """Each line's mean in the total's tail, its covariance with the total, and Wang's share.

        Wang's lambda comes last. Both are None if it does not exist.
        """

    @abc.abstractmethod
    def interchangeable(self, i: int, j: int) -> bool:
        """Whether swapping two lines leaves the law as it is."""


class Scenarios(Lines):
    """A row of `losses` for each scenario and a column for each line. Rows may have `weights`.

    The work is done on the host, with no copy of a float64 array.
    """

    def __init__(self, losses: ArrayLike, weights: ArrayLike | None = None) -> None:
        if _runtime.is_traced(losses, weights):
            raise InputError("scenarios are sorted on the host, so they cannot be traced")
        try:
            self.losses = np.asarray(losses, float)
        except (TypeError, ValueError):
            self.losses = np.zeros(0)
        if self.losses.ndim != 2 or not self.losses.size:
            raise InputError(
                "`losses` must be numbers, with a row for each scenario and a column for each line"
            )
        self.work, self.size = self.losses.shape
        self.totals = self.losses @ np.ones(self.size)
        if not np.isfinite(self.totals).all():
            raise InputError(
                f"`losses` must be finite, unlike row {np.argmin(np.isfinite(self.totals))}"
            )
        self.weights = (
            None
            if weights is None
            else np.asarray(_runtime.checked_weights("weights", weights, self.work))
        )

    def _mass(self, rows: Any = slice(None)) -> np.ndarray:
        return np.broadcast_to(1 / self.work if self.weights is None else self.weights, self.work)[
            rows
        ]

    def _tail(
        self, values: np.ndarray, rows: np.ndarray, level: float, noise: float = 0.0
    ) -> np.ndarray:
        """Weights that average the worst of some `rows`.

        Ties at the threshold share what is left.
        """
        mass, order = self._mass(rows), np.argsort(values)[::-1]
        place = np.searchsorted(np.cumsum(mass[order])[:-1], (1 - level) * (1 - 1e-12))
        gaps = values - values[order[place]]
        above, tied = gaps > noise, np.abs(gaps) <= noise
        return mass * (above + tied * (1 - level - mass @ above) / (mass @ tied)) / (1 - level)

    def _candidates(self, values: np.ndarray, level: float, noise: float = 0.0) -> list[np.ndarray]:
        """For each column, rows that surely hold its tail, by a threshold from a sample."""
        sample = values[:: max(1, self.work // _SAMPLE)]
        share = 1 - level + 6 * math.sqrt((1 - level) / len(sample)) + 10 / len(sample)
        if share > 0.25 or self.work < 4 * _SAMPLE:
            return [np.arange(self.work)] * values.shape[1]
        limits = np.quantile(sample, 1 - share, axis=0) - 2 * noise
        rows, columns = np.divmod(np.flatnonzero(values >= limits), values.shape[1])
        order = np.argsort(columns.astype(np.int16), kind="stable")
        rows_by_column = np.split(
            rows[order], np.cumsum(np.bincount(columns, minlength=limits.size))[:-1]
        )
        return [
            kept if self._mass(kept).sum() > 1 - level else np.arange(self.work)
            for kept in rows_by_column
        ]

    def standalone(self, level: float) -> np.ndarray:
        tails = (
            (self.losses[rows, j], rows)
            for j, rows in enumerate(self._candidates(self.losses, level))
        )
        return np.array([values @ self._tail(values, rows, level) for values, rows in tails])

    def grouped(self, groups: np.ndarray) -> "Scenarios":
        return Scenarios(self.losses @ groups.T, self.weights)

    def shares(
        self, level: float
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray | None, float | None]:
        totals, mass = self.totals, self._mass()
        # 0.1 + 0.2 ties with 0.3, and 100.1 - 100 with 0.1.
        largest = np.abs(self.losses[:: max(1, self.work // _SAMPLE)]).max()
        noise = 2e-16 * self.size * float(max(np.abs(totals).max(), largest))
        rows = self._candidates(totals[:, None], level, noise)[0]
        tail = self._tail(totals[rows], rows, level, noise) @ self.losses[rows]
        gaps = totals - np.average(totals, weights=self.weights)
        gaps -= np.average(gaps, weights=self.weights)
        covariances = (mass * gaps) @ self.losses if np.ptp(gaps) > noise else np.zeros(self.size)
        top = np.max(totals, where=mass > 0, initial=-np.inf)
        if tail.sum() >= top - 10 * noise - 1e-13 * np.ptp(totals):
            return tail, covariances, None, None
        rate, tilted = _tilt(np.minimum(totals - top, 0), mass, tail.sum() - top)
        return tail, covariances, tilted @ self.losses, rate

    def interchangeable(self, i: int, j: int) -> bool:
        first, second = self.losses[:, i], self.losses[:, j]
        if first.max() != second.max() or first.min() != second.min():
            return False
        table = np.column_stack([self.losses, self._mass()])
        swapped = table.copy()
        swapped[:, [i, j]] = table[:, [j, i]]
        return np.array_equal(table[np.lexsort(table.T)], swapped[np.lexsort(swapped.T)])


def _tilt(values: np.ndarray, mass: np.ndarray, target: float) -> tuple[float, np.ndarray]:
    """The lambda at which the tilted mean of `values`, which are at most 0, is the `target`."""
    lower, upper, rate = 0.0, math.inf, 0.0
    for _ in range(200):
        tilted = mass * np.exp(rate * values)
        tilted /= tilted.sum()
        mean, weighted = tilted @ values, tilted * values
        if abs(mean - target) <= 1e-13 * abs(target) or upper - lower <= 1e-15 * lower:
            break
        lower, upper = (rate, upper) if mean < target else (lower, rate)
        newton = rate + (target - mean) / max(weighted @ values - mean**2, 1e-300)
        newton = min(newton, 2 * rate + 10 / -values.min()) if upper == math.inf else newton
        rate = newton if lower < newton < upper else (lower + upper) / 2
    return rate, tilted


class EllipticalLines(Lines):
    """Every group's TVaR is its mean plus one multiple of its scale."""

    work = 1

    def __init__(self, unit: Elliptical, mu: np.ndarray, scatter: np.ndarray) -> None:
        self.unit, self.mu, self.scatter, self.size = unit, mu, scatter, mu.size

    def standalone(self, level: float) -> np.ndarray:
        return self.mu + float(self.unit.tvar(level)) * np.sqrt(
            np.maximum(np.diag(self.scatter), 0)
        )

    def grouped(self, groups: np.ndarray) -> "EllipticalLines":
        return EllipticalLines(self.unit, groups @ self.mu, groups @ self.scatter @ groups.T)

    def shares(
        self, level: float
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray | None, float | None]:
        covariances, excess = self.scatter.sum(axis=1), float(self.unit.tvar(level))
        if covariances.sum() <= 1e-14 * np.trace(self.scatter):
            return self.mu, 0 * covariances, None, None
        sd = math.sqrt(covariances.sum())
        tail, rate = self.mu + excess * covariances / sd, self._rate(excess)
        return (
            (tail, covariances, None, None)
            if rate is None
            else (tail, covariances, tail, rate / sd)
        )

    def _rate(self, excess: float) -> float | None:
        """The tilt that moves the standardised mean to `excess`.

        Any tilt shares as the tail does.
        """

        def overshoots(rate: float) -> bool:
            log_mgf, mean = _tilted(rate, self.unit)
            return not (np.isfinite(log_mgf) and mean < excess)

        lower = numerics.bisect(overshoots, 0.0, 1e3, steps=60).below
        return lower if abs(_tilted(lower, self.unit)[1] - excess) < 1e-6 * excess else None

    def interchangeable(self, i: int, j: int) -> bool:
        order = np.arange(self.size)
        order[[i, j]] = j, i
        return bool(
            np.allclose(self.mu[order], self.mu, 1e-12, 0)
            and np.allclose(self.scatter[np.ix_(order, order)], self.scatter, 1e-12, 0)
        )


def as_lines(model: Any) -> Lines:
    if isinstance(model, Lines):
        return model
    if not isinstance(model, MultivariateElliptical):
        return Scenarios(model)
    if _runtime.is_traced(model):
        raise InputError("an allocation cannot be traced: use the `tvar` of the law's `sum`")
    unit = Elliptical(model.generator, dimension=model.dimension)
    unit.mean()
    return EllipticalLines(unit, np.asarray(model.mu), np.asarray(model.scatter))
