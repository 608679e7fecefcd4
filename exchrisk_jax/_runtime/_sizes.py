"""Size classes: arrays are padded to one of a few lengths, so that one kernel serves many sizes."""

from typing import Any

import jax.numpy as jnp
import numpy as np

from exchrisk_jax._runtime._checks import is_traced


def size_class(size: int, *classes: int) -> int:
    """The first of the rising `classes` that holds `size`. Past the last, it doubles until it does.

    >>> [size_class(size, 24, 64) for size in (1, 24, 25, 65, 300)]
    [24, 24, 64, 128, 512]
    """
    for length in classes:
        if size <= length:
            return length
    return classes[-1] << ((size - 1) // classes[-1]).bit_length()


def padded(array: Any, length: int, fill: float | None = 0.0, *, axis: int = 0) -> Any:
    """`array` lengthened along `axis` with `fill`, or with its last entry if that is None.

    A concrete array is padded on the host, since JAX would compile a kernel for each length.
    """
    xp: Any = np if isinstance(array, np.ndarray) or not is_traced(array) else jnp
    array = xp.asarray(array)
    shape = list(array.shape)
    shape[axis] = length - shape[axis]
    if shape[axis] == 0:
        return array
    filler = xp.take(array, xp.array([-1]), axis) if fill is None else fill
    return xp.concatenate([array, xp.full(shape, filler, array.dtype)], axis)
