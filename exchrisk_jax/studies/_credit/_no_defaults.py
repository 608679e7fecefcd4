"""What `fit` and `credit` make of a history with no default: an upper confidence bound on pd."""

import functools
from collections.abc import Sequence
from typing import NamedTuple, Self, TypeGuard

from exchrisk_jax import credit, files
from exchrisk_jax._options import CreditOptions, FitOptions
from exchrisk_jax._runtime import Progress, run_tasks
from exchrisk_jax._text import counted, figure, percent
from exchrisk_jax.errors import AccuracyError, InputError
from exchrisk_jax.result import Result, Row
from exchrisk_jax.studies._credit._moments import (
    FIXED_RHO,
    Moments,
    Years,
    history_name,
    year_count,
)
from exchrisk_jax.studies._shared._inputs import refuse

_DEFAULT_CONFIDENCE = 0.95
_USUAL_LAW = "probit"  # The law of Basel's formula, and of the published bounds.
_LEAST_PRUDENT = (
    "the history has no default, so it says nothing of rho, and defaults are taken as independent. "
    "That is the least prudent choice, since any correlation raises the bound on pd and the tail: "
    "give `asset_correlation` or `rho`"
)


def has_no_default(years: Years) -> TypeGuard[files.History]:
    """Whether it has counts, and all the defaults are 0."""
    return (
        isinstance(years, files.History) and bool(years.obligors.any()) and not years.defaults.any()
    )


class Assumption(NamedTuple):
    """The confidence of the bound, and the one correlation, if any, that is held as pd varies."""

    confidence: float
    rho: float | None
    asset_correlation: float | None

    @classmethod
    def of(cls, options: CreditOptions | FitOptions) -> Self:
        if options.asset_correlation is not None:
            refuse("with `asset_correlation`, which fixes it", rho=options.rho)
        if (options.rho or 0) < 0:
            raise InputError("a bound on pd needs a mixture, and none has a negative `rho`")
        return cls(options.interval or _DEFAULT_CONFIDENCE, options.rho, options.asset_correlation)

    @property
    def is_missing(self) -> bool:
        return self.rho is None and self.asset_correlation is None

    def rho_at(self, name: str, pd: float) -> float:
        if self.asset_correlation is None or name in FIXED_RHO:
            return FIXED_RHO.get(name, self.rho or 0.0)
        return credit.rho_from_assets(pd, self.asset_correlation)

    def bound(self, name: str, years: files.History) -> Moments:
        """The greatest pd that the history allows under one law."""
        rho_at, family = functools.partial(self.rho_at, name), credit.REGISTRY[name].law
        pd = credit.pd_upper_bound(family, years.obligors, self.confidence, rho_at)
        assets = None if name in FIXED_RHO else self.asset_correlation
        return Moments.of(pd, rho_at(pd))._replace(given_assets=assets)

    def described(self, name: str) -> str:
        if self.is_missing:
            return "if defaults are independent"
        if name in FIXED_RHO:
            return f"under the {name} law"
        if self.asset_correlation is None:
            return f"under the {name} law with rho = {self.rho:g}"
        return f"under the {name} law with an asset correlation of {self.asset_correlation:g}"


def at_upper_bound(
    where: str, years: files.History, assumed: Assumption, fit: str | None
) -> Moments:
    """The pd and rho at which `credit` gives the tail. The bound is that of the law to `fit`."""
    if fit in FIXED_RHO:
        given = {"rho": assumed.rho, "asset_correlation": assumed.asset_correlation}
        refuse(f"with `fit` {fit}, which has a rho of its own", **given)
    if fit == "comonotonic":
        assumed = assumed._replace(rho=1.0)
    name, confidence = fit or _USUAL_LAW, percent(assumed.confidence)
    caveat = (
        f"These figures are at the upper {confidence} confidence bound on pd, not at an estimate."
    )
    if assumed.is_missing:
        caveat += " They assume independence, the least prudent case: give `asset_correlation`."
    return assumed.bound(name, years)._replace(
        rating=years.rating,
        source=f"{_evidence(where, years)}, so pd is its upper {confidence} confidence bound, "
        f"{assumed.described(name)}. Years are taken as independent.",
        notes=(*years.notes, *([_LEAST_PRUDENT] if assumed.is_missing else [])),
        caveat=caveat,
    )


def bounds_by_law(
    options: FitOptions, years: files.History, names: Sequence[str], progress: Progress | None
) -> Result:
    """The result of `fit`: each law's bound, as the method LAW-high."""
    assumed = Assumption.of(options)
    names = ["independent"] if assumed.is_missing else names

    def one(name: str) -> Moments | str:
        try:
            return assumed.bound(name, years)
        except AccuracyError as error:
            return f"{name} is left out: {error}"

    outcomes = run_tasks(one, names, together=True, progress=progress)
    bounds = {name: x for name, x in zip(names, outcomes, strict=True) if not isinstance(x, str)}
    rows = [
        Row(f"{name}-high", measure, None, None, value)
        for name, bound in bounds.items()
        for measure, value in (("pd", bound.pd), ("rho", bound.rho))
    ]
    failures = [each for each in outcomes if isinstance(each, str)]
    return Result(
        command="fit",
        inputs={"rating": years.rating, "models": list(names), "interval": assumed.confidence},
        rows=rows,
        warnings=[*years.notes, *failures, *([_LEAST_PRUDENT] if assumed.is_missing else [])],
        heading=[
            f"Upper {percent(assumed.confidence)} confidence bound on pd",
            f"{_evidence(history_name(options.history, years), years)}, so no law can be fitted. "
            "Years are taken as independent.",
        ],
        summary=_summary(bounds, assumed),
        tabulated=("pd", "rho"),
        digits=5,
    )


def _evidence(where: str, years: files.History) -> str:
    total = counted(int(years.obligors.sum()), "obligor-year")
    return f"There is no default in {counted(year_count(years), 'year')} of {where} ({total})"


def _summary(bounds: dict[str, Moments], assumed: Assumption) -> str:
    if not bounds:
        return "No bound could be solved."
    name = _USUAL_LAW if _USUAL_LAW in bounds else max(bounds, key=lambda name: bounds[name].pd)
    text = (
        f"With {percent(assumed.confidence)} confidence, pd is at most {figure(bounds[name].pd)} "
        f"{assumed.described(name)}."
    )
    if assumed.is_missing:
        return f"{text} That is the least prudent case: give `asset_correlation`."
    shared = sorted((bound.pd, law) for law, bound in bounds.items() if law not in FIXED_RHO)
    if shared and shared[-1][0] > shared[0][0] * (1 + 1e-4):
        (lowest, lightest), (highest, heaviest) = shared[0], shared[-1]
        text += (
            f" Over the laws, the bound runs from {figure(lowest)} ({lightest}) to "
            f"{figure(highest)} ({heaviest})."
        )
    return text
