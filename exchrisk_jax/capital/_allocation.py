"""Four rules that allocate the TVaR of a total to its lines."""

from typing import Any, NamedTuple

import numpy as np

from exchrisk_jax import _runtime
from exchrisk_jax.capital._lines import as_lines


class Allocation(NamedTuple):
    """The `total` TVaR, each line's `standalone` TVaR, and its capital under each rule in `shares`.

    A rule that is undefined is in `missing` instead, with the cause. Under `jit` or `vmap` it
    stays in `shares`, as NaN. Under any transformation the numbers are JAX arrays.
    """

    total: float
    standalone: np.ndarray
    shares: dict[str, np.ndarray]
    missing: dict[str, str]
    wang_lambda: float | None

    @property
    def diversification(self) -> float:
        """What the lines save by standing together."""
        return _runtime.scalar(self.standalone.sum() - self.total)


def allocate(model: Any, level: float) -> Allocation:
    """Share the TVaR of the total, for `Scenarios`, an array of them, or an elliptical law.

    - "tail": each line's mean loss in the total's tail.
    - "covariance": in proportion to each line's covariance with the total.
    - "relative": in proportion to the stand-alone TVaRs.
    - "wang": each line's mean under the exponential tilt that gives the total its TVaR.

    It works under `jit`, `vmap` and `grad`, in the scenarios and their weights, in a law's
    parameters, and in the `level`.

    >>> allocate([[0, 1], [2, 0], [4, 6], [9, 1]], 0.5).shares["tail"].tolist()
    [6.5, 3.5]
    """
    lines = as_lines(model)
    checked_level = _runtime.scalar(_runtime.checked_for_kernel("level", level, "(0, 1)", ndim=0))
    tail, covariances, wang, rate, has_tilt = lines.shares(checked_level)
    standalone, total = lines.standalone(checked_level), _runtime.scalar(tail.sum())
    shares, missing = {"tail": tail}, {}

    def in_proportion(sizes: Any) -> tuple[Any, Any]:
        xp, defined = _runtime.numpy_for(sizes), abs(sizes.sum()) > 1e-13 * abs(sizes).sum()
        return total * sizes / xp.where(defined, sizes.sum(), 1.0), defined

    no_tilt = "its lambda does not exist, as no exponential tilt raises the mean to the TVaR"
    for rule, amounts, defined, cause in (
        ("covariance", *in_proportion(covariances), "the total does not vary"),
        ("relative", *in_proportion(standalone), "the stand-alone figures add up to zero"),
        ("wang", wang, has_tilt, no_tilt),
    ):
        if _runtime.is_traced(defined):
            shares[rule] = _runtime.spoil(amounts, defined)
        elif defined:
            shares[rule] = amounts
        else:
            missing[rule] = cause
    if _runtime.is_traced(has_tilt):
        rate = _runtime.spoil(rate, has_tilt)
    return Allocation(total, standalone, shares, missing, None if "wang" in missing else rate)
