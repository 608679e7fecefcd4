"""Users' files as plain arrays."""

from exchrisk_jax.files._book import Obligors, read_book
from exchrisk_jax.files._history import History, read_history
from exchrisk_jax.files._mortality import Rates, read_mortality
from exchrisk_jax.files._payments import Payments, read_payments
from exchrisk_jax.files._triangles import RunOff, Triangles, read_triangles

__all__ = [
    "History",
    "Obligors",
    "Payments",
    "Rates",
    "RunOff",
    "Triangles",
    "read_book",
    "read_history",
    "read_mortality",
    "read_payments",
    "read_triangles",
]
