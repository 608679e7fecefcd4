"""The place and the scale of a loss, as far as the assumptions tell them."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from exchrisk_jax.errors import InputError
from exchrisk_jax.robust._assumptions import Assumptions, span

_HEAD_PIECES = 1500


class Frame:
    """The rough place and size of the loss, and how many such sizes the components reach.

    A loose limit on the sd or the support can dwarf the other facts. A `close` frame takes its
    size from those.
    """

    def __init__(
        self, known: Assumptions, hints: Sequence[float], reach: float, *, close: bool
    ) -> None:
        self.known, self.reach, self.last_place = known, reach, 0.5
        self.least, self.most = span("support", known.support)
        if known.transformed_moments or "transformed" in (known.unimodal, known.symmetric):
            self.least = max(self.least, known.transform.least)
        self.mean = None if known.mean is None else span("mean", known.mean)
        self.sd = None if known.sd is None else span("sd", known.sd)[1]
        marks = [*(self.mean or ()), *known.quantiles.values()]
        marks += [_root(v, k) for k, value in known.moments.items() for v in span("moments", value)]
        marks += [_root(v, t[2]) for t in known.trimmed for v in span("trimmed", t[3])]
        for k, value in known.transformed_moments.items():
            marks += [
                known.transform.inverse(_root(v, k))
                for v in span("moments", value)
                if math.isfinite(v)
            ]
        if known.trusted:
            self.head = _head(*known.trusted)
            marks += [self.head[0][_HEAD_PIECES // 2], self.head[0][-1]]
        inner = [float(x) for x in (*marks, *hints) if math.isfinite(x)]
        limits = [x for x in (self.least, self.most) if math.isfinite(x)]
        marks = [float(x) for x in (*marks, *limits, *hints) if math.isfinite(x)] or [0.0]
        self.centre, between = marks[0], (known.interquantile or [0])[-1]
        self.scale = self.sd or max(marks) - min(marks) or between or abs(self.centre) or 1.0
        nearest = min((abs(x - self.centre) for x in limits if x != self.centre), default=0)
        detail = max(np.ptp(inner or [0]), between) or nearest
        self.is_close = close and 1e-9 * abs(self.centre) < detail < self.scale / 30
        if self.is_close:
            self.scale = float(detail)
        self.ends = (
            max(self.least, self.centre - reach * self.scale),
            min(self.most, self.centre + reach * self.scale),
        )
        if self.ends[0] > self.ends[1]:
            raise InputError("the assumptions contradict each other: no loss is within the support")

    def between(self, u: Any, first: float, last: float) -> Any:
        """A map of [0, 1] onto a range, which lingers near the centre."""
        ends = np.arcsinh((np.clip([first, last], *self.ends) - self.centre) / self.scale)
        return np.clip(
            self.centre + self.scale * np.sinh(ends[0] + u * (ends[1] - ends[0])), *self.ends
        )

    def quantile_range(self, level: float) -> tuple[float, float]:
        """What Cantelli's inequality and the known quantiles allow."""
        first, last = self.centre + self.scale * self.reach * np.array([-0.01, 0.01])
        if self.mean and self.sd is not None:
            odds = math.sqrt(level / (1 - level))
            first, last = self.mean[0] - self.sd / odds, self.mean[1] + self.sd * odds
        first = max(
            [first, self.least, *(x for p, x in self.known.quantiles.items() if p <= level)]
        )
        return first, max(
            first,
            min([last, self.most, *(x for p, x in self.known.quantiles.items() if p >= level)]),
        )

    def mode_range(self) -> tuple[float, float]:
        if self.known.unimodal is True and self.mean and self.sd is not None:
            return self.mean[0] - 3**0.5 * self.sd, self.mean[1] + 3**0.5 * self.sd
        return self.quantile_range(1e-4)[0], self.quantile_range(1 - 1e-4)[1]


def _root(value: float, order: int) -> float:
    return math.copysign(abs(value) ** (1 / order), value)


def _head(model: Any, level: float) -> tuple[np.ndarray, np.ndarray, float]:
    """A trusted model's quantiles up to `level`, the masses between them, and its density there."""
    quantile = getattr(model, "quantile", None) or getattr(model, "ppf", None)
    if quantile is None:
        raise InputError("a `trusted` model must have a quantile or a ppf method")
    odds = np.exp(
        np.sinh(
            np.linspace(
                math.asinh(-30), math.asinh(math.log(level / (1 - level))), _HEAD_PIECES + 1
            )
        )
    )
    levels, step = odds / (1 + odds), 1e-5 * min(level, 1 - level)
    values = np.asarray(quantile(np.append(levels, [level - step, level + step])), float)
    return (
        values[:-2],
        np.diff(np.append(0, levels[1:])),
        2 * step / max(values[-1] - values[-2], 1e-300),
    )
