"""The check of a pmf against its law's mass, mean and variance."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

ROW = 128
_POWERS = np.arange(float(ROW)) ** np.arange(3)[:, None]


def moment_errors(probs: Any, n: Any, pd: Any, rho: Any) -> Array:
    """The relative errors of the mass, mean and variance of a pmf that may be padded with zeros.

    A NumPy pmf is checked on the host.
    """
    xp: Any = np if isinstance(probs, np.ndarray) else jnp
    if xp is jnp:
        probs, pd, rho = jax.lax.stop_gradient((probs, pd, rho))
    # One pass takes the moments of each row about its start, without a copy of the pmf.
    rows, rest = divmod(probs.size, ROW)
    sums = xp.einsum("ij,kj->ik", probs[: rows * ROW].reshape(rows, ROW), _POWERS)
    if rest:
        sums = xp.concatenate([sums, probs[None, rows * ROW :] @ _POWERS.T[:rest]])
    n = n * 1.0
    start = ROW * xp.arange(len(sums), dtype=float) - n * pd
    mass, first, second = sums.T
    drift = xp.sum(start * mass + first)
    pmf_variance = xp.sum(start * (start * mass + 2 * first) + second)
    variance = n * pd * (1 - pd) * (1 + (n - 1) * rho)
    # The last terms allow for rounding in pd and in the rows, which matters only near pd = 1.
    rounding = 4e-6 * pd * (n + xp.minimum(n, ROW) ** 2)
    scales = xp.stack([1.0, n * pd + 1e-300, variance + rounding + 1e-300])
    return xp.abs(xp.stack([mass.sum() - 1, drift, pmf_variance - variance])) / scales
