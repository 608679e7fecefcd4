"""One function for each command, from its inputs to a `Result`."""

from exchrisk_jax.studies._credit import credit

__all__ = ["credit"]
