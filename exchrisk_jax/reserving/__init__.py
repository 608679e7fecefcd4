"""Claims reserves from run-off triangles, and the distribution of their present value."""

from exchrisk_jax.reserving._bootstrap import PredictiveBootstrap
from exchrisk_jax.reserving._capm import CapmReserve
from exchrisk_jax.reserving._chain_ladder import ChainLadder, chain_ladder
from exchrisk_jax.reserving._fit import Diagnostics, Fit
from exchrisk_jax.reserving._glm import POWERS as POWERS, GlmFit, glm
from exchrisk_jax.reserving._lognormal import LognormalFit, lognormal
from exchrisk_jax.reserving._refits import (
    quantile_bootstrap,
    refitted_quantiles as refitted_quantiles,
)
from exchrisk_jax.reserving._triangle import Triangle, check_size as check_size

__all__ = [
    "CapmReserve",
    "ChainLadder",
    "Diagnostics",
    "Fit",
    "GlmFit",
    "LognormalFit",
    "PredictiveBootstrap",
    "Triangle",
    "chain_ladder",
    "glm",
    "lognormal",
    "quantile_bootstrap",
]
