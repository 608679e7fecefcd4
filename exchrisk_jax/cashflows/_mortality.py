"""Survival probabilities, from Makeham's law or from a life table."""

import abc

import equinox as eqx
import jax
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from exchrisk_jax import _runtime
from exchrisk_jax._options import MAX_AGE
from exchrisk_jax.errors import InputError


class Mortality(_runtime.Readable):
    """A law of mortality."""

    @abc.abstractmethod
    def survival(self, age: float) -> Array:
        """The probabilities that a life of this `age` lives 1, 2, ... more years, to the last."""


class Makeham(Mortality):
    """Survival s^t g^(c^(x + t) - c^x), up to a `limiting_age`.

    The default is the Belgian MR table.

    >>> round(float(Makeham().survival(65)[0]), 6)
    0.985466
    """

    s: Array
    g: Array
    c: Array
    limiting_age: int = eqx.field(static=True)

    def __init__(
        self,
        s: ArrayLike = 0.999441703848,
        g: ArrayLike = 0.999733441115,
        c: ArrayLike = 1.101077536030,
        *,
        limiting_age: int = 120,
    ) -> None:
        self.s = _runtime.checked("s", s, "(0, 1]", ndim=0)
        self.g = _runtime.checked("g", g, "(0, 1]", ndim=0)
        self.c = _runtime.checked("c", c, "[1, 10]", ndim=0)
        self.limiting_age = _runtime.checked_count("limiting_age", limiting_age, 1, MAX_AGE)

    def survival(self, age: float) -> Array:
        """The probabilities of living 1, 2, ... more years. The `age` need not be whole."""
        _runtime.refuse_traced("it fixes a shape, so make it static", age=age)
        _runtime.checked_on_host("age", age, f"[0, {self.limiting_age - 1}]", ndim=0)
        years, xp = np.arange(1.0, int(self.limiting_age - age) + 1), _runtime.numpy_for(self)
        s, g, c = (xp.asarray(x) for x in (self.s, self.g, self.c))
        ageing = c ** np.float64(age) * xp.expm1(years * xp.log(c))
        return jax.device_put(xp.exp(years * xp.log(s) + ageing * xp.log(g)))


class LifeTable(Mortality):
    """`qx[i]` is the probability that a life aged `first_age` + i dies within a year.

    Every qx is used. If the last is below 1, those who outlive it are paid once more and no
    further.

    >>> LifeTable([0.5, 0.5, 1], first_age=98).survival(98).tolist()
    [0.5, 0.25, 0.0]
    """

    qx: Array
    first_age: int = eqx.field(static=True)

    def __init__(self, qx: ArrayLike, *, first_age: int = 0) -> None:
        self.qx = _runtime.checked("qx", qx, "[0, 1]", ndim=1)
        self.first_age = _runtime.checked_count("first_age", first_age, 0, MAX_AGE)
        if self.first_age + self.qx.size > MAX_AGE + 1:
            raise InputError(
                f"`qx` runs to age {self.first_age + self.qx.size - 1}, past {MAX_AGE}"
            )

    def survival(self, age: float) -> Array:
        """The probabilities of living 1, 2, ... more years."""
        age = _runtime.checked_count("age", age, self.first_age, self.first_age + self.qx.size - 1)
        xp = _runtime.numpy_for(self)
        return jax.device_put(xp.cumprod(1 - xp.asarray(self.qx)[age - self.first_age :]))
