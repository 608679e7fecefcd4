"""Monte Carlo simulation of any model, with a standard error for every estimate."""

from exchrisk_jax.montecarlo._driver import (
    default_paths as default_paths,
    simulate,
    simulation_steps as simulation_steps,
)
from exchrisk_jax.montecarlo._model import (
    Conditioned as Conditioned,
    Draws as Draws,
    Model,
    score_weights as score_weights,
)
from exchrisk_jax.montecarlo._run import Estimate, Run, Stream as Stream
from exchrisk_jax.montecarlo._tally import Tally as Tally

__all__ = ["Estimate", "Model", "Run", "simulate"]
