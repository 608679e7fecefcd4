"""Loops that stop when their work is done, or else make a fixed number of trips for a GPU.

A GPU waits for the host at every trip of a loop whose length depends on the data.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

T = TypeVar("T")

fixed_trips: Any = jax.make_user_context(False)
"""Within `with fixed_trips(True):`, root finders and samplers are traced with fixed trips.

What they leave unfinished is NaN, and the caller must then run them again outside that context.
All else is as the open loop gives it. Every `jit` keeps the two kinds of trace apart.
"""


def masked_loop(
    unfinished: Callable[[T], Array], step: Callable[[T], T], state: T, trips: int
) -> T:
    """A while loop that is cut off after a number of `trips`, and always makes that many."""

    def trip(_: Array, state: T) -> T:
        going = unfinished(state)
        return jax.tree.map(lambda new, old: jnp.where(going, new, old), step(state), state)

    return lax.fori_loop(0, trips, trip, state)


def repeat(unfinished: Callable[[T], Array], step: Callable[[T], T], state: T, trips: int) -> T:
    """`lax.while_loop`, or under `fixed_trips` a `masked_loop`."""
    if fixed_trips.value:
        return masked_loop(unfinished, step, state, trips)
    return lax.while_loop(unfinished, step, state)
