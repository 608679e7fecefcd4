"""What can be bounded, and how each is optimised within one setting."""

import abc
import dataclasses
import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from exchrisk_jax import _runtime
from exchrisk_jax.numerics import Mixture
from exchrisk_jax.robust._assumptions import levels_apart, span
from exchrisk_jax.robust._constraints import Figure, Setting
from exchrisk_jax.robust._loss_scale import Frame
from exchrisk_jax.robust._piecewise_uniform import Pieces


class Objective(abc.ABC):
    """A figure of a law."""

    def _marks(self) -> Sequence[float]:
        """Losses that hint at its scale."""
        return ()

    def _tail(self) -> float:
        """The least probability on which it turns."""
        return 1.0

    def _limits(self, frame: Frame) -> tuple[float, float]:
        """What the figure cannot pass, however far the components reach."""
        return frame.least, frame.most

    @abc.abstractmethod
    def _optimise(self, setting: Setting, sign: int) -> tuple[Mixture, float]:
        """The mixture with the greatest `sign` times the figure, and its value's unit."""


@dataclasses.dataclass(frozen=True)
class Probability(Objective):
    """P(lower < X <= upper)."""

    lower: float = -math.inf
    upper: float = math.inf

    def __post_init__(self) -> None:
        span("lower` and `upper", (self.lower, self.upper))

    def _marks(self) -> Sequence[float]:
        return self.lower, self.upper

    def _limits(self, frame: Frame) -> tuple[float, float]:
        return 0.0, 1.0

    def _optimise(self, setting: Setting, sign: int) -> tuple[Mixture, float]:
        def figure(p: Pieces) -> np.ndarray:
            return sign * (p.below(self.upper, closed=True) - p.below(self.lower, closed=True))

        return setting.maximise([figure], self._marks()), 1.0


@dataclasses.dataclass(frozen=True)
class Expectation(Objective):
    """E g(X), for a function of arrays that is smooth but at its `breaks`."""

    g: Callable[[Any], Any]
    breaks: Sequence[float] = ()

    def _marks(self) -> Sequence[float]:
        return self.breaks

    def _limits(self, frame: Frame) -> tuple[float, float]:
        return -math.inf, math.inf

    def _optimise(self, setting: Setting, sign: int) -> tuple[Mixture, float]:
        frame, edges = setting.frame, [-math.inf, *sorted(self.breaks), math.inf]
        near = np.append(frame.centre + frame.scale * np.linspace(-1, 1, 5), self.breaks)
        sizes = np.abs(np.asarray(self.g(np.clip(near, *frame.ends)), float))
        unit = float(np.max(sizes, where=np.isfinite(sizes), initial=0)) or 1.0
        # HiGHS takes no figure past 1e15. The cap grows with the reach, as an infinite bound must.
        cap, ends = 1e8 * frame.reach, [x for x in frame.ends if x in (frame.least, frame.most)]
        heights = sign * np.asarray(self.g(np.array(ends)), float)
        unit = float(np.max(heights / 1e12, where=np.isfinite(heights), initial=unit))

        def figure(p: Pieces) -> np.ndarray:
            parts = (p.mean(self.g, edges[j], edges[j + 1], size=48) for j in range(len(edges) - 1))
            return np.clip(sign * sum(parts) / unit, -cap, cap)

        return setting.maximise([figure], self.breaks), unit


@dataclasses.dataclass(frozen=True)
class VaR(Objective):
    """The quantile at a level."""

    level: float

    def __post_init__(self) -> None:
        _runtime.checked_on_host("level", self.level, "[1e-6, 0.999999]", ndim=0)

    def _tail(self) -> float:
        return min(self.level, 1 - self.level)

    def _optimise(self, setting: Setting, sign: int) -> tuple[Mixture, float]:
        """The farthest x beyond which some mixture has enough mass."""
        from scipy.optimize import brentq

        frame, need = setting.frame, 1 - self.level if sign > 0 else self.level
        kept: list[tuple[float, Mixture]] = []

        def surplus(u: float) -> float:
            x = float(frame.between(u, *ends))

            def mass(p: Pieces) -> np.ndarray:
                return (
                    1 - p.below(x, closed=False) if sign > 0 else p.below(x, closed=True)
                ) / need

            found = setting.maximise([mass], [x], tolerance=1e-9)
            spare = found.value - 1 - sign * 1e-8
            if spare > 0 or not (found.feasible and kept):
                kept.append((sign * x if spare > 0 else -math.inf, found))
            return (
                math.asinh(spare / (max(found.value, 0) + 1e-3) ** 0.5) if found.feasible else 0.0
            )

        first, last = frame.quantile_range(self.level)
        ends = first - 1e-9 * frame.scale, last + 1e-9 * frame.scale
        near, far = (0.0, 1.0)[::sign]
        cached = functools.cache(surplus)
        if cached(far) < 0 < cached(near):
            # The answer often lies on an atom, where the mass jumps, or near the last one.
            for u in [*setting.likely_places(*ends), *frame.last_place + np.array([-0.01, 0.01])]:
                if min(near, far) < u < max(near, far):
                    near, far = (u, far) if cached(u) > 0 else (near, u)
            frame.last_place = brentq(cached, near, far, xtol=1e-8, disp=False)
        x, found = max(kept, key=lambda pair: pair[0])
        if not found.feasible:
            return found, frame.scale
        if math.isinf(x):
            pieces, weights = setting.law(found)
            x = sign * pieces.quantile(weights, self.level)
        return found._replace(value=x / frame.scale, gap=found.gap + 1e-8), frame.scale


@dataclasses.dataclass(frozen=True)
class QuantileGap(Objective):
    """The quantile at the `upper` level less that at the `lower`."""

    lower: float
    upper: float

    def __post_init__(self) -> None:
        levels_apart("lower` and `upper", self.lower, self.upper, "[1e-6, 0.999999]")

    def _limits(self, frame: Frame) -> tuple[float, float]:
        return 0.0, frame.most - frame.least

    def _optimise(self, setting: Setting, sign: int) -> tuple[Mixture, float]:
        start = setting.quantile(self.lower)
        setting.add_quantile(self.lower, start)
        found, unit = VaR(self.upper)._optimise(setting, sign)
        return found._replace(value=found.value - sign * start / unit), unit


@dataclasses.dataclass(frozen=True)
class RVaR(Objective):
    """The mean of the quantiles between two levels."""

    lower: float
    upper: float

    def __post_init__(self) -> None:
        levels_apart("lower` and `upper", self.lower, self.upper, "[1e-6, 1]")

    def _tail(self) -> float:
        return min(self.upper, 1 - self.lower)

    def _optimise(self, setting: Setting, sign: int) -> tuple[Mixture, float]:
        """(b - a) RVaR = min J_a - min J_b, where J_p(d) = (1 - p) d + E(X - d)+.

        One minimum is concave in the weights, and each d is a cut. The other's d is scanned.
        """
        frame, unit = setting.frame, setting.frame.scale
        cut_level, scanned = (self.lower, self.upper)[::sign]
        fixed = (
            0.0
            if scanned == 1
            else frame.between(next(setting.draws), *frame.quantile_range(scanned))
        )

        def area(p: Pieces, level: float, d: float) -> Any:
            return (
                0.0 if level == 1 else (1 - level) * (d - frame.centre) + p.mean(lambda x: x - d, d)
            )

        def figure(d: float) -> Figure:
            size = (self.upper - self.lower) * unit
            return lambda p: (
                (area(p, cut_level, d) - area(p, scanned, fixed)) / size
                + sign * frame.centre / unit
            )

        def attained(found: Mixture) -> tuple[Mixture, float]:
            """The mixture's own figure, which its best d makes no worse."""
            if not found.feasible or scanned == 1:
                return found, unit
            pieces, weights = setting.law(found)
            best = pieces.quantile(weights, scanned)
            gain = (area(pieces, scanned, fixed) - area(pieces, scanned, best)) @ weights
            return found._replace(spare=gain / ((self.upper - self.lower) * unit)), unit

        if cut_level == 1:
            return attained(setting.maximise([figure(0)], [fixed]))

        def cut(found: Mixture) -> tuple[float, list[Any], np.ndarray]:
            pieces, weights = setting.law(found)
            d = pieces.quantile(weights, cut_level)
            fresh, tried[:] = [d, *((d + e) / 2 for e in tried[-2:])], [*tried, d]
            return (
                figure(d)(pieces) @ weights,
                [setting.columns(figure(e)) for e in fresh],
                setting.points_at(fresh),
            )

        tried = frame.between(np.linspace(0, 1, 9), *frame.quantile_range(cut_level)).tolist()
        figures = list(map(figure, tried))
        return attained(setting.maximise(figures, [fixed, *tried], cut=cut, tolerance=1e-7))


def TVaR(level: float) -> RVaR:
    """The mean of the quantiles above a level."""
    return RVaR(float(_runtime.checked_on_host("level", level, "[1e-6, 0.999999]", ndim=0)), 1.0)
