"""Users' files as plain arrays."""

from exchrisk_jax.files._history import History, read_history

__all__ = ["History", "read_history"]
