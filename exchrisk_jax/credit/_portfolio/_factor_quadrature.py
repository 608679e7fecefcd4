"""Quadrature over the common factor, and the compression of a book into few rows.

Given the factor x, obligor i defaults independently with probability D(a_i + x), where the
threshold a_i matches its pd. The conditional loss distribution is integrated over x by composite
Gaussian quadrature. Panels are narrower where the Fisher information is large, so that the
distribution moves by at most 8 standard deviations across one. Where many obligors have the same
loss and close thresholds, Chebyshev interpolation in the threshold replaces them by a few rows.
"""

import math
from typing import NamedTuple

import numpy as np

from exchrisk_jax import numerics
from exchrisk_jax.credit._mixing._factors import Factor
from exchrisk_jax.credit._mixing._links import Link
from exchrisk_jax.credit._portfolio._book import Book

MAX_POINTS = 1 << 25
CERTAIN = 1e4
"""The threshold, with either sign, of an obligor whose pd is 0 or 1."""

# A cell of thresholds this wide is interpolated at this many points, once it has this many rows.
_PANEL, _POINTS, _MIN_ROWS_TO_INTERPOLATE = 0.5, 8, 24
_DEVIATIONS_IN_PANEL = 8.0


def default_thresholds(factor: Factor, pd: np.ndarray) -> np.ndarray:
    inner, rising = (pd > 0) & (pd < 1), np.sign(factor._link.derivative(np.zeros(())))
    thresholds = rising * np.where(pd > 0, CERTAIN, -CERTAIN)
    thresholds[inner] = factor._thresholds(pd[inner])
    return thresholds


class Rows(NamedTuple):
    """Rows in order of loss. Many obligors with one loss and close thresholds become a few rows.

    Those rows' counts are interpolation weights, so they need not be whole or positive. Only the
    counts of a cell add up to a whole number, so a cell's rows share their `ends`.
    """

    thresholds: np.ndarray
    steps: np.ndarray  # The loss in units, or an exponential's mean number of phases.
    laws: np.ndarray
    counts: np.ndarray
    ends: np.ndarray  # The minimum and maximum threshold in the row's cell.


class RowMap(NamedTuple):
    """How each row of the book is made up of `Rows`."""

    owners: np.ndarray
    places: np.ndarray
    weights: np.ndarray

    def to_book(self, values: np.ndarray) -> np.ndarray:
        return np.bincount(self.owners, self.weights * values[self.places])


def condense(
    thresholds: np.ndarray, steps: np.ndarray, laws: np.ndarray, counts: np.ndarray
) -> tuple[Rows, RowMap]:
    """Merge equal rows, and interpolate over cells that hold many rows."""
    order = np.lexsort((thresholds, laws, steps))
    thresholds, steps, laws = thresholds[order], steps[order], laws[order]
    panels = np.floor(thresholds / _PANEL)
    new_cell = np.append(
        True, (np.diff(steps) != 0) | (np.diff(laws) != 0) | (np.diff(panels) != 0)
    )
    new_row, cell = new_cell | np.append(True, np.diff(thresholds) != 0), np.cumsum(new_cell) - 1
    interpolated = (np.bincount(cell, new_row) >= _MIN_ROWS_TO_INTERPOLATE)[cell]
    sizes = np.where(interpolated, _POINTS * new_cell, new_row)
    first, last = np.repeat(np.arange(thresholds.size), sizes), np.cumsum(sizes) - 1

    points, weights = numerics.chebyshev_weights(
        (thresholds / _PANEL - panels)[interpolated], _POINTS
    )
    row_map = RowMap(
        np.append(order[~interpolated], np.repeat(order[interpolated], _POINTS)),
        np.append(last[~interpolated], last[interpolated, None] + np.arange(1 - _POINTS, 1)),
        np.append(np.ones((~interpolated).sum()), weights),
    )
    row_thresholds, many = thresholds[first], interpolated[first]
    row_thresholds[many] = _PANEL * (panels[first][many] + np.tile(points, many.sum() // _POINTS))
    ends = np.where(many, _PANEL * (panels[first] + np.array([[0], [1]])), row_thresholds)
    merged = np.bincount(row_map.places, row_map.weights * counts[row_map.owners])
    return Rows(row_thresholds, steps[first], laws[first], merged, ends), row_map


def by_threshold(thresholds: np.ndarray, amounts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A few thresholds, with amounts that give the same sum of any smooth function of them."""
    uncertain = np.abs(thresholds) < CERTAIN
    if not uncertain.any():
        return np.zeros(1), np.zeros(1)
    zeros = np.zeros(uncertain.sum())
    rows, _ = condense(thresholds[uncertain], zeros, zeros, amounts[uncertain])
    return rows.thresholds, rows.counts


def panel_edges(link: Link, thresholds: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """Values of the factor between which the book's law moves by a few standard deviations.

    The Fisher information in the defaults bounds how fast the law of any sum of them can move.
    """
    thresholds, counts = by_threshold(thresholds, counts)
    first, last = link.reach[0] - thresholds.max(), link.reach[1] - thresholds.min()
    x = np.linspace(first, last, 2 + int(10 * (last - first)))
    t = np.add.outer(x, thresholds)
    information = (
        link.derivative(t) ** 2 / np.maximum(np.multiply(*link.probabilities(t)), 1e-300)
    ) @ counts
    pace = np.sqrt(np.maximum(information, 0)) / _DEVIATIONS_IN_PANEL + 0.4
    distance = np.append(0, np.cumsum((pace[1:] + pace[:-1]) / 2 * np.diff(x)))
    return np.interp(np.linspace(0, distance[-1], 1 + math.ceil(distance[-1])), distance, x)


def factor_nodes(factor: Factor, edges: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Gaussian quadrature for the factor on each panel, with fewer nodes where mass is small."""

    def size(mass: float) -> int:
        return 0 if mass < 1e-17 else min(16, max(2, round(21 + 1.1 * math.log10(mass))))

    x, weights = factor._quadrature(edges)
    x, weights = numerics.condensed((np.maximum(x, edges[0]), weights), edges, size)
    return x[weights > 1e-19], weights[weights > 1e-19]


def systematic_variance(
    factor: Factor, book: Book, thresholds: np.ndarray, sizes: np.ndarray
) -> tuple[float, float]:
    """The variance of the mean loss given the factor, and the diagonal terms of that sum."""
    points, amounts = by_threshold(thresholds, book.count * sizes)
    squares = by_threshold(thresholds, book.count * sizes**2)[1]
    covariance = factor._covariance(points)
    return float(amounts @ covariance @ amounts), float(squares @ np.diag(covariance))
