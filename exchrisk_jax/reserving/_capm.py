"""The reserve for lognormal liabilities that inflate, held in assets priced by the CAPM."""

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from exchrisk_jax import _runtime
from exchrisk_jax.cashflows import LognormalSum
from exchrisk_jax.distributions import Distribution
from exchrisk_jax.errors import InputError

_NON_NEGATIVE = "[0, inf)"


class CapmReserve(_runtime.Readable):
    """Liabilities at the ends of years 1, 2, ..., lognormal(`nu`, `tau`^2) in today's money.

    Their logs have the given `correlation` matrix, or none. They inflate, and the assets grow, at
    gross yearly rates with mean 1 + `rate` + beta `premium` and variance (beta `market_vol`)^2 +
    vol^2. `present_value` is the sum that must be covered, with its bounds.

    >>> reserve = CapmReserve([0, 0], [0, 0], rate=0.03, premium=0.06, market_vol=0.2)
    >>> float(reserve.economic_value)
    2.0
    """

    present_value: LognormalSum
    economic_value: Array

    def __init__(
        self,
        nu: ArrayLike,
        tau: ArrayLike,
        *,
        rate: ArrayLike,
        premium: ArrayLike,
        market_vol: ArrayLike,
        asset_beta: ArrayLike = 1.0,
        liability_beta: ArrayLike = 0.0,
        asset_vol: ArrayLike = 0.0,
        liability_vol: ArrayLike = 0.0,
        correlation: ArrayLike | None = None,
    ) -> None:
        log_means = _runtime.checked("nu", nu, ndim=1)
        log_sds = _runtime.checked("tau", tau, _NON_NEGATIVE, ndim=1)
        n = log_means.size
        kappa = _runtime.checked(
            "correlation", np.eye(n) if correlation is None else correlation, "[-1, 1]"
        )
        if log_sds.size != n or kappa.shape != (n, n):
            raise InputError(f"`tau` and `correlation` must match the {n} entries of `nu`")
        risk_free = _runtime.checked("rate", rate, ndim=0)
        excess = _runtime.checked("premium", premium, ndim=0)
        market = _runtime.checked("market_vol", market_vol, _NON_NEGATIVE, ndim=0)

        def side(name: str, beta: ArrayLike, vol: ArrayLike) -> tuple[Array, Array, Array]:
            checked_beta = _runtime.checked(f"{name}_beta", beta, ndim=0)
            specific_vol = _runtime.checked(f"{name}_vol", vol, _NON_NEGATIVE, ndim=0)
            mean = 1 + risk_free + checked_beta * excess
            error = InputError(f"1 + `rate` + `{name}_beta` times `premium` must be above 0")
            mean = _runtime.require(mean > 0, mean, lambda: error)
            return (
                jnp.log(mean),
                jnp.log1p(((checked_beta * market) ** 2 + specific_vol**2) / mean**2),
                checked_beta * market / mean,
            )

        assets = side("asset", asset_beta, asset_vol)
        claims = side("liability", liability_beta, liability_vol)
        variance = assets[1] + claims[1] - 2 * jnp.log1p(assets[2] * claims[2])
        drift, years = claims[0] - assets[0] + (assets[1] - claims[1]) / 2, np.arange(1, n + 1)
        covariance = variance * np.minimum.outer(years, years) + kappa * jnp.outer(log_sds, log_sds)
        self.present_value = LognormalSum(np.ones(n), log_means + years * drift, covariance)
        self.economic_value = jnp.exp(log_means + log_sds**2 / 2).sum()

    def security_margin(self, level: ArrayLike, law: Distribution | None = None) -> Array:
        """How far the quantile of `law`, or of the lower bound, exceeds the mean, relatively."""
        law = self.present_value.lower() if law is None else law
        return law.quantile(level) / self.present_value.mean() - 1
