"""`jit` for kernels that do so little work that compiling them is their whole cost."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import numpy as np

from exchrisk_jax.numerics._checks import is_traced

T = TypeVar("T")

# On a CPU these cut the time to compile to a third. JAX 0.11 no longer has the second.
_QUICK: dict[str, Any] = {"xla_backend_optimization_level": 0}
if jax.__version_info__ < (0, 11):
    _QUICK["xla_cpu_use_fusion_emitters"] = False

_SMALL = 4096


def small_kernel(fn: Callable[..., T], static: tuple[int, ...] = ()) -> Callable[..., T]:
    """`jax.jit(fn)`, compiled without optimisation when it is called directly on a few numbers."""
    usual = jax.jit(fn, static_argnums=static)
    quick = jax.jit(fn, static_argnums=static, compiler_options=_QUICK)

    @functools.wraps(fn)
    def call(*args: Any) -> T:
        size = sum(getattr(leaf, "size", 0) for leaf in jax.tree.leaves(args))
        # Only an outermost `jit` takes options. Inside one, even a constant becomes a tracer.
        direct = not is_traced(args, jax.device_put(np.zeros(())))
        is_small = direct and size <= _SMALL and jax.default_backend() == "cpu"
        return (quick if is_small else usual)(*args)

    return call
