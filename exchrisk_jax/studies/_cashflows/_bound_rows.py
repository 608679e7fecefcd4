"""The rows of every bound on a present value, from one kernel."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from exchrisk_jax import _runtime, cashflows
from exchrisk_jax._runtime import Steps
from exchrisk_jax.distributions import POINT_CLASSES, FactorSums
from exchrisk_jax.errors import AccuracyError
from exchrisk_jax.result import Row
from exchrisk_jax.studies._shared._measures import Figures, Questions

_METHODS = ("lower", "lower-by-lifetime", "blend", "improved-upper", "upper")


def methods_of(model: Any) -> list[str]:
    """The bounds that a model has, in rising order, with the blend between them."""
    return [method for method in _METHODS if hasattr(type(model), method.replace("-", "_"))]


def _law(model: Any, method: str) -> FactorSums:
    return getattr(model, method.replace("-", "_"))()


def bound_rows(model: Any, asked: Questions) -> Steps[tuple[list[Row], list[str]]]:
    """The rows of each of a model's methods, and a warning for each that is left out."""
    methods = methods_of(model)
    if not getattr(model, "certain", model)._rising:
        each = yield from _runtime.together(_turning_rows(model, m, asked) for m in methods)
        return [row for rows, _ in each for row in rows], [w for _, lost in each for w in lost]
    points, levels, count = asked.points()
    # Unused points cost nothing here, so the plots can share the kernel.
    points = _runtime.padded(points, max(points.size, POINT_CLASSES[-1]), None)
    found = yield from _rising_figures(model._padded(), points, levels, count)
    by_method = zip(methods, map(Figures._make, zip(*found, strict=True)), strict=True)
    return [row for method, own in by_method for row in asked.rows_of(method, own)], []


def _turning_rows(model: Any, method: str, asked: Questions) -> Steps[tuple[list[Row], list[str]]]:
    """With payments of both signs, a law's shape follows the turning points that are found."""
    try:
        law = _law(model, method)
    except AccuracyError as error:
        return [], [f"{method} is left out: {error}"]
    return (yield from asked.row_steps(method, law)), []


def _numbers(model: Any, *_: Any) -> int:
    if isinstance(model, cashflows.AnnuityPortfolio):
        return model._numbers_in_bounds()
    terms = model._width()
    return terms * (3 * terms + 3 if isinstance(model, cashflows.LifeAnnuity) else max(terms, 66))


@_runtime.cell_kernel(numbers=_numbers, light=True)
def _rising_figures(model: Any, points: Array, levels: Array, count: Array) -> Figures:
    """The figures with a row for each method, where every sum rises with its factor.

    The bounds' columns are pooled. Each method is then a set of weights on the pool, so that one
    quantile search is compiled for all.
    """
    methods = methods_of(model)
    laws = {method: _law(model, method) for method in methods if method != "blend"}
    # Lone columns go last, where they share a block.
    laws = dict(sorted(laws.items(), key=lambda pair: pair[1].weights.size == 1))
    means = jnp.stack([law.mean() for law in laws.values()])
    variances = {method: law.variance() for method, law in laws.items()}
    shares = dict(zip(laws, np.eye(len(laws)), strict=True))
    low, high = cashflows.blend_shares(variances["lower"], variances["upper"], model.variance())
    shares["blend"] = low * shares["lower"] + high * shares["upper"]
    mixes = jnp.stack([shares[method] for method in methods])
    pool = FactorSums.mixed(list(laws.values()), jnp.ones(len(laws)))
    owners = np.repeat(np.arange(len(laws)), [law.weights.size for law in laws.values()])

    def premiums(mix: Array) -> tuple[Array, Array]:
        law = _runtime.replaced(pool, weights=pool.weights * mix[owners])
        return law._premiums_at(points, levels, count)

    def mixed(values: Array) -> Array:
        return jnp.sum(jnp.where(mixes == 0, 0.0, mixes * values[None, :]), axis=1)

    sd = jnp.sqrt(mixed(jnp.stack(list(variances.values()))))
    return Figures(mixed(means), sd, *lax.map(premiums, mixes))
