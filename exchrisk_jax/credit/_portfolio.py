"""The exact loss distribution of a book of unlike obligors, and its approximations."""

import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from exchrisk_jax import numerics
from exchrisk_jax.credit._book import Book, BookModel
from exchrisk_jax.credit._classes import (
    MOST_POINTS,
    by_score,
    panel_edges,
    scores_of,
    systematic_variance,
)
from exchrisk_jax.credit._factors import Factor, GammaFactor, ProbitFactor
from exchrisk_jax.distributions import Discrete, Distribution, Lattice
from exchrisk_jax.distributions._erlang import ErlangMixture
from exchrisk_jax.errors import AccuracyError, InputError
from exchrisk_jax.montecarlo import Model

ACCURACY = 1e-4
"""The relative error in TVaR that a chosen unit is meant to stay within."""

_LEVELS = np.array([0.9, 0.99, 0.999, 0.9999])
_MOST_WORK, _WHOLE_WORK, _USUAL_WORK = 2.0**30, 2.0**28, 2.0**21


class PoissonErrors(NamedTuple):
    """Bounds on an approximation's error in the probability of any set, and in any stop-loss."""

    total_variation: float
    stop_loss: float


class Portfolio:
    """The loss on a `book` whose obligors share a `factor`. `exact` is its distribution.

    Whole-number losses are kept as they are where their lattice fits. Otherwise, unless a `unit`
    is given, one is chosen that puts TVaR within 1e-4. `rounding_error` estimates what was reached,
    as the largest relative change in TVaR from 90% to 99.99% when the unit is doubled.

    The work is done on the host. `exact` can be differentiated in the book's pds by `jax.grad`.

    >>> from exchrisk_jax import credit
    >>> book = credit.Book(pd=[0.01, 0.05], loss=[10, 3], count=[200, 800])
    >>> round(float(Portfolio(book, credit.GammaFactor(0.25)).exact.mean()), 9)
    140.0
    """

    def __init__(self, book: Book, factor: Factor, *, unit: float | None = None) -> None:
        from exchrisk_jax.credit._lattice_book import LatticeBook  # SciPy is a slow import.

        if not (isinstance(book, Book) and isinstance(factor, Factor)):
            raise InputError("a portfolio takes a Book and a factor, such as ProbitFactor(0.15)")
        if unit is not None and book.exponential:
            raise InputError("exponential losses are not rounded, so they take no `unit`")
        self.book, self.factor = book, factor
        losses = book.loss[book.loss * book.pd * book.count > 0]
        natural = float(losses.min()) if losses.size and book.exponential else _common_unit(losses)
        given = (
            None if unit is None else float(numerics.checked("unit", unit, "[1e-50, 1e50]", ndim=0))
        )
        first = LatticeBook(book, given or natural or float(losses.max()) / 1000, factor)
        self._on = functools.partial(LatticeBook, book, factor=factor, nodes=first.nodes)
        points, work = first.size()
        excess = max(points / MOST_POINTS, work / _MOST_WORK)
        if given or book.exponential:
            if excess > 1 or (
                not book.fixed and work * first.costs.rows.scores.size > 20 * _MOST_WORK
            ):
                advice = "raise the `unit`" if given else "the losses are too many or too unlike"
                raise InputError(f"the lattice would be past its limit: {advice}")
        elif not (natural and points <= MOST_POINTS and work <= _WHOLE_WORK):
            self._refine(first.unit * max(work / _USUAL_WORK, excess * 8), first.unit * excess)
            return
        self._solve(first)
        if first.rounded and not book.exponential:
            self.rounding_error = self._error(self._tvars_on(2 * first.unit))

    def _solve(self, lattice: Any) -> None:
        self._lattice, self.unit, self.rounding_error = lattice, lattice.unit, 0.0
        self._probs, self.checks = lattice.pmf()

    def _refine(self, unit: float, finest: float) -> None:
        """Halve a round unit until TVaR settles, or the lattice is full."""
        self._on = functools.partial(self._on, dither=True)
        scale = 10.0 ** math.floor(math.log10(unit))
        unit = scale * max(step for step in (1, 2, 4, 8) if step * scale <= unit * (1 + 1e-9))
        before = self._tvars_on(2 * unit)
        while True:
            self._solve(self._on(unit))
            self.rounding_error = self._error(before) * self._lattice.rounded
            if self.rounding_error <= ACCURACY / 2 or unit / 2 < finest:
                return
            unit, before = unit / 2, self._tvars()

    def _error(self, coarser: np.ndarray) -> float:
        """The largest relative error in TVaR, given the figures on twice the unit.

        Losses far below the unit are lumped alike on both lattices. That matters in proportion to
        the probability at the VaR.
        """
        own, above = self._tvars(), _above(self._probs)
        at_var = self._probs[[np.argmax(above <= 1 - level) for level in _LEVELS]]
        lumped = self.unit * self._lattice.lumping() * at_var / (1 - _LEVELS)
        return float(np.max(np.maximum(np.abs(coarser - own), lumped) / np.maximum(own, 1e-300)))

    def _tvars(self) -> np.ndarray:
        return self.unit * _tail_means(self._probs)

    def _tvars_on(self, unit: float) -> np.ndarray:
        return unit * _tail_means(self._on(unit).pmf()[0])

    def _law(self, probs: Any, unit: float) -> Distribution:
        # Few lengths, so that laws share their kernels.
        size = (
            max(64 if self.book.exponential else 1024, 4 ** math.ceil(math.log(probs.size, 4)))
            if probs.size < 2**22
            else probs.size
        )
        padded = (jnp if numerics.is_traced(probs) else np).pad(
            probs, (0, max(size - probs.size, 0))
        )
        lattice = Lattice._trusted(jnp.asarray(padded), jnp.asarray(np.float64(unit)))
        return ErlangMixture(lattice) if self.book.exponential else lattice

    @property
    def exact(self) -> Distribution:
        """The distribution of the loss."""
        if self.book._traced_pd is None:
            return self._law(self._probs, self.unit)

        def slopes(_: None, payoff: Any) -> tuple[Any]:
            return (jnp.asarray(self.book.count * self._lattice.responses(np.asarray(payoff))[1]),)

        probs = jax.custom_vjp(lambda pd: jnp.asarray(self._probs))
        probs.defvjp(lambda pd: (jnp.asarray(self._probs), None), slopes)
        return self._law(
            probs(jnp.broadcast_to(jnp.asarray(self.book._traced_pd), self.book.pd.shape)),
            self.unit,
        )

    def contributions(self, level: float) -> np.ndarray:
        """Each row's share of TVaR: its mean loss over the worst outcomes.

        The shares sum to TVaR.
        """
        level = float(numerics.checked("level", level, "(0, 1)", ndim=0))
        if not self.book.fixed:
            raise InputError("`contributions` need fixed losses")
        above = _above(self._probs)
        var = int(np.argmax(above <= 1 - level))
        payoff = (np.arange(self._probs.size + 1) > var) / (1 - level)
        payoff[var] = (1 - above[var] / (1 - level)) / self._probs[var]
        shares = np.maximum(self._lattice.responses(payoff)[0], 0)
        rounded = self.book.count * self._lattice.steps * self.unit * shares
        if (own := self._lattice.dithered).any():
            # Those rows are charged on their own losses, and not on the dithered ones.
            fair = self.book.loss[own] * shares[own]
            rounded[own] = fair * rounded[own].sum() / fair.sum()
        return rounded

    def _poisson(self, kind: str) -> Distribution:
        if kind == "zero" and math.isinf(self.poisson_errors()["zero"].stop_loss):
            raise AccuracyError("its mean is infinite")
        lattice = self._lattice
        points, work = lattice.size(kind)
        if (excess := max(points / MOST_POINTS, work / _MOST_WORK)) > 1:
            if excess > 16:
                raise AccuracyError("its tail is too long for the lattice")
            lattice = self._on(self.unit * math.ceil(excess))
        return self._law(lattice.pmf(kind)[0], lattice.unit)

    def poisson_mean(self) -> Distribution:
        """Each default replaced by a Poisson number with the same mean.

        It is larger in convex order.
        """
        return self._poisson("mean")

    def poisson_zero(self) -> Distribution:
        """Each default replaced by a Poisson number with the same chance of none. It is larger."""
        return self._poisson("zero")

    def poisson_errors(self) -> dict[str, PoissonErrors]:
        """The corrected bounds of Cossette and others (2002), under "mean" and "zero"."""
        lattice, book, link = self._lattice, self.book, self.factor._link
        sizes = book.count * lattice.sizes(1) * self.unit
        scores, counts = by_score(lattice.scores, book.count)
        amounts = by_score(lattice.scores, sizes)[1]
        t, weights = np.add.outer(lattice.nodes[0], scores), lattice.nodes[1]
        (d, rest), hazard, sure = link.chances(t), link.hazard(t), lattice.pd == 1
        by_mean = PoissonErrors(
            min(1.0, float(weights @ (-d * np.expm1(-d)) @ counts + book.count[sure].sum())),
            float(weights @ (np.expm1(-d) + d) @ amounts + sizes[sure].sum() / math.e),
        )
        endless = sizes[sure].any() or (
            not self.factor._has_mean and getattr(link, "survival", False)
        )
        by_zero = PoissonErrors(
            min(1.0, float(weights @ (d - rest * hazard) @ counts + book.count[sure].sum())),
            math.inf if endless else float(weights @ (hazard - d) @ amounts),
        )
        return {"mean": by_mean, "zero": by_zero}

    def sector_variance(self) -> float:
        """`alpha` for a gamma factor on survival, or else what matches the systematic variance."""
        if isinstance(self.factor, GammaFactor) and self.factor.link == "survival":
            return self.factor.alpha
        lattice = self._lattice
        shared = systematic_variance(self.factor, self.book, lattice.scores, lattice.sizes(1))[0]
        return max(shared, 0) * (self.unit / (self.book.mean() or 1)) ** 2

    def creditrisk_plus(self, variance: float | None = None) -> Distribution:
        """Poisson defaults at rates pd Y, where Y is gamma with mean 1 and this `variance`."""
        from exchrisk_jax.credit._creditrisk import sector_pmf

        v = self.sector_variance() if variance is None else variance
        probs, unit = sector_pmf(
            self._lattice, float(numerics.checked("variance", v, "[0, 1e6]", ndim=0))
        )
        return self._law(probs, unit)

    def independent(self) -> Distribution:
        """The same obligors with no common factor."""
        if self.book.exponential:
            return Portfolio(self.book, ProbitFactor(0)).exact
        alone = self._on(self.unit, factor=ProbitFactor(0), nodes=None)
        return self._law(alone.pmf()[0], self.unit)

    def comonotonic(self) -> Distribution:
        """Obligors default in order of pd, which gives the greatest stop-loss premiums."""
        if not self.book.fixed:
            raise InputError("the comonotonic book needs fixed losses")
        pds, places = np.unique(self.book.pd, return_inverse=True)
        totals = np.cumsum(np.bincount(places, self.book.count * self.book.loss)[::-1])
        return Discrete(np.append(0, totals), np.diff([0, *pds, 1])[::-1])

    def model(self) -> Model:
        """The same book for `montecarlo.simulate`, with its losses as they were given."""
        scores, link = scores_of(self.factor, self.book.pd), self.factor._link
        return BookModel(
            self.book,
            scores,
            link,
            self.factor._sampler(panel_edges(link, scores, self.book.count)),
        )


def _common_unit(losses: np.ndarray) -> float | None:
    """The greatest unit of which every loss is a multiple, if one is easily seen."""
    if losses.size == 0 or np.ptp(losses) == 0:
        return float(losses.max(initial=0)) or 1.0
    for scale in 10.0 ** np.arange(7):
        whole = np.round(losses * scale)
        if whole.max() < 2**53 and (np.abs(losses * scale - whole) <= 1e-14 * whole).all():
            return float(np.gcd.reduce(whole.astype(np.int64)) / scale)
    return None


def _above(probs: np.ndarray) -> np.ndarray:
    return np.append(np.cumsum(probs[:0:-1])[::-1], 0)


def _tail_means(probs: np.ndarray) -> np.ndarray:
    above = _above(probs)
    return np.array([np.minimum(above / (1 - level), 1).sum() for level in _LEVELS])
