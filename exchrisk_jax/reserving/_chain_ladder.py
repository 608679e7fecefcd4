"""The chain ladder, and Mack's (1993) standard error."""

from typing import Any, NamedTuple

import numpy as np

from exchrisk_jax import _runtime
from exchrisk_jax.errors import AccuracyError, InputError
from exchrisk_jax.reserving._arithmetic import (
    Array,
    as_solution,
    frozen,
    iterated,
    namespace,
    product,
    ratio,
    root,
    snapped,
    square,
    undefined_unless_finite,
)
from exchrisk_jax.reserving._triangle import Triangle, checked_triangle

_MAX_FILLS = 5000


class ChainLadder(NamedTuple):
    """Undiscounted reserves and Mack's standard errors, by origin and in total.

    A value that the data leave infinite or undefined is not finite, and `notes` gives the cause.
    For a traced triangle the numbers are JAX arrays, and `jit` and `vmap` leave `notes` empty.
    """

    factors: np.ndarray
    sigmas: np.ndarray
    reserves: np.ndarray
    errors: np.ndarray
    total: float
    total_error: float
    notes: tuple[str, ...]


class Development(NamedTuple):
    """Cumulative claims, the steps that are known at both ends, and the factors from those."""

    cumulative: np.ndarray
    pairs: np.ndarray
    factors: np.ndarray


def chain_ladder(triangle: Triangle) -> ChainLadder:
    """Volume-weighted factors, with Mack's rule for a sigma that has only one observation.

    A negative cumulative cell has the variance of its size. A zero that stays zero tells nothing.

    >>> chain_ladder(Triangle([[10, 15], [20]], cumulative=True)).total
    10.0
    """
    cumulative, pairs, factors = develop(checked_triangle(triangle))
    xp = namespace(cumulative)
    pairs = pairs & ~triangle._unknown[:, 1:]  # A filled cell fits, and so shows no variation.
    before, after = (xp.where(pairs, x, 0.0) for x in (cumulative[:, :-1], cumulative[:, 1:]))
    value = latest = cumulative[np.arange(len(cumulative)), triangle._latest]
    process = estimation = np.zeros(value.size)
    total_estimation = 0.0
    with np.errstate(all="ignore"):
        variances = _variances(before, after, factors)
        shares = ratio(abs(before).sum(axis=0), before.sum(axis=0) ** 2)
        steps = factors, square(factors), variances, product(variances, shares)
        for j, (factor, squared, variance, factor_variance) in enumerate(zip(*steps, strict=True)):
            developing = triangle._latest <= j
            # A zero may grow, where others have.
            step_variance = xp.where(variance == np.inf, np.inf, product(abs(value), variance))
            process = xp.where(developing, product(process, squared) + step_variance, process)
            estimation = xp.where(
                developing,
                product(estimation, squared) + product(square(value), factor_variance),
                estimation,
            )
            developed = xp.where(developing, value, 0.0).sum()
            total_estimation = product(total_estimation, squared) + product(
                square(developed), factor_variance
            )
            value = xp.where(developing, product(value, factor), value)
        reserves, errors, sigmas = value - latest, root(process + estimation), root(variances)
        totals = reserves.sum(), root(process.sum() + total_estimation)
    figures = [frozen(x) for x in (before, after, factors, variances, *totals)]
    notes = () if _runtime.is_traced(figures) else _causes(triangle, *figures)
    total, total_error = (undefined_unless_finite(x, triangle._increments) for x in totals)
    return ChainLadder(factors, sigmas, reserves, errors, total, total_error, notes)


def _variances(before: Array, after: Array, factors: Array) -> Array:
    """Mack's sigma squared, for each factor."""
    xp, gaps = namespace(before), after - product(before, factors[None, :])
    gaps = snapped(gaps, abs(gaps) <= 1e-13 * abs(after), 0.0)
    sums = product(square(gaps), ratio(1.0, abs(before))).sum(axis=0)
    counts = (before != 0).sum(axis=0)
    variances = xp.where(xp.isfinite(sums), ratio(sums, counts - 1.0), np.inf)
    lone = (counts < 2) & xp.isfinite(sums)
    if not lone.size:
        return variances
    # Two undefined entries in front stand for the sigmas that the first factors lack.
    found = [np.nan, np.nan, *variances]
    for j in range(lone.size) if _runtime.is_traced(lone) else np.flatnonzero(lone):
        first, second = found[j : j + 2]
        falling = (second > 0) & (second < first) & (first < np.inf)
        least = xp.where((second < first) | xp.isnan(first), second, first)
        extrapolated = xp.where(falling, ratio(square(second), first), least)
        found[j + 2] = xp.where(lone[j], extrapolated, found[j + 2])
    return xp.array(found[2:])


def _causes(
    triangle: Triangle,
    before: np.ndarray,
    after: np.ndarray,
    factors: np.ndarray,
    variances: np.ndarray,
    total: float,
    error: float,
) -> tuple[str, ...]:
    needed = np.arange(factors.size) >= triangle._latest.min()
    if not np.isfinite(total):
        return (no_factor(triangle, int(np.flatnonzero(needed & ~np.isfinite(factors))[-1])),)
    if np.isfinite(error):
        return ()
    for i, j in np.argwhere((before == 0) & (after != 0) & needed)[:1]:
        return (f"Mack's error is infinite, as {triangle._place(i, j)} is zero and later grows",)
    if np.isnan(variances[needed]).any():
        return ("Mack's error is undefined, as too few origins show how the factors vary",)
    return ("Mack's error is infinite, as the claims behind a factor add up to zero",)


def no_factor(triangle: Triangle, j: int) -> str:
    start, end = triangle.developments[j : j + 2]
    known = triangle._seen | triangle._unknown
    if not (known[:, j] & known[:, j + 1]).any():
        return (
            f"there is no factor from development {start} to {end}, as no origin has claims at "
            "both; if the last valuation covers part of a period, leave it out"
        )
    return (
        f"there is no factor from development {start} to {end}, as the claims at {start} add up "
        "to zero"
    )


def develop(triangle: Triangle) -> Development:
    """The factors. Unknown increments are filled with their own fit until that settles."""
    for j in np.flatnonzero(triangle._unknown.any(axis=0) & ~triangle._seen.any(axis=0)):
        raise InputError(f"no increment of development {triangle.developments[j]} is known")
    increments = _filled(triangle) if triangle._unknown.any() else triangle._increments
    return _developed(triangle, increments)


def _developed(triangle: Triangle, increments: Array) -> Development:
    xp, known = namespace(increments), triangle._seen | triangle._unknown
    pairs, cumulative = known[:, :-1] & known[:, 1:], increments.cumsum(axis=1)
    cumulative = snapped(cumulative, abs(cumulative) <= 1e-13 * abs(increments).cumsum(axis=1), 0.0)
    old, new = (xp.sum(x, axis=0, where=pairs) for x in (cumulative[:, :-1], cumulative[:, 1:]))
    with np.errstate(all="ignore"):
        factors = xp.where((old == 0) & (new == 0), 1.0, ratio(new, old))
        factors = snapped(factors, abs(new - old) <= 1e-13 * abs(new), 1.0)
    return Development(cumulative, pairs, xp.where(pairs.any(axis=0), factors, np.nan))


def _filled(triangle: Triangle) -> Array:
    """The increments, with each unknown one at a fixed point that is differentiated implicitly."""
    unknown, observed = triangle._unknown, triangle._increments

    def refilled(increments: Array) -> Array:
        fitted = fitted_cells(triangle, _developed(triangle, increments))
        return namespace(increments).where(unknown, fitted, increments)

    def settled(state: Any) -> Array:
        return abs(state[1] - state[0]).max() <= 1e-14 * abs(state[1]).max()

    state = iterated(
        lambda state: ~settled(state) & (state[2] < _MAX_FILLS),
        lambda state: (state[1], refilled(state[1]), state[2] + 1),
        (frozen(observed), refilled(frozen(observed)), 1),
    )
    increments = state[0]
    if _runtime.is_traced(observed):

        def misfits(fills: Array, observed: Array) -> Array:
            return refilled(observed.at[unknown].set(fills))[unknown] - fills

        increments = observed.at[unknown].set(as_solution(misfits, observed, increments[unknown]))
    error = AccuracyError("the unknown increments could not be estimated from the others")
    return _runtime.require(settled(state), increments, lambda: error)


def fitted_cells(triangle: Triangle, development: Development) -> Array:
    """The increments that the factors give, forward and backward from each latest value."""
    cumulative, _, factors = development
    xp, columns, latest = namespace(cumulative), list(cumulative.T), triangle._latest
    with np.errstate(all="ignore"):
        for j, factor in enumerate(factors):
            columns[j + 1] = xp.where(latest <= j, product(columns[j], factor), columns[j + 1])
        for j, inverse in reversed(list(enumerate(ratio(1.0, factors)))):
            columns[j] = xp.where(latest > j, product(columns[j + 1], inverse), columns[j])
        return xp.diff(xp.stack(columns, axis=1), axis=1, prepend=0.0)
