"""Monte Carlo simulation of any model, with a standard error for every estimate."""

from exchrisk_jax.montecarlo._driver import (
    default_paths as default_paths,
    quiet_run as quiet_run,
    simulate,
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
