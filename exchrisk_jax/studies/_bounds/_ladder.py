"""The ladder of assumptions: each rung by its closed form, or else by linear programs."""

import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from exchrisk_jax import robust
from exchrisk_jax._options import SHAPES
from exchrisk_jax._runtime import Progress
from exchrisk_jax.errors import InfeasibleError, InputError

Key = tuple[str, float]
"""A measure, and its level or retention."""


class Rung(NamedTuple):
    name: str
    ranges: dict[Key, tuple[float, float]]
    accuracy: float


def ladder(
    facts: Mapping[str, Any],
    words: Sequence[str],
    keys: Sequence[Key],
    rvar_to: float | None,
    progress: Progress | None,
) -> list[Rung]:
    """The moments first, then the other figures, and then the shapes in the order given."""
    for shape in ("unimodal", "symmetric"):
        if {shape, f"log-{shape}"} <= set(words):
            raise InputError(f"`assume` only one of {shape} and log-{shape}")
    moments = [name for name in ("mean", "sd") if name in facts]
    steps = [moments] if moments else []
    steps += [[name] for name in facts if name not in moments]
    steps += [[word] for word in words if word in SHAPES]
    rungs: list[Rung] = []
    # The last rung goes first, so that a contradiction is found at once.
    for count in range(len(steps), 0, -1):
        names = [name for step in steps[:count] for name in step]
        known = {name: facts.get(name, True) for name in names}
        try:
            solved = [_range(known, key, rvar_to) for key in keys]
        except InfeasibleError:
            raise InfeasibleError(
                f"the assumptions contradict each other: no law has this {', '.join(names)}"
            ) from None
        ranges = {key: (lower, upper) for key, (lower, upper, _) in zip(keys, solved, strict=True)}
        # A law that meets more assumptions meets fewer too.
        for key, (lower, upper) in rungs[0].ranges.items() if rungs else ():
            ranges[key] = min(ranges[key][0], lower), max(ranges[key][1], upper)
        rungs.insert(
            0, Rung(" and ".join(steps[count - 1]), ranges, max(each[2] for each in solved))
        )
        if progress:
            progress(len(rungs), len(steps))
    return rungs


def _closed_form(
    known: Mapping[str, Any], floor: float | None, lower: float, upper: float
) -> tuple[float, float]:
    """The range of RVaR from the mean, and perhaps the sd, one mode and a least loss."""
    mean, sd = known["mean"], known.get("sd")
    # No extreme law reaches a floor this far down, and measuring from it would round the sd away.
    if floor is not None and sd is not None and mean - floor > 100 * sd / math.sqrt(lower):
        floor = None
    origin = mean if floor is None else floor
    shape = {"unimodal": "unimodal" in known, "nonnegative": floor is not None}
    ends = map(float, robust.rvar_range(lower, upper, mean=mean - origin, sd=sd, **shape))
    least, most = (mean if end == mean - origin else origin + end for end in ends)
    return least, most


def _range(known: Mapping[str, Any], key: Key, rvar_to: Any) -> tuple[float, float, float]:
    measure, at = key
    upper = {"VaR": at, "TVaR": 1.0, "RVaR": rvar_to}.get(measure)
    if known.keys() <= {"sd", "iqr", "unimodal", "symmetric"}:  # Nothing says where the loss lies.
        return 0.0 if upper is None else -math.inf, math.inf, 0.0
    floor = known.get("min", 0.0 if "nonnegative" in known else None)
    if floor is not None and "nonnegative" in known:
        floor = max(floor, 0.0)
    if (
        upper is not None
        and "mean" in known
        and known.keys() <= {"mean", "sd", "unimodal", "nonnegative", "min"}
    ):
        if floor is not None and known["mean"] < floor:
            raise InputError(
                "the assumptions contradict each other: the `mean` is below the least loss, "
                f"{floor:g}"
            )
        return *_closed_form(known, floor, at, upper), 0.0

    quantiles = dict(known.get("octiles", {}))
    for level, x in [
        *known.get("quantiles", {}).items(),
        *([(0.5, known["median"])] if "median" in known else []),
    ]:
        if quantiles.setdefault(level, x) != x:
            raise InputError(
                f"the assumptions contradict each other: two quantiles have the level {level:g}"
            )
    min_loss, max_loss = -math.inf if floor is None else floor, known.get("max", math.inf)
    if min_loss > max_loss:
        raise InputError("the assumptions contradict each other: `max` is below the least loss")
    shapes: Any = {
        s: "transformed" if f"log-{s}" in known else s in known for s in ("unimodal", "symmetric")
    }
    assumptions = robust.Assumptions(
        support=(min_loss, max_loss),
        mean=known.get("mean"),
        sd=known.get("sd"),
        quantiles=quantiles,
        interquantile=(0.25, 0.75, known["iqr"]) if "iqr" in known else None,
        **shapes,
    )
    if upper is None:
        objective: Any = robust.Expectation(lambda x: np.maximum(x - at, 0), [at])
    else:
        objective = robust.VaR(at) if measure == "VaR" else robust.RVaR(at, upper)
    lower, higher = robust.bounds(assumptions, objective)
    return lower.value, higher.value, max(lower.accuracy, higher.accuracy)
