"""Bounds on a risk measure over every law that meets stated assumptions."""

from exchrisk_jax.robust._assumptions import Assumptions, Transform, Trimmed
from exchrisk_jax.robust._closed_forms import (
    Range,
    midquantile_gap,
    rvar_range,
    tvar_range,
    var_range,
    window_range,
)
from exchrisk_jax.robust._numerical_bounds import Bound, Bounds, bounds
from exchrisk_jax.robust._objectives import (
    Expectation,
    Objective,
    Probability,
    QuantileGap,
    RVaR,
    TVaR,
    VaR,
)

__all__ = [
    "Assumptions",
    "Bound",
    "Bounds",
    "Expectation",
    "Objective",
    "Probability",
    "QuantileGap",
    "RVaR",
    "Range",
    "TVaR",
    "Transform",
    "Trimmed",
    "VaR",
    "bounds",
    "midquantile_gap",
    "rvar_range",
    "tvar_range",
    "var_range",
    "window_range",
]
