"""Calibration to any differentiable targets, with optax."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from exchrisk_jax import _runtime, numerics
from exchrisk_jax.credit._mixing._law import MixingLaw
from exchrisk_jax.errors import InputError

_LOGIT_LIMIT = 27.0


class Calibration(NamedTuple):
    """The best law that was found, what it gives, and whether that meets the targets."""

    law: MixingLaw
    values: Array
    error: Array  # The largest relative gap between a value and its target.
    steps: Array
    converged: Array


def calibrate_to(
    family: type[MixingLaw],
    measures: Callable[[Any], Any],
    targets: ArrayLike,
    *,
    start: tuple[float, float] = (0.05, 0.02),
    tolerance: float = 1e-9,
    max_steps: int = 200,
    optimizer: Any = None,
) -> Calibration:
    """The member of `family` whose `measures(law)` come closest to `targets`.

    It minimises the squared relative gaps over pd and rho, from the pair in `start`, with any
    optax `optimizer` (L-BFGS by default). Read `converged`: it is false unless every gap is within
    `tolerance`. First derivatives of the law in the targets are implicit.

    >>> from exchrisk_jax import credit
    >>> def measures(law):
    ...     return law.pd, credit.defaults(law, n=1000).tvar(0.99)
    >>> calibration = credit.calibrate_to(credit.Beta, measures, [0.049, 151.28831562])
    >>> bool(calibration.converged), round(float(calibration.law.rho), 8)
    (True, 0.0156)
    """
    import optax

    if not (isinstance(family, type) and issubclass(family, MixingLaw)):
        raise InputError(f"`family` must be a class of mixing law, but is {family!r:.60}")
    target_values = _runtime.checked("targets", targets, ndim=1)
    first = _runtime.checked("start", start, "(0, 1)", ndim=1)
    if first.size != 2:
        raise InputError(f"`start` must be a pair (pd, rho), but is {start!r:.60}")
    family.calibrate(*first)  # A family that cannot start there says why.
    limit = _runtime.checked("tolerance", tolerance, _runtime.POSITIVE, ndim=0)
    max_steps = _runtime.checked_count("max_steps", max_steps, 1, 10**7)
    solver = optax.with_extra_args_support(optax.lbfgs() if optimizer is None else optimizer)
    scale = lax.stop_gradient(jnp.where(target_values == 0, 1.0, 1e-6 * jnp.abs(target_values)))

    def build(x: Array) -> MixingLaw:
        return family.calibrate(*numerics.logistic(jnp.clip(x, -_LOGIT_LIMIT, _LOGIT_LIMIT)))

    @jax.jit
    def values_at(x: Array) -> Array:
        values = jnp.hstack(jax.tree.leaves(measures(build(x))))
        if values.shape != target_values.shape:
            raise InputError(
                f"`measures` gives {values.size} figures for {target_values.size} `targets`"
            )
        return values

    def gaps(x: Array) -> Array:
        # A log ratio, except that it passes smoothly through zero.
        return jnp.arcsinh(values_at(x) / scale) - jnp.arcsinh(target_values / scale)

    def loss(x: Array) -> Array:
        return jnp.sum(gaps(x) ** 2)

    x, steps = _minimise(solver, loss, numerics.logit(first), (limit / 4) ** 2, max_steps)
    values = values_at(x)
    if _runtime.is_traced(target_values, values):
        residuals, jacobian = gaps(x), lax.stop_gradient(jax.jacfwd(gaps)(x))
        x -= jnp.linalg.pinv(jacobian) @ (residuals - lax.stop_gradient(residuals))
        values = values_at(x)
    error = jnp.max(
        jnp.abs(values - target_values) / jnp.where(target_values == 0, 1.0, jnp.abs(target_values))
    )
    return Calibration(build(x), values, error, steps, error <= limit)


def _minimise(
    solver: Any, loss: Callable[[Array], Array], start: Array, loss_tolerance: Array, max_steps: int
) -> tuple[Array, Array]:
    """The best point that `solver` visits, with no derivative, and the number of steps."""
    closed, constants = jax.closure_convert(loss, start)
    constants, start = lax.stop_gradient((constants, start))

    def constant_loss(x: Array) -> Array:
        return closed(x, *constants)

    def step(state: tuple[Any, ...]) -> tuple[Any, ...]:
        x, solver_state, best, min_loss, _, steps = state
        value, gradient = jax.value_and_grad(constant_loss)(x)
        move, solver_state = solver.update(
            gradient, solver_state, x, value=value, grad=gradient, value_fn=constant_loss
        )
        best, min_loss = jnp.where(value < min_loss, x, best), jnp.fmin(value, min_loss)
        return x + move, solver_state, best, min_loss, jnp.max(jnp.abs(move)) > 1e-14, steps + 1

    _, _, best, _, _, steps = lax.while_loop(
        lambda state: (state[3] > loss_tolerance) & state[4] & (state[5] < max_steps),
        step,
        (start, solver.init(start), start, jnp.array(jnp.inf), jnp.array(True), jnp.array(0)),
    )
    return best, steps
