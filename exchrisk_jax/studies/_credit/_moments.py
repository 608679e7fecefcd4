"""pd and rho, from a default history or from figures that the user gives."""

import os
from collections.abc import Sequence
from fractions import Fraction
from typing import NamedTuple, Self

from exchrisk_jax import credit, files
from exchrisk_jax._text import counted
from exchrisk_jax.credit import require_feasible
from exchrisk_jax.errors import InputError
from exchrisk_jax.studies._shared._inputs import file_name, refuse

# These two laws have no parameter to match a given rho.
FIXED_RHO = {"independent": 0.0, "comonotonic": 1.0}


class Moments(NamedTuple):
    """The two numbers that are known of a rating class, and where they came from."""

    pd: float
    joint_pd: float
    rho: float
    rating: str | None = None
    source: str | None = None
    notes: tuple[str, ...] = ()
    given_assets: float | None = None

    @classmethod
    def of(cls, pd: float, rho: float) -> Self:
        return cls(pd, pd * (pd + rho * (1 - pd)), rho)

    @property
    def asset_correlation(self) -> float | None:
        """That of the probit law with this pd and rho, if there is one."""
        if self.given_assets is not None or self.rho < 0:
            return self.given_assets
        return credit.assets_from_rho(self.pd, self.rho)

    def assets_in_heading(self) -> str:
        assets = self.asset_correlation
        return "" if assets is None else f", asset correlation = {assets:.6g} (probit)"


def from_history(path: str | os.PathLike[str], history: files.History, fit: str | None) -> Moments:
    """Estimate by moments, or by the likelihood of the law to `fit`."""
    where, counts = history_name(path, history), (history.obligors, history.defaults)
    try:
        estimates: tuple[float, float, float] = credit.estimate_moments(*counts)
        if fit is not None:
            fitted = credit.fit(credit.REGISTRY[fit].law, *counts).values
            pd, rho = fitted["pd"], fitted["rho"]
            estimates = pd, pd * (pd + rho * (1 - pd)), rho
    except InputError as error:
        raise InputError(f"{where}: {error}") from None
    if estimates[2] > 1:
        raise InputError(f"{where}: years with a single obligor push the estimate of rho above 1")
    years = int((history.obligors > 0).sum())
    method = "moments" if fit is None else f"the likelihood of the {fit} law"
    source = f"Estimated by {method} from {counted(years, 'year')} of {where}."
    return Moments(*estimates, history.rating, source, tuple(history.notes))


def from_figures(
    pd: float | None,
    rho: float | None,
    joint_pd: float | None,
    asset_correlation: float | None,
    n: int,
) -> Moments:
    """Complete the figures, and refuse those that no n exchangeable obligors can have."""
    if pd is None:
        raise InputError(
            "give a default history, or `pd` with `rho` or `joint_pd` or `asset_correlation`"
        )
    if asset_correlation is not None:
        refuse("with `asset_correlation`, which fixes it", rho=rho, joint_pd=joint_pd)
        rho = credit.rho_from_assets(pd, asset_correlation)
        return Moments.of(pd, rho)._replace(given_assets=asset_correlation)
    p = _exact(pd)
    if (rho is None) == (joint_pd is None):
        raise InputError(
            "with `pd`, give exactly one of `rho` and `joint_pd`, or else `asset_correlation`"
        )
    if rho is not None:
        given, r = "rho", _exact(rho)
    else:
        given, r = "joint_pd", (_exact(joint_pd) - p * p) / (p * (1 - p))
        if r > 1:
            raise InputError(f"`joint_pd` cannot exceed `pd`, but {joint_pd:g} is above {pd:g}")
    require_feasible(float(p), float(r), n, f"`{given}`")
    return Moments(float(p), float(p * (p + r * (1 - p))), float(r))


def _exact(value: float | None) -> Fraction:
    """The decimal that the user wrote, so that a joint pd of pd squared gives a rho of 0."""
    return Fraction(repr(value))


def model_names(models: Sequence[str] | None) -> list[str]:
    """The laws that were asked for. The names of the bounds are passed over."""
    return [name for name in models or credit.REGISTRY if name in credit.REGISTRY]


def calibrated(name: str, known: Moments) -> credit.MixingLaw:
    return credit.REGISTRY[name].law.calibrate(known.pd, FIXED_RHO.get(name, known.rho))


def history_name(path: str | os.PathLike[str], history: files.History) -> str:
    return f"rating {history.rating} in {file_name(path)}" if history.rating else file_name(path)
