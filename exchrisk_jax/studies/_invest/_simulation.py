"""The optimum of the true outcome, by simulation on common random numbers."""

import functools
from typing import Any

import jax
import numpy as np

from exchrisk_jax import investing
from exchrisk_jax._runtime import Steps, together
from exchrisk_jax.investing import Objective, Plan
from exchrisk_jax.montecarlo import Run, Stream, simulation_steps
from exchrisk_jax.studies._shared._simulation import Settings

_SCOUTS, _GROUPS, _MAX_MOVES = 2, 16, 24
_TOKEN_PATHS = 32
_STENCIL, _FINE = np.arange(5), np.linspace(0, 4, 40_001)


def simulated_optimum(
    market: investing.Market,
    plan: Plan,
    objective: Objective,
    start: investing.Optimum,
    settings: Settings,
    *,
    fixed: bool,
) -> Steps[tuple[dict[str, tuple[float, float]], list[str]]]:
    """The best share near a bound's and its value, with their errors.

    If `fixed`, only the value there.

    Each of several groups of paths is used at five shares, through which a polynomial is laid.
    The five move until they hold the peak, first with a few of the groups and then with all.
    """
    keys = Stream.of(jax.random.split(jax.random.key(settings.seed), _GROUPS))
    streams = [keys._replace(data=data) for data in np.asarray(keys.data)]
    sign, paths = plan._sign if objective._is_amount else 1, max(settings.paths // _GROUPS, 2)
    drawn: dict[bytes, list[tuple[float, Run]]] = {}

    def values(weights: np.ndarray, groups: int) -> Steps[list[float]]:
        """The objective on each of the first groups. The very first saves the others a pilot."""
        outcome = plan.outcome(*market.moments(weights))
        value = functools.partial(_value, outcome, objective, plan._sign, paths)
        if not (known := drawn.setdefault(weights.tobytes(), [])):
            known.append((yield from value(streams[0], None)))
        known += yield from together(value(s, known[0][1]) for s in streams[len(known) : groups])
        return [each for each, _ in known]

    def doubts() -> list[str]:
        thin = any(run.warnings for known in drawn.values() for _, run in known)
        matters = thin and not isinstance(objective, investing.Probability)
        return ["too few paths lie in the tail: raise `paths`"] if matters else []

    def estimate(each: np.ndarray, value: float) -> tuple[float, float]:
        return float(value), float(each.std(ddof=1) / _GROUPS**0.5) if np.ptp(each) else 0.0

    if fixed:
        by_group = np.array((yield from values(np.asarray(start.weights), _GROUPS)))
        return {"optimum": estimate(by_group, by_group.mean())}, doubts()
    tangency = np.asarray(market.tangency())
    vol, years = float(market.moments(tangency)[1]), float(np.asarray(plan.spans).max())
    step = 0.02 / (vol * years**0.5 + 1e-3)

    first, groups = max(round(float(start.share) / step) - 2, 0), _SCOUTS
    for _ in range(_MAX_MOVES):
        mixes = (steps * step * tangency for steps in first + _STENCIL)
        heights = sign * np.array((yield from together(values(mix, groups) for mix in mixes)))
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
            }, doubts()
        first, groups = max(first + round(_FINE[best]) - 2, 0), _GROUPS if held else groups
    return {}, ["the simulated optimum is left out: it is far from that of the lower bound"]


def warm_up(plan: Plan) -> Steps[Run]:
    """A token run, so that the simulation's kernel compiles while the bounds' does."""
    outcome = plan.outcome(0.0, 0.01)
    return simulation_steps(outcome, Stream.seeded(0), _TOKEN_PATHS, [], [], "auto", None, None)


def _value(
    outcome: Any, objective: Objective, sign: int, paths: int, stream: Stream, earlier: Run | None
) -> Steps[tuple[float, Run]]:
    def simulated(levels: list[float], retentions: list[float]) -> Steps[Run]:
        return simulation_steps(
            outcome, stream, paths, levels, retentions, "auto", None, None, earlier
        )

    if isinstance(objective, investing.Probability):
        # The tail probability is minus the derivative of the stop-loss premium.
        amount = float(objective.amount)
        width = 1e-5 * max(abs(amount), np.abs(np.asarray(outcome.amounts)).max())
        near = [amount - width, amount + width]
        run = yield from simulated([], near)
        above = float(np.clip(-np.diff(run.stop_loss.value)[0] / (2 * width), 0, 1))
        return above if sign > 0 else 1 - above, run
    p = float(objective.confidence)  # type: ignore[attr-defined]
    run = yield from simulated([1 - p if sign > 0 else p], [])
    tail = run.tvar.value[0] if sign < 0 else (run.mean.value - p * run.tvar.value[0]) / (1 - p)
    return float(run.quantile.value[0] if isinstance(objective, investing.Quantile) else tail), run
