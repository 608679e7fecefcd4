"""The constant mix of assets that is best for saving, or for covering payments."""

from exchrisk_jax.investing._market import Market
from exchrisk_jax.investing._objectives import (
    Distorted,
    Objective,
    Probability,
    Quantile,
    TailMean,
    Utility,
)
from exchrisk_jax.investing._plans import Plan, Provision, Saving
from exchrisk_jax.investing._share import (
    BOUNDS as BOUNDS,
    Optimum,
    Problem as Problem,
    best_share,
    least_saving,
    share_steps as share_steps,
)
from exchrisk_jax.investing._weights import best_weights, weights_steps as weights_steps

__all__ = [
    "Distorted",
    "Market",
    "Objective",
    "Optimum",
    "Plan",
    "Probability",
    "Provision",
    "Quantile",
    "Saving",
    "TailMean",
    "Utility",
    "best_share",
    "best_weights",
    "least_saving",
]
