"""Simulation of any model, with a standard error for every figure."""

from exchrisk_jax.montecarlo._driver import simulate
from exchrisk_jax.montecarlo._model import Model
from exchrisk_jax.montecarlo._run import Estimate, Run

__all__ = ["Estimate", "Model", "Run", "simulate"]
