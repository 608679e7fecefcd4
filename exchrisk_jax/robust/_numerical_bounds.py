"""Bounds under any assumptions: linear programs over mixtures, inside a scan of the rest."""

import dataclasses
import itertools
import math
from typing import NamedTuple

import jax
import numpy as np

from exchrisk_jax import _runtime, numerics
from exchrisk_jax.distributions import Distribution
from exchrisk_jax.errors import AccuracyError, InfeasibleError, InputError
from exchrisk_jax.robust._assumptions import IDENTITY, ON_HOST, Assumptions, Transform, span
from exchrisk_jax.robust._constraints import Subproblem
from exchrisk_jax.robust._frame import Frame
from exchrisk_jax.robust._loss_scale import LossScale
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
    """The infimum and the supremum."""

    lower: Bound
    upper: Bound


@_runtime.host_only(ON_HOST)
def bounds(assumptions: Assumptions, objective: Objective) -> Bounds:
    """The infimum and the supremum of `objective` over all laws that meet the `assumptions`.

    >>> from exchrisk_jax.robust import VaR
    >>> worst = bounds(Assumptions(mean=10, sd=13), VaR(0.9)).upper
    >>> round(worst.value, 4), round(float(worst.law.mean()), 4)
    (49.0, 10.0)
    """
    if not (isinstance(assumptions, Assumptions) and isinstance(objective, Objective)):
        raise InputError("`bounds` takes Assumptions and an objective, such as VaR(0.99)")
    if (scaled := on_transformed_scale(assumptions, objective)) is not None:
        return Bounds(*(_mapped_back(side, assumptions.transform) for side in bounds(*scaled)))
    with np.errstate(over="ignore", divide="ignore"):  # A user's function, far out.
        assumptions = centred(assumptions)
        frame = Frame.of(assumptions, objective._landmarks())
        problem = frame.assumptions(assumptions), objective._in_frame(frame)
        sides = (_side(*problem, sign, frame) for sign in (-1, 1))
        return Bounds(*(_from_frame(side, objective, frame) for side in sides))


def _from_frame(bound: Bound, objective: Objective, frame: Frame) -> Bound:
    """A bound for the centred and scaled loss, as one for the loss."""
    if not isinstance(law := bound.law, PiecewiseUniform):
        return bound
    ends = np.array([law.lower, law.upper])
    ends = frame.to_x(ends) if law.transform is IDENTITY else ends + math.log(frame.unit)
    value, accuracy = objective._from_frame(frame, bound.value, bound.accuracy)
    arrays = jax.device_put((*ends, law.weights))
    return Bound(float(value), PiecewiseUniform(*arrays, law.transform), float(accuracy))  # type: ignore[call-arg]


def _mapped_back(bound: Bound, transform: Transform) -> Bound:
    """A bound on a quantile of the transformed loss, as one on the loss."""
    with np.errstate(over="ignore"):
        value, moved = (float(transform.inverse(bound.value + x)) for x in (0, bound.accuracy))
    if not (isinstance(bound.law, PiecewiseUniform) and math.isfinite(value)):
        return Bound(value, None, 0.0)
    return Bound(value, dataclasses.replace(bound.law, transform=transform), moved - value)


def _side(assumptions: Assumptions, objective: Objective, sign: int, frame: Frame) -> Bound:
    reach = _REACH * (max(1e-3 / objective._tail(), 1) if assumptions.sd is None else 1)
    if math.isfinite(outer := _outer_quantile(assumptions, objective, sign)):
        reach = max(reach, 100 * outer / LossScale(assumptions, (), reach, tight=False).scale)
    for tight in (True, False):
        loss = LossScale(assumptions, objective._landmarks(), reach, tight=tight)
        try:
            bound, unit, far = _search(loss, objective, sign)
            if not far:
                return bound
            wider = LossScale(assumptions, objective._landmarks(), 30 * reach, tight=tight)
            farther = _search(wider, objective, sign)[0]
        except InputError:
            if loss.is_tight:
                continue
            raise
        growth = sign * (farther.value - bound.value)
        size = max(unit, abs(bound.value - objective._origin(loss)))
        if not loss.is_tight or growth <= 1e-4 * size:
            break
    # A bound that still grows as the components reach farther is infinite.
    if growth > 0.02 * size and math.isinf(objective._limits(loss)[sign > 0]):
        if math.isfinite(outer):
            var = float(frame.to_x(outer))
            raise AccuracyError(f"this bound lies too far out to be found; VaR's is {var:.6g}")
        return Bound(sign * math.inf, None, 0.0)
    if math.isfinite(outer) and growth > 1e-3 * size:  # Reach counts only by its logarithm.
        growth = abs(outer - farther.value)
    return (farther if growth > 0 else bound)._replace(accuracy=bound.accuracy + abs(growth))


def _outer_quantile(assumptions: Assumptions, objective: Objective, sign: int) -> float:
    """The bound on VaR that an RVaR cannot pass, where a transform may put it out of reach."""
    if not isinstance(objective, RVaR) or objective.upper > 0.999999:
        return sign * math.inf
    quantile = VaR((objective.lower, objective.upper)[sign > 0])
    scaled = on_transformed_scale(assumptions, quantile)
    return bounds(assumptions, quantile)[sign > 0].value if scaled else sign * math.inf


def _search(loss: LossScale, objective: Objective, sign: int) -> tuple[Bound, float, bool]:
    """The best bound within reach, its unit, and whether its law is far out."""
    counter = itertools.count()
    objective._optimise(Subproblem(loss, (0.5 for _ in counter)), sign)
    if (scanned := next(counter)) > _MAX_SCANNED:
        raise InputError(
            f"these assumptions need a scan of {scanned} figures, and the limit is {_MAX_SCANNED}"
        )
    best: list[tuple[numerics.Mixture, float, Subproblem]] = []

    def solve_at(scan_point: np.ndarray) -> float:
        subproblem = Subproblem(loss, iter(scan_point))
        mixture, unit = objective._optimise(subproblem, sign)
        # The search follows the program's value, which is smooth. The attained one is not.
        attained = mixture._replace(value=mixture.value + mixture.surplus)
        if mixture.feasible and not (best and best[0][0].value >= attained.value):
            best[:] = [(attained, unit, subproblem)]
        return mixture.value if mixture.feasible else mixture.value - 1e9

    scan_error = numerics.search_cube(solve_at, scanned)
    if not best:
        raise InfeasibleError("the assumptions contradict each other: no law meets them all")
    mixture, unit, subproblem = best[0]
    pieces, weights = subproblem.law(mixture)
    law = PiecewiseUniform(pieces.lower, pieces.upper, weights, pieces.transform)  # type: ignore[arg-type]
    ends = np.asarray(pieces.transform.inverse(np.array([pieces.lower.min(), pieces.upper.max()])))
    far = np.abs(ends - loss.centre).max() > 0.005 * loss.reach * loss.scale
    # An upper limit on the sd keeps far mass from mattering. A lower one may call for it.
    floored = (
        np.size(np.asarray(loss.assumptions.sd)) == 2 and span("sd", loss.assumptions.sd)[0] > 0
    )
    limited = None not in (loss.sd, loss.mean) and not (loss.is_tight or floored)
    accuracy = unit * (
        mixture.gap
        + min(scan_error, max(abs(mixture.value), 1))
        + 1e-7 * max(abs(mixture.value), 1)
    )
    return (
        Bound(objective._origin(loss) + sign * mixture.value * unit, law, accuracy),
        unit,
        bool(far and not limited) or isinstance(objective, Expectation),
    )
