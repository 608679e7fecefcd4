import numpy as np
import pytest

from exchrisk_jax import credit
from exchrisk_jax.credit._portfolio._fourier import complex_exp, transforms, window_size
from tests.support import close


@pytest.mark.parametrize("width", [50, 6200, 6500, 26_000, 110_000])
@pytest.mark.parametrize("terms", [0, 30, 200, 3000])
def test_sparse_transforms_equal_full_ones(width, terms):
    random, size = np.random.default_rng(0), window_size(width)
    series = [(random.integers(-(10**7), 10**7, terms), random.random(terms)) for _ in range(3)]
    assert size > width
    for (powers, coefficients), sums in zip(series, transforms(series, size), strict=True):
        full = np.fft.rfft(np.bincount(powers % size, coefficients, size))
        close(sums, full - coefficients.sum(), 0, 2e-15 * terms)


def test_complex_exponentials():
    random = np.random.default_rng(0)
    logs = -40 * random.random(40_000) + 1j * random.uniform(-4, 4, 40_000)
    close(complex_exp(logs), np.exp(logs), 2e-15)


def test_contributions_where_a_term_of_the_transform_vanishes():
    pd, loss = np.array([0.5, 0.5, 0.1, 0.45]), np.array([1, 3, 8, 20])
    defaults = (np.arange(16)[:, None] >> np.arange(4)) & 1
    probs, totals = np.where(defaults, pd, 1 - pd).prod(axis=1), defaults @ loss
    worst = probs * (totals >= 21)
    book = credit.Portfolio(credit.Book(pd, loss), credit.ProbitFactor(0))
    close(book.contributions(1 - worst.sum()), worst @ (defaults * loss) / worst.sum(), 1e-10)
