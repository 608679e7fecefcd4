"""The optimum of the true outcome, by simulation on common random numbers."""

import itertools
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

from exchrisk_jax import investing
from exchrisk_jax._runtime import in_order
from exchrisk_jax.investing import Objective, Plan
from exchrisk_jax.montecarlo import Run, quiet_run
from exchrisk_jax.studies._shared._simulation import Settings

_SCOUTS, _GROUPS, _MAX_MOVES = 2, 16, 24
_STENCIL, _FINE = np.arange(5), np.linspace(0, 4, 40_001)


def simulated_optimum(
    market: investing.Market,
    plan: Plan,
    objective: Objective,
    start: investing.Optimum,
    settings: Settings,
    *,
    fixed: bool,
) -> tuple[dict[str, tuple[float, float]], list[str]]:
    """The best share near a bound's and its value, with their errors.

    If `fixed`, only the value there.

    Each of several groups of paths is used at five shares, through which a polynomial is laid.
    The five move until they hold the peak, first with a few of the groups and then with all.
    """
    keys, doubts = list(jax.random.split(jax.random.key(settings.seed), _GROUPS)), set()
    sign = plan._sign if objective._is_amount else 1

    paths = max(settings.paths // _GROUPS, 2)

    def values(weights: np.ndarray) -> Iterator[float]:
        """The objective on each group in turn."""
        outcome, first = plan.outcome(*market.moments(weights)), None
        for key in keys:
            value, run = _value(outcome, objective, plan._sign, key, paths, first)
            first = first or run
            if run.warnings and not isinstance(objective, investing.Probability):
                doubts.add("too few paths lie in the tail: raise `paths`")
            yield value

    def estimate(each: np.ndarray, value: float) -> tuple[float, float]:
        return float(value), float(each.std(ddof=1) / _GROUPS**0.5) if np.ptp(each) else 0.0

    if fixed:
        by_group = np.array(list(values(np.asarray(start.weights))))
        return {"optimum": estimate(by_group, by_group.mean())}, list(doubts)
    tangency = np.asarray(market.tangency())
    step = 0.02 / float(market.moments(tangency)[1] * plan.spans.max() ** 0.5 + 1e-3)

    drawn: dict[int, tuple[list[float], Iterator[float]]] = {}

    def height(steps: int) -> list[float]:
        heights, more = drawn.setdefault(steps, ([], values(steps * step * tangency)))
        heights += itertools.islice(more, groups - len(heights))
        return heights

    first, groups = max(round(float(start.share) / step) - 2, 0), _SCOUTS
    for _ in range(_MAX_MOVES):
        heights = sign * np.array(list(in_order(height, range(first, first + _STENCIL.size))))
        curves = np.vander(_FINE, 5) @ np.linalg.solve(np.vander(_STENCIL), heights)
        mean = curves.mean(axis=1)
        best = int(np.argmax(mean >= mean.max() - 1e-14 * abs(mean.max())))
        held = 0 < best < _FINE.size - 1 or first == best == 0
        if held and groups == _GROUPS:
            shares = step * (first + (_FINE[curves.argmax(axis=0)] if best else np.zeros(groups)))
            at_best = curves[best] if best else heights[0]
            return {
                "risky-share": estimate(shares, step * (first + _FINE[best])),
                "optimum": estimate(at_best, sign * at_best.mean()),
            }, list(doubts)
        first, groups = max(first + round(_FINE[best]) - 2, 0), _GROUPS if held else groups
    return {}, ["the simulated optimum is left out: it is far from that of the lower bound"]


def _value(
    outcome: Any, objective: Objective, sign: int, key: jax.Array, paths: int, earlier: Run | None
) -> tuple[float, Run]:
    if isinstance(objective, investing.Probability):
        # The tail probability is minus the derivative of the stop-loss premium.
        amount = float(objective.amount)
        width = 1e-5 * max(abs(amount), float(abs(outcome.amounts).max()))
        near = [amount - width, amount + width]
        run = quiet_run(outcome, key, paths, (), near, "auto", None, None, earlier)
        above = float(np.clip(-np.diff(run.stop_loss.value)[0] / (2 * width), 0, 1))
        return above if sign > 0 else 1 - above, run
    p = float(objective.confidence)  # type: ignore[attr-defined]
    run = quiet_run(
        outcome, key, paths, [1 - p if sign > 0 else p], (), "auto", None, None, earlier
    )
    tail = run.tvar.value[0] if sign < 0 else (run.mean.value - p * run.tvar.value[0]) / (1 - p)
    return float(run.quantile.value[0] if isinstance(objective, investing.Quantile) else tail), run
