"""What every `Distribution` must satisfy. The oracles are NumPy sums over its own quantiles."""

import equinox as eqx
import jax
import numpy as np
import pytest

from exchrisk_jax import InputError
from tests.support import check_lowers_for_cuda, close

LEVELS = np.array([1e-9, 0.013, 0.27, 0.5, 0.83, 0.9871, 0.99953, 1 - 1e-9])


def check_conformance(law, points=4096):
    mean, sd = float(law.mean()), float(law.sd())
    q = np.asarray(law.quantile(LEVELS))
    cdf, sf, premium = (np.asarray(f(q)) for f in (law.cdf, law.sf, law.stop_loss))
    assert q.dtype == cdf.dtype == premium.dtype == np.float64
    assert (np.diff(q) >= 0).all()
    close(cdf + sf, 1)

    # The quantile is the least point at which the cdf reaches the level, in both tails.
    step = 1e-9 * (abs(q) + 1e-3 * sd)
    assert (np.asarray(law.cdf(q + step)) >= LEVELS * (1 - 1e-12)).all()
    assert (np.asarray(law.sf(q + step)) <= (1 - LEVELS) * (1 + 1e-6)).all()
    assert (np.asarray(law.cdf(q - step)) <= LEVELS).all()
    assert (np.asarray(law.sf(q - step)) >= (1 - LEVELS) * (1 - 1e-6)).all()

    # The stop-loss premium falls at the rate sf, to the mean on the left and to 0 on the right.
    h = 1e-4 * sd
    fall = (premium - np.asarray(law.stop_loss(q + h))) / h
    assert (fall <= sf * (1 + 1e-6) + 1e-9).all()
    assert (fall >= np.asarray(law.sf(q + h)) * (1 - 1e-6) - 1e-9).all()
    far = np.full(q.shape, 1e3 * sd)
    close(law.stop_loss(q[0] - far), mean - q[0] + far, 1e-10)
    close(law.stop_loss(q[-1] + far), 0, atol=1e-9 * sd)

    # Moments and TVaR are sums of quantiles. Steps in the quantile limit what a sum can show.
    fine = np.linspace(-7, 7, points + 1)
    edges = np.asarray(jax.scipy.special.ndtr(fine))
    values = np.asarray(law.quantile((edges[1:] + edges[:-1]) / 2))
    close(np.diff(edges) @ values, mean, 0, 2e-3 * sd)
    close(np.diff(edges) @ (values - mean) ** 2, sd**2, 1e-2)
    tail = np.diff(np.maximum(edges[None, :], LEVELS[:-1, None])) @ values / (1 - LEVELS[:-1])
    close(law.tvar(LEVELS)[:-1], tail, 1e-2, 2e-3 * sd)

    assert law.sf(q.reshape(2, 4)).shape == (2, 4)
    close(law.cdf(np.repeat([-np.inf, np.inf], 4)), np.repeat([0, 1], 4))
    with pytest.raises(InputError, match=r"`level` must be in .* but is 1\.5"):
        law.quantile(1.5)
    with pytest.raises(InputError, match="`retention`"):
        law.stop_loss(np.nan)
    traced = eqx.filter_jit(lambda law, level: law.tvar(level))(law, np.append(LEVELS[:-1], 2))
    close(traced[:-1], law.tvar(LEVELS)[:-1], 1e-11)
    assert np.isnan(traced[-1])
    check_lowers_for_cuda(lambda law: (law.tvar(LEVELS), law.cdf(q), law.variance()), law)
