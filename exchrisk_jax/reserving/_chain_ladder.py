"""The chain ladder, and Mack's (1993) standard error."""

from typing import NamedTuple

import numpy as np

from exchrisk_jax.errors import AccuracyError, InputError
from exchrisk_jax.reserving._triangle import Triangle, checked_triangle


class ChainLadder(NamedTuple):
    """Undiscounted reserves and Mack's standard errors, by origin and in total.

    A value that the data leave infinite or undefined is not finite, and `notes` gives the cause.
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
    pairs = pairs & ~triangle._unknown[:, 1:]  # A filled cell fits, and so shows no variation.
    before, after = (np.where(pairs, x, 0.0) for x in (cumulative[:, :-1], cumulative[:, 1:]))
    value = cumulative[np.arange(len(cumulative)), triangle._latest]
    latest, process, estimation, total_estimation = (
        value,
        np.zeros(value.size),
        np.zeros(value.size),
        0.0,
    )
    with np.errstate(all="ignore"):
        variances = _variances(before, after, factors)
        factor_variances = _product(variances, np.abs(before).sum(axis=0) / before.sum(axis=0) ** 2)
        for j, (factor, variance, factor_variance) in enumerate(
            zip(factors, variances, factor_variances, strict=True)
        ):
            developing = triangle._latest <= j
            # A zero may grow, where others have.
            step_variance = (
                np.abs(value) * variance
                if np.isfinite(variance)
                else np.where(value == 0, variance if variance > 0 else 0.0, variance)
            )
            process = np.where(developing, _product(process, factor**2) + step_variance, process)
            estimation = np.where(
                developing,
                _product(estimation, factor**2) + _product(value**2, factor_variance),
                estimation,
            )
            total_estimation = float(
                _product(total_estimation, factor**2)
                + _product(value[developing].sum() ** 2, factor_variance)
            )
            value = np.where(developing, _product(value, factor), value)
        reserves, errors = value - latest, np.sqrt(process + estimation)
        total, total_error = float(reserves.sum()), float(np.sqrt(process.sum() + total_estimation))
    notes = _causes(triangle, before, after, factors, variances, total, total_error)
    return ChainLadder(factors, np.sqrt(variances), reserves, errors, total, total_error, notes)


def _product(x: np.ndarray | float, y: np.ndarray | float) -> np.ndarray:
    """x y, which is 0 where x is 0, even if y is infinite or NaN."""
    return np.where(np.equal(x, 0), 0.0, np.multiply(x, y))


def _variances(before: np.ndarray, after: np.ndarray, factors: np.ndarray) -> np.ndarray:
    gaps = after - _product(before, factors[None, :])
    gaps[np.abs(gaps) <= 1e-13 * np.abs(after)] = 0
    sums, counts = _product(gaps**2, 1 / np.abs(before)).sum(axis=0), (before != 0).sum(axis=0)
    variances = np.where(np.isfinite(sums), sums / (counts - 1), np.inf)
    for j in np.flatnonzero((counts < 2) & np.isfinite(sums)):
        earlier = variances[max(j - 2, 0) : j]
        if earlier.size == 2 and 0 < earlier[1] < earlier[0] < np.inf:
            variances[j] = earlier[1] ** 2 / earlier[0]
        else:
            variances[j] = np.fmin.reduce(earlier, initial=np.nan)
    return variances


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
    known = ~np.isnan(triangle.observed) | triangle._unknown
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
    for j in np.flatnonzero(
        triangle._unknown.any(axis=0) & np.isnan(triangle.observed).all(axis=0)
    ):
        raise InputError(f"no increment of development {triangle.developments[j]} is known")
    increments = np.nan_to_num(triangle.observed)
    known = ~np.isnan(triangle.observed) | triangle._unknown
    pairs = known[:, :-1] & known[:, 1:]
    for _ in range(5000):
        cumulative = np.cumsum(increments, axis=1)
        cumulative[np.abs(cumulative) <= 1e-13 * np.abs(increments).cumsum(axis=1)] = 0
        old, new = (np.sum(x, axis=0, where=pairs) for x in (cumulative[:, :-1], cumulative[:, 1:]))
        with np.errstate(all="ignore"):
            factors = np.where(np.abs(new - old) <= 1e-13 * np.abs(new), 1.0, new / old)
        development = Development(cumulative, pairs, np.where(pairs.any(axis=0), factors, np.nan))
        if not triangle._unknown.any():
            return development
        filled = np.where(triangle._unknown, fitted_cells(triangle, development), increments)
        if np.abs(filled - increments).max() <= 1e-14 * np.abs(filled).max():
            return development
        increments = filled
    raise AccuracyError("the unknown increments could not be estimated from the others")


def fitted_cells(triangle: Triangle, development: Development) -> np.ndarray:
    """The increments that the factors give, forward and backward from each latest value."""
    cumulative, latest = development.cumulative.copy(), triangle._latest
    with np.errstate(all="ignore"):
        for j, factor in enumerate(development.factors):
            cumulative[latest <= j, j + 1] = _product(cumulative[latest <= j, j], factor)
        for j, factor in reversed(list(enumerate(development.factors))):
            cumulative[latest > j, j] = _product(cumulative[latest > j, j + 1], 1 / factor)
        return np.diff(cumulative, axis=1, prepend=0)
