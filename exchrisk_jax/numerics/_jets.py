"""Values that carry their first two derivatives in a few parameters."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array


class Jet(NamedTuple):
    """A pytree of floats, with its gradients and its Hessians along leading axes."""

    value: Any
    gradients: Any
    hessians: Any


def jet_at(fn: Callable[[Array], Any], x: Array) -> Jet:
    """The jet of `fn` at the vector x, by forward mode, which traces `fn` once."""

    def differentiated(g: Callable[[Array], Any]) -> Callable[[Array], Any]:
        def with_gradients(x: Array) -> Any:
            along = jax.vmap(lambda v: jax.jvp(g, (x,), (v,)), out_axes=(None, 0))
            return along(jnp.eye(x.size))

        return with_gradients

    (value, gradients), (_, hessians) = differentiated(differentiated(fn))(x)
    return Jet(value, gradients, hessians)
