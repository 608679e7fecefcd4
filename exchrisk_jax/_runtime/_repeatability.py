"""What the last digits of a result depend on, beside its inputs and its seed."""

import os
from collections.abc import Sequence
from typing import Any

import jax

_GENERATOR = ("jax_default_prng_impl", "jax_threefry_partitionable", "jax_random_seed_offset")


def generator_settings() -> dict[str, Any]:
    """JAX's settings that decide which random numbers a seed gives."""
    return {name: jax.config.values[name] for name in _GENERATOR if name in jax.config.values}


def is_repeatable(gpu_flags: Sequence[str]) -> bool:
    """Whether a kernel gives the same bits in every run. A GPU needs these flags for that."""
    given = os.environ.get("XLA_FLAGS", "").split()
    return jax.default_backend() != "gpu" or all(
        flag in given or flag.removesuffix("=true") in given for flag in gpu_flags
    )
