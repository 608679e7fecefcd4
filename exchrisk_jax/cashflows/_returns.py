"""Models of Y(t), the log-return up to time t. A payment at t is discounted by exp(-Y(t))."""

import abc
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from exchrisk_jax import _runtime
from exchrisk_jax.cashflows._gaussian import MAX_DENSE, Chain, Dense, Gaussian, root
from exchrisk_jax.errors import InputError


class Returns(_runtime.Readable):
    """A Gaussian process Y."""

    @abc.abstractmethod
    def _discounts(self, times: Any) -> Gaussian:
        """-Y at `times`, which have been checked."""

    def mean(self, times: ArrayLike) -> Array:
        """E Y at each of `times`."""
        return -self._discounts(checked_times(times)).mean

    def covariance(self, times: ArrayLike) -> Array:
        """The covariance matrix of Y at `times`."""
        logs = self._discounts(checked_times(times))
        return logs.scale**2 * jax.vmap(logs.row)(jnp.arange(logs.mean.size))


def checked_times(times: Any) -> Any:
    """Times from 0 on, which stay on the host unless they are traced."""
    checked = _runtime.checked("times", times, "[0, inf)", ndim=1)
    return checked if _runtime.is_traced(times) else np.asarray(times, float)


def checked_returns(returns: Returns) -> Returns:
    if not isinstance(returns, Returns):
        raise InputError(f"`returns` must be a model such as Brownian, but is {returns!r:.60}")
    return returns


class _Markov(Returns):
    mu: Array
    sigma: Array

    def _set(self, mu: ArrayLike, sigma: ArrayLike) -> None:
        self.mu = _runtime.checked("mu", mu, ndim=0)
        self.sigma = _runtime.checked("sigma", sigma, "[0, inf)", ndim=0)

    def _chain(self, times: Any, reversion: Any, *, in_order: bool = False) -> Chain:
        if self.mu.ndim:
            raise InputError("`returns` is a batch: map over it with jax.vmap")
        traced = _runtime.is_traced(times)
        if in_order or not (traced or (np.diff(times) < 0).any()):
            order = None
        else:
            order = (jnp if traced else np).argsort(times, stable=True)
        return _chain(self.mu, self.sigma, reversion, times, order)


@jax.jit
def _chain(mu: Array, sigma: Array, reversion: Array, times: Array, order: Array | None) -> Chain:
    def variance(t: Array) -> Array:
        x = 2 * reversion * t
        large = jnp.where(x < 1e-4, 1.0, x)
        return t * jnp.where(
            x < 1e-4, 1 - x / 2 + x * x / 6 - x**3 / 24, -jnp.expm1(-large) / large
        )

    rising = times if order is None else times[order]
    shocks = root(variance(jnp.diff(rising, prepend=0.0)))
    return Chain(-mu * times, sigma, reversion * rising, shocks, variance(rising), order)


class Brownian(_Markov):
    """Independent yearly log-returns with mean `mu` and standard deviation `sigma`.

    >>> Brownian(mu=0.07, sigma=0.5).covariance([1, 2]).tolist()
    [[0.25, 0.25], [0.25, 0.5]]
    """

    def __init__(self, mu: ArrayLike, sigma: ArrayLike) -> None:
        self._set(mu, sigma)

    def _discounts(self, times: Any) -> Gaussian:
        return self._chain(times, np.zeros(()))


class OrnsteinUhlenbeck(_Markov):
    """Y(t) = mu t + X(t), where dX = -`reversion` X dt + `sigma` dB and X(0) = 0.

    >>> round(float(OrnsteinUhlenbeck(0.05, 0.07, 0.3).covariance([2, 5])[0, 1]), 10)
    0.0023202581
    """

    reversion: Array

    def __init__(self, mu: ArrayLike, sigma: ArrayLike, reversion: ArrayLike) -> None:
        self._set(mu, sigma)
        self.reversion = _runtime.checked("reversion", reversion, "[0, 1e6]", ndim=0)

    def _discounts(self, times: Any) -> Gaussian:
        return self._chain(times, self.reversion)


class GaussianReturns(Returns):
    """Any Gaussian process, from JAX functions `mean(t)` and `covariance(s, t)` of single times.

    Either may be an array instead, with an entry or a row for each payment.

    >>> import jax.numpy as jnp
    >>> GaussianReturns(lambda t: t / 4, lambda s, t: jnp.minimum(s, t)).mean([1, 2]).tolist()
    [0.25, 0.5]
    """

    _mean: Any
    _covariance: Any

    def __init__(
        self,
        mean: ArrayLike | Callable[[Array], Array],
        covariance: ArrayLike | Callable[[Array, Array], Array],
    ) -> None:
        self._mean = mean if callable(mean) else _runtime.checked("mean", mean, ndim=1)
        self._covariance = covariance
        if not callable(covariance):
            self._covariance = _runtime.checked("covariance", covariance)
            Dense.checked(jnp.zeros(len(jnp.atleast_1d(self._covariance))), self._covariance)

    def _discounts(self, times: Any) -> Gaussian:
        if times.size > MAX_DENSE:
            raise InputError(f"these `returns` take {MAX_DENSE:,} payments, not {times.size:,}")
        mean, covariance = self._mean, self._covariance
        try:
            if callable(mean):
                mean = _runtime.checked("mean", jax.vmap(mean)(times))
            if callable(covariance):
                covariance = jax.vmap(jax.vmap(covariance, (None, 0)), (0, None))(times, times)
        except jax.errors.JAXTypeError:
            raise InputError(
                "`mean` and `covariance` must be JAX functions: use jax.numpy"
            ) from None
        if mean.shape != times.shape:
            raise InputError(f"`mean` must have {times.size} entries, but has shape {mean.shape}")
        return Dense.checked(-mean, covariance)
