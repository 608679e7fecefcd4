"""Estimates from yearly default rates with no cohort sizes, each taken as a draw of Theta itself.

With f the law's density, the log-likelihood of the rates x_t is

    sum over 0 < x_t < 1 of log f(x_t)  +  zeros * log P(Theta < c)  +  ones * log P(Theta > d).

No density gives a rate of exactly 0, so such a year is censored, as in a Tobit model. The least
positive rate stands for one default, and c is half of it: below that a cohort's expected count
rounds to none. d is the mirror image, for rates of 1.
"""

import functools
import math
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import ArrayLike

from exchrisk_jax import _runtime
from exchrisk_jax.credit._estimation._charts import chart_of, sample_jet, sample_law
from exchrisk_jax.credit._estimation._cohorts import History
from exchrisk_jax.credit._estimation._expansion import Expansion, Likelihood
from exchrisk_jax.credit._estimation._fit import Fit, Surface, interior_fit
from exchrisk_jax.credit._estimation._moments import MomentEstimates
from exchrisk_jax.credit._mixing._families._family import Family, SmoothMember
from exchrisk_jax.credit._mixing._law import MixingLaw
from exchrisk_jax.errors import InputError
from exchrisk_jax.numerics import Jet

_MIN_RATE = 1e-12  # Less than one default among all the loans there are.
_MIN_RHO = 1e-14  # Below this, the rates differ by little more than their rounding to floats.
# A history in which no year counts, whose likelihood resolves only the law's mass and moments.
_NO_YEARS = History(np.ones(1), np.zeros(1), np.zeros(1))


class RateSample(NamedTuple):
    """The distinct `rates` inside (0, 1) with their `repeats`, and how many are 0 and 1."""

    rates: np.ndarray
    repeats: np.ndarray
    zeros: int
    ones: int

    @classmethod
    def of(cls, rates: ArrayLike) -> Self:
        x = np.asarray(_runtime.checked_on_host("rates", rates, "[0, 1]"))
        inside, repeats = np.unique(x[(x > 0) & (x < 1)], return_counts=True)
        if not inside.size:
            raise InputError("every rate is 0 or 1, which no density of Theta gives")
        if min(inside[0], 1 - inside[-1]) < _MIN_RATE:
            raise InputError(f"a rate is within {_MIN_RATE:g} of 0 or 1, but is not equal to it")
        if rate_moments(x).rho < _MIN_RHO:
            raise InputError("the rates are all the same, which no density of Theta gives")
        return cls(inside, repeats.astype(float), int(np.sum(x == 0)), int(np.sum(x == 1)))

    @property
    def floor(self) -> float:
        """A rate of 0 says that Theta was below this."""
        return float(self.rates[0] / 2)

    @property
    def ceiling(self) -> float:
        """A rate of 1 says that Theta was above this."""
        return float((1 + self.rates[-1]) / 2)

    def moments(self) -> MomentEstimates:
        repeats = np.append(self.repeats, [self.zeros, self.ones]).astype(int)
        return rate_moments(np.repeat(np.append(self.rates, [0, 1]), repeats))

    def saturated(self) -> float:
        """The log-likelihood less that of logit(Theta), which is the same for every law."""
        return -float(self.repeats @ np.log(self.rates * (1 - self.rates)))


def rate_moments(rates: np.ndarray) -> MomentEstimates:
    """The mean and the mean square of the rates: `estimate_moments` for cohorts without limit.

    >>> rate_moments(np.array([0.25, 0.75]))
    MomentEstimates(pd=0.5, joint_pd=0.3125, rho=0.25)
    """
    pd = float(rates.mean())
    if pd == 0:
        raise InputError(
            "every rate is 0, and a bound on pd needs the cohorts' sizes: add a column of obligors"
        )
    if pd == 1:
        raise InputError("the history has no survivor at all, so it says nothing of rho")
    if rates.size < 2:
        raise InputError("one default rate says nothing of rho")
    variance = float(rates.var()) if np.ptp(rates) else 0.0
    return MomentEstimates(pd, pd * pd + variance, min(variance / (pd * (1 - pd)), 1.0))


def has_density(family: type[MixingLaw]) -> bool:
    """Whether it is a built-in family that can be fitted to rates."""
    return issubclass(family, Family) and issubclass(family._member, SmoothMember)


def fit_rates(family: type[MixingLaw], sample: RateSample) -> Fit:
    """Maximise the likelihood of the rates. Standard errors come from its exact Hessian."""
    if not has_density(family):
        raise InputError("its Theta has no density, so fitting it needs the cohorts' sizes")
    pd, _, rho = sample.moments()
    return interior_fit(RateSurface(family, {}, sample), pd, rho)


class RateSurface(Surface):
    """A family's log-likelihood of rates, as a function of the logits of pd and rho."""

    def of_law(self, law: MixingLaw) -> Likelihood:
        return _RateLikelihood(law, self.history)


class _RateLikelihood(Likelihood):
    """The likelihood of logit(Theta), from the same two kernels as that of counts.

    The density is read on panels of no width, and a censored year is the mass of the panels past
    its threshold. Both are relative to the law's whole mass.
    """

    def __init__(self, law: MixingLaw, sample: RateSample) -> None:
        super().__init__(chart_of(law, 1), _NO_YEARS)
        # For cohorts without limit, a derivative holds the panels fixed in theta, as rates are.
        self._largest = np.float64(np.inf)
        self._repeats, self._pd = sample.repeats, float(law.pd)
        interval, fraction = self._located(sample.rates)
        self._points = np.column_stack([interval, fraction, fraction])
        censored = (sample.zeros, sample.floor, False), (sample.ones, sample.ceiling, True)
        with np.errstate(all="ignore"):
            tails = [
                (count, self._refined(self._blocks[0], self._spans_past(threshold, above)))
                for count, threshold, above in censored
                if count
            ]
        years = sample.repeats.sum() + sample.zeros + sample.ones
        self._masses = [(-years, self._nodes[0]), *tails]

    def _located(self, rates: Any) -> tuple[Any, Any]:
        """The interval between the first edges that holds each rate, and its place within it."""
        edges = self._first.edges
        u = np.log(rates / self._pd) - (np.log1p(-rates) - math.log1p(-self._pd))
        interval = np.searchsorted(edges, u) - 1
        return interval, (u - edges[interval]) / np.diff(edges)[interval]

    def _spans_past(self, threshold: float, above: bool) -> np.ndarray:
        interval, fraction = self._located(threshold)
        whole = range(interval + 1, self._first.edges.size - 1) if above else range(interval)
        part = (fraction, 1) if above else (0, fraction)
        return np.array([(interval, *part), *((j, 0, 1) for j in whole)], float)

    def _at_points(self, log_densities: list[np.ndarray]) -> Any:
        """The sum over years, from batches of shape (..., panels, nodes)."""
        return np.concatenate(log_densities, -2)[..., : self._repeats.size, 0] @ self._repeats

    @functools.cached_property
    def value(self) -> float:
        samples = self._samples(sample_law, self._points)
        with np.errstate(all="ignore"):
            points = self._at_points([sample.panels.log_density for sample in samples])
            return float(points + sum(count * nodes.logs[0] for count, nodes in self._masses))

    def expansion(self) -> Expansion:
        jets = self._samples(sample_jet, self._points)
        with np.errstate(all="ignore"):
            masses = [(count, self._log_mass(nodes)) for count, nodes in self._masses]
            gradients, hessians = (
                self._at_points([jet[order].panels.log_density for jet in jets])
                + sum(count * mass[order] for count, mass in masses)
                for order in (1, 2)
            )
        return super().expansion()._replace(loglik=Jet(self.value, gradients, hessians))
