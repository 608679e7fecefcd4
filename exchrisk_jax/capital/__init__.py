"""Capital for a sum of risks, shared among its lines of business."""

from exchrisk_jax.capital._allocation import Allocation, allocate
from exchrisk_jax.capital._fairness import Fairness, fairness
from exchrisk_jax.capital._lines import Scenarios

__all__ = ["Allocation", "Fairness", "Scenarios", "allocate", "fairness"]
