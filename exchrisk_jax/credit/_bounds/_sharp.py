"""Sharp bounds on the default count: the best and worst cases, and the laws that attain them."""

import math
from collections.abc import Callable
from fractions import Fraction
from typing import Any, NamedTuple

import numpy as np

from exchrisk_jax import _runtime, distributions, numerics
from exchrisk_jax._options import MAX_GRID, MAX_OBLIGORS
from exchrisk_jax.credit._bounds._sharp_components import Binomials, Counts, Uniforms
from exchrisk_jax.credit._bounds._sharp_programs import Extremes, InfeasibleMomentsError
from exchrisk_jax.credit._count._defaults import defaults
from exchrisk_jax.credit._mixing._atomic import Discrete, Frechet
from exchrisk_jax.errors import AccuracyError, InputError

MEASURES = ("TVaR", "VaR")

_on_host = _runtime.host_only(
    "sharp bounds are linear programs on the host. Take finite differences, or use `envelope`"
)


class SharpBound(NamedTuple):
    """A bound, and the law that attains it, which puts `weights` on `points`.

    The points are values of Theta, or with a `mode` the far ends of uniforms that start there. For
    exchangeable vectors they are values of N, and `n` is None.
    """

    value: float
    points: np.ndarray
    weights: np.ndarray
    n: int | None
    mode: float | None = None

    def law(self) -> distributions.Distribution:
        """The distribution of N."""
        if self.n is None:
            return distributions.Discrete(self.points, self.weights)
        if self.mode is None:
            return defaults(Discrete(self.points, self.weights), self.n)
        from scipy import special, stats

        n, k, probs = self.n, np.arange(self.n + 1), np.zeros(self.n + 1)
        start = special.betainc(k + 1, n + 1 - k, self.mode)
        for end, weight in zip(self.points, self.weights, strict=True):
            if abs(width := (n + 1) * (end - self.mode)) < 1e-3:
                probs += weight * stats.binom.pmf(k, n, (end + self.mode) / 2)
            else:
                probs += weight * np.abs((special.betainc(k + 1, n + 1 - k, end) - start) / width)
        return distributions.Lattice(probs / probs.sum())


class SharpBounds(NamedTuple):
    """The best case and the worst case of one risk measure."""

    lower: SharpBound
    upper: SharpBound


def least_rho(pd: float, n: int) -> float:
    """The minimum correlation that n exchangeable obligors can have.

    >>> least_rho(0.5, 2)
    -1.0
    """
    p = Fraction(repr(float(_runtime.checked_on_host("pd", pd, "(0, 1)", ndim=0))))
    size = max(_runtime.checked_count("n", n, 1, MAX_OBLIGORS), 2)
    f = size * p % 1
    return float(-(1 - f * (1 - f) / (size * p * (1 - p))) / (size - 1))


def require_feasible(pd: float, rho: float, n: int, name: str = "`rho`") -> None:
    """Refuse a correlation that n exchangeable obligors cannot have."""
    if not rho >= 0 and rho < (min_rho := least_rho(pd, n)) * (1 + 1e-14):
        raise InputError(
            f"{name} gives a correlation of {rho:.6g}, but the least feasible rho for "
            f"{max(n, 2):,} obligors with this pd is {min_rho:.6g}"
        )


def _checked(
    pd: float, rho: float, n: int, level: float, measure: str, domain: str
) -> tuple[float, float, int, float]:
    if measure not in MEASURES:
        raise InputError(f"`measure` must be TVaR or VaR, but is {measure!r:.60}")
    return (
        float(_runtime.checked("pd", pd, "(0, 1)", ndim=0)),
        float(_runtime.checked("rho", rho, domain, ndim=0)),
        _runtime.checked_count("n", n, 1, MAX_OBLIGORS),
        float(_runtime.checked("level", level, "[1e-6, 0.999999]", ndim=0)),
    )


@_on_host
def sharp_bounds(
    pd: float,
    rho: float,
    n: int,
    level: float,
    *,
    measure: str = "TVaR",
    third_moment: float | None = None,
    grid: int | None = None,
    unimodal: bool = False,
) -> SharpBounds:
    """The minimum and maximum TVaR or VaR of N, over all mixtures with this pd and rho.

    Theta may also have a given `third_moment`, lie on a `grid` of steps, or be `unimodal`.

    >>> [round(bound.value, 3) for bound in sharp_bounds(0.049, 0.0156, 1000, 0.99, measure="VaR")]
    [65.0, 286.0]
    """
    pd, rho, n, level = _checked(pd, rho, n, level, measure, "[0, 1]")
    moments = [pd, variance := rho * pd * (1 - pd)]
    if third_moment is not None:
        third = float(_runtime.checked("third_moment", third_moment, "[0, 1]", ndim=0))
        moments.append(third - pd * (3 * variance + pd * pd))
    if grid is not None and unimodal:
        raise InputError("`unimodal` cannot be used with a `grid`")
    # A variance v moves the law of N by at most n^2 v.
    if (
        n * n * variance < 1e-10 * (1 - level)
        and grid is None
        and not np.any(np.round(moments[2:], 15))
    ):
        count = defaults(Frechet(pd, 0), n)
        value = float((count.tvar if measure == "TVaR" else count.quantile)(level))
        return SharpBounds(*[SharpBound(value, np.array([pd]), np.ones(1), n)] * 2)
    if not unimodal:
        steps = None if grid is None else _runtime.checked_count("grid", grid, 2, MAX_GRID)
        return _bounds(lambda _: Binomials(n, moments, steps), 0, level, measure, n)

    # A mode is feasible if the uniforms' far ends can have the mean and variance that it needs.
    reach = math.sqrt(3 * variance)
    modes = np.linspace(max(pd - reach, 0), min(pd + reach, 1), 200_001)
    ends = 2 * pd - modes
    modes = modes[3 * variance - (modes - pd) ** 2 <= ends * (1 - ends)]
    if not modes.size:
        raise InputError(f"no `unimodal` Theta has a rho as large as {rho:g} with this pd")
    return _bounds(
        lambda u: Uniforms(n, moments, modes[0] + u[0] * np.ptp(modes)), 1, level, measure, n
    )


@_on_host
def exchangeable_bounds(
    pd: float, rho: float, n: int, level: float, *, measure: str = "TVaR"
) -> SharpBounds:
    """The minimum and maximum TVaR or VaR of N, over all exchangeable vectors. rho may be negative.

    >>> [round(bound.value, 3) for bound in exchangeable_bounds(0.5, -1, 2, 0.9)]
    [1.0, 1.0]
    """
    pd, rho, n, level = _checked(pd, rho, n, level, measure, "[-1, 1]")
    require_feasible(pd, rho, n)
    variance = max(pd * (1 - pd) * (1 + (n - 1) * rho) / n, 0.0)
    return _bounds(lambda _: Counts(n, [pd, variance]), 0, level, measure, None)


def _bounds(
    family: Callable[[np.ndarray], Any], scanned: int, level: float, measure: str, n: int | None
) -> SharpBounds:
    """Both bounds over the components `family(u)`, with u in a cube of dimension `scanned`."""

    def side(sign: int) -> SharpBound:
        best = [SharpBound(-sign * math.inf, np.zeros(0), np.zeros(0), n)]

        gaps: list[float] = []

        def objective(u: np.ndarray) -> float:
            components = family(u)
            extremes = Extremes(components, level)
            if measure == "VaR":
                solve = extremes.max_var if sign > 0 else extremes.min_var
            else:
                solve = extremes.max_tvar if sign > 0 else extremes.min_tvar
            try:
                value, law = solve(best[0].value)
            except InfeasibleMomentsError as error:
                return error.value - 1e9  # Below every feasible case, but still ranked.
            if sign * value > sign * best[0].value:
                gaps.append(law.gap / max(abs(law.value), 1))
                points = law.points if n is None else components.theta(law.points)
                best[0] = SharpBound(
                    float(value), points, law.weights, n, getattr(components, "mode", None)
                )
            return sign * value

        numerics.search_cube(objective, scanned, tolerance=1e-5 if measure == "TVaR" else 1e-4)
        if math.isinf(best[0].value):
            raise InputError("no mixture of this kind has these moments")
        if gaps[-1] > 1e-5:
            raise AccuracyError("a sharp bound did not converge")
        return (
            best[0]._replace(value=float(math.ceil(best[0].value))) if measure == "VaR" else best[0]
        )

    return SharpBounds(side(-1), side(1))
