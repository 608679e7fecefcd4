"""Profile-likelihood intervals from a default history."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from exchrisk_jax import _runtime
from exchrisk_jax.credit._estimation._charts import chart_of
from exchrisk_jax.credit._estimation._cohorts import Cohorts, History
from exchrisk_jax.credit._estimation._expansion import Likelihood
from exchrisk_jax.credit._estimation._fit import Fit, fit
from exchrisk_jax.credit._estimation._intervals._extremes import ProfileInterval, extreme_steps
from exchrisk_jax.credit._estimation._intervals._region import (
    LogLikelihood,
    Region,
    likelihood_region,
)
from exchrisk_jax.credit._estimation._likelihood import log_likelihood
from exchrisk_jax.credit._estimation._rates import RateSample, RateSurface
from exchrisk_jax.credit._mixing._atomic import Comonotonic, Independent
from exchrisk_jax.credit._mixing._custom import _UserLaw
from exchrisk_jax.credit._mixing._law import MixingLaw
from exchrisk_jax.errors import AccuracyError, InputError


@_runtime.host_only("the search runs on the host, so call it directly")
def profile_interval(
    family: type[MixingLaw],
    obligors: ArrayLike,
    defaults: ArrayLike,
    measure: Callable[[MixingLaw], ArrayLike],
    *,
    confidence: float = 0.95,
) -> ProfileInterval:
    """How far a default history leaves `measure(law)` uncertain, within one family of laws.

    `low` and `high` are the least and greatest of the measure over the laws whose log-likelihood is
    within half the chi-squared(1) quantile of the maximum. They are sought on the boundary of that
    region, so the measure must be monotone in pd or in rho, as risk measures are. It may give a
    number or an array. The search runs on the host, so it cannot be traced.

    >>> from exchrisk_jax import credit
    >>> tvar = lambda law: credit.defaults(law, 1000).tvar(0.999)
    >>> interval = profile_interval(credit.Beta, [500] * 6, [12, 30, 9, 41, 22, 17], tvar)
    >>> [round(x) for x in interval]
    [86, 144, 349]
    """
    level = _runtime.checked_on_host("confidence", confidence, "[0.01, 0.999999]", ndim=0)
    if not callable(measure):
        raise InputError(f"`measure` must be a function of a law, but is {measure!r:.60}")
    if isinstance(family, type) and issubclass(family, _UserLaw) and len(family._domains()) != 2:
        raise InputError(
            f"an interval needs a law that pd and rho determine, but {family.__name__} has "
            f"{len(family._domains())} parameters"
        )
    estimate = fit(family, obligors, defaults)
    shapes = []

    def measures(pd: float, rho: float) -> _runtime.Steps[tuple[Any, Any]]:
        yield from ()
        result = measure(_law(family, pd, rho))
        _runtime.refuse_traced("the search runs on the host, so call it directly", measure=result)
        values = np.asarray(result, float)
        if not np.isfinite(values).all():
            raise InputError(f"`measure` is not finite at pd = {pd:.6g} and rho = {rho:.6g}")
        shapes.append(values.shape)
        return values.ravel(), values.ravel()

    region = history_region(family, obligors, defaults, estimate, float(level))
    ends = _runtime.run_cell(extreme_steps(region, measures, cheap=True))
    return ProfileInterval._make(x.reshape(shapes[0]) if shapes[0] else x.item() for x in ends)


def history_region(
    family: type[MixingLaw],
    obligors: ArrayLike,
    defaults: ArrayLike,
    estimate: Fit,
    confidence: float,
) -> Region:
    """The likelihood region about `estimate`, which is the fit of `family` to these counts."""
    history = History.of(obligors, defaults)
    return likelihood_region(
        _count_likelihood(family, history),
        estimate.values["pd"],
        estimate.values["rho"],
        confidence,
        resolution=1 / history.n.max(),
        rho_is_fixed=family in (Independent, Comonotonic),
    )


def rates_region(
    family: type[MixingLaw], sample: RateSample, estimate: Fit, confidence: float
) -> Region:
    """`history_region`, for rates that are taken as Theta itself."""
    surface = RateSurface(family, {}, sample)

    def loglik(pd: float, rho: float) -> float:
        if rho in (0, 1):  # Neither limit has a density.
            return -math.inf
        likelihood = surface.at(np.log([pd / (1 - pd), rho / (1 - rho)]))
        return math.nan if likelihood is None else likelihood.value

    return likelihood_region(loglik, estimate.values["pd"], estimate.values["rho"], confidence)


def _law(family: Any, pd: float, rho: float) -> MixingLaw:
    """A user's family need not hold the two limits, which all families share."""
    if rho in (0, 1) and issubclass(family, _UserLaw):
        family = Comonotonic if rho else Independent
    return family.calibrate(pd, rho)


def _count_likelihood(family: Any, history: History) -> LogLikelihood:
    """The log-likelihood, less that of the saturated model."""
    n, k, repeats = history
    cohorts, all_or_none = Cohorts.of(*history), ((k == 0) | (k == n)).all()

    def loglik(pd: float, rho: float) -> float:
        if rho == 0:
            return float(repeats @ cohorts.log_binomials(np.log(pd / (1 - pd)), np))
        if rho == 1:
            logs = np.log(np.where(k > 0, pd, 1 - pd))
            return float(repeats @ logs) if all_or_none else -math.inf
        try:
            law = family.calibrate(pd, rho)
            if not issubclass(family, _UserLaw):
                return Likelihood(chart_of(law, history.cohort_class), history).value
            years = (np.repeat(x, repeats.astype(int)) for x in (n, k))
            return float(log_likelihood(law, *years)) - history.saturated()
        except (InputError, AccuracyError):
            return math.nan

    return loglik
