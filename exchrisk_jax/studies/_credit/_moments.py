"""pd and rho, from a default history or from figures that the user gives."""

import os
from collections.abc import Sequence
from fractions import Fraction
from typing import NamedTuple, Self

from exchrisk_jax import credit, files
from exchrisk_jax._options import CreditOptions, FitOptions
from exchrisk_jax._text import counted, figure
from exchrisk_jax.credit import require_feasible
from exchrisk_jax.errors import InputError
from exchrisk_jax.studies._shared._inputs import file_name, read_file, refuse

# These two laws have no parameter to match a given rho.
FIXED_RHO = {"independent": 0.0, "comonotonic": 1.0}

Years = files.History | files.RateHistory


class Moments(NamedTuple):
    """The two numbers that are known of a rating class, and where they came from."""

    pd: float
    joint_pd: float
    rho: float
    rating: str | None = None
    source: str | None = None
    notes: tuple[str, ...] = ()
    given_assets: float | None = None
    caveat: str = ""  # For the closing sentences, if pd is a bound and not an estimate.

    @classmethod
    def of(cls, pd: float, rho: float) -> Self:
        return cls(pd, pd * (pd + rho * (1 - pd)), rho)

    @property
    def asset_correlation(self) -> float | None:
        """That of the probit law with this pd and rho, if there is one."""
        if self.given_assets is not None or self.rho < 0:
            return self.given_assets
        return credit.assets_from_rho(self.pd, self.rho)

    def assets_heading(self) -> list[str]:
        assets = self.asset_correlation
        return [] if assets is None else [f"asset correlation = {assets:.6g}, under the probit law"]


def read_years(options: CreditOptions | FitOptions) -> Years:
    how = {"rating": options.rating, "column_units": options.column_units}
    return read_file(files.read_counts_or_rates, options.history, options, **how)


def year_count(years: Years) -> int:
    """The years that have any obligors."""
    if isinstance(years, files.RateHistory):
        return years.rates.size
    return int((years.obligors > 0).sum())


def moment_estimates(years: Years) -> credit.MomentEstimates:
    if isinstance(years, files.RateHistory):
        return credit.rate_moments(years.rates)
    return credit.estimate_moments(years.obligors, years.defaults)


def fit_law(name: str, years: Years) -> credit.Fit:
    """One law by maximum likelihood: that of the counts, or else that of the rates as Theta."""
    family = credit.REGISTRY[name].law
    if isinstance(years, files.RateHistory):
        return credit.fit_rates(family, credit.RateSample.of(years.rates))
    return credit.fit(family, years.obligors, years.defaults)


def rate_warnings(years: Years, *, by_likelihood: bool) -> list[str]:
    """What is assumed of a history that has no cohort sizes."""
    if not isinstance(years, files.RateHistory):
        return []
    warnings = [
        "the history has no cohort sizes, so each rate is taken as that year's Theta itself. This "
        "ignores the binomial noise in a cohort of n, which adds about 1/n to rho; a column of "
        "obligors would allow for it"
    ]
    if by_likelihood:
        sample = credit.RateSample.of(years.rates)
        ends = (
            (sample.zeros, "0", f"below {figure(sample.floor)}, half the least positive rate"),
            (sample.ones, "1", f"above {figure(sample.ceiling)}, halfway from the next rate to 1"),
        )
        warnings += [
            f"the rate is {rate} in {count} of {counted(years.rates.size, 'year')}, which no "
            f"density gives. Such a year is censored: it counts as a Theta {threshold}"
            + (". The fit depends heavily on that choice" if 4 * count > years.rates.size else "")
            for count, rate, threshold in ends
            if count
        ]
    return warnings


def from_history(path: str | os.PathLike[str], history: Years, fit: str | None) -> Moments:
    """Estimate by moments, or by the likelihood of the law to `fit`."""
    where, has_counts = history_name(path, history), isinstance(history, files.History)
    if fit is not None and not (has_counts or credit.has_density(credit.REGISTRY[fit].law)):
        raise InputError(f"{where}: `fit` {fit} needs the cohorts' sizes, as it has no density")
    try:
        known = Moments(*moment_estimates(history))
        if fit is not None:
            fitted = fit_law(fit, history).values
            known = Moments.of(fitted["pd"], fitted["rho"])
    except InputError as error:
        raise InputError(f"{where}: {error}") from None
    if known.rho > 1:
        raise InputError(f"{where}: years with a single obligor push the estimate of rho above 1")
    method = "moments" if fit is None else f"the likelihood of the {fit} law"
    source = f"Estimated by {method} from {counted(year_count(history), 'year')} of {where}"
    return known._replace(
        rating=history.rating,
        source=source + ("." if has_counts else ", whose rates are taken as Theta itself."),
        notes=(*history.notes, *rate_warnings(history, by_likelihood=fit is not None)),
    )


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


def history_name(path: str | os.PathLike[str], history: Years) -> str:
    return f"rating {history.rating} in {file_name(path)}" if history.rating else file_name(path)
