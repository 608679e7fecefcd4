"""`simulate`: checks its arguments, and chooses conditional or plain Monte Carlo for a model."""

import dataclasses
import warnings
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from exchrisk_jax import _runtime
from exchrisk_jax._options import MAX_PATHS, SIMULATION_METHODS
from exchrisk_jax.distributions import Distribution
from exchrisk_jax.errors import InputError, SimulationWarning
from exchrisk_jax.montecarlo import _conditional, _plain
from exchrisk_jax.montecarlo._model import Model, as_model
from exchrisk_jax.montecarlo._run import Request, Run, thin_tails

MIN_PATHS = 2


def simulate(
    model: Model | Distribution | Callable[[Array], Array],
    key: Array,
    paths: int | None = None,
    *,
    levels: ArrayLike | Sequence[float] = (),
    retentions: ArrayLike | Sequence[float] = (),
    method: str = "auto",
    precision: float | None = None,
    progress: Callable[[int, int], None] | None = None,
) -> Run:
    """The mean, sd, VaR, TVaR and stop-loss premiums of a loss, each with its standard error.

    `model` is a model of this library, a `Distribution`, or a JAX function from a key to a loss.
    "auto" conditions on one factor and takes scrambled Sobol points for the rest, where the model
    allows it, and is otherwise "plain". The key and the `paths`, 65,536 by default, fix the result.

    With a `precision`, the run stops once each TVaR's standard error is that fraction of it or
    less, and `paths` is the maximum it may take. `progress(done, paths)` is called as it goes.
    An estimate whose error is not reliable gives a `SimulationWarning`, which the run also keeps.

    >>> import jax
    >>> run = simulate(jax.random.normal, jax.random.key(0), levels=[0.975])
    >>> bool(abs(run.tvar.value[0] - 2.337803) < 4 * run.tvar.stderr[0])
    True
    """
    run = quiet_run(model, key, paths, levels, retentions, method, precision, progress)
    for warning in run.warnings:
        warnings.warn(warning, SimulationWarning, stacklevel=2)
    return run if _runtime.is_traced(run) else jax.device_put(run)


def quiet_run(
    model: Any,
    key: Array,
    paths: int | None,
    levels: Any,
    retentions: Any,
    method: str,
    precision: float | None,
    progress: Callable[[int, int], None] | None,
    earlier: Run | None = None,
) -> Run:
    """`simulate`, with its warnings only in the run, and estimates that stay on the host."""
    if method not in SIMULATION_METHODS:
        raise InputError(f"`method` must be auto or plain, but is {method!r:.60}")
    asked = _request(key, paths, levels, retentions, precision, progress)._replace(earlier=earlier)
    model, closes_over_tracers = as_model(model, asked.key)
    conditioned = model._conditioned() if method == "auto" else None
    if closes_over_tracers or _runtime.is_traced(
        model, asked.key, asked.levels, asked.retentions, jax.device_put(0.0)
    ):
        if precision is not None:
            raise InputError("`precision` cannot be used under jit, vmap or grad: give `paths`")
        if conditioned is None:
            run, min_in_tail = _plain.traced(model, asked), _plain.MIN_IN_TAIL
        else:
            run, min_in_tail = _conditional.traced(conditioned, asked), _conditional.MIN_IN_TAIL
        if _runtime.is_traced(levels):
            return run
        return dataclasses.replace(
            run, warnings=tuple(thin_tails(run.paths, asked.levels, min_in_tail))
        )

    conditional_run = None if conditioned is None else _conditional.streamed(conditioned, asked)
    run = _plain.streamed(model, asked) if conditional_run is None else conditional_run
    asked.report(asked.paths)
    if asked.precision is not None and asked.error(run) > asked.precision:
        shortfall = (
            f"after {run.paths:,} paths the relative error is {asked.error(run):.2g}, which is "
            f"above the `precision` of {asked.precision:g}: raise `paths`"
        )
        run = dataclasses.replace(run, warnings=(*run.warnings, shortfall))
    return jax.tree.map(np.asarray, run)


def default_paths(precision: float | None) -> int:
    """The default number of paths, which with a precision is only a limit."""
    return 1 << 16 if precision is None else 1 << 30


def _request(
    key: Any, paths: Any, levels: Any, retentions: Any, precision: Any, progress: Any
) -> Request:
    dtype = getattr(key, "dtype", None)
    if dtype == np.uint32 and key.shape == (2,):
        key = jax.random.wrap_key_data(key)
    elif dtype is None or not jnp.issubdtype(dtype, jax.dtypes.prng_key) or key.shape:
        raise InputError(f"`key` must be one key, such as jax.random.key(0), but is {key!r:.60}")
    if precision is not None:
        precision = float(_runtime.checked("precision", precision, "(0, 1)", ndim=0))
    paths = default_paths(precision) if paths is None else paths

    def points(name: str, values: Any, domain: str) -> Any:
        checked = _runtime.checked(name, values, domain)
        return checked.ravel() if _runtime.is_traced(values) else np.ravel(values).astype(float)

    return Request(
        key,
        _runtime.checked_count("paths", paths, MIN_PATHS, MAX_PATHS),
        points("levels", levels, "(0, 1)"),
        points("retentions", retentions, _runtime.REAL),
        precision,
        progress,
    )
