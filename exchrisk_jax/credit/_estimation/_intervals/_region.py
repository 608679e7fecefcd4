"""The pairs (pd, rho) whose log-likelihood is within a given drop of its maximum.

At each rho the region is an interval of x = logit(pd). Its ends have a square-root singularity
where the region closes, but its centre and its squared half-width are smooth in rho. So those two
are solved at a few Chebyshev nodes and interpolated. The region may be curved, and may be cut off
by rho = 0 or rho = 1. Only values of the log-likelihood are used, about a hundred in all.
"""

import functools
import math
import statistics
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.polynomial import Chebyshev

from exchrisk_jax.errors import AccuracyError

LogLikelihood = Callable[[float, float], float]
"""Of pd and rho. It is -inf where the data are impossible, and NaN where it is unresolved."""

Arc = Callable[[float], tuple[float, float]]
"""A smooth piece of the boundary: (pd, rho) as a function on [0, 1]."""

_MAX_LOGIT = 30.0
_MAX_STEPS = 60
_MAX_SLICES = 65
# Each doubling of the slices about squares the error. So once the new slices are predicted to this
# share of the region's width (or of 1, in logit(pd)), the boundary is good to about 1e-5.
_PREDICTED = 1e-3
_ROOT_TOLERANCE = 2e-5  # Of the distance from the point inside.
# Differences span this share of a standard error, and a peak is accepted from twice as far away.
_DIFFERENCE = 0.01
_FIRST_STEP = 0.6  # Twenty years fix the logarithm of a variance to about this, at 95%.
_HIGHER_PEAK = 1e-4  # A log-likelihood this far above the maximum is not rounding.


class _Scale(NamedTuple):
    """y = log((rho + near_zero) / (1 - rho + near_one)), which is finite on all of [0, 1]."""

    near_zero: float
    near_one: float

    def of(self, rho: float) -> float:
        return math.log((rho + self.near_zero) / (1 - rho + self.near_one))

    def rho(self, y: float) -> float:
        if not self.of(0.0) < y < self.of(1.0):
            return float(y > self.of(0.5))
        odds = math.exp(y)
        return min(max((odds * (1 + self.near_one) - self.near_zero) / (1 + odds), 0.0), 1.0)


class _Slice(NamedTuple):
    """The region at one y runs over x = centre +- half_width."""

    y: float
    centre: float
    half_width: float


class Region(NamedTuple):
    """The maximum, and the region's `slices` at Chebyshev nodes in order of rho."""

    pd: float
    rho: float
    loglik: float  # Up to a constant that the laws fitted to one history share.
    scale: _Scale
    slices: list[_Slice]

    def arcs(self) -> list[Arc]:
        """The boundary, in order around the region."""
        first, last = self.slices[0], self.slices[-1]

        def across(cut: _Slice, side: int, s: float) -> tuple[float, float]:
            x = cut.centre + side * (2 * s - 1) * cut.half_width
            return _logistic(x), self.scale.rho(cut.y)

        if len(self.slices) == 1:
            return [functools.partial(across, first, 1)]
        predict = _interpolant(self.slices)

        def along(side: int, s: float) -> tuple[float, float]:
            share = (1 + side * math.cos(math.pi * s)) / 2
            if share in (0, 1):  # The arcs meet exactly, so that they share these points.
                return across(last if share else first, side, 1.0)
            return across(predict(first.y + (last.y - first.y) * share), side, 1.0)

        pieces = [
            functools.partial(along, -1),
            functools.partial(across, last, 1) if last.half_width else None,
            functools.partial(along, 1),
            functools.partial(across, first, -1) if first.half_width else None,
        ]
        return [piece for piece in pieces if piece is not None]

    def outline(self, points: int) -> np.ndarray:
        """Rows of pd and of rho, with this many points on each arc."""
        return np.array([arc(s) for arc in self.arcs() for s in np.linspace(0, 1, points)]).T


def max_drop(confidence: float) -> float:
    """Half the quantile of chi-squared with one degree of freedom."""
    return statistics.NormalDist().inv_cdf((1 - confidence) / 2) ** 2 / 2


def likelihood_region(
    loglik: LogLikelihood,
    pd: float,
    rho: float,
    confidence: float,
    *,
    resolution: float = 1e-12,
    rho_is_fixed: bool = False,
) -> Region:
    """The connected region about the maximum of `loglik`, which is at (pd, rho).

    `resolution` is about the least rho that the data can tell from 0: one over a cohort's size.

    >>> normal = lambda pd, rho: -((pd - 0.1) ** 2 + (rho - 0.2) ** 2) / (2 * 0.01**2)
    >>> likelihood_region(normal, 0.1, 0.2, 0.95).outline(999).max(axis=1).round(5)
    array([0.1196, 0.2196])
    """
    reaches_one = rho == 1 or (not rho_is_fixed and math.isfinite(loglik(pd, 1.0)))
    scale = _Scale(resolution, 0.1 if reaches_one else 1e-9)
    surface = _Surface(loglik, scale, loglik(pd, rho), max_drop(confidence))
    x, y = math.log(pd / (1 - pd)), scale.of(rho)
    peak = surface.peak(y, x, 0.1)
    if rho_is_fixed:
        return Region(pd, rho, surface.maximum, scale, [surface.slice(peak.predicted_slice())])
    first, last = (surface.end(peak, scale.of(limit)) for limit in (0.0, 1.0))
    widest = surface.peak((first.y + last.y) / 2, x, peak.stderr).predicted_slice()
    slices = [first, surface.slice(widest), last]
    while len(slices) < _MAX_SLICES:
        predict = _interpolant(slices)
        angles = np.linspace(0, np.pi, 2 * len(slices) - 1)[1::2]
        guesses = [predict(y) for y in first.y + (last.y - first.y) * (1 - np.cos(angles)) / 2]
        solved = [surface.slice(guess) for guess in guesses]
        slices = sorted(slices + solved)
        width = max(each.half_width for each in slices)
        errors = (
            abs(a.centre - b.centre) + abs(a.half_width**2 - b.half_width**2) / (2 * width)
            for a, b in zip(guesses, solved, strict=True)
        )
        if len(slices) > 5 and max(errors) < _PREDICTED * min(2 * width, 1):
            return Region(pd, rho, surface.maximum, scale, slices)
    raise AccuracyError("its likelihood region is too irregular to trace")


def _logistic(x: float) -> float:
    return 1 / (1 + math.exp(-x))


def _interpolant(slices: list[_Slice]) -> Callable[[float], _Slice]:
    y, centres, half_widths = np.array(slices).T
    centre, square = (Chebyshev.fit(y, each, y.size - 1) for each in (centres, half_widths**2))
    return lambda y: _Slice(float(y), float(centre(y)), math.sqrt(max(square(y), 0.0)))


class _Peak(NamedTuple):
    """The maximum over x at one y: its place, its `height` above the boundary, and its width."""

    y: float
    x: float
    height: float
    stderr: float

    def predicted_slice(self) -> _Slice:
        return _Slice(self.y, self.x, self.stderr * math.sqrt(2 * max(self.height, 0.0)))


class _Surface(NamedTuple):
    """The log-likelihood in x and y, measured from the boundary of the region."""

    loglik: LogLikelihood
    scale: _Scale
    maximum: float
    drop: float

    def height(self, y: float, x: float) -> float:
        rise = self.loglik(_logistic(x), self.scale.rho(y)) - self.maximum
        if rise > _HIGHER_PEAK:
            raise AccuracyError("its likelihood has more than one peak")
        return rise + self.drop

    def peak(self, y: float, x: float, stderr: float) -> _Peak:
        """The profile likelihood at y, by Newton's method on differences from a guess."""
        height = self.height(y, x)
        for _ in range(_MAX_STEPS):
            h = _DIFFERENCE * stderr
            below, above = self.height(y, x - h), self.height(y, x + h)
            if not math.isfinite(below + height + above):
                return _Peak(y, x, min(height, below + above), stderr)
            gradient, curvature = (above - below) / (2 * h), (2 * height - above - below) / h**2
            step = gradient / max(curvature, abs(gradient), 1e-9)
            if curvature > 0:
                stderr = min(curvature**-0.5, 3.0)
                if abs(step) < 2 * _DIFFERENCE * stderr:
                    return _Peak(y, x + step, height + gradient * step / 2, stderr)
            for _ in range(12):
                if abs(x + step) < _MAX_LOGIT and (trial := self.height(y, x + step)) > height:
                    x, height = x + step, trial
                    break
                step /= 3
            else:
                break
        return _Peak(y, x, height, stderr)

    def slice(self, guess: _Slice) -> _Slice:
        """Both ends of the region at one y."""
        y, inside, reach = guess
        if not (reach > 0 and (height := self.height(y, inside)) > 0):
            peak = self.peak(y, inside, reach or 0.1)
            if not (height := peak.height) > 0:
                raise AccuracyError("its likelihood has more than one peak")
            _, inside, reach = peak.predicted_slice()
        along = functools.partial(self.height, y)
        low, high = (_crossing(along, inside, height, reach, side * _MAX_LOGIT) for side in (-1, 1))
        return _Slice(y, (low + high) / 2, (high - low) / 2)

    def end(self, top: _Peak, limit: float) -> _Slice:
        """The last slice toward `limit`: a point, unless the region reaches that limit."""
        peaks = [top]

        def nearby(y: float) -> tuple[float, float]:
            """Guesses of the peak's place and width, from the nearest peaks that are known."""
            a, *others = sorted(peaks, key=lambda peak: abs(peak.y - y))
            b = next((peak for peak in others if peak.y != a.y), None)
            drift = 0.0 if b is None else (y - a.y) * (b.x - a.x) / (b.y - a.y)
            return a.x + min(max(drift, -1.0), 1.0), a.stderr

        def profile(y: float) -> float:
            if math.isfinite((peak := self.peak(y, *nearby(y))).height):
                peaks.append(peak)
            return peak.height

        y = _crossing(profile, top.y, top.height, _FIRST_STEP * math.sqrt(self.drop / 2), limit)
        if y == limit:
            return self.slice(peaks[-1].predicted_slice())
        return _Slice(y, nearby(y)[0], 0.0)


def _crossing(
    height: Callable[[float], Any], start: float, top: float, reach: float, limit: float
) -> float:
    """Where `height` falls to 0 on the way from `start`, where it is `top`, or else `limit`.

    This is the secant method on the square root of the fall, which is linear for a parabola. The
    first trial is `reach` away, and the root is kept in a bracket.
    """
    side, room = math.copysign(1, limit - start), abs(limit - start)
    inside, outside, distance = 0.0, math.inf, min(reach, room)
    last, last_gap = 0.0, -math.sqrt(top)
    for _ in range(_MAX_STEPS):
        value = height(limit if distance == room else start + side * distance) if room else top
        if value > 0 and distance == room:
            return limit
        inside, outside = (distance, outside) if value > 0 else (inside, distance)
        gap = math.copysign(math.sqrt(abs(top - value)), top - value) - math.sqrt(top)
        trial = math.nan
        if math.isfinite(gap) and gap != last_gap:
            trial = distance - gap * (distance - last) / (gap - last_gap)
            # The error of a secant step is about the product of the two errors before it.
            small = abs((trial - distance) * (trial - last)) < _ROOT_TOLERANCE * distance**2
            if small and abs(value) < 0.02 * top and inside <= trial <= min(outside, room):
                return start + side * trial
            last, last_gap = distance, gap
        if not inside < trial < outside:
            trial = (inside + outside) / 2
        distance = min(trial, 3 * distance, room)
    raise AccuracyError("its likelihood could not be resolved at the edge of the region")
