"""The quadrature behind every likelihood: one set of nodes, shared by a block of years.

With f the density of u and B_y the binomial probability of year y,

    P_y = sum_j w_j f(u_j) B_y(u_j) / sum_j w_j f(u_j).

The nodes lie on panels, and a panel is halved while it has a share of some year's sum that its
nodes do not resolve. Everything is in logarithms and relative to each year's own sum, so a year
is as accurate a thousand standard deviations from the law as at its centre.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpy.polynomial import legendre

from exchrisk_jax.credit._estimation._cohorts import END
from exchrisk_jax.credit._mixing._density import REACH, Density

FLOOR = -1e290
"""Stands for the logarithm of zero."""

MAX_PANELS = 1 << 14
"""A density that needs more is taken to be too rough."""

LOG_MAX_LOST = -20.0
"""The log of the share of the law's mass that may lie in one panel that cannot be trusted."""

# Gauss-Lobatto nodes include the ends of a panel, so mass that piles up at one is seen. They are
# moved in slightly, so that a jump at an edge is seen from one side only.
_NODES = 24
_POINTS = np.hstack([-1, legendre.Legendre.basis(_NODES - 1).deriv().roots().real, 1]) * (1 - 1e-9)
_TO_LEGENDRE = np.linalg.inv(legendre.legvander(_POINTS, _NODES - 1))
_FRACTIONS, _LAST_TERMS = (1 + _POINTS) / 2, _TO_LEGENDRE[-2:].T
LOG_WEIGHTS = np.log(_TO_LEGENDRE[0])
"""The logs of the weights on a panel of width 1."""

_FARTHEST = 1e20
# Past the reach, most tails fall at a rate of order 1 and end within the first two panels.
_OUTER = np.array([0, 12, 48, 500, 1e5, 1e9, 1e14, _FARTHEST])
_GRADES = np.linspace(0, 1, 9)[:-1]

# The error that a panel may add to a year's sum. The rule has twice the degree of the series
# through its nodes, so for a smooth integrand the error is the square of that series' last terms.
_LOG_TOLERANCE = np.log(1e-15)
# At a kink the error is not squared. The last terms of the log-density show one, and with this
# weight they are held to 1e-11, which leaves room for noise in a user's formula.
_KINK_WEIGHT = 1e-4
_NOISE = 4e-15
# With last terms above this, a peak may hide between two nodes.
_UNRESOLVED = 1e-3


class Panels(NamedTuple):
    """A row for each panel of u, with the log-density and logit(theta) at its nodes."""

    lower: Any
    upper: Any
    log_density: Any
    logits: Any


def first_edges(density: Density, largest_cohort: Any) -> Array:
    """Edges that crowd toward the law's peak, and reach far past the range of theta.

    In a derivative they follow whichever is narrower, the law or the binomial. If the narrower
    slid across the nodes, its large derivatives would have to cancel in the sum.
    """
    pivot = density.pivot()
    first, last = -REACH - pivot.logit, REACH - pivot.logit
    width = jnp.minimum(density.width(), 1.0)
    inner = jnp.concatenate(
        [
            -width * (-first / width) ** _GRADES[::-1],
            width * (last / width) ** _GRADES,
        ]
    )
    narrow = width**2 * largest_cohort * pivot.p * pivot.q < 1
    drift = jnp.where(narrow, 0.0, first - lax.stop_gradient(first))
    return density.edges(
        jnp.concatenate([first - _OUTER[::-1], lax.stop_gradient(inner) + drift, last + _OUTER])
    )


def sample_panels(density: Density, lower: Array, upper: Array) -> Panels:
    """The law on these panels. Past its reach, it is the density of its natural variable."""
    origin = density.pivot().logit
    y = lower[:, None] + (upper - lower)[:, None] * _FRACTIONS[None, :]
    middle = 0.5 * (lower + upper)[:, None] + origin
    inside, side = jnp.abs(middle) < REACH, jnp.where(middle < 0, -1.0, 1.0)
    u = jnp.where(inside, y, side * REACH - origin)
    log_density, log_jacobian = density.far_log_density(u, y - u)
    values = log_density + jnp.where(inside, log_jacobian, 0.0)
    values = jnp.where(values < FLOOR, FLOOR, values)
    return Panels(lower, upper, values, jnp.where(inside, y + origin, side * END))


class Verdict(NamedTuple):
    """The error test of some panels."""

    split: Any  # Whether each panel must be halved.
    scale: Any  # For each year, the log of about the least that its sum can be.
    log_lost: Any  # The log of the most mass in a panel that is kept but cannot be trusted.


def defined(log_density: Any, xp: Any) -> Any:
    """The log-density, with no mass where it is NaN or infinite. `judge` says if that matters."""
    return xp.where(log_density < np.inf, log_density, FLOOR)


def judge(panels: Panels, logs: Any, scale: Any, rounds_theta: bool, xp: Any) -> Verdict:
    """Test panels, on which the log-integrands are `logs`, of shape (years, panels, nodes).

    `scale` comes from the panels that went before. Empty panels are passed over. `xp` is NumPy
    or `jax.numpy`.
    """
    size, far = panels.upper - panels.lower, xp.maximum(-panels.lower, panels.upper)
    used = size > 0
    log_size = xp.where(used, xp.log(xp.where(used, size, 1.0)), FLOOR)
    top = logs.max(axis=2)
    spread, mass = top - logs.min(axis=2), top + log_size[None]
    scale = xp.maximum(scale, (mass - xp.log1p(spread)).max(axis=1))

    values = defined(panels.log_density, xp)
    highest = values.max(axis=1)
    # The nodes themselves are rounded, by this share of the panel.
    blur = _NOISE * (far + rounds_theta) / xp.maximum(size, 1e-30)
    noise = _NOISE * xp.abs(highest) + xp.minimum(blur, 1.0) * (highest - values.min(axis=1))
    roughness = xp.abs((values - highest[:, None]) @ _LAST_TERMS).sum(axis=1) - noise
    last_terms = xp.abs(xp.exp(logs - top[..., None]) @ _LAST_TERMS).sum(axis=2)
    error = last_terms**2 + _KINK_WEIGHT * xp.clip(roughness, 1e-30, 1.0)[None]
    hidden = (last_terms > _UNRESOLVED) & (top > xp.maximum(logs[..., 0], logs[..., -1]))
    log_error = mass + xp.where(hidden, spread, 0.0) + xp.log(error) - scale[:, None]
    divisible = blur < 0.5
    split = (log_error > _LOG_TOLERANCE).any(axis=0) & used & (highest > FLOOR) & divisible

    undefined = ~(panels.log_density < np.inf).all(axis=1) & used
    doubtful = undefined | ~divisible | (far > _FARTHEST / 4)
    log_lost = xp.where(doubtful & ~split, highest + log_size, FLOOR)
    log_lost = xp.where(undefined & (xp.abs(panels.logits[:, 0]) < END), np.inf, log_lost)
    return Verdict(split, scale, log_lost.max())
