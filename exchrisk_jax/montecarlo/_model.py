"""What the engine asks of a model."""

import abc
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from exchrisk_jax import numerics
from exchrisk_jax.distributions import Distribution
from exchrisk_jax.distributions._terms import Terms
from exchrisk_jax.errors import InputError


class Draws(NamedTuple):
    """Losses, and weights of 1 that carry the derivative of what was drawn from a discrete law."""

    losses: Array
    weights: Array | None = None


class Conditioned(eqx.Module):
    """A model whose loss is a one-factor sum, given everything else."""

    @property
    @abc.abstractmethod
    def dimension(self) -> int:
        """How many uniforms a path takes. The first matter most."""

    @property
    def rising(self) -> bool:
        """Whether every sum is known to rise with the factor."""
        return False

    @abc.abstractmethod
    def given(self, uniforms: Array, key: Array) -> tuple[Terms, Array | None]:
        """A sum for each column of `uniforms`, and their likelihood ratios if they are not 1."""


class Model(numerics.Readable):
    """A loss that can be simulated. A subclass supplies `sample`."""

    @abc.abstractmethod
    def sample(self, key: Array, size: int) -> Array:
        """`size` independent losses."""

    def _draw(self, key: Array, size: int) -> Draws:
        return Draws(self.sample(key, size))

    def _width(self) -> int:
        """About how many numbers a path holds at once."""
        return 32

    def _conditioned(self) -> Conditioned | None:
        return None


class _Function(Model):
    fn: Callable[[Array], Array]

    def sample(self, key: Array, size: int) -> Array:
        return jax.vmap(self.fn)(jax.random.split(key, size)).astype(float).reshape(size)


class _Inverted(Model):
    law: Distribution

    def sample(self, key: Array, size: int) -> Array:
        return self.law.quantile(numerics.sample_uniform(key, (size,)))

    def _draw(self, key: Array, size: int) -> Draws:
        losses = self.sample(key, size)
        if not hasattr(self.law, "probs"):
            return Draws(losses)

        def log_mass(law: Any, losses: Array) -> Array:
            # Each value keeps its place among the atoms, wherever they move.
            values = jax.lax.stop_gradient(law._atoms())
            first, last = (
                jnp.searchsorted(values, losses, side=side) for side in ("left", "right")
            )
            reached = jnp.append(0.0, jnp.cumsum(law.probs))
            return jnp.log(reached[last] - reached[first])

        return Draws(losses, score_weights(log_mass, self.law, losses))


def as_model(model: Any, key: Array) -> tuple[Model, bool]:
    """A model, a distribution or a function of a key, and whether it hides traced values."""
    if isinstance(model, Model):
        return model, False
    if isinstance(model, Distribution):
        return _Inverted(model), False
    if not callable(model):
        raise InputError(
            f"`model` must be a model, a distribution or a function of a key, but is {model!r:.60}"
        )
    try:
        traced = jax.make_jaxpr(lambda key: jnp.asarray(model(key)))(key)
    except jax.errors.JAXTypeError:
        raise InputError("`model` must be a JAX function: draw with jax.random") from None
    if traced.out_avals[0].size != 1:
        shape = traced.out_avals[0].shape
        raise InputError(f"`model` must give one loss for one key, but gives shape {shape}")
    return _Function(model), numerics.is_traced(traced.consts)


def score_weights(log_probability: Callable[[Any, Array], Array], model: Any, data: Array) -> Array:
    """Ones, with the derivative of `log_probability(model, data)`, computed only for that."""
    arrays, rest = eqx.partition(model, eqx.is_inexact_array)
    others, static = eqx.partition(rest, eqx.is_array)

    @jax.custom_jvp
    def ones(arrays: Any, others: Any, data: Array) -> Array:
        return jnp.ones(data.shape[-1])

    @ones.defjvp
    def slope(primals: Any, tangents: Any) -> tuple[Array, Array]:
        arrays, others, data = primals
        value = ones(*primals)
        _, change = jax.jvp(
            lambda arrays: log_probability(eqx.combine(arrays, others, static), data),
            (arrays,),
            (tangents[0],),
        )
        return value, value * change

    return ones(arrays, others, jax.lax.stop_gradient(data))
