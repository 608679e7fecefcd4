"""Numerical building blocks for the floors above. Not part of the public interface."""

import jax

from exchrisk_jax.numerics import _pieces as pieces
from exchrisk_jax.numerics._beta import LARGEST_SHAPE, beta_cdf
from exchrisk_jax.numerics._binomial import (
    binomial_pmf,
    binomial_tail,
    log_binomial_peak,
    log_binomial_pmf,
    logit_deviance,
)
from exchrisk_jax.numerics._checks import (
    POSITIVE,
    REAL,
    Interval,
    assemble,
    broadcast_shape,
    checked,
    checked_count,
    checked_for_kernel,
    checked_on_host,
    checked_weights,
    interval,
    is_traced,
    require,
    spoil,
    whole_numbers,
)
from exchrisk_jax.numerics._compile import small_kernel, stored_kernel
from exchrisk_jax.numerics._covariance import checked_covariance
from exchrisk_jax.numerics._forward import by_forward_mode
from exchrisk_jax.numerics._half_line import log_integral
from exchrisk_jax.numerics._jets import Jet, push_jet
from exchrisk_jax.numerics._moment_problem import GridMoments, law_of_stop_loss
from exchrisk_jax.numerics._programs import Mixture, Program, search_cube
from exchrisk_jax.numerics._quadrature import gauss_legendre, integrate
from exchrisk_jax.numerics._random import (
    quick_ndtri,
    sample_binomial,
    sample_gamma,
    sample_normal,
    sample_uniform,
)
from exchrisk_jax.numerics._roots import as_root, find_root, find_root_pair, first_float
from exchrisk_jax.numerics._rules import chebyshev_weights, condensed, panel_rule
from exchrisk_jax.numerics._shown import Readable, described
from exchrisk_jax.numerics._special import (
    LOG_ROOT_TWO_PI,
    exp_remainder,
    log1p,
    log_ndtr,
    logistic,
    logit,
    ndtr,
    ndtri,
    normal_density,
    softplus,
    vector_exp,
    vector_expm1,
    vector_log,
    vector_log1p,
)
from exchrisk_jax.numerics._stored import store_kernels_in

jax.config.update("jax_enable_x64", True)

__all__ = [
    "LARGEST_SHAPE",
    "LOG_ROOT_TWO_PI",
    "POSITIVE",
    "REAL",
    "GridMoments",
    "Interval",
    "Jet",
    "Mixture",
    "Program",
    "Readable",
    "as_root",
    "assemble",
    "beta_cdf",
    "binomial_pmf",
    "binomial_tail",
    "broadcast_shape",
    "by_forward_mode",
    "chebyshev_weights",
    "checked",
    "checked_count",
    "checked_covariance",
    "checked_for_kernel",
    "checked_on_host",
    "checked_weights",
    "condensed",
    "described",
    "exp_remainder",
    "find_root",
    "find_root_pair",
    "first_float",
    "gauss_legendre",
    "integrate",
    "interval",
    "is_traced",
    "law_of_stop_loss",
    "log1p",
    "log_binomial_peak",
    "log_binomial_pmf",
    "log_integral",
    "log_ndtr",
    "logistic",
    "logit",
    "logit_deviance",
    "ndtr",
    "ndtri",
    "normal_density",
    "panel_rule",
    "pieces",
    "push_jet",
    "quick_ndtri",
    "require",
    "sample_binomial",
    "sample_gamma",
    "sample_normal",
    "sample_uniform",
    "search_cube",
    "small_kernel",
    "softplus",
    "spoil",
    "store_kernels_in",
    "stored_kernel",
    "vector_exp",
    "vector_expm1",
    "vector_log",
    "vector_log1p",
    "whole_numbers",
]
