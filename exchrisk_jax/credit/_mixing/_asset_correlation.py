"""The correlation of defaults from that of assets, and back, under the probit law.

With h = Phi^-1(pd) and an asset correlation r, the covariance of two default indicators is

    1 / (2 pi) * integral from 0 to asin(r) of exp(-h^2 / (1 + sin t)) dt.

It has no cancellation, and is summed on the host, so that a cell of a sweep needs no kernel for it.
"""

import functools
import math
from statistics import NormalDist

import numpy as np

from exchrisk_jax import numerics

_NODES = 40  # Exact to rounding for a pd down to 1e-30.
_MAX_STEPS = 60


def rho_from_assets(pd: float, asset_correlation: float) -> float:
    """The correlation of two defaults, for an asset correlation in [0, 1].

    >>> round(rho_from_assets(0.5, 0.5), 12)
    0.333333333333
    """
    if asset_correlation == 1:
        return 1.0
    return min(_rho_and_derivative(pd, math.asin(asset_correlation))[0], 1.0)


def assets_from_rho(pd: float, rho: float) -> float:
    """The asset correlation that gives a `rho` in [0, 1]."""
    if rho in (0, 1):
        return float(rho)
    # Newton's method on log(rho) against the log of the angle, which are nearly in proportion.
    # Where they are not, at a minute pd, a step that leaves the bracket gives way to bisection.
    low, high = 0.0, math.pi / 2
    angle = high
    for _ in range(_MAX_STEPS):
        reached, derivative = _rho_and_derivative(pd, angle)
        low, high = (angle, high) if reached < rho else (low, angle)
        step = math.log(rho / reached) * reached / (derivative * angle) if reached else math.inf
        if abs(step) < 1e-14:
            break
        angle *= math.exp(min(step, 100.0))
        angle = angle if low < angle < high else (low + high) / 2
    return math.sin(angle)


def _rho_and_derivative(pd: float, angle: float) -> tuple[float, float]:
    """rho at an asset correlation of sin(angle), and its derivative in the angle."""
    nodes, weights = _rule()
    log_scale = math.log(2 * math.pi) + math.log(pd) + math.log1p(-pd)
    terms = np.exp(-(NormalDist().inv_cdf(pd) ** 2) / (1 + np.sin(angle * nodes)) - log_scale)
    return angle * float(terms[:-1] @ weights), float(terms[-1])


@functools.cache
def _rule() -> tuple[np.ndarray, np.ndarray]:
    """Gauss-Legendre quadrature on (0, 1). The upper end follows the nodes."""
    nodes, weights = numerics.gauss_legendre(_NODES)
    return np.append(nodes, 1.0), weights
