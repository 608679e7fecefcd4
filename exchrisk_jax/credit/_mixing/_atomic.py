"""Mixing laws with finitely many values."""

from typing import ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from exchrisk_jax import _runtime
from exchrisk_jax.credit._count._binomial_mixture import Atoms
from exchrisk_jax.credit._mixing._law import MixingLaw, Parts, checked_targets
from exchrisk_jax.errors import InputError


@_runtime.small_kernel
def frechet_atoms(pd: Array, weight: Array) -> Atoms:
    """Theta is 0 or 1 with probability `weight`, and otherwise pd."""
    weights = jnp.stack([1 - weight, weight * (1 - pd), weight * pd])
    return Atoms(jnp.stack([pd, 0.0, 1.0]), jnp.stack([1 - pd, 1.0, 0.0]), weights)


def sample_atoms(atoms: Atoms, key: Array, shape: tuple[int, ...]) -> Array:
    """Draws of Theta from a law that has only atoms."""
    return jax.random.choice(key, atoms.theta, shape, p=atoms.weights)


class _AtomicLaw(MixingLaw):
    _has_density: ClassVar[bool] = False

    def _sample(self, key: Array, shape: tuple[int, ...]) -> Array:
        return sample_atoms(self._parts(1).atoms, key, shape)  # type: ignore[arg-type]


class _Blend(_AtomicLaw):
    """Comonotonic with probability rho, and otherwise independent."""

    _pd: Array

    @property
    def pd(self) -> Array:
        return self._pd

    @property
    def parameters(self) -> dict[str, Array]:
        return {}

    def _parts(self, n: int) -> Parts:
        return Parts(atoms=frechet_atoms(self._pd, self.rho))

    def __repr__(self) -> str:
        return _runtime.described(self, pd=self.pd, **self.parameters)


class _Extreme(_Blend):
    _rho: ClassVar[float]

    def __init__(self, pd: ArrayLike) -> None:
        self._pd = _runtime.checked("pd", pd, "[0, 1]")

    @property
    def rho(self) -> Array:
        return jax.device_put(np.full(self._pd.shape, self._rho))

    @classmethod
    def calibrate(cls, pd: ArrayLike, rho: ArrayLike | None = None) -> Self:
        """The law with this pd. It has only one rho, which need not be given."""
        if rho is None:
            return cls(pd)
        p, r = checked_targets(pd, rho, cls.__name__)
        message = f"{cls.__name__} cannot reach `rho` = {rho}: its rho is {cls._rho:g}"
        return cls(
            _runtime.require(
                (r if _runtime.is_traced(r) else np.asarray(r)) == cls._rho,
                p,
                lambda: InputError(message),
            )
        )


class Independent(_Extreme):
    """Theta = pd, so N is binomial and rho is 0."""

    _rho: ClassVar[float] = 0.0


class Comonotonic(_Extreme):
    """All obligors default together or none does, so rho is 1."""

    _rho: ClassVar[float] = 1.0


class Frechet(_Blend):
    """Comonotonic with probability `weight`, which is rho, and otherwise independent."""

    weight: Array

    def __init__(self, pd: ArrayLike, weight: ArrayLike) -> None:
        p, w = _runtime.checked("pd", pd, "[0, 1]"), _runtime.checked("weight", weight, "[0, 1]")
        _runtime.broadcast_shape(pd=p, weight=w)
        self._pd, self.weight = (p, w) if p.shape == w.shape else jnp.broadcast_arrays(p, w)

    @property
    def rho(self) -> Array:
        return self.weight

    @property
    def parameters(self) -> dict[str, Array]:
        return {"weight": self.weight}

    @classmethod
    def calibrate(cls, pd: ArrayLike, rho: ArrayLike) -> Self:
        """The Frechet law with this default probability and correlation."""
        return cls(*checked_targets(pd, rho, cls.__name__))


class Discrete(_AtomicLaw):
    """Theta takes each of `values` with the probability in `weights`.

    >>> round(float(Discrete([0.01, 0.2], [0.9, 0.1]).pd), 12)
    0.029
    """

    values: Array
    weights: Array

    def __init__(self, values: ArrayLike, weights: ArrayLike) -> None:
        self.values = _runtime.checked("values", values, "[0, 1]", ndim=1)
        self.weights = _runtime.checked_weights("weights", weights, self.values.size)

    @property
    def pd(self) -> Array:
        return _summarise(self.values, self.weights)[0]

    @property
    def rho(self) -> Array:
        return _summarise(self.values, self.weights)[1]

    @property
    def parameters(self) -> dict[str, Array]:
        return {"values": self.values, "weights": self.weights}

    def _batch_shape(self) -> tuple[int, ...]:
        return self.values.shape[:-1]

    def _parts(self, n: int) -> Parts:
        return Parts(atoms=_summarise(self.values, self.weights)[2])


@_runtime.small_kernel
def _summarise(values: Array, weights: Array) -> tuple[Array, Array, Atoms]:
    pd = jnp.sum(weights * values, axis=-1)
    variance = jnp.sum(weights * (values - pd[..., None]) ** 2, axis=-1)
    max_variance = variance + jnp.sum(weights * values * (1 - values), axis=-1)
    # With pd at 0 or 1 nothing varies, and rho is taken as 0.
    return (
        pd,
        variance / jnp.where(max_variance > 0, max_variance, 1.0),
        Atoms(values, 1 - values, weights),
    )
