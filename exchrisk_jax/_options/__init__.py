"""The declaration of every command and option. Nothing here imports JAX."""

from exchrisk_jax._options._bounds import BOUNDS as BOUNDS
from exchrisk_jax._options._cashflows import ANNUITY as ANNUITY, PROVISION as PROVISION
from exchrisk_jax._options._credit import (
    CREDIT as CREDIT,
    FIT as FIT,
    PORTFOLIO as PORTFOLIO,
    RUIN as RUIN,
)
from exchrisk_jax._options._decisions import ALLOCATE as ALLOCATE, INVEST as INVEST
from exchrisk_jax._options._experiments import DEVICES as DEVICES, RUN as RUN
from exchrisk_jax._options._option import Command as Command, Option as Option
from exchrisk_jax._options._reserve import RESERVE as RESERVE
