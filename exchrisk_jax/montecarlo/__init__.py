"""Simulation of any model, with a standard error for every figure."""

from exchrisk_jax.montecarlo._driver import (
    METHODS as METHODS,
    MOST_PATHS as MOST_PATHS,
    quiet_run as quiet_run,
    simulate,
    usual_paths as usual_paths,
)
from exchrisk_jax.montecarlo._model import (
    Conditioned as Conditioned,
    Draws as Draws,
    Model,
    score_weights as score_weights,
)
from exchrisk_jax.montecarlo._plain import Tally as Tally
from exchrisk_jax.montecarlo._run import Estimate, Run

__all__ = ["Estimate", "Model", "Run", "simulate"]
