"""Assumptions as a linear program, once the few figures that enter them non-linearly are fixed."""

import functools
import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from exchrisk_jax import numerics
from exchrisk_jax.robust._assumptions import IDENTITY, Transform, span
from exchrisk_jax.robust._loss_scale import Frame
from exchrisk_jax.robust._piecewise_uniform import Pieces

Figure = Callable[[Pieces], np.ndarray]
"""A mean under each of some pieces."""


class Row(NamedTuple):
    figure: Figure
    lower: float
    upper: float


def quantile_rows(level: float, x: float) -> list[Row]:
    return [
        Row(lambda p: p.below(x, closed=False), -math.inf, level),
        Row(lambda p: p.below(x, closed=True), level, math.inf),
    ]


def _moment(transform: Transform, order: int, pieces: Pieces) -> np.ndarray:
    return pieces.mean(
        lambda x: transform.forward(x) ** order, size=40 * (transform is not IDENTITY)
    )


def _balance(lower: float, upper: float, pieces: Pieces) -> np.ndarray:
    """It is 1 where as much lies below one point as above the other."""
    return pieces.below(lower, closed=False) + pieces.below(upper, closed=True)


class Setting:
    """One value of each scanned figure, which is taken from `draws` in [0, 1] as it is needed."""

    def __init__(self, frame: Frame, draws: Iterator[float]) -> None:
        self.frame, self.draws, known = frame, draws, frame.known
        self.rows: list[Row] = []
        self.marks: list[float] = []
        self.quantiles = dict(known.quantiles)
        shape = known.unimodal or known.symmetric
        self.transform = known.transform if shape == "transformed" else IDENTITY
        self.paired = bool(known.symmetric) and known.symmetric == shape
        self._add_moments()
        self.centre = self._add_shape()
        if known.interquantile:
            self._add_interquantile(*known.interquantile)
        for trimmed in known.trimmed:
            self._add_trimmed(*trimmed)
        for level, x in self.quantiles.items():
            self.add_quantile(level, x)
        self._ends = self._range()
        self._blur = 1e-13 * (abs(self.centre) + self._spread())

    def add_quantile(self, level: float, x: float) -> None:
        self.rows += quantile_rows(level, x)
        self.marks.append(x)

    def quantile(self, level: float) -> float:
        """A quantile that is known, or else scanned."""
        if level not in self.quantiles:
            self.quantiles[level] = self.frame.between(
                next(self.draws), *self.frame.quantile_range(level)
            )
        return self.quantiles[level]

    def _add(self, figure: Figure, value: Any, usual: float) -> None:
        lower, upper = span("moments", value)
        size = max(usual, *(abs(x) for x in (lower, upper, 1e-300) if math.isfinite(x)))
        self.rows.append(Row(lambda p: figure(p) / size, lower / size, upper / size))

    def _add_moments(self) -> None:
        known, frame = self.frame.known, self.frame
        mean = frame.mean
        if known.sd is not None and (mean is None or mean[0] < mean[1]):
            mean = (frame.between(next(self.draws), *(mean or frame.mode_range())),) * 2
        self.mean = mean
        if mean:
            self._add(lambda p: p.mean(lambda x: x - mean[0]), (0, mean[1] - mean[0]), frame.scale)
            self.marks += mean
        if mean and known.sd is not None:
            limits = np.square(known.sd if np.ndim(known.sd) else (0, known.sd))
            self._add(
                lambda p: p.mean(lambda x: (x - mean[0]) ** 2), limits, 1e-12 * frame.scale**2
            )
        for k, value in known.moments.items():
            self._add(functools.partial(_moment, IDENTITY, k), value, frame.scale**k)
        for k, value in known.transformed_moments.items():
            self._add(functools.partial(_moment, known.transform, k), value, 1)

    def _symmetry(self) -> Transform:
        return (
            self.frame.known.transform if self.frame.known.symmetric == "transformed" else IDENTITY
        )

    def _add_shape(self) -> float:
        """The mode or the centre of symmetry, on the components' scale."""
        frame, known, forward = self.frame, self.frame.known, self.transform.forward
        if known.trusted:
            start = float(frame.head[0][-1])
            if known.unimodal:
                cap, near = frame.head[2] * frame.scale, 1e-7 * frame.scale
                self.rows.append(
                    Row(
                        lambda p: (
                            (p.lower >= start)
                            * frame.scale
                            / np.maximum(p.upper - p.lower, near)
                            / cap
                        ),
                        0,
                        1,
                    )
                )
            return start
        if known.symmetric:
            # A symmetric law's mean is its centre.
            mean = self.mean if known.symmetric is True else known.transformed_moments.get(1)
            if mean is not None and np.ptp(mean) == 0:
                self.quantiles.setdefault(0.5, float(self._symmetry().inverse(np.mean(mean))))
            median = self.quantile(0.5)
            if self.paired:
                return float(forward(median))
            self._add_mirror_rows(median)
        values = sorted(known.quantiles.values())
        # Two levels with one quantile make an atom, which can only be the mode.
        for atom in (x for x, y in itertools.pairwise(values) if x == y and known.unimodal):
            return float(forward(atom))
        if known.unimodal:
            return float(forward(frame.between(next(self.draws), *frame.mode_range())))
        return frame.centre

    def _add_mirror_rows(self, median: float) -> None:
        """Symmetry on another scale than the components', asked at a grid of points only."""
        forward, inverse, least = self._symmetry()
        for x in self.frame.between(
            np.linspace(0, 1, 32)[1:], median, self.frame.quantile_range(0.9999)[1]
        ):
            mirror = max(float(inverse(2 * forward(median) - forward(x))), least)
            self.rows.append(Row(functools.partial(_balance, mirror, x), 1, 1))
            self.marks += [x, mirror]

    def _add_interquantile(self, lower: float, upper: float, distance: float) -> None:
        if upper in self.quantiles and lower not in self.quantiles:
            self.quantiles[lower] = self.quantiles[upper] - distance
        if (
            self.frame.known.symmetric
            and lower not in self.quantiles
            and abs(lower + upper - 1) < 1e-12
        ):
            (forward, _, least), median = self._symmetry(), self.quantiles[0.5]
            ends = [max(median - distance, least), median]
            for _ in range(80):
                x = sum(ends) / 2
                ends[int(forward(x) + forward(x + distance) > 2 * forward(median))] = x
            self.quantiles[lower] = ends[0]
        self.add_quantile(upper, self.quantile(lower) + distance)

    def _add_trimmed(self, lower: float, upper: float, power: int, value: Any) -> None:
        first = self.quantile(lower) if lower else -math.inf
        last = self.quantile(upper) if upper < 1 else math.inf

        def figure(p: Pieces) -> np.ndarray:
            total = p.mean(lambda x: x**power, first, last)
            for x, level, sign in ((first, lower, 1), (last, upper, -1)):
                total += (
                    sign * x**power * (p.below(x, closed=True) - level) if math.isfinite(x) else 0
                )
            return total / (upper - lower)

        self._add(figure, value, self.frame.scale**power)

    def _spread(self) -> float:
        x = abs(self.frame.centre) + self.frame.scale
        return float(self.transform.forward(2 * x) - self.transform.forward(x))

    def _range(self) -> tuple[float, float]:
        """The points that name components."""
        first, last = (float(self.transform.forward(x)) for x in self.frame.ends)
        if self.transform is not IDENTITY:
            first = max(
                first, min(self.centre, last) - 2 * abs(last - self.centre) - 20 * self._spread()
            )
        if self.paired:
            return self.centre, max(self.centre, min(last, 2 * self.centre - first))
        return (self.centre, max(last, self.centre)) if self.frame.known.trusted else (first, last)

    def pieces(self, points: np.ndarray) -> Pieces:
        """A row for each piece of the components at `points`.

        A component's pieces weigh the same.
        """
        centre, known = np.full(points.shape, self.centre), self.frame.known
        others = 2 * centre - points if self.paired else centre
        if known.unimodal:
            lower, upper = np.minimum(points, others)[None], np.maximum(points, others)[None]
        else:
            lower = upper = np.stack([points, others][: 1 + self.paired])
        return Pieces(lower, upper, self.transform, self._blur)

    def columns(self, figure: Figure) -> Callable[[np.ndarray], np.ndarray]:
        if not self.frame.known.trusted:
            return lambda points: figure(self.pieces(points)).mean(axis=0)
        values, masses, _ = self.frame.head
        fixed = figure(Pieces(values[:-1], values[1:], IDENTITY, self._blur)) @ masses
        return lambda points: fixed + (1 - masses.sum()) * figure(self.pieces(points)).mean(axis=0)

    def law(self, found: numerics.Mixture) -> tuple[Pieces, np.ndarray]:
        """A mixture's pieces in one row, and their weights."""
        lower, upper, transform, blur = self.pieces(found.points)
        weights = np.tile(found.weights / len(lower), len(lower))
        if self.frame.known.trusted:
            values, masses, _ = self.frame.head
            lower, upper = np.append(values[:-1], lower), np.append(values[1:], upper)
            weights = np.append(masses, (1 - masses.sum()) * weights)
        return Pieces(lower.ravel(), upper.ravel(), transform, blur), weights

    def likely_places(self, first: float, last: float) -> np.ndarray:
        """Either side of the centre and of each known quantile, as `Frame.between` counts them."""
        frame, centre = self.frame, float(self.transform.inverse(self.centre))
        x = np.append(np.clip([first, last], *frame.ends), [centre, *self.quantiles.values()])
        start, end, *inner = np.arcsinh((x - frame.centre) / frame.scale)
        return np.add.outer((inner - start) / max(end - start, 1e-300), [-2e-9, 2e-9]).ravel()

    def points_at(self, marks: Sequence[float]) -> np.ndarray:
        """The components that end at each mark, and just either side of it."""
        inside = [x for x in marks if self.frame.ends[0] <= x <= self.frame.ends[1]]
        points = np.add.outer(
            np.asarray(self.transform.forward(np.array(inside))),
            1e4 * self._blur * np.arange(-1, 2),
        ).ravel()
        return np.clip(
            self.centre + np.abs(points - self.centre) if self.paired else points, *self._ends
        )

    @functools.cached_property
    def _grid(self) -> np.ndarray:
        frame = self.frame
        usual = frame.between(np.linspace(0, 1, 101), *frame.ends)
        points = np.append(self.transform.forward(usual), self.centre)
        steps = self._spread() if self.transform is not IDENTITY else frame.scale / 2
        return np.clip(
            np.append(points, self.centre + steps * np.sinh(np.linspace(-3.5, 3.5, 41))),
            *self._ends,
        )

    def maximise(
        self, figures: Sequence[Figure], marks: Sequence[float], **options: Any
    ) -> numerics.Mixture:
        """The mixture for which the least of the `figures` is greatest."""
        rows = [self.columns(row.figure) for row in self.rows]
        program = numerics.Program(
            lambda points: np.reshape([row(points) for row in rows], (len(rows), points.size)),
            np.array([row.lower for row in self.rows]),
            np.array([row.upper for row in self.rows]),
        )
        grid = np.append(self._grid, self.points_at([*self.marks, *marks]))
        return program.maximise([self.columns(f) for f in figures], grid, **options)
