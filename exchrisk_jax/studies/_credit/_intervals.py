"""Parameter uncertainty: each law fitted by its own likelihood, and the range that it leaves."""

import itertools
import math
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple, TypeVar

import numpy as np

from exchrisk_jax import credit, files
from exchrisk_jax._options import CreditOptions
from exchrisk_jax._runtime import Progress, Steps, once, run_tasks, together
from exchrisk_jax._text import figure, percent
from exchrisk_jax.credit import (
    ProfileInterval,
    Region,
    calibrated_steps,
    extreme_steps,
    history_region,
    parameter_intervals,
    rates_region,
)
from exchrisk_jax.errors import AccuracyError, InputError
from exchrisk_jax.result import Column, Grid, Row
from exchrisk_jax.studies._credit._counts import count_figures
from exchrisk_jax.studies._credit._moments import (
    FIXED_RHO,
    Years,
    fit_law,
    model_names,
    rate_warnings,
)
from exchrisk_jax.studies._shared._measures import Questions

T = TypeVar("T")

ENDS = ("fitted", "low", "high")

MAX_CHEAP_N = 10_000
"""Up to this n, a pmf is one column of a matrix product."""

_NEGLIGIBLE = 1e-30  # Of the loss on a default. A stop-loss premium below it is not refined.


class Uncertainty(NamedTuple):
    """One law's likelihood region, and the interval of each measure by its name and level."""

    region: Region
    measures: dict[tuple[str, float | None], ProfileInterval]

    @classmethod
    def of_parameters(cls, region: Region) -> "Uncertainty":
        return cls(region, {(name, None): x for name, x in parameter_intervals(region).items()})


def fitted_regions(
    years: Years,
    names: Sequence[str],
    confidence: float,
    fits: Mapping[str, credit.Fit] | None = None,
    progress: Progress | None = None,
) -> tuple[dict[str, Region], list[str]]:
    """Each law's region, and a warning for each that has none. `fits` saves fitting again."""

    def one(name: str) -> Region | str:
        family = credit.REGISTRY[name].law
        try:
            estimate = fits[name] if fits else fit_law(name, years)
            if isinstance(years, files.RateHistory):
                return rates_region(family, credit.RateSample.of(years.rates), estimate, confidence)
            return history_region(family, years.obligors, years.defaults, estimate, confidence)
        except (InputError, AccuracyError) as error:
            return str(error)

    return _sorted_out(names, run_tasks(one, names, together=True, progress=progress))


def _sorted_out(
    names: Iterable[str], outcomes: Sequence[T | str]
) -> tuple[dict[str, T], list[str]]:
    """The laws that have a result, and a warning for each distinct reason why others have none."""
    results: dict[str, T] = {}
    failed: dict[str, list[str]] = {}
    for name, outcome in zip(names, outcomes, strict=True):
        if isinstance(outcome, str):
            failed.setdefault(outcome, []).append(name)
        else:
            results[name] = outcome
    return results, [f"no interval for {', '.join(laws)}: {why}" for why, laws in failed.items()]


def _boundary_warnings(regions: Mapping[str, Region]) -> list[str]:
    at_zero = [name for name, region in regions.items() if region.rho == 0]
    if not (at_zero := [name for name in at_zero if name not in FIXED_RHO]):
        return []
    return [
        f"the likelihood is greatest at rho = 0 for {', '.join(at_zero)}, so the fitted figures "
        "are those of independent defaults. The high figures show what the history also allows"
    ]


def pmf_steps(name: str, pd: float, rho: float, n: int) -> Steps[np.ndarray]:
    """The pmf under the named law."""
    count = yield from calibrated_steps(credit.REGISTRY[name].law, pd, rho, n)
    return count.pmf()


def interval_steps(
    years: Years, options: CreditOptions, confidence: float, progress: Progress | None
) -> Steps[tuple[dict[str, Uncertainty], list[str]]]:
    """Every law's intervals, and warnings. The cells of a sweep share the regions."""
    names = model_names(options.models)
    regions, warnings = once(fitted_regions, years, names, confidence, None, progress)
    asked, finished = Questions(options.levels, options.retentions), itertools.count(1)

    def one(name: str) -> Steps[Uncertainty | str]:
        try:
            return (
                yield from uncertainty_steps(name, regions[name], options.n, options.loss, asked)
            )
        except AccuracyError as error:
            return str(error)
        finally:
            if progress:
                progress(next(finished), len(regions))

    by_law, failures = _sorted_out(regions, (yield from together(map(one, regions))))
    censored = rate_warnings(years, by_likelihood=True) if regions else []
    return by_law, [*censored, *warnings, *failures, *_boundary_warnings(regions)]


def uncertainty_steps(
    name: str, region: Region, n: int, loss: float, asked: Questions
) -> Steps[Uncertainty]:
    """The interval of pd, of rho and of each measure that is `asked` for."""

    def measures(pd: float, rho: float) -> Steps[tuple[Any, Any]]:
        pmf = yield from pmf_steps(name, pd, rho, n)
        values = asked.values(count_figures(pmf, loss, *asked))
        counts = np.array(values) / loss
        for j, (measure, level) in enumerate(asked.measures()):
            if measure == "VaR" and level is not None:
                counts[j] = 1 + _smoothed_var(pmf, round(counts[j]), level)
        return values, np.log(np.maximum(counts, _NEGLIGIBLE))

    ends = yield from extreme_steps(region, measures, cheap=n <= MAX_CHEAP_N)
    intervals = map(ProfileInterval._make, np.transpose(ends).tolist())
    by_key = dict(zip(asked.measures(), intervals, strict=True))
    return Uncertainty(region, by_key | Uncertainty.of_parameters(region).measures)


def _smoothed_var(pmf: np.ndarray, var: int, level: float) -> float:
    """A quantile that moves continuously with the law, and rounds up to the count `var`."""
    spare = pmf[: var + 1].sum() - level if level <= 0.5 else 1 - level - pmf[var + 1 :].sum()
    return var - min(max(spare / pmf[var], 0.0), 1.0) if pmf[var] > 0 else var


def interval_rows(by_law: Mapping[str, Uncertainty]) -> list[Row]:
    return [
        Row(f"{name}-{end}", measure, at, None, getattr(interval, end))
        for name, each in by_law.items()
        for end in ENDS
        for (measure, at), interval in each.measures.items()
    ]


def interval_methods(by_law: Mapping[str, Uncertainty]) -> list[str]:
    return [f"{name}-{end}" for name in by_law for end in ENDS]


def parameter_grids(by_law: Mapping[str, Uncertainty], confidence: float) -> list[Grid]:
    """The intervals of pd and rho, with a line for each law."""
    columns = [
        Column((key, end), _aligned([getattr(x.measures[key, None], end) for x in by_law.values()]))
        for key in ("pd", "rho")
        for end in ProfileInterval._fields
    ]
    title = f"pd and rho by each law's own likelihood, with {percent(confidence)} intervals"
    return [Grid(title, "law", list(by_law), columns, [])] if by_law else []


def _aligned(values: Sequence[float]) -> list[str]:
    """Three digits of the median value, and as many decimals of the others."""
    sizes = sorted(value for value in values if value) or [1.0]
    decimals = 2 - math.floor(math.log10(sizes[len(sizes) // 2]))
    return [
        f"{x:.{decimals}f}" if decimals < 8 and x >= 10.0**-decimals else figure(x, 3)
        for x in values
    ]


def interval_summary(
    by_law: Mapping[str, Uncertainty], key: tuple[str, float | None], confidence: float
) -> str:
    """The interval of one measure under the law that fits best, and its range over all the laws."""
    name = key[0] if key[1] is None else f"{key[0]} at {percent(key[1])}"
    if not (laws := list(by_law)):
        return "No law has an interval."

    def span(some: Sequence[str]) -> str:
        lows, _, highs = zip(*(by_law[law].measures[key] for law in some), strict=True)
        digits = 3 if key[1] is None else 5
        return f"from {figure(min(lows), digits)} to {figure(max(highs), digits)}"

    # A law with a fixed rho is a limit of the others, so it never fits better than they do.
    best = max(laws, key=lambda law: (law not in FIXED_RHO, round(by_law[law].region.loglik, 6)))
    text = f"With `interval` {confidence:g}, the history allows {name} {span([best])} under {best}"
    if len(laws) == 1:
        return f"{text}."
    if all(round(by_law[best].region.loglik - by_law[law].region.loglik, 5) == 0 for law in laws):
        return f"{text}, and {span(laws)} over all the laws, which fit equally well."
    return f"{text}, which fits best, and {span(laws)} over all the laws."
