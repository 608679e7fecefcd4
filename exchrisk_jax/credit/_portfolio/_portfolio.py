"""The exact loss distribution of a heterogeneous portfolio, and its approximations."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from exchrisk_jax import _runtime
from exchrisk_jax.credit._mixing._factors import Factor, GammaFactor, ProbitFactor
from exchrisk_jax.credit._mixing._law import MixingLaw
from exchrisk_jax.credit._mixing._registry import as_factor
from exchrisk_jax.credit._portfolio._book import Book, BookModel
from exchrisk_jax.credit._portfolio._factor_quadrature import (
    MAX_POINTS,
    by_threshold,
    default_thresholds,
    panel_edges,
    systematic_variance,
)
from exchrisk_jax.credit._portfolio._tiers import MAX_WORK, Tier, joined, pd_gradient, tail_probs
from exchrisk_jax.distributions import Discrete, Distribution, ErlangMixture, Lattice
from exchrisk_jax.errors import AccuracyError, InputError
from exchrisk_jax.montecarlo import Model

_PHASE_CLASSES = (1024, 4096, 16384, 65536)


class PoissonErrors(NamedTuple):
    """Bounds on an approximation's error in the probability of any set, and in any stop-loss."""

    total_variation: float
    stop_loss: float


class Portfolio:
    """The loss on a `book` whose obligors share a `factor`. `exact` is its distribution.

    The `factor` may also be a mixing law that has one, such as `Probit` or your own `FactorLaw`.
    The law gives the factor and the link, and each obligor keeps the pd that the book gives it.

    Whole-number losses are kept as they are where their lattice fits. Otherwise, unless a `unit`
    is given, one is chosen that puts TVaR within 1e-4. Where a few losses dwarf the rest, large
    totals get a coarser `tail_unit`. `rounding_error` estimates what was reached, as the largest
    relative change in TVaR from 70% to 99.999% when the units are doubled.

    This is a plain Python object, not a pytree, and the work is done on the host. `exact` can be
    differentiated in the book's pds by `jax.grad`.

    >>> from exchrisk_jax import credit
    >>> book = credit.Book(pd=[0.01, 0.05], loss=[10, 3], count=[200, 800])
    >>> round(float(Portfolio(book, credit.GammaFactor(0.25)).exact.mean()), 9)
    140.0
    """

    def __init__(
        self, book: Book, factor: Factor | MixingLaw, *, unit: float | None = None
    ) -> None:
        from exchrisk_jax.credit._portfolio import _discretisation  # SciPy is a slow import.
        from exchrisk_jax.credit._portfolio._lattice_book import Checks

        if not isinstance(book, Book):
            raise InputError("a portfolio takes a Book and a factor, such as ProbitFactor(0.15)")
        factor = as_factor(factor)
        if unit is not None and book.exponential:
            raise InputError("exponential losses are not rounded, so they take no `unit`")
        self.book, self.factor = book, factor
        if unit is not None:
            unit = float(_runtime.checked("unit", unit, "[1e-50, 1e50]", ndim=0))
        self._tiers, self.rounding_error = (
            _discretisation.on_given_unit(book, factor, unit)
            if unit or book.exponential
            else _discretisation.on_chosen_units(book, factor)
        )
        self._lattice = self._tiers[-1].lattice
        self.unit, self.tail_unit = self._lattice.unit, self._tiers[0].lattice.unit
        self.checks = Checks(*np.max([tier.checks for tier in self._tiers], axis=0).tolist())

    def _law(self, tiers: Sequence[Tier], traced_pd: Any = None) -> Distribution:
        unit = tiers[0].lattice.unit
        values, probs = joined(tiers) if len(tiers) > 1 else (None, tiers[0].probs)
        if self.book.exponential:  # Each of its measures visits every phase.
            probs = _runtime.padded(probs, _runtime.size_class(probs.size, *_PHASE_CLASSES))

        def backward(_: None, payoff: Any) -> tuple[Any]:
            if values is not None:
                return (jnp.asarray(pd_gradient(tiers, values, np.asarray(payoff))),)
            return (
                jnp.asarray(self.book.count * self._lattice.sensitivities(np.asarray(payoff))[1]),
            )

        pmf = jax.device_put(probs)
        if traced_pd is not None:
            of_pd = jax.custom_vjp(lambda pd: jnp.asarray(probs))
            of_pd.defvjp(lambda pd: (jnp.asarray(probs), None), backward)
            pmf = of_pd(jnp.broadcast_to(jnp.asarray(traced_pd), self.book.pd.shape))
        if values is not None:
            return _runtime.assemble(Discrete, probs=pmf, values=jax.device_put(values))
        lattice = Lattice._trusted(pmf, jax.device_put(np.float64(unit)))
        return ErlangMixture(lattice) if self.book.exponential else lattice

    @property
    def exact(self) -> Distribution:
        """The distribution of the loss."""
        return self._law(self._tiers, self.book._traced_pd)

    def contributions(self, level: float) -> np.ndarray:
        """Each row's Euler contribution to TVaR: its mean loss over the worst outcomes.

        The contributions sum to TVaR.
        """
        level = float(_runtime.checked("level", level, "(0, 1)", ndim=0))
        if not self.book.fixed:
            raise InputError("`contributions` need fixed losses")
        for tier in self._tiers[::-1]:
            lattice, tails = tier.lattice, tail_probs(tier.probs)
            var = int(np.argmax(tails <= 1 - level))
            if var * lattice.unit < tier.end:
                break
        payoff = (np.arange(tier.probs.size + 1) > var) / (1 - level)
        payoff[var] = (1 - tails[var] / (1 - level)) / tier.probs[var]
        shares = np.maximum(lattice.sensitivities(payoff)[0], 0)
        contributions = self.book.count * lattice.steps * lattice.unit * shares
        if (dithered := lattice.dithered).any():
            # Those rows are charged on their true losses, and not on the dithered ones.
            fair = np.minimum(self.book.loss[dithered], lattice.cap) * shares[dithered]
            contributions[dithered] = fair * contributions[dithered].sum() / fair.sum()
        contributions += self.book.count * self.book.pd * lattice.beyond / (1 - level)
        if tier is not self._tiers[-1]:  # Joining the tiers rescaled this one a little.
            contributions *= float(self._law(self._tiers).tvar(level)) / contributions.sum()
        return contributions

    def _poisson(self, kind: str) -> Distribution:
        if kind == "zero" and math.isinf(self.poisson_errors()["zero"].stop_loss):
            raise AccuracyError("its mean is infinite")

        def approximate(tier: Tier) -> Tier:
            lattice = tier.lattice
            points, work = lattice.size(kind)
            if (excess := max(points / MAX_POINTS, work / MAX_WORK)) > 1:
                if excess > 16:
                    raise AccuracyError("its tail is too long for the lattice")
                lattice = lattice.changed(unit=lattice.unit * math.ceil(excess))
            return Tier.of(lattice, kind)

        return self._law(list(map(approximate, self._tiers)))

    def poisson_mean(self) -> Distribution:
        """Each default replaced by a Poisson number with the same mean.

        It is larger in convex order.
        """
        return self._poisson("mean")

    def poisson_zero(self) -> Distribution:
        """Each default replaced by a Poisson number with the same probability of no default.

        It is stochastically larger.
        """
        return self._poisson("zero")

    def poisson_errors(self) -> dict[str, PoissonErrors]:
        """The corrected bounds of Cossette and others (2002), under "mean" and "zero"."""
        lattice, book, link = self._lattice, self.book, self.factor._link
        sizes = book.count * self._costs()
        thresholds, counts = by_threshold(lattice.thresholds, book.count)
        amounts = by_threshold(lattice.thresholds, sizes)[1]
        t, weights = np.add.outer(lattice.nodes[0], thresholds), lattice.nodes[1]
        (default_probs, survival_probs), hazard, sure = (
            link.probabilities(t),
            link.hazard(t),
            lattice.pd == 1,
        )
        by_mean = PoissonErrors(
            min(
                1.0,
                float(
                    weights @ (-default_probs * np.expm1(-default_probs)) @ counts
                    + book.count[sure].sum()
                ),
            ),
            float(
                weights @ (np.expm1(-default_probs) + default_probs) @ amounts
                + sizes[sure].sum() / math.e
            ),
        )
        infinite_mean = sizes[sure].any() or (
            not self.factor._has_mean and getattr(link, "survival", False)
        )
        by_zero = PoissonErrors(
            min(
                1.0,
                float(
                    weights @ (default_probs - survival_probs * hazard) @ counts
                    + book.count[sure].sum()
                ),
            ),
            math.inf if infinite_mean else float(weights @ (hazard - default_probs) @ amounts),
        )
        return {"mean": by_mean, "zero": by_zero}

    def sector_variance(self) -> float:
        """`alpha` for a gamma factor on survival, or else what matches the systematic variance."""
        if isinstance(self.factor, GammaFactor) and self.factor.link == "survival":
            return self.factor.alpha
        lattice = self._lattice
        systematic = systematic_variance(self.factor, self.book, lattice.thresholds, self._costs())[
            0
        ]
        return max(systematic, 0) / (self.book.mean() or 1) ** 2

    def _costs(self) -> np.ndarray:
        """The mean cost of a default in each row, as it was rounded."""
        return self._lattice.sizes(1) * self.unit + self._lattice.beyond

    def creditrisk_plus(self, variance: float | None = None) -> Distribution:
        """Poisson defaults at rates pd Y, where Y is gamma with mean 1 and this `variance`."""
        from exchrisk_jax.credit._portfolio._creditrisk_plus import sector_tier

        v = self.sector_variance() if variance is None else variance
        v = float(_runtime.checked("variance", v, "[0, 1e6]", ndim=0))
        return self._law([sector_tier(tier.lattice, v) for tier in self._tiers])

    def independent(self) -> Distribution:
        """The same obligors with no common factor."""
        if self.book.exponential:
            return Portfolio(self.book, ProbitFactor(0)).exact
        alone = (tier.lattice.changed(factor=ProbitFactor(0), nodes=None) for tier in self._tiers)
        return self._law(list(map(Tier.of, alone)))

    def comonotonic(self) -> Distribution:
        """Obligors default in order of pd, which gives the largest stop-loss premiums."""
        if not self.book.fixed:
            raise InputError("the comonotonic book needs fixed losses")
        pds, places = np.unique(self.book.pd, return_inverse=True)
        totals = np.cumsum(np.bincount(places, self.book.count * self.book.loss)[::-1])
        return Discrete(np.append(0, totals), np.diff([0, *pds, 1])[::-1])

    def model(self) -> Model:
        """The same book for `montecarlo.simulate`, with its losses as they were given."""
        thresholds, link = default_thresholds(self.factor, self.book.pd), self.factor._link
        return BookModel(
            self.book,
            thresholds,
            link,
            self.factor._sampler(panel_edges(link, thresholds, self.book.count)),
        )
