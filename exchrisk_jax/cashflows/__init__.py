"""Payments under random returns: provisions, annuities and the perpetuity, with their bounds."""

from exchrisk_jax.cashflows._annuity import annuity, sustainable_amount
from exchrisk_jax.cashflows._life import LifeAnnuity
from exchrisk_jax.cashflows._log_elliptical import LogEllipticalSum
from exchrisk_jax.cashflows._lognormal_sum import LognormalSum, provision
from exchrisk_jax.cashflows._mortality import LifeTable, Makeham, Mortality
from exchrisk_jax.cashflows._normal_payments import NormalPayments
from exchrisk_jax.cashflows._perpetuity import Perpetuity
from exchrisk_jax.cashflows._portfolio import AnnuityPortfolio, NormalPower
from exchrisk_jax.cashflows._returns import Brownian, GaussianReturns, OrnsteinUhlenbeck, Returns

__all__ = [
    "AnnuityPortfolio",
    "Brownian",
    "GaussianReturns",
    "LifeAnnuity",
    "LifeTable",
    "LogEllipticalSum",
    "LognormalSum",
    "Makeham",
    "Mortality",
    "NormalPayments",
    "NormalPower",
    "OrnsteinUhlenbeck",
    "Perpetuity",
    "Returns",
    "annuity",
    "provision",
    "sustainable_amount",
]
