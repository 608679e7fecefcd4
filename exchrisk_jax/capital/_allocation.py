"""Four rules that allocate the TVaR of a total to its lines."""

from typing import Any, NamedTuple

import numpy as np

from exchrisk_jax import _runtime
from exchrisk_jax.capital._lines import as_lines


class Allocation(NamedTuple):
    """The `total` TVaR, each line's `standalone` TVaR, and its capital under each rule in `shares`.

    A rule that is undefined is in `missing` instead, with the cause.
    """

    total: float
    standalone: np.ndarray
    shares: dict[str, np.ndarray]
    missing: dict[str, str]
    wang_lambda: float | None

    @property
    def diversification(self) -> float:
        """What the lines save by standing together."""
        return float(self.standalone.sum() - self.total)


def allocate(model: Any, level: float) -> Allocation:
    """Share the TVaR of the total, for `Scenarios`, an array of them, or an elliptical law.

    - "tail": each line's mean loss in the total's tail.
    - "covariance": in proportion to each line's covariance with the total.
    - "relative": in proportion to the stand-alone TVaRs.
    - "wang": each line's mean under the exponential tilt that gives the total its TVaR.

    >>> allocate([[0, 1], [2, 0], [4, 6], [9, 1]], 0.5).shares["tail"].tolist()
    [6.5, 3.5]
    """
    lines, level = as_lines(model), float(_runtime.checked("level", level, "(0, 1)", ndim=0))
    (tail, covariances, wang, rate), standalone = lines.shares(level), lines.standalone(level)
    total, shares, missing = float(tail.sum()), {"tail": tail}, {}
    for rule, sizes, cause in (
        ("covariance", covariances, "the total does not vary"),
        ("relative", standalone, "the stand-alone figures add up to zero"),
    ):
        if abs(sizes.sum()) > 1e-13 * np.abs(sizes).sum():
            shares[rule] = total * sizes / sizes.sum()
        else:
            missing[rule] = cause
    if wang is None:
        missing["wang"] = (
            "its lambda does not exist, as no exponential tilt raises the mean to the TVaR"
        )
    else:
        shares["wang"] = wang
    return Allocation(total, standalone, shares, missing, rate)
