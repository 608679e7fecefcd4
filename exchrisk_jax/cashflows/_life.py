"""A life annuity on one life. Its bounds are mixtures over the number of payments made."""

from typing import Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array, lax

from exchrisk_jax import _runtime, numerics
from exchrisk_jax.cashflows._bounds import PresentValue, in_size_class
from exchrisk_jax.cashflows._lognormal_sum import LognormalSum
from exchrisk_jax.cashflows._residual import GivenResidual, Residual
from exchrisk_jax.distributions import FactorSums, LognormalTerms, Terms, any_size
from exchrisk_jax.errors import InputError
from exchrisk_jax.montecarlo import Conditioned, Draws, score_weights


class Contingent(PresentValue):
    """Payments that are `certain` but for the probability of `survival` to each."""

    certain: LognormalSum
    survival: Array

    def average(self) -> LognormalSum:
        """The present value of a policy in a portfolio so large that only returns are random."""
        xp = _runtime.numpy_for(self)
        amounts = xp.asarray(self.certain.amounts) * xp.asarray(self.survival)
        return _runtime.replaced(self.certain, amounts=jax.device_put(amounts))

    def _padded(self) -> Self:
        if (certain := self.certain._padded()) is self.certain:
            return self
        survival = _runtime.padded(self.survival, certain.amounts.size)
        return _runtime.replaced(self, certain=certain, survival=survival)

    def _can_condition(self) -> bool:
        return True

    def _single_life_variance(self) -> Array:
        means, p = self.certain._means(), self.survival
        joint = jnp.minimum(p[:, None], p[None, :]) * (1 - jnp.maximum(p[:, None], p[None, :]))
        return self.certain._logs.sum_variance(means, p) + means @ joint @ means

    def _average_loadings(self) -> Array:
        return self.certain._logs.loadings((self.certain._means() * self.survival)[:, None])

    def _width(self) -> int:
        return self.survival.size


class LifeAnnuity(Contingent):
    """The present value of an annuity on one life, from `annuity`. It is 0 if none is paid."""

    @any_size
    def mean(self) -> Array:
        """The exact mean."""
        return self.certain._means() @ self.survival

    @any_size
    def variance(self) -> Array:
        """The exact variance."""
        return self._single_life_variance()

    def lower(self, conditioning: str = "horizon") -> FactorSums:
        """The mean given the lifetime and one weighted sum of the returns.

        The weights are the terms' means up to the `horizon` that gives the greatest variance, or
        with "average" those of the average portfolio.
        """
        if conditioning not in ("horizon", "average"):
            raise InputError(f"`conditioning` must be horizon or average, not {conditioning!r:.60}")
        return self._bound(conditioning, rising=self.certain._rising)

    def lower_by_lifetime(self) -> FactorSums:
        """A closer lower bound, which weighs the returns afresh for each lifetime."""
        return self._bound("lifetime", rising=self.certain._rising)

    def upper(self) -> FactorSums:
        """The discount factors made comonotonic."""
        return self._bound("comonotonic", rising=True)

    def _bound(self, kind: str, *, rising: bool) -> FactorSums:
        def build(life: LifeAnnuity) -> FactorSums:
            return FactorSums.of(*_mixture(life, kind), rising=rising)

        return in_size_class(build, self, self.survival.size, self.survival.size + 1)

    @any_size
    def horizon(self) -> Array:
        """How many payments `lower` weighs."""
        means, p = lax.stop_gradient((self.certain._means(), self.survival))
        joint = jnp.outer(means, means) * jnp.minimum(p[:, None], p[None, :])
        candidates = lax.stop_gradient(self._lifetime_loadings()).T[1:]
        variances = lax.map(
            lambda b: jnp.vdot(joint, numerics.vector_expm1(jnp.outer(b, b))), candidates
        )
        return 1 + jnp.argmax(jnp.where(self.certain.amounts == 0, -jnp.inf, variances))

    def _lifetime_loadings(self) -> Array:
        return self.certain._logs.loadings(
            self.certain._means()[:, None] * _paid(self.survival.size)
        )

    def sample(self, key: Array, size: int) -> Array:
        """`size` independent present values."""
        return self._draw(key, size).losses

    def _draw(self, key: Array, size: int) -> Draws:
        for_life, for_returns = jax.random.split(key)
        frailty = lax.optimization_barrier(numerics.sample_uniform(for_life, (1, size)))
        alive = frailty < self.survival[:, None]
        normals = numerics.sample_normal(for_returns, self.survival.size, size)
        losses = self.certain._logs.weighted_sums(self.certain.amounts[:, None] * alive, normals)

        def log_probability(survival: Array, frailty: Array) -> Array:
            return jnp.log(_lifetimes(survival)[jnp.sum(frailty < survival[:, None], axis=0)])

        return Draws(losses, score_weights(log_probability, self.survival, frailty))

    def _conditioned(self) -> Conditioned:
        probabilities, proposal, weights = _importance(self)
        residual = Residual.of(self.certain._logs, weights, rising=self.certain._rising)
        return _GivenLifetime(residual, self.certain.amounts, probabilities, proposal)


def _paid(size: int) -> Array:
    """Whether each payment is made, with a column for each number of payments from 0."""
    return jnp.arange(size)[:, None] < jnp.arange(size + 1)[None, :]


def _lifetimes(survival: Array) -> Array:
    """The probability of each number of payments from 0."""
    return jnp.append(1.0, survival) - jnp.append(survival, 0.0)


@eqx.filter_jit
def _mixture(life: LifeAnnuity, kind: str) -> tuple[LognormalTerms, Array]:
    means = life.certain._means()[:, None] * _paid(life.survival.size)
    if kind == "comonotonic":
        loadings = (jnp.where(life.certain.amounts < 0, -1, 1) * life.certain._logs.sd())[:, None]
    elif kind == "average":
        loadings = life._average_loadings()
    elif kind == "horizon":
        loadings = life._lifetime_loadings()[:, life.horizon(), None]
    else:
        loadings = life._lifetime_loadings()
    return LognormalTerms(means, loadings), _lifetimes(life.survival)


@eqx.filter_jit
def _importance(life: LifeAnnuity) -> tuple[Array, Array, Array]:
    """The lifetimes' pmf, a proposal pmf that favours long lives, and the terms' weights."""
    probabilities, means = _lifetimes(life.survival), life.certain._means()
    worth = jnp.abs(means) @ _paid(means.size)
    tilted = probabilities * (worth / (worth[-1] + 1e-300)) ** 4 + 1e-300 * probabilities
    proposal = lax.stop_gradient((probabilities + tilted / tilted.sum()) / 2)
    return probabilities, proposal, means * (_paid(means.size) @ tilted)


class _GivenLifetime(GivenResidual):
    """The first uniform picks the lifetime."""

    amounts: Array
    probabilities: Array
    proposal: Array

    @property
    def dimension(self) -> int:
        return 1 + super().dimension

    def given(self, uniforms: Array, key: Array) -> tuple[Terms, Array | None]:
        alive = uniforms[:1] < lax.cumsum(self.proposal, reverse=True)[1:, None]
        count = alive.sum(axis=0)
        weights = self.probabilities[count] / self.proposal[count]
        return self.residual.sums(self.amounts[:, None] * alive, uniforms[1:]), weights
