"""pd and rho, from a default history or from figures that the user gives."""

import os
from fractions import Fraction
from typing import NamedTuple

from exchrisk_jax import credit, files, numerics
from exchrisk_jax.errors import InputError
from exchrisk_jax.studies._inputs import file_name


class Moments(NamedTuple):
    """The two numbers that are known of a rating class, and where they came from."""

    pd: float
    joint_pd: float
    rho: float
    rating: str | None = None
    source: str | None = None
    notes: tuple[str, ...] = ()


def from_history(
    path: str | os.PathLike[str], rating: str | None, sheet: str | None, decimal: str | None
) -> Moments:
    """Estimate by moments."""
    history = files.read_history(path, rating=rating, sheet=sheet, decimal=decimal)
    name = file_name(path)
    where = f"rating {history.rating} in {name}" if history.rating else name
    try:
        estimates = credit.estimate_moments(history.obligors, history.defaults)
    except InputError as error:
        raise InputError(f"{where}: {error}") from None
    if estimates.rho > 1:
        raise InputError(f"{where}: years with a single obligor push the estimate of rho above 1")
    years = int((history.obligors > 0).sum())
    source = f"Estimated by moments from {years} year{'s' * (years > 1)} of {where}."
    return Moments(*estimates, history.rating, source, tuple(history.notes))


def from_figures(pd: float | None, rho: float | None, joint_pd: float | None, n: int) -> Moments:
    """Complete the figures, and refuse those that no n exchangeable obligors can have."""
    if pd is None:
        raise InputError("give a default history, or `pd` with `rho` or `joint_pd`")
    p = _exact("pd", pd, "(0, 1)")
    if (rho is None) == (joint_pd is None):
        raise InputError("with `pd`, give exactly one of `rho` and `joint_pd`")
    if rho is not None:
        given, r = "rho", _exact("rho", rho, "[-1, 1]")
    else:
        given, r = "joint_pd", (_exact("joint_pd", joint_pd, "[0, 1]") - p * p) / (p * (1 - p))
        if r > 1:
            raise InputError(f"`joint_pd` cannot exceed `pd`, but {joint_pd:g} is above {pd:g}")
    size = max(n, 2)
    f = size * p % 1
    least = -(1 - f * (1 - f) / (size * p * (1 - p))) / (size - 1)
    if r < least:
        raise InputError(
            f"`{given}` gives a correlation of {float(r):.6g}, but {size:,} obligors with this pd "
            f"cannot have one below {float(least):.6g}"
        )
    return Moments(float(p), float(p * (p + r * (1 - p))), float(r))


def _exact(name: str, value: float | None, domain: str) -> Fraction:
    """The decimal that the user wrote, so that a joint pd of pd squared gives a rho of 0."""
    return Fraction(repr(float(numerics.checked(name, value, domain, ndim=0))))
