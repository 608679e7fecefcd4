"""The laws of the default count that sharp bounds mix, each named by one number."""

import abc
import math

import numpy as np
from scipy import special, stats

from exchrisk_jax.numerics import Program


class Components(abc.ABC):
    """A family of laws on 0..n, of which mixtures must have given `moments`.

    Those are the mean, the variance and perhaps the third central moment, of Theta or of N / n.
    """

    steps: int | None = None
    """If set, a point j stands for j / steps."""

    def __init__(self, n: int, moments: list[float]) -> None:
        self.n, self.pd = n, moments[0]
        self.sd = max(math.sqrt(moments[1]), 1e-3 / n)
        wanted = np.array([0, *moments[1:]]) / self.sd ** np.arange(1, len(moments) + 1)
        self._scales = np.maximum(np.abs(wanted), 1)[:, None]
        wanted /= self._scales[:, 0]
        self.program = Program(
            lambda x: self._powers(x) / self._scales, wanted, wanted, bool(self.steps)
        )

    def theta(self, points: np.ndarray) -> np.ndarray:
        return points / self.steps if self.steps else points

    def _powers(self, points: np.ndarray) -> np.ndarray:
        return ((self.theta(points) - self.pd) / self.sd) ** np.arange(1, self._scales.size + 1)[
            :, None
        ]

    @abc.abstractmethod
    def tail(self, points: np.ndarray, k: int) -> np.ndarray:
        """P(N > k)."""

    @abc.abstractmethod
    def premium(self, points: np.ndarray, k: int) -> np.ndarray:
        """E(N - k)+."""

    def near(self, k: int) -> np.ndarray:
        """Points that resolve what happens around k defaults."""
        theta = (k + 0.5 + np.linspace(-6, 6, 19) * math.sqrt(1 + k * (1 - k / self.n))) / self.n
        return self._points(np.append(theta, [k / self.n, (k + 1) / self.n]))

    def grid(self, k: int) -> np.ndarray:
        p, v = self.pd, self.sd**2
        spread = p + self.sd * np.sinh(np.linspace(-1, 1, 61) * math.asinh(1 / self.sd))
        theta = np.concatenate([spread, np.linspace(0, 1, 9), [p + v / p, p - v / (1 - p)]])
        return np.append(self._points(theta), self.near(k))

    def _points(self, theta: np.ndarray) -> np.ndarray:
        theta = np.clip(theta, 0, 1)
        return (
            np.append(np.floor(theta * self.steps), np.ceil(theta * self.steps))
            if self.steps
            else theta
        )


class Counts(Components):
    """N is certain. Mixtures are all the exchangeable vectors."""

    def __init__(self, n: int, moments: list[float]) -> None:
        self.steps = n
        super().__init__(n, moments)

    def tail(self, points: np.ndarray, k: int) -> np.ndarray:
        return (points > k).astype(float)

    def premium(self, points: np.ndarray, k: int) -> np.ndarray:
        return np.maximum(points - k, 0)

    def near(self, k: int) -> np.ndarray:
        return np.clip(k + np.arange(-1.0, 3), 0, self.n)


def _tail(n: int, theta: np.ndarray, k: int) -> np.ndarray:
    # SciPy's incomplete beta function keeps its accuracy at large n, where JAX's does not.
    return (
        special.betainc(k + 1, n - k, theta) if 0 <= k < n else np.full(theta.shape, float(k < 0))
    )


def _excesses(n: int, theta: np.ndarray, k: int) -> tuple[np.ndarray, np.ndarray]:
    """E K and E K (K - 1) / 2, where K = (Binomial(n, theta) - k)+."""
    tail, gap = _tail(n, theta, k), k - n * theta
    first = (n - k) * theta * stats.binom.pmf(k, n, theta)  # E[B - n theta; B > k]
    second = first * (1 - theta - gap) + (n * theta * (1 - theta) + gap * gap) * tail
    return first - gap * tail, (second - first + gap * tail) / 2


class Binomials(Components):
    """Theta is certain, and perhaps on a grid."""

    def __init__(self, n: int, moments: list[float], steps: int | None) -> None:
        self.steps = steps
        super().__init__(n, moments)

    def tail(self, points: np.ndarray, k: int) -> np.ndarray:
        return _tail(self.n, self.theta(points), k)

    def premium(self, points: np.ndarray, k: int) -> np.ndarray:
        return _excesses(self.n, self.theta(points), k)[0]


class Uniforms(Components):
    """Theta is uniform between a `mode` and the point.

    Mixtures are the unimodal laws (Khintchine).
    """

    def __init__(self, n: int, moments: list[float], mode: float) -> None:
        super().__init__(n, moments)
        self.mode = mode

    def _powers(self, points: np.ndarray) -> np.ndarray:
        z, m = (points - self.pd) / self.sd, (self.mode - self.pd) / self.sd
        orders = range(1, self._scales.size + 1)
        return np.stack([sum(z**i * m ** (j - i) for i in range(j + 1)) / (j + 1) for j in orders])

    def _average(self, points: np.ndarray, k: int, order: int) -> np.ndarray:
        """By the closed form of the integral, or by Gauss's rule where that would cancel."""
        n, widths = self.n, points - self.mode
        areas = _excesses(n + 1, np.append(points, self.mode), k + 1 - order)[order] / (n + 1)
        short = np.abs(widths) * n < 0.02 * math.sqrt(1 + n * self.mode * (1 - self.mode))
        nodes = self.mode + widths[short] * (0.5 + np.array([[-1], [1]]) / math.sqrt(12))
        values = (areas[:-1] - areas[-1]) / np.where(short, 1, widths)
        values[short] = (_excesses(n, nodes, k)[0] if order else _tail(n, nodes, k)).mean(axis=0)
        return values

    def tail(self, points: np.ndarray, k: int) -> np.ndarray:
        return self._average(points, k, 0)

    def premium(self, points: np.ndarray, k: int) -> np.ndarray:
        return self._average(points, k, 1)

    def grid(self, k: int) -> np.ndarray:
        return np.append(super().grid(k), np.clip([self.mode, 2 * self.pd - self.mode], 0, 1))
