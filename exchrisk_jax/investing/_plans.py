"""Plans of saving and of provision: what is paid in or out, and when."""

from typing import Any, ClassVar, Self

import equinox as eqx
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from exchrisk_jax import _runtime
from exchrisk_jax.cashflows import (
    AMOUNTS,
    MAX_TERMS,
    Brownian,
    LognormalSum,
    all_one_sign,
    checked_times,
    term_class,
    within_range,
)
from exchrisk_jax.errors import InputError


class Plan(_runtime.Readable):
    """The base of `Saving` and `Provision`: amounts that grow or are discounted over `spans`."""

    _sign: ClassVar[int]
    """1 if more is better."""

    amounts: Array
    spans: Array
    _one_sign: bool = eqx.field(static=True)

    def _set(self, amounts: ArrayLike, spans: Any) -> None:
        checked = _runtime.checked_for_kernel("amounts", amounts, AMOUNTS, ndim=1)
        if spans.size != checked.size or spans.size > MAX_TERMS:
            raise InputError(f"`times` and `amounts` must have one length, up to {MAX_TERMS:,}")
        xp = _runtime.numpy_for(spans)
        order = xp.argsort(spans, stable=True)
        checked = _runtime.numpy_for(checked, spans).asarray(checked)
        self.amounts, self.spans = _runtime.as_jax((checked[order], spans[order]))
        self._one_sign = all_one_sign(amounts)

    def _padded(self) -> Self:
        """The same plan with further amounts of 0, in the shapes of a size class."""
        length = term_class(self.amounts.size)
        amounts = _runtime.padded(self.amounts, length)
        return _runtime.replaced(
            self, amounts=amounts, spans=_runtime.padded(self.spans, length, None)
        )

    def outcome(self, drift: ArrayLike, vol: ArrayLike) -> LognormalSum:
        """The wealth, or the fund that is needed, under a mix with this drift and volatility."""
        drift = _runtime.checked_for_kernel("drift", drift, ndim=0)
        growth = drift - _runtime.checked_for_kernel("vol", vol, ndim=0) ** 2 / 2
        logs = Brownian(-self._sign * growth, vol)._chain(self.spans, np.zeros(()), in_order=True)
        return LognormalSum._of(self.amounts, within_range(logs), one_sign=self._one_sign)


def _years(amounts: ArrayLike) -> np.ndarray:
    """0, 1, ..., with an entry for each amount."""
    return np.arange(float(_runtime.checked_for_kernel("amounts", amounts, AMOUNTS, ndim=1).size))


class Saving(Plan):
    """`amounts` paid in at `times`, by default 0, 1, ..., and the wealth that they reach.

    The `horizon` is a year after the last by default. Negative amounts are withdrawals, and a
    wealth below 0 means that the fund ran out.
    """

    _sign: ClassVar[int] = 1

    def __init__(
        self,
        amounts: ArrayLike,
        *,
        times: ArrayLike | None = None,
        horizon: ArrayLike | None = None,
    ) -> None:
        when = _years(amounts) if times is None else checked_times(times)
        last = when.max(initial=0)
        end = (
            last + 1 if horizon is None else _runtime.checked_for_kernel("horizon", horizon, ndim=0)
        )

        def too_soon() -> InputError:
            return InputError(f"the `horizon`, {end:g}, is before the last amount, at {last:g}")

        self._set(amounts, _runtime.require(~(end < last), end - when, too_soon))


class Provision(Plan):
    """`amounts` paid out at `times`, by default 1, 2, ..., and the fund that covers them."""

    _sign: ClassVar[int] = -1

    def __init__(self, amounts: ArrayLike, *, times: ArrayLike | None = None) -> None:
        self._set(amounts, _years(amounts) + 1 if times is None else checked_times(times))
