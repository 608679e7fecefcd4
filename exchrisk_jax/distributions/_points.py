"""Kernels that serve a law of any size, at any number of levels or points.

A direct call pads the law and the points to their size classes on the host. Under `jit`, `vmap` or
`grad` the caller's shapes are kept, since the caller's kernel is compiled for those alone.
"""

import functools
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import numpy as np

from exchrisk_jax import _runtime

POINT_CLASSES = (8, 32, 128)


def padded_points(points: Any) -> np.ndarray:
    """One or more points as a vector of a size class, in which the last is repeated."""
    flat = np.ravel(np.asarray(points, float))
    return _runtime.padded(flat, _runtime.size_class(flat.size, *POINT_CLASSES), None)


def any_size(fn: Callable[..., Any]) -> Callable[..., Any]:
    """Compile a method of a law or a model, whose result `_padded` does not change."""
    kernel = eqx.filter_jit(fn)

    @functools.wraps(fn)
    def call(self: Any, *args: Any) -> Any:
        return kernel(self._padded() if _runtime.is_direct(self, args) else self, *args)

    return call


def pointwise(fn: Callable[..., Any]) -> Callable[..., Any]:
    """Compile `fn(law, *points)`, whose results have an entry for each of the broadcast points."""
    exact = any_size(fn)

    @eqx.filter_jit
    def first(law: Any, count: Any, *points: Any) -> Any:
        return law._first_points(fn, count, *points)

    def call(law: Any, *points: Any) -> Any:
        shape = np.broadcast_shapes(*(x.shape for x in points))
        if not shape or 0 in shape or not _runtime.is_direct(law, points):
            return exact(law, *points)
        count = np.prod(shape)
        flat = (padded_points(np.broadcast_to(x, shape)) for x in points)
        results = jax.device_get(first(law._padded(), count, *flat))
        return jax.device_put(jax.tree.map(lambda y: y[:count].reshape(shape), results))

    return call
