"""Covariance matrices, which may be singular."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from exchrisk_jax._runtime._checks import checked, require, spoil
from exchrisk_jax.errors import InputError

_SLACK = 1e-11


def checked_covariance(name: str, value: Any, size: int) -> tuple[Array, Array]:
    """A positive semi-definite matrix of this `size`, and its Cholesky factor."""
    matrix = checked(name, value)
    if matrix.shape != (size, size):
        raise InputError(f"`{name}` must have shape {(size, size)}, but has shape {matrix.shape}")
    symmetric, factor = _factorise(matrix)
    require(symmetric, (), lambda: InputError(f"`{name}` must be symmetric"))

    def indefinite() -> InputError:
        smallest = np.linalg.eigvalsh(np.asarray(matrix))[0]
        return InputError(
            f"`{name}` must be positive semi-definite, but has the eigenvalue {smallest:.6g}"
        )

    return require(symmetric & jnp.isfinite(factor).all(), (matrix, factor), indefinite)


@jax.jit
def _factorise(matrix: Array) -> tuple[Array, Array]:
    """Whether it is symmetric, and a factor, which a little slack lets a singular matrix have."""
    variances = jnp.diag(matrix)
    unit = jnp.sqrt(jnp.where(variances > 0, variances, 1.0))
    sd = jnp.where(variances > 0, unit, 0.0)
    correlation = matrix / jnp.outer(unit, unit)
    slack = jnp.where(variances == 0, 1e-30, _SLACK)
    factor = sd[:, None] * jnp.linalg.cholesky(correlation + jnp.diag(slack))
    symmetric = jnp.all(jnp.abs(correlation - correlation.T) <= 1e-9)
    return symmetric, spoil(factor, (variances >= 0).all())
