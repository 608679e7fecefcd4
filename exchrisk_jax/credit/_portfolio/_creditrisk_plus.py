"""CreditRisk+ with one sector, whose generating function has a closed form."""

import math

import numpy as np
from scipy import fft

from exchrisk_jax.credit._portfolio._factor_quadrature import MAX_POINTS
from exchrisk_jax.credit._portfolio._lattice_book import LatticeBook
from exchrisk_jax.credit._portfolio._tiers import Tier
from exchrisk_jax.errors import AccuracyError

_DEPTH = 34.0


def sector_tier(lattice: LatticeBook, variance: float) -> Tier:
    """The pmf, on the book's own lattice unless the tail is too long for that."""
    v, book = max(variance, 1e-30), lattice.book
    if (reach := _reach(lattice, v)) > MAX_POINTS:
        if reach > 64 * MAX_POINTS:
            raise AccuracyError("its tail is too long for the lattice")
        lattice = lattice.changed(unit=lattice.unit * math.ceil(1.1 * reach / MAX_POINTS))
        reach = _reach(lattice, v)
    size = fft.next_fast_len(math.ceil(reach) + 2, real=True)
    rates = book.count * lattice.pd
    probs, mean = fft.irfft(spectrum(lattice, v, size), size), rates @ lattice.sizes(1)
    # The transform's noise is the same at every loss, and would outweigh the far tail.
    probs[probs < -2 * probs.min()] = 0
    loss_variance = rates @ lattice.sizes(2) + v * mean**2
    checked = lattice.checked(probs, mean, loss_variance, math.exp(-_DEPTH))
    return Tier(lattice, *checked, lattice.excess())


def spectrum(lattice: LatticeBook, v: float, size: int, *, biased: bool = False) -> np.ndarray:
    """The generating function at `size` roots of unity. If `biased`, outcomes are weighted by Y."""
    rates, row_map = lattice.book.count * lattice.pd, lattice._row_map
    z = -v * lattice.costs.sums(
        np.bincount(row_map.places, row_map.weights * rates[row_map.owners]), size
    )
    logs = np.log1p(z.real * (2 + z.real) + z.imag**2) / 2 + 1j * np.arctan2(z.imag, 1 + z.real)
    return np.exp((logs[0] - logs) / (v / (1 + v * biased)))


def _reach(lattice: LatticeBook, v: float) -> float:
    """A loss past which the mass is below exp(-_DEPTH), by Chernoff's bound."""
    book, rates = lattice.book, lattice.book.count * lattice.pd
    mean, square = rates @ lattice.sizes(1), rates @ lattice.sizes(2)
    scale = lattice.costs.moments()[2].max() * (1 if book.exponential else 1 / 3)
    t = np.geomspace(1e-12, 0.99, 600) / scale
    exponent = v * (mean * t + square * t * t / (2 * (1 - scale * t)))
    usable = exponent < 1
    return float(np.min((_DEPTH - np.log1p(-exponent[usable]) / v) / t[usable], initial=np.inf))
