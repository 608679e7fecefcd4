"""Values that carry their first two derivatives in a few parameters, from kernel to kernel.

A second derivative of a whole model is one huge kernel for each model. Taken a step at a time,
models share the kernels of the steps that they have in common.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np


class Jet(NamedTuple):
    """A pytree, with the gradients and the Hessians of its floats along leading axes."""

    value: Any
    gradients: Any
    hessians: Any

    @classmethod
    def of_parameters(cls, x: np.ndarray) -> "Jet":
        return cls(*jax.device_put((x, np.eye(x.size), np.zeros((x.size,) * 3))))

    def part(self, pick: Callable[[Any], Any]) -> "Jet":
        return Jet._make(map(pick, self))


def push_jet(fn: Callable[[Any], Any], jet: Jet) -> Jet:
    """The jet of `fn(jet.value)`, by forward mode."""
    floats, rest = eqx.partition(jet.value, eqx.is_inexact_array)

    def split(floats: Any) -> Any:
        return eqx.partition(fn(eqx.combine(floats, rest)), eqx.is_inexact_array)

    def first_order(floats: Any, gradients: Any) -> Any:
        push = functools.partial(jax.jvp, split, (floats,), has_aux=True)
        value, tangents, others = jax.vmap(lambda v: push((v,)), out_axes=(None, 0, None))(
            gradients
        )
        return tangents, (value, others)

    def second_order(gradient: Any, hessian: Any) -> Any:
        return jax.jvp(first_order, (floats, jet.gradients), (gradient, hessian), has_aux=True)

    gradients, hessians, parts = jax.vmap(second_order, out_axes=(None, 0, None))(*jet[1:])
    return Jet(eqx.combine(*parts), gradients, hessians)
