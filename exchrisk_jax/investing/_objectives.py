"""What an investor optimises: the wealth from a saving, or the fund that a provision needs."""

import abc
from collections.abc import Callable
from typing import ClassVar

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from exchrisk_jax import _runtime
from exchrisk_jax.distributions import Distortion, Distribution, as_distortion, require_jax_function


class Objective(_runtime.Readable):
    """The base of `Quantile`, `TailMean`, `Distorted`, `Probability` and `Utility`."""

    _is_amount: ClassVar[bool] = True
    """Whether the value is in the outcome's own terms. If not, more is always better."""

    _integrates: ClassVar[bool] = False
    """Whether the value takes a quadrature, on which padding would cost more than compiling."""

    @abc.abstractmethod
    def _value(self, law: Distribution, sign: int) -> Array:
        """The objective for this outcome: wealth if `sign` is 1, a fund that is needed if -1."""


class Quantile(Objective):
    """The wealth that is reached, or the fund that is enough, with this `confidence`."""

    confidence: Array

    def __init__(self, confidence: ArrayLike) -> None:
        self.confidence = _runtime.checked("confidence", confidence, "(0, 1)", ndim=0)

    def _value(self, law: Distribution, sign: int) -> Array:
        return law._inner_quantile(1 - self.confidence if sign > 0 else self.confidence)


class TailMean(Objective):
    """The mean of the worst outcomes, past this `confidence`: CLTE, or CTE."""

    confidence: Array

    def __init__(self, confidence: ArrayLike) -> None:
        self.confidence = _runtime.checked("confidence", confidence, "(0, 1)", ndim=0)

    def _value(self, law: Distribution, sign: int) -> Array:
        p = self.confidence
        return law.tvar(p) if sign < 0 else (law.mean() - p * law.tvar(1 - p)) / (1 - p)


class Distorted(Objective):
    """The distorted mean. Caution is a convex `g` for wealth, and a concave one for a fund."""

    _integrates: ClassVar[bool] = True

    g: Distortion

    def __init__(self, g: Distortion | Callable[[Array], Array]) -> None:
        self.g = as_distortion(g)

    def _value(self, law: Distribution, sign: int) -> Array:
        return law.distorted(self.g)


class Probability(Objective):
    """The probability that wealth exceeds an `amount`, or that a fund of that amount is enough."""

    _is_amount: ClassVar[bool] = False

    amount: Array

    def __init__(self, amount: ArrayLike) -> None:
        self.amount = _runtime.checked("amount", amount, ndim=0)

    def _value(self, law: Distribution, sign: int) -> Array:
        return law.sf(self.amount) if sign > 0 else law.cdf(self.amount)


class Utility(Objective):
    """The mean of a JAX function `u` of the wealth, or of minus the fund that is needed."""

    _is_amount: ClassVar[bool] = False
    _integrates: ClassVar[bool] = True

    u: Callable[[Array], Array]

    def __check_init__(self) -> None:
        require_jax_function(self.u)

    def _value(self, law: Distribution, sign: int) -> Array:
        return law.expect(lambda x: jnp.asarray(self.u(sign * x)))
