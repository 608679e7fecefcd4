"""The general method: linear programs over mixtures, inside a scan of what is not linear."""

import dataclasses
import itertools
import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from exchrisk_jax import numerics
from exchrisk_jax.distributions import Distribution
from exchrisk_jax.errors import AccuracyError, InfeasibleError, InputError
from exchrisk_jax.robust._assumptions import Assumptions, Transform, span
from exchrisk_jax.robust._constraints import Setting
from exchrisk_jax.robust._loss_scale import Frame
from exchrisk_jax.robust._objectives import Expectation, Objective, RVaR, VaR
from exchrisk_jax.robust._piecewise_uniform import PiecewiseUniform
from exchrisk_jax.robust._rescaling import centred, on_transformed_scale

_REACH = 1e5
_MAX_SCANNED = 4


class Bound(NamedTuple):
    """A bound, a `law` that meets the assumptions and attains or approaches it, and its `accuracy`.

    The search approaches a bound from inside, and the accuracy estimates what is left. An infinite
    bound has no law.
    """

    value: float
    law: Distribution | None
    accuracy: float


class Bounds(NamedTuple):
    lower: Bound
    upper: Bound


def bounds(assumptions: Assumptions, objective: Objective) -> Bounds:
    """The least and the greatest `objective` over all laws that meet the `assumptions`.

    >>> from exchrisk_jax.robust import VaR
    >>> found = bounds(Assumptions(mean=10, sd=13), VaR(0.9)).upper
    >>> round(found.value, 4), round(float(found.law.mean()), 4)
    (49.0, 10.0)
    """
    if not (isinstance(assumptions, Assumptions) and isinstance(objective, Objective)):
        raise InputError("`bounds` takes Assumptions and an objective, such as VaR(0.99)")
    if (scaled := on_transformed_scale(assumptions, objective)) is not None:
        return Bounds(*(_mapped_back(side, assumptions.transform) for side in bounds(*scaled)))
    with np.errstate(over="ignore", divide="ignore"):  # A user's function, far out.
        return Bounds(*(_side(centred(assumptions), objective, sign) for sign in (-1, 1)))


def _mapped_back(found: Bound, transform: Transform) -> Bound:
    """A bound on a quantile of the transformed loss, as one on the loss."""
    with np.errstate(over="ignore"):
        value, moved = (float(transform.inverse(found.value + x)) for x in (0, found.accuracy))
    if not (isinstance(found.law, PiecewiseUniform) and math.isfinite(value)):
        return Bound(value, None, 0.0)
    return Bound(value, dataclasses.replace(found.law, transform=transform), moved - value)


def _side(known: Assumptions, objective: Objective, sign: int) -> Bound:
    reach = _REACH * (max(1e-3 / objective._tail(), 1) if known.sd is None else 1)
    if math.isfinite(outer := _outer_quantile(known, objective, sign)):
        reach = max(reach, 100 * outer / Frame(known, (), reach, close=False).scale)
    for close in (True, False):
        frame = Frame(known, objective._marks(), reach, close=close)
        try:
            found, unit, far = _search(frame, objective, sign)
            if not far:
                return found
            wider = Frame(known, objective._marks(), 30 * reach, close=close)
            farther = _search(wider, objective, sign)[0]
        except InputError:
            if frame.is_close:
                continue
            raise
        growth, size = sign * (farther.value - found.value), max(unit, abs(found.value))
        if not frame.is_close or growth <= 1e-4 * size:
            break
    # A bound that still grows as the components reach farther is infinite.
    if growth > 0.02 * size and math.isinf(objective._limits(frame)[sign > 0]):
        if math.isfinite(outer):
            raise AccuracyError(f"this bound lies too far out to be found; VaR's is {outer:.6g}")
        return Bound(sign * math.inf, None, 0.0)
    if math.isfinite(outer) and growth > 1e-3 * size:  # Reach counts only by its logarithm.
        growth = abs(outer - farther.value)
    return (farther if growth > 0 else found)._replace(accuracy=found.accuracy + abs(growth))


def _outer_quantile(known: Assumptions, objective: Objective, sign: int) -> float:
    """The bound on VaR that an RVaR cannot pass, where a transform may put it out of reach."""
    if not isinstance(objective, RVaR) or objective.upper > 0.999999:
        return sign * math.inf
    quantile = VaR((objective.lower, objective.upper)[sign > 0])
    scaled = on_transformed_scale(known, quantile)
    return bounds(known, quantile)[sign > 0].value if scaled else sign * math.inf


def _search(frame: Frame, objective: Objective, sign: int) -> tuple[Bound, float, bool]:
    """The best bound within the frame's reach, its unit, and whether its law is far out."""
    counter = itertools.count()
    objective._optimise(Setting(frame, (0.5 for _ in counter)), sign)
    if (scanned := next(counter)) > _MAX_SCANNED:
        raise InputError(
            f"these assumptions need a scan of {scanned} figures, and the limit is {_MAX_SCANNED}"
        )
    best: list[tuple[numerics.Mixture, float, Setting]] = []

    def score(draws: np.ndarray) -> float:
        setting = Setting(frame, iter(draws))
        found, unit = objective._optimise(setting, sign)
        # The search follows the program's value, which is smooth. The mixture's own is not.
        own = found._replace(value=found.value + found.spare)
        if found.feasible and not (best and best[0][0].value >= own.value):
            best[:] = [(own, unit, setting)]
        return found.value if found.feasible else found.value - 1e9

    moved = numerics.search_cube(score, scanned)
    if not best:
        raise InfeasibleError("the assumptions contradict each other: no law meets them all")
    found, unit, setting = best[0]
    pieces, weights = setting.law(found)
    lower, upper, masses = map(jnp.asarray, (pieces.lower, pieces.upper, weights))
    law = PiecewiseUniform(lower, upper, masses, pieces.transform)
    ends = np.asarray(pieces.transform.inverse(np.array([pieces.lower.min(), pieces.upper.max()])))
    far = np.abs(ends - frame.centre).max() > 0.005 * frame.reach * frame.scale
    # An upper limit on the sd keeps far mass from mattering. A lower one may call for it.
    floored = np.size(np.asarray(frame.known.sd)) == 2 and span("sd", frame.known.sd)[0] > 0
    limited = None not in (frame.sd, frame.mean) and not (frame.is_close or floored)
    accuracy = unit * (
        found.gap + min(moved, max(abs(found.value), 1)) + 1e-7 * max(abs(found.value), 1)
    )
    return (
        Bound(sign * found.value * unit, law, accuracy),
        unit,
        bool(far and not limited) or isinstance(objective, Expectation),
    )
