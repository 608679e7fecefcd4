"""Checks of each allocation rule for no undercut, symmetry and consistency."""

import itertools
from typing import Any, NamedTuple

import numpy as np

from exchrisk_jax import _runtime
from exchrisk_jax.capital._allocation import allocate
from exchrisk_jax.capital._lines import Lines, as_lines

_MAX_GROUPS, _MAX_WORK, _AT_ONCE = 4096, 3e8, 32


class Fairness(NamedTuple):
    """The lines that break each property worst, or none where it holds.

    - `overcharged` pay `overcharge` more together than they would need alone.
    - `asymmetric` are interchangeable, but pay differently.
    - `inconsistent` would pay another total if they were merged.

    `exhaustive` says whether every group was tried, and not only the smallest and the largest.
    """

    overcharged: tuple[int, ...]
    overcharge: float
    asymmetric: tuple[int, ...]
    inconsistent: tuple[int, ...]
    exhaustive: bool


def fairness(model: Any, level: float) -> dict[str, Fairness]:
    """Check no undercut, symmetry and consistency, for each rule of `allocate`.

    >>> fairness([[0, 9], [2, 9], [4, 9], [9, 9]], 0.5)["covariance"].overcharged
    (0,)
    """
    lines = as_lines(model)
    whole, n = allocate(lines, level), lines.size
    _runtime.refuse_traced(
        "fairness is a search on the host, so call it outside, or transform `allocate`",
        level=level,
        model=whole,
    )
    tolerance, groups = 1e-9 * np.abs(whole.standalone).sum(), _groups(lines)
    alone = np.concatenate(
        [
            lines.grouped(part).standalone(level)
            for part in np.array_split(groups, -(-len(groups) // _AT_ONCE))
        ]
    )
    near = np.argwhere(
        np.triu(np.abs(np.subtract.outer(whole.standalone, whole.standalone)) <= tolerance, 1)
    )
    interchangeable_pairs = [(int(i), int(j)) for i, j in near[:100] if lines.interchangeable(i, j)]
    pairs = list(
        itertools.islice(
            itertools.combinations(range(n), 2),
            int(np.clip(_MAX_WORK / 4 / (lines.work * n), 1, 66)),
        )
    )
    merged = [allocate(lines.grouped(_merging(n, pair)), level).shares for pair in pairs]

    checks = {}
    for rule, shares in whole.shares.items():
        excess = groups @ shares - alone
        changes = [
            abs(merged_shares[rule][0] - shares[list(pair)].sum()) if rule in merged_shares else 0
            for pair, merged_shares in zip(pairs, merged, strict=True)
        ]
        undercut = excess.max() > tolerance
        checks[rule] = Fairness(
            tuple(np.flatnonzero(groups[excess.argmax()]).tolist()) if undercut else (),
            float(excess.max()) if undercut else 0.0,
            next(
                (
                    pair
                    for pair in interchangeable_pairs
                    if abs(shares[pair[0]] - shares[pair[1]]) > tolerance
                ),
                (),
            ),
            pairs[int(np.argmax(changes))] if max(changes, default=0) > tolerance else (),
            len(groups) >= 2**n - 1,
        )
    return checks


def _groups(lines: Lines) -> np.ndarray:
    """Rows of zeros and ones: single lines, all but one, pairs, and so on inward."""
    n = lines.size
    sizes = dict.fromkeys(size for k in range(1, n + 1) for size in (k, n - k) if size)
    members = itertools.chain.from_iterable(
        itertools.combinations(range(n), size) for size in sizes
    )
    count = int(max(min(_MAX_GROUPS, _MAX_WORK / lines.work), 2 * n))
    return np.array(
        [np.bincount(group, minlength=n) for group in itertools.islice(members, count)], float
    )


def _merging(n: int, pair: tuple[int, ...]) -> np.ndarray:
    return np.vstack([np.eye(n)[list(pair)].sum(axis=0), np.delete(np.eye(n), pair, axis=0)])
