"""A study run over a grid of its options, into a folder that survives being killed."""

from exchrisk_jax.sweeps._folder import FORMAT
from exchrisk_jax.sweeps._run import run

__all__ = ["FORMAT", "run"]
