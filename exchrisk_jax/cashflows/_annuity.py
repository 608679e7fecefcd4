"""`annuity`, which builds a life annuity or a portfolio, and the yearly amount a fund sustains."""

import jax
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from exchrisk_jax import _runtime
from exchrisk_jax._options import MAX_AGE, MAX_POLICIES
from exchrisk_jax.cashflows._life import LifeAnnuity
from exchrisk_jax.cashflows._lognormal_sum import LognormalSum, within_range
from exchrisk_jax.cashflows._mortality import Makeham, Mortality
from exchrisk_jax.cashflows._portfolio import AnnuityPortfolio
from exchrisk_jax.cashflows._returns import Returns, checked_returns
from exchrisk_jax.distributions import Distribution
from exchrisk_jax.errors import InputError


def annuity(
    age: float,
    returns: Returns,
    *,
    mortality: Mortality | None = None,
    policies: int = 1,
    amount: ArrayLike = 1.0,
    indexation: ArrayLike = 0.0,
    deferral: int = 0,
) -> LifeAnnuity | AnnuityPortfolio:
    """The present value of payments at the end of each year survived, over all `policies`.

    Nothing is paid in the first `deferral` years. The first payment is `amount`, and each later
    one is larger by the fraction `indexation`. `mortality` is the Belgian MR table by default.

    >>> from exchrisk_jax import cashflows
    >>> life = annuity(65, cashflows.Brownian(mu=0.05, sigma=0.1))
    >>> round(float(life.mean()), 4), round(float(life.lower().quantile(0.995)), 4)
    (11.0944, 27.5124)
    """
    mortality = Makeham() if mortality is None else mortality
    if not isinstance(mortality, Mortality):
        raise InputError(f"`mortality` must be Makeham or a LifeTable, but is {mortality!r:.60}")
    policies = _runtime.checked_count("policies", policies, 1, MAX_POLICIES)
    deferral = _runtime.checked_count("deferral", deferral, 0, MAX_AGE)
    first = _runtime.checked_for_kernel("amount", amount, "(0, 1e50]", ndim=0)
    growth = 1 + _runtime.checked_for_kernel("indexation", indexation, "(-1, 1]", ndim=0)
    survival = mortality.survival(age)
    if deferral >= survival.size:
        raise InputError(
            f"a `deferral` of {deferral} years leaves no payment: the table ends {survival.size} "
            f"years after `age` {age:g}"
        )
    times = np.arange(deferral + 1.0, survival.size + 1)
    logs = within_range(checked_returns(returns)._discounts(times))
    amounts, survival = _runtime.as_jax(
        (
            first * growth ** (times - times[0]),
            _runtime.numpy_for(survival).asarray(survival)[deferral:],
        )
    )
    certain = LognormalSum._of(amounts, logs, one_sign=True)
    if policies == 1:
        return LifeAnnuity(certain, survival)
    return AnnuityPortfolio(certain, survival, policies)


def sustainable_amount(law: Distribution, fund: ArrayLike, level: ArrayLike) -> Array:
    """The yearly amount that `fund` pays with confidence `level`, from the `law` of 1 a year.

    It is infinite where, with that confidence, nothing will be paid.

    >>> from exchrisk_jax import cashflows
    >>> life = annuity(65, cashflows.Brownian(mu=0.05, sigma=0.1))
    >>> round(float(sustainable_amount(life.lower(), 100_000, 0.995)))
    3635
    """
    if not isinstance(law, Distribution):
        raise InputError(f"`law` must be a distribution, such as a bound, but is {law!r:.60}")
    cost = law.quantile(_runtime.checked_for_kernel("level", level, "(0, 1)"))
    worth = _runtime.checked_for_kernel("fund", fund, _runtime.POSITIVE)
    xp = _runtime.numpy_for(cost, worth)
    with np.errstate(divide="ignore"):
        return jax.device_put(worth / xp.maximum(xp.asarray(cost), 0.0))
