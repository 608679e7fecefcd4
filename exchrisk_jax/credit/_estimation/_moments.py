"""Estimates of pd and rho from a history of yearly defaults."""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from exchrisk_jax import _runtime
from exchrisk_jax.errors import InputError


class MomentEstimates(NamedTuple):
    """z_1, z_2, and the correlation that they give. `rho` may be negative, which no mixture has."""

    pd: float
    joint_pd: float
    rho: float


def estimate_moments(obligors: ArrayLike, defaults: ArrayLike) -> MomentEstimates:
    """The averages over years of k / n and k (k - 1) / (n (n - 1)), for k defaults among n.

    A year with no obligors adds nothing, and a year with one adds nothing to the second average.

    >>> estimate_moments([4, 4], [0, 2]).joint_pd == 1 / 12
    True
    """
    n, k = checked_history(obligors, defaults)
    if not (n > 1).any():
        raise InputError("the history has no year with two or more obligors, so rho is unknown")
    if k.sum() in (0, n.sum()):
        what = "no default" if k.sum() == 0 else "no survivor"
        raise InputError(f"the history has {what} at all, so it says nothing of rho")
    pd = float(np.mean(k[n > 0] / n[n > 0]))
    joint = float(np.mean((k * (k - 1))[n > 1] / (n * (n - 1))[n > 1]))
    return MomentEstimates(pd, joint, (joint - pd * pd) / (pd * (1 - pd)))


def checked_history(obligors: ArrayLike, defaults: ArrayLike) -> tuple[np.ndarray, np.ndarray]:
    """Two lists of counts, with no more defaults than obligors."""
    n = _runtime.whole_numbers("obligors", obligors)
    k = _runtime.whole_numbers("defaults", defaults)
    if n.ndim != 1 or n.shape != k.shape:
        raise InputError("`obligors` and `defaults` must be lists of the same length")
    if (k > n).any():
        year = int(np.argmax(k > n))
        raise InputError(
            f"entry {year} has {k[year]:.0f} `defaults` among {n[year]:.0f} `obligors`"
        )
    return n, k
