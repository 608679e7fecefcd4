"""Dependent defaults: mixing laws, the exact distribution of the count, and bounds on it."""

from exchrisk_jax.credit._atomic_laws import Comonotonic, Discrete, Frechet, Independent
from exchrisk_jax.credit._beta import Beta
from exchrisk_jax.credit._book import Book
from exchrisk_jax.credit._count import defaults
from exchrisk_jax.credit._custom import DensityLaw, FactorLaw, parameter
from exchrisk_jax.credit._envelope import Envelope, envelope
from exchrisk_jax.credit._exact import exact_pmf
from exchrisk_jax.credit._factors import (
    DiscreteFactor,
    Factor,
    FactorSum,
    GammaFactor,
    LogarithmicFactor,
    NegativeBinomialFactor,
    ProbitFactor,
    StableFactor,
)
from exchrisk_jax.credit._gamma import Gamma, GammaHazard
from exchrisk_jax.credit._history import MomentEstimates, estimate_moments
from exchrisk_jax.credit._law import MixingLaw
from exchrisk_jax.credit._likelihood import Fit, fit, log_likelihood
from exchrisk_jax.credit._logarithmic import LogHazard
from exchrisk_jax.credit._logit import Logit
from exchrisk_jax.credit._portfolio import PoissonErrors, Portfolio
from exchrisk_jax.credit._probit import Probit
from exchrisk_jax.credit._ruin import Ruin
from exchrisk_jax.credit._sharp import (
    SharpBound,
    SharpBounds,
    exchangeable_bounds,
    least_rho,
    sharp_bounds,
)
from exchrisk_jax.credit._simulated import DefaultCount
from exchrisk_jax.credit._stable import Stable, StableHazard
from exchrisk_jax.credit._targets import Calibration, calibrate_to

__all__ = [
    "Beta",
    "Book",
    "Calibration",
    "Comonotonic",
    "DefaultCount",
    "DensityLaw",
    "Discrete",
    "DiscreteFactor",
    "Envelope",
    "Factor",
    "FactorLaw",
    "FactorSum",
    "Fit",
    "Frechet",
    "Gamma",
    "GammaFactor",
    "GammaHazard",
    "Independent",
    "LogHazard",
    "LogarithmicFactor",
    "Logit",
    "MixingLaw",
    "MomentEstimates",
    "NegativeBinomialFactor",
    "PoissonErrors",
    "Portfolio",
    "Probit",
    "ProbitFactor",
    "Ruin",
    "SharpBound",
    "SharpBounds",
    "Stable",
    "StableFactor",
    "StableHazard",
    "calibrate_to",
    "defaults",
    "envelope",
    "estimate_moments",
    "exact_pmf",
    "exchangeable_bounds",
    "fit",
    "least_rho",
    "log_likelihood",
    "parameter",
    "sharp_bounds",
]
