"""An upper confidence bound on pd, from years in which nobody defaulted.

It is the pd at which such a history has probability 1 - level. With independent years of n_t
obligors, that probability is the product of E (1 - Theta)^n_t. For one year of the probit law,
this is Pluto and Tasche's most prudent estimate.
"""

import math
from collections.abc import Callable

import numpy as np

from exchrisk_jax.credit._estimation._charts import chart_of
from exchrisk_jax.credit._estimation._cohorts import History
from exchrisk_jax.credit._estimation._expansion import Likelihood
from exchrisk_jax.credit._mixing._law import MixingLaw
from exchrisk_jax.errors import AccuracyError, InputError


def pd_upper_bound(
    family: type[MixingLaw], obligors: np.ndarray, level: float, rho_at: Callable[[float], float]
) -> float:
    """The bound, for a built-in family whose rho at each pd is `rho_at(pd)`.

    >>> from exchrisk_jax import credit
    >>> round(pd_upper_bound(credit.Independent, np.array([2]), 0.75, lambda pd: 0.0), 12)
    0.5
    """
    history = History.of(obligors, np.zeros_like(obligors))
    if not history.n.size:
        raise InputError("the history has no obligors")
    log_target = math.log1p(-level)
    # (1 - pd)^n <= E (1 - Theta)^n <= 1 - pd, so rho = 0 and rho = 1 bracket the bound.
    low, high = (
        -math.expm1(log_target / trials)
        for trials in (history.repeats @ history.n, history.repeats.sum())
    )
    if (rho := rho_at(low)) in (0, 1):
        return high if rho else low

    def excess(log_pd: float) -> float:
        """It rises with log(pd), nearly in a straight line."""
        law = family.calibrate(pd := math.exp(log_pd), rho_at(pd))
        log_probability = Likelihood(chart_of(law, history.cohort_class), history).value
        if math.isnan(log_probability):
            raise law._unresolved()
        return math.log(max(log_probability / log_target, 1e-300))

    if excess(math.log(low)) >= 0:
        return low
    if excess(math.log(high)) <= 0:
        return high
    from scipy.optimize import brentq

    root, search = brentq(
        excess, math.log(low), math.log(high), xtol=1e-13, full_output=True, disp=False
    )
    if not search.converged:
        raise AccuracyError(f"the bound on pd under {family.__name__} could not be solved")
    return math.exp(root)
