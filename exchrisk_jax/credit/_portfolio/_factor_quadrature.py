"""A book on a lattice, condensed to the rows and the factor's nodes that its transform needs."""

import math
from typing import NamedTuple

import numpy as np

from exchrisk_jax import numerics
from exchrisk_jax.credit._mixing._factors import Factor
from exchrisk_jax.credit._mixing._links import Link
from exchrisk_jax.credit._portfolio._book import Book

MAX_POINTS = 1 << 25
CERTAIN = 1e4
"""The score, with either sign, of an obligor whose pd is 0 or 1."""

_PANEL, _POINTS, _CROWD = 0.5, 8, 24
_DEVIATIONS_IN_PANEL = 8.0


def scores_of(factor: Factor, pd: np.ndarray) -> np.ndarray:
    inner, rising = (pd > 0) & (pd < 1), np.sign(factor._link.slope(np.zeros(())))
    scores = rising * np.where(pd > 0, CERTAIN, -CERTAIN)
    scores[inner] = factor._scores(pd[inner])
    return scores


class Rows(NamedTuple):
    """Rows in order of loss. Many obligors with one loss and near scores stand as a few rows.

    Those rows' counts are interpolation weights, so they need not be whole or positive. Only the
    counts of a cell add up to a whole number, so a cell's rows share their `ends`.
    """

    scores: np.ndarray
    steps: np.ndarray  # The loss in units, or an exponential's mean number of phases.
    laws: np.ndarray
    counts: np.ndarray
    ends: np.ndarray  # The least and the greatest score in the row's cell.


class Spread(NamedTuple):
    """How each row of the book is made up of `Rows`."""

    owners: np.ndarray
    places: np.ndarray
    weights: np.ndarray

    def back(self, values: np.ndarray) -> np.ndarray:
        return np.bincount(self.owners, self.weights * values[self.places])


def condense(
    scores: np.ndarray, steps: np.ndarray, laws: np.ndarray, counts: np.ndarray
) -> tuple[Rows, Spread]:
    """Merge equal rows, and interpolate over crowded cells."""
    order = np.lexsort((scores, laws, steps))
    scores, steps, laws = scores[order], steps[order], laws[order]
    panels = np.floor(scores / _PANEL)
    new_cell = np.append(
        True, (np.diff(steps) != 0) | (np.diff(laws) != 0) | (np.diff(panels) != 0)
    )
    new_row, cell = new_cell | np.append(True, np.diff(scores) != 0), np.cumsum(new_cell) - 1
    crowded = (np.bincount(cell, new_row) >= _CROWD)[cell]
    sizes = np.where(crowded, _POINTS * new_cell, new_row)
    first, last = np.repeat(np.arange(scores.size), sizes), np.cumsum(sizes) - 1

    points, weights = numerics.chebyshev_weights((scores / _PANEL - panels)[crowded], _POINTS)
    spread = Spread(
        np.append(order[~crowded], np.repeat(order[crowded], _POINTS)),
        np.append(last[~crowded], last[crowded, None] + np.arange(1 - _POINTS, 1)),
        np.append(np.ones((~crowded).sum()), weights),
    )
    own, many = scores[first], crowded[first]
    own[many] = _PANEL * (panels[first][many] + np.tile(points, many.sum() // _POINTS))
    ends = np.where(many, _PANEL * (panels[first] + np.array([[0], [1]])), own)
    merged = np.bincount(spread.places, spread.weights * counts[spread.owners])
    return Rows(own, steps[first], laws[first], merged, ends), spread


def by_score(scores: np.ndarray, amounts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Few scores, with amounts that give the same sums of any smooth function of the score."""
    uncertain = np.abs(scores) < CERTAIN
    if not uncertain.any():
        return np.zeros(1), np.zeros(1)
    zeros = np.zeros(uncertain.sum())
    rows, _ = condense(scores[uncertain], zeros, zeros, amounts[uncertain])
    return rows.scores, rows.counts


def panel_edges(link: Link, scores: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """Values of the factor between which the book's law moves by a few standard deviations.

    Fisher's information in the defaults bounds how fast the law of any sum of them can move.
    """
    scores, counts = by_score(scores, counts)
    first, last = link.reach[0] - scores.max(), link.reach[1] - scores.min()
    x = np.linspace(first, last, 2 + int(10 * (last - first)))
    t = np.add.outer(x, scores)
    information = (link.slope(t) ** 2 / np.maximum(np.multiply(*link.chances(t)), 1e-300)) @ counts
    pace = np.sqrt(np.maximum(information, 0)) / _DEVIATIONS_IN_PANEL + 0.4
    distance = np.append(0, np.cumsum((pace[1:] + pace[:-1]) / 2 * np.diff(x)))
    return np.interp(np.linspace(0, distance[-1], 1 + math.ceil(distance[-1])), distance, x)


def factor_nodes(factor: Factor, edges: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Gauss's rule for the factor on each panel. A panel with less mass gets fewer nodes."""

    def size(mass: float) -> int:
        return 0 if mass < 1e-17 else min(16, max(2, round(21 + 1.1 * math.log10(mass))))

    x, weights = factor._measure(edges)
    x, weights = numerics.condensed((np.maximum(x, edges[0]), weights), edges, size)
    return x[weights > 1e-19], weights[weights > 1e-19]


def systematic_variance(
    factor: Factor, book: Book, scores: np.ndarray, sizes: np.ndarray
) -> tuple[float, float]:
    """The variance of the mean loss given the factor, and the sum of the obligors' own parts."""
    points, amounts = by_score(scores, book.count * sizes)
    squares = by_score(scores, book.count * sizes**2)[1]
    covariance = factor._covariance(points)
    return float(amounts @ covariance @ amounts), float(squares @ np.diag(covariance))
