"""The same assumptions, in forms for which the linear programs are well scaled."""

import dataclasses
import math

import numpy as np

from exchrisk_jax.errors import InputError
from exchrisk_jax.robust._assumptions import Assumptions, span
from exchrisk_jax.robust._objectives import Objective, VaR


def centred(known: Assumptions) -> Assumptions:
    """With the first two raw moments as a mean and an sd, where the mean is one figure."""
    moments = dict(known.moments)
    mean = moments.pop(1, None) if known.mean is None else known.mean
    if mean is None or np.ptp(ends := span("mean", mean)) != 0:
        return known
    sd = known.sd
    if sd is None and 2 in moments and math.isfinite(span("moments", moments[2])[1]):
        least, most = np.subtract(span("moments", moments.pop(2)), ends[0] ** 2)
        if most < -1e-14 * ends[0] ** 2:
            raise InputError("the assumptions contradict each other: the variance is negative")
        sd = math.sqrt(max(least, 0)), math.sqrt(max(most, 0))
    return dataclasses.replace(known, mean=mean, sd=sd, moments=moments)


def on_transformed_scale(
    known: Assumptions, objective: Objective
) -> tuple[Assumptions, Objective] | None:
    """The problem for the transformed loss, if all of it carries over, as a quantile does."""
    shapes = known.unimodal, known.symmetric
    linear = known.moments or known.trimmed or known.interquantile or known.trusted
    if linear or known.mean is not None or known.sd is not None or True in shapes:
        return None
    if not (isinstance(objective, VaR) and (known.transformed_moments or "transformed" in shapes)):
        return None
    forward, _, least = known.transform
    first, last = span("support", known.support)
    if min([last, *known.quantiles.values()]) <= least:
        return None
    # The logarithm of 0 is a floor of float64's, and no limit.
    start = float(forward(np.float64(max(first, least))))
    scaled = Assumptions(
        support=(start if start > -690 else -math.inf, float(forward(np.float64(last)))),
        moments=known.transformed_moments,
        unimodal=bool(known.unimodal),
        symmetric=bool(known.symmetric),
        quantiles={p: float(forward(np.float64(x))) for p, x in known.quantiles.items()},
    )
    return scaled, objective
