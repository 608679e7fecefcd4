"""The exact distribution of the number of defaults."""

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from exchrisk_jax import _runtime
from exchrisk_jax._options import MAX_OBLIGORS
from exchrisk_jax.credit._count._binomial_mixture import add_atoms
from exchrisk_jax.credit._count._continuous import smooth_pmf
from exchrisk_jax.credit._count._log_density_table import tabulate
from exchrisk_jax.credit._mixing._law import MixingLaw, checked_law
from exchrisk_jax.distributions import Lattice
from exchrisk_jax.errors import AccuracyError

_TOLERANCE = 1e-9
_ROW = 256


def defaults(law: MixingLaw, n: int, *, loss: ArrayLike = 1.0) -> Lattice:
    """The distribution of the number of defaults among n obligors, times the `loss` on each.

    Its `probs[k]` is P(N = k) = C(n, k) E[Theta^k (1 - Theta)^(n - k)], for n up to 1e8. Each
    probability above 1e-30 has a relative error below 1e-10. The result is checked against the
    law's mass, mean and variance, and a failure raises `AccuracyError` (NaN under tracing).

    >>> from exchrisk_jax import credit
    >>> law = credit.Gamma.calibrate(pd=0.049, rho=0.0156)
    >>> round(float(credit.defaults(law, n=1000).tvar(0.99)), 6)
    158.532611
    """
    checked_law(law)
    size = _runtime.checked_count("n", n, 1, MAX_OBLIGORS)
    unit = _runtime.checked("loss", loss, "[1e-100, 1e100]", ndim=0)
    probs = law._evaluate(lambda law: _pmf(law, size))
    errors = moment_errors(probs, law.pd, law.rho)

    def failure() -> AccuracyError:
        if jnp.isnan(errors).any():
            return law._unresolved()
        return AccuracyError(
            "the pmf of {!r} at n = {:,} failed its check: its mass, mean and variance are out by "
            "{:.1e}, {:.1e} and {:.1e}".format(law, size, *errors.tolist())
        )

    host_errors = errors if _runtime.is_traced(errors) else jax.device_get(errors)
    return Lattice._trusted(
        _runtime.require((host_errors < _TOLERANCE).all(), probs, failure), unit
    )


def _pmf(law: MixingLaw, n: int) -> Array:
    density, atoms, weight = law._parts(n)
    if density is None:
        return add_atoms(None, atoms, n)
    probs = smooth_pmf(tabulate(density), weight, n)
    return probs if atoms is None else add_atoms(probs, atoms, n)


@jax.jit
def moment_errors(probs: Array, pd: Array, rho: Array) -> Array:
    """The relative errors of a pmf's mass, mean and variance."""
    probs, pd, rho = jax.lax.stop_gradient((probs, pd, rho))
    n = probs.size - 1
    # One pass takes the moments of each row about its start, without a copy of the pmf.
    rows = probs.size // _ROW
    place = jnp.arange(_ROW, dtype=float)
    powers = jnp.stack([jnp.ones(_ROW), place, place * place], axis=1)
    last_row = jnp.pad(probs[rows * _ROW :], (0, (rows + 1) * _ROW - probs.size))
    sums = jnp.concatenate(
        [probs[: rows * _ROW].reshape(rows, _ROW) @ powers, last_row[None] @ powers]
    )
    start = _ROW * jnp.arange(rows + 1, dtype=float) - n * pd
    mass, first, second = sums.T
    drift = jnp.sum(start * mass + first)
    pmf_variance = jnp.sum(start * (start * mass + 2 * first) + second)
    variance = n * pd * (1 - pd) * (1 + (n - 1) * rho)
    # The last terms allow for rounding in pd and in the rows, which matters only near pd = 1.
    scales = jnp.stack(
        [1.0, n * pd + 1e-300, variance + 1e-6 * pd * (n + min(n, _ROW) ** 2) + 1e-300]
    )
    return jnp.abs(jnp.stack([mass.sum() - 1, drift, pmf_variance - variance])) / scales
