"""Dependent defaults: mixing laws, the exact distribution of the count, and bounds on it."""

from exchrisk_jax.credit._atomic_laws import Comonotonic, Discrete, Frechet, Independent
from exchrisk_jax.credit._beta import Beta
from exchrisk_jax.credit._count import defaults
from exchrisk_jax.credit._gamma import Gamma, GammaHazard
from exchrisk_jax.credit._law import MixingLaw
from exchrisk_jax.credit._logarithmic import LogHazard
from exchrisk_jax.credit._logit import Logit
from exchrisk_jax.credit._probit import Probit
from exchrisk_jax.credit._stable import Stable, StableHazard
