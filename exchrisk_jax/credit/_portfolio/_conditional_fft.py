"""The distribution of a book's loss given the factor, by one small FFT.

Given the factor, obligors are independent, so the loss has the generating function
prod_i (1 - p_i + p_i E z^cost_i). It is inverted on a window that holds all but a negligible mass,
by Bernstein's or Chernoff's inequality. The log of each term is a power series in the obligor's
odds of default, and the series are summed before they are transformed. Obligors with odds near 1,
whose series converge slowly, are multiplied in directly, at the frequencies that are not
negligible. All these sizes depend on the data, so the work is done in NumPy on the host.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import fft

from exchrisk_jax.credit._mixing._links import Link
from exchrisk_jax.credit._portfolio._factor_quadrature import Rows

_SERIES_BELOW = 0.37
_NUMBERS_AT_ONCE = 1 << 16


class Costs(NamedTuple):
    """What a default costs each row, in units: fixed, geometric, or multiples from `laws`."""

    rows: Rows
    laws: np.ndarray | None
    geometric: bool

    @property
    def fixed(self) -> bool:
        return self.laws is None and not self.geometric

    def moments(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Each row's mean, mean square and maximum cost."""
        b = self.rows.steps
        if self.laws is None:
            return b, b * (2 * b - 1) if self.geometric else b * b, b
        k = np.arange(self.laws.shape[1])
        return (
            b * (self.laws @ k)[self.rows.laws],
            b * b * (self.laws @ k**2)[self.rows.laws],
            b * k[-1],
        )

    def changes(self, rows: np.ndarray, places: np.ndarray, size: int) -> np.ndarray:
        """E z^cost - 1 for some rows, at the roots of unity with these `places` among `size`."""

        def powers_less_one(steps: np.ndarray) -> np.ndarray:
            distinct, back = np.unique(steps.astype(np.int64), return_inverse=True)
            return np.expm1(-2j * np.pi / size * (np.outer(distinct, places) % size))[back]

        b = self.rows.steps[rows]
        if self.geometric:
            step = powers_less_one(np.ones(1))
            return b[:, None] * step / (1 - (b[:, None] - 1) * step)
        if self.laws is None:
            return powers_less_one(b)
        return sum(
            p[:, None] * powers_less_one(k * b)
            for k, p in enumerate(self.laws[self.rows.laws[rows]].T)
        )  # type: ignore[return-value]

    def sums(self, rates: np.ndarray, size: int) -> np.ndarray:
        """The sum of rate (E z^cost - 1) over the rows, at every frequency."""
        if self.fixed:
            return (
                fft.rfft(np.bincount(self.rows.steps.astype(np.int64) % size, rates, size))
                - rates.sum()
            )
        places = np.arange(size // 2 + 1)
        return sum(
            rates[rows] @ self.changes(rows, places, size)
            for rows in _batches(np.arange(rates.size), places.size)
        )  # type: ignore[return-value]


def _batches(rows: np.ndarray, width: int) -> Iterator[np.ndarray]:
    step = max(1, _NUMBERS_AT_ONCE // max(width, 1))
    return (rows[start : start + step] for start in range(0, rows.size, step))


class ConditionalLoss:
    """The conditional loss distribution at one quadrature node `x` of the factor.

    `kind` is "exact", or "mean" or "zero" for a Poisson approximation.
    """

    def __init__(self, costs: Costs, link: Link, x: float, weight: float, kind: str) -> None:
        self.costs, self.link, self.x, self.weight, self.kind = costs, link, x, weight, kind
        self.depth = max(36 + math.log(weight), 6.0)
        t, counts = costs.rows.thresholds + x, costs.rows.counts
        self.default_probs, self.survival_probs = link.probabilities(t)
        self.rates = counts * (link.hazard(t) if kind == "zero" else self.default_probs)
        first, second, max_cost = costs.moments()
        mean, squares = self.rates @ first, self.rates @ second
        bounded = kind == "exact" and not costs.geometric
        variance = squares - (self.rates * self.default_probs) @ first**2 if bounded else squares
        jump = max_cost.max() * self.depth * (1.0 if costs.geometric else 2 / 3)
        above = math.sqrt(2 * max(variance, 0) * self.depth) + jump
        self.start = max(
            0, math.floor(mean - min(above, math.sqrt(2 * max(squares, 0) * self.depth)))
        )
        if costs.fixed and 4 * jump > above > 8 * counts.size:
            above = min(above, self._chernoff() - mean)
        top = counts @ max_cost if bounded else math.inf
        self.end = math.ceil(min(mean + above, top - 1e-3)) + 1
        self.work = self.width = self.end - self.start

    def _chernoff(self) -> float:
        """A loss that is surely not passed. It beats Bernstein's where a few costs are large."""
        steps, counts = self.costs.rows.steps, self.costs.rows.counts
        tilts = np.geomspace(0.25, 32, 8) / steps.max()
        growth = np.expm1(np.outer(tilts, steps))
        exact = self.kind == "exact"
        logs = np.log1p(growth * self.default_probs) @ counts if exact else growth @ self.rates
        # Interpolated counts may be negative, so a row's sum can be out by a part of its size.
        allowance = 1e-6 * growth @ np.abs(self.rates) if counts.min() < 0 else 0.0
        return float(np.min((logs + allowance + self.depth) / tilts))

    def _groups(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The rows that are expanded about survival, those about default, and the rest."""
        if not self.costs.fixed:
            return np.zeros(0, int), np.zeros(0, int), np.arange(self.default_probs.size)
        ends = self.costs.rows.ends + self.x
        grid = np.linspace(*self.link.reach, 2001)
        default_probs = self.link.probabilities(grid)[0]
        middle = grid[np.abs(default_probs - 0.5) < 0.5 - _SERIES_BELOW]
        direct = (ends[1] >= middle[0]) & (ends[0] <= middle[-1])
        low = self.default_probs < 0.5
        return np.flatnonzero(~direct & low), np.flatnonzero(~direct & ~low), np.flatnonzero(direct)

    def _terms(self, odds: np.ndarray, total: float) -> int:
        worst = max(float(odds.max(initial=0)), 1e-300)
        return math.ceil((self.depth + math.log(1 + total)) / -math.log(worst))

    def _spectrum(self, size: int) -> tuple[np.ndarray, np.ndarray]:
        """The frequencies that matter, and the generating function there."""
        costs, counts = self.costs, self.costs.rows.counts
        if self.kind != "exact":
            logs = costs.sums(self.rates, size)
            places = np.flatnonzero(logs.real > -self.depth)
            return places, np.exp(logs[places])
        ceiling = costs.sums(self.rates * self.survival_probs, size).real
        places = np.flatnonzero(ceiling > -self.depth - 1)
        low, high, direct = self._groups()
        series, shift = np.zeros(size), 0
        for rows, sign in ((low, 1), (high, -1)):
            if rows.size:
                odds = (
                    (self.default_probs[rows] / self.survival_probs[rows])
                    if sign > 0
                    else self.survival_probs[rows] / self.default_probs[rows]
                )
                steps = costs.rows.steps[rows].astype(np.int64)
                starts = np.flatnonzero(np.diff(steps, prepend=-1))
                term, sums = -counts[rows], []
                for _ in range(self._terms(odds, np.abs(term).sum())):
                    sums.append(np.add.reduceat(np.multiply(term, -odds, out=term), starts))
                k = np.arange(1, len(sums) + 1)[:, None]
                series += np.bincount(
                    (sign * k * steps[starts] % size).ravel(), (sums / k).ravel(), size
                )
                if sign < 0:
                    shift += round(counts[rows] @ steps)
        whole = fft.rfft(series)
        logs = whole[places] - whole[0] - 2j * np.pi / size * (places * (shift % size) % size)
        for rows in _batches(direct, places.size):
            change = self._direct(rows)[:, None] * costs.changes(rows, places, size)
            real, imaginary = 1 + change.real, change.imag
            squares = np.maximum(real * real + imaginary * imaginary, 1e-300)
            # Near 1 the modulus is taken from the change itself, which keeps its digits.
            excess = np.maximum(change.real * (1 + real) + imaginary * imaginary, -0.5)
            moduli = (
                np.log1p(excess)
                if squares.min() > 0.5
                else np.where(squares > 0.5, np.log1p(excess), np.log(squares))
            )
            logs += counts[rows] @ moduli / 2 + 1j * (counts[rows] @ np.arctan2(imaginary, real))
        return places, np.exp(np.minimum(logs.real, ceiling[places] + 1e-6) + 1j * logs.imag)

    def _direct(self, rows: np.ndarray) -> np.ndarray:
        """Default probabilities, moved off 1/2: there a term could vanish, and we divide by it."""
        return np.where(self.default_probs[rows] == 0.5, 0.5 + 1e-13, self.default_probs[rows])

    def pieces(self) -> list[tuple[int, np.ndarray]]:
        """The weighted probabilities, as runs of values and where each starts."""
        size = fft.next_fast_len(self.width + 1, real=True)
        places, values = self._spectrum(size)
        spectrum = np.zeros(size // 2 + 1, complex)
        spectrum[places] = self.weight * values
        return [(self.start, np.roll(fft.irfft(spectrum, size), -self.start)[: self.width])]

    def conditional_payoffs(self, payoff: np.ndarray) -> np.ndarray:
        """The weighted mean of `payoff[loss]` if a row's obligor survives, and if it defaults."""
        first, _, max_cost = self.costs.moments()
        # Conditioning on one obligor can move the loss out of the window by that obligor's cost.
        reach = int(max_cost.max() * (self.depth if self.costs.geometric else 1))
        start = max(self.start - reach, 0)
        size = fft.next_fast_len(self.width + 2 * reach + 1, real=True)
        window = payoff[np.minimum(np.arange(start, start + size), payoff.size - 1)]
        if np.ptp(window) == 0:
            return np.full((2, first.size), self.weight * window[0])
        places, values = self._spectrum(size)
        spectrum = np.zeros(size // 2 + 1, complex)
        spectrum[places] = self.weight * fft.rfft(np.roll(window, start))[places] * values.conj()
        shifted, payoffs = fft.irfft(spectrum, size), np.zeros((2, first.size))  # E payoff(S + j)
        low, high, direct = self._groups()
        for rows, sign in ((low, 1), (high, -1)):
            likely, other = (self.survival_probs, self.default_probs)[::sign]
            odds = other[rows] / likely[rows]
            steps = sign * self.costs.rows.steps[rows].astype(np.int64)
            unlikely = np.zeros(rows.size)
            for k in range(self._terms(odds, 0), 0, -1):
                unlikely = shifted[k * steps % size] - odds * unlikely
            pair = (shifted[0] - odds * unlikely) / likely[rows], unlikely / likely[rows]
            payoffs[:, rows] = pair[::sign]
        doubled = (
            np.where((places == 0) | (2 * places == size), 1, 2) * spectrum[places].conj() / size
        )
        for rows in _batches(direct, places.size):
            change = self.costs.changes(rows, places, size)
            inverse = 1 / (1 + self._direct(rows)[:, None] * change)
            payoffs[:, rows] = (inverse @ doubled).real, ((inverse * (1 + change)) @ doubled).real
        return payoffs
