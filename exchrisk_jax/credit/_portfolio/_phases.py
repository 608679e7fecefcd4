"""Complex exponentials from small tables, to a few units in the last place.

NumPy takes each sine and cosine by a scalar call, which would be most of the cost of a small book.
"""

import functools

import numpy as np

_BITS = 10
_TABLE = 1 << _BITS
_TURNS = np.exp(2j * np.pi * np.fft.fftfreq(_TABLE))
# Arrays of this length stay in the processor's cache from one pass to the next.
_CHUNK = 1 << 14


@functools.lru_cache(maxsize=8)
def _root_tables(size: int) -> tuple[np.ndarray, np.ndarray]:
    coarse = np.arange(0, size, _TABLE)
    coarse = np.where(2 * coarse > size, coarse - size, coarse)
    return np.exp(-2j * np.pi / size * coarse), np.exp(-2j * np.pi / size * np.arange(_TABLE))


def roots_of_unity(powers: np.ndarray, size: int) -> np.ndarray:
    """exp(-2 pi i `powers` / `size`), for whole powers."""
    coarse, fine = _root_tables(size)
    powers = powers - powers // size * size  # Several times as fast as `%`.
    roots = coarse.take(powers >> _BITS)
    roots *= fine.take(powers & (_TABLE - 1))
    return roots


def complex_exp(logs: np.ndarray) -> np.ndarray:
    """`np.exp(logs)` for a vector: the nearest tabulated phase, turned by a short series."""
    values = np.empty_like(logs)
    for start in range(0, logs.size, _CHUNK):
        part, out = logs[start : start + _CHUNK], values[start : start + _CHUNK]
        rest = part.imag * (_TABLE / (2 * np.pi))
        nearest = np.rint(rest)
        rest -= nearest
        rest *= 2 * np.pi / _TABLE
        square, modulus = rest * rest, np.exp(part.real)
        out.real = ((square * (1 / 24) - 0.5) * square + 1) * modulus
        out.imag = ((square * (1 / 120) - 1 / 6) * square + 1) * rest * modulus
        out *= _TURNS.take(nearest.astype(np.int64) & (_TABLE - 1))
    return values
