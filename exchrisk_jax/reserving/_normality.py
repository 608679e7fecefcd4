"""Shapiro and Wilk's test. SciPy has it, but takes longer to import than a reserve to compute."""

import math
from statistics import NormalDist

import numpy as np
from numpy.polynomial.polynomial import polyval

# Royston's approximations (Applied Statistics 44, 1995), as polynomials with the constant first.
_OUTER = (
    (0, 0.221157, -0.147981, -2.07119, 4.434685, -2.706056),
    (0, 0.042981, -0.293762, -1.752461, 5.682633, -3.582633),
)
_FEW = (0.544, -0.39978, 0.025054, -6.714e-4), (1.3822, -0.77857, 0.062767, -0.0020322)
_MANY = (-1.5861, -0.31082, -0.083751, 0.0038915), (-0.4803, -0.082676, 0.0030302)


def shapiro_p(sample: np.ndarray) -> float:
    """The p-value, which is approximate past 5,000 values and NaN below 3."""
    x, n = np.sort(sample), sample.size
    if n < 3:
        return math.nan
    if x[0] == x[-1]:
        return 1.0
    scores = np.array([-NormalDist().inv_cdf((j + 0.625) / (n + 0.25)) for j in range(n // 2)])
    weights = scores / math.sqrt(2 * scores @ scores)
    if n > 3:
        own = 1 + (n > 5)
        weights[:own] += [polyval(n**-0.5, each) for each in _OUTER[:own]]
        weights[own:] *= math.sqrt((0.5 - np.sum(weights[:own] ** 2)) / np.sum(weights[own:] ** 2))
    w = min(float(weights @ (x[::-1] - x)[: n // 2]) ** 2 / (n * x.var()), 1 - 1e-16)
    if n == 3:
        return max(6 / math.pi * math.asin(math.sqrt(w)) - 2, 0.0)
    y = math.log1p(-w)
    if n < 12:
        y = -math.log(max(0.459 * n - 2.273 - y, 1e-300))
    mean, log_sd = (
        (polyval(n, c) for c in _FEW) if n < 12 else (polyval(math.log(n), c) for c in _MANY)
    )
    return math.erfc((y - mean) / math.exp(log_sd) / math.sqrt(2)) / 2
