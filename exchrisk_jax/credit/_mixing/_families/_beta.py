"""The beta mixing law."""

from typing import ClassVar

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from exchrisk_jax import _runtime, numerics
from exchrisk_jax.credit._count._nodes import Nodes
from exchrisk_jax.credit._mixing._families._family import AnalyticMember, Family, Member


class _Beta(AnalyticMember):
    """The dependence is 1 / (a + b)."""

    def width(self) -> Array:
        return jnp.sqrt(self.dependence / (self.pd * (1 - self.pd)))

    def log_density(self, u: Array, beyond: Array) -> tuple[Array, Array]:
        p, q = self.pivot()
        deviance = numerics.logit_deviance(p, q, u) + beyond * jnp.where(u < 0, -p, q)
        return -deviance / self.dependence, jnp.zeros(())

    def log_density_at(self, nodes: Nodes) -> Array:
        p, q = self.pivot()
        gain = p * (nodes.log_theta - jnp.log(p)) + q * (nodes.log_complement - jnp.log1p(-p))
        return gain / self.dependence

    def correlation(self) -> tuple[Array, Array]:
        return self.dependence / (1 + self.dependence), 1 / (1 + self.dependence)

    @classmethod
    def solve(cls, pd: Array, survival: Array, rho: Array) -> tuple[Array, ...]:
        return (rho / (1 - rho),)

    def parameters(self) -> dict[str, Array]:
        return {"a": self.pd / self.dependence, "b": (1 - self.pd) / self.dependence}

    def sample(self, key: Array, shape: tuple[int, ...]) -> Array:
        a, b = self.parameters().values()
        draw = jax.vmap(lambda key, a: numerics.sample_log_gamma(key, a, shape))
        log_a, log_b = draw(jax.random.split(key), jnp.stack([a, b]))
        return numerics.logistic(log_a - log_b)


class Beta(Family):
    """Theta is Beta(a, b), so pd = a / (a + b) and rho = 1 / (a + b + 1).

    >>> round(float(Beta.calibrate(pd=0.049, rho=0.0156).a), 6)
    3.092026
    """

    _member: ClassVar[type[Member]] = _Beta

    def __init__(self, a: ArrayLike, b: ArrayLike) -> None:
        a = _runtime.checked("a", a, _runtime.POSITIVE)
        b = _runtime.checked("b", b, _runtime.POSITIVE)
        _runtime.broadcast_shape(a=a, b=b)
        self._set(a=a / (a + b), b=1 / (a + b))

    @property
    def a(self) -> Array:
        """The first shape."""
        return self.parameters["a"]

    @property
    def b(self) -> Array:
        """The second shape."""
        return self.parameters["b"]
