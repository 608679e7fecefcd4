"""The reserve study: the distribution of the discounted reserve, for one triangle or many."""

import os
from collections.abc import Mapping, Sequence
from typing import Annotated, Any

from exchrisk_jax import _runtime, files, reserving
from exchrisk_jax._runtime import Progress, run_tasks
from exchrisk_jax._text import figure, percent
from exchrisk_jax.errors import AccuracyError, InputError
from exchrisk_jax.reserving import (
    DISPERSIONS,
    MAX_REPLICATES,
    POWERS,
    PREDICTORS,
    TIMINGS,
    VARIANTS,
)
from exchrisk_jax.result import Column, Grid, Result, Row
from exchrisk_jax.studies._cashflows._comparison import (
    APPROXIMATIONS,
    returns_line,
    returns_model,
)
from exchrisk_jax.studies._reserve._plots import reserve_plots
from exchrisk_jax.studies._reserve._rows import BOUNDS, Analysis, Plan
from exchrisk_jax.studies._shared._inputs import chosen, file_name, path_text, plain_number, refuse
from exchrisk_jax.studies._shared._measures import Questions
from exchrisk_jax.studies._shared._simulation import Settings, gap_grid, verdict

MODELS = (*POWERS, "lognormal")
_DEFAULT_REPLICATES = 20_000


def reserve(
    triangle: str | os.PathLike[str],
    *,
    value: str | None = None,
    where: Mapping[str, str] | Sequence[str] = (),
    by: Sequence[str] = (),
    cumulative: bool = False,
    incremental: bool = False,
    origin_months: int | None = None,
    model: Annotated[str, MODELS] = "odp",
    predictor: Annotated[str, PREDICTORS] = "chain-ladder",
    dispersion: Annotated[str | None, DISPERSIONS] = None,
    variant: Annotated[str, VARIANTS] = "process",
    mu: float | None = None,
    sigma: float | None = None,
    reversion: float | None = None,
    timing: Annotated[str, TIMINGS] = "end",
    levels: Sequence[float] = (0.95, 0.995),
    retentions: Sequence[float] = (),
    paths: int | None = None,
    replicates: int | None = None,
    seed: int = 0,
    method: str = "auto",
    precision: float | None = None,
    sheet: str | None = None,
    decimal: str | None = None,
    plots: bool = False,
    progress: Progress | None = None,
) -> Result:
    """What `exchrisk reserve` computes. The arguments are its options."""
    asked = Questions.checked(levels, retentions)
    settings = Settings.checked(paths, seed, method, precision)
    model, predictor = chosen("model", model, MODELS), chosen("predictor", predictor, PREDICTORS)
    variant, timing = chosen("variant", variant, VARIANTS), chosen("timing", timing, TIMINGS)
    if model == "lognormal":
        refuse("with the lognormal model", dispersion=dispersion)
    if cumulative and incremental:
        raise InputError("give only one of `cumulative` and `incremental`")
    if origin_months is not None:
        origin_months = _runtime.checked_count("origin_months", origin_months, 1, 12)
    if not sigma:
        refuse("without a `sigma` above 0", reversion=reversion)
    mu, sigma = plain_number("mu", mu) or 0.0, plain_number("sigma", sigma, "[0, inf)") or 0.0
    plan = Plan(
        model,
        predictor,
        None if dispersion is None else chosen("dispersion", dispersion, DISPERSIONS),
        variant,
        timing,
        returns_model(mu, sigma, reversion),
        asked,
        settings,
        _replicates(replicates, settings, model, predictor, variant),
    )
    filters, keys = _filters(where), [by] if isinstance(by, str) else list(by)
    found = files.read_triangles(
        triangle,
        cumulative=cumulative if cumulative or incremental else None,
        value=value,
        where=filters,
        by=keys,
        origin_months=origin_months,
        sheet=sheet,
        decimal=decimal,
    )
    first = next(each for each in found.by_key.values() if not isinstance(each, InputError))
    told = "as told" if cumulative or incremental else "as it appears"
    heading = [
        f"Reserve{f's of {len(found.by_key):,} triangles' * bool(keys)} from {file_name(triangle)}"
        + "".join(f", {text}" for text in (value, *map(" = ".join, filters.items())) if text),
        f"Read as {'cumulative' if found.cumulative else 'incremental'}, {told}, with "
        f"{first.assumed}.",
        f"The {model} model with the {predictor} predictor, "
        + ("with process error." if variant == "process" else "as Hoedemakers published it."),
        f"{returns_line(mu, sigma, reversion)}; payments fall "
        f"{'at period ends' if timing == 'end' else 'mid-period'}."
        if mu or sigma
        else "Nothing is discounted.",
    ]
    if keys:
        shown = _batch(plan, found, progress)
    else:
        shown = _single(plan, _triangle(first, found.cumulative), plots, progress)
    return Result(
        command="reserve",
        inputs={
            "triangle": path_text(triangle),
            "value": value,
            "where": list(map("=".join, filters.items())),
            "by": keys,
            "cumulative": found.cumulative,
            "incremental": not found.cumulative,
            "origin_months": origin_months,
            **{name: getattr(plan, name) for name in plan._fields[:5]},
            "mu": mu,
            "sigma": sigma,
            "reversion": plain_number("reversion", reversion),
            **asked._asdict(),
            **settings._asdict(),
            "replicates": plan.replicates,
            "sheet": sheet,
            "decimal": decimal,
        },
        heading=heading,
        convex_bounds=("lower", "upper"),
        approximations=APPROXIMATIONS,
        stated=("payment",),
        part_columns=[
            ("chain-ladder", "mean", None),
            ("chain-ladder", "sd", None),
            *((m, "TVaR", max(asked.levels)) for m in ("lower", "upper", "simulated", "bootstrap")),
        ],
        digits=5,
        warnings=[*found.notes, *shown.pop("warnings")],
        **shown,
    )


def _replicates(
    given: int | None, settings: Settings, model: str, predictor: str, variant: str
) -> int:
    if variant == "process":
        possible = (model, predictor) == ("odp", "chain-ladder")
        usual = _DEFAULT_REPLICATES * (possible and settings.paths > 0)
    else:
        possible, usual = model != "lognormal", 0
    count = usual if given is None else given
    count = _runtime.checked_count("replicates", count, 0 if count == 0 else 2, MAX_REPLICATES)
    if count and not possible:
        raise InputError(
            "`replicates` needs the odp model with the chain-ladder predictor, or a generalised "
            "linear model with the `variant` hoedemakers"
        )
    return count


def _filters(where: Mapping[str, str] | Sequence[str]) -> dict[str, str]:
    if isinstance(where, Mapping):
        return {name: str(wanted) for name, wanted in where.items()}
    filters: dict[str, str] = {}
    for text in [where] if isinstance(where, str) else where:
        name, sign, wanted = (part.strip() for part in text.partition("="))
        name = next((known for known in filters if known.casefold() == name.casefold()), name)
        if not (name and sign) or filters.setdefault(name, wanted) != wanted:
            raise InputError(f"`where` takes COLUMN=VALUE, once for a column, but has {text!r:.60}")
    return filters


def _triangle(read: Any, cumulative: bool) -> reserving.Triangle:
    if isinstance(read, InputError):
        raise read
    return reserving.Triangle(
        read.values,
        cumulative=cumulative,
        origins=read.origins,
        developments=read.developments,
        months=read.months,
    )


def _single(
    plan: Plan, triangle: reserving.Triangle, plots: bool, progress: Progress | None
) -> dict[str, Any]:
    if plan.model in ("gamma", "inverse-gaussian", "lognormal"):
        plan.fit(triangle)  # These refuse a triangle, where the default gives what it can.
    found = Analysis(plan, triangle, by_origin=True, progress=progress)
    level, rows, grids = max(plan.asked.levels), found.rows, gap_grid(found.rows, BOUNDS)
    summary = verdict(rows, level, "the reserve", found.warnings)
    if found.fit is not None:
        rows += found.fit_rows()
        payments = found.fit.expected_payments()
        columns = [
            Column(["years ahead"], [figure(t, 4) for t in triangle.times(plan.timing)]),
            Column(["payment"], [figure(x, 5) for x in payments]),
        ]
        labels = [str(k + 1) for k in range(payments.size)]
        grids += [Grid("Expected payments, undiscounted", "period", labels, columns, ())]
    return {
        "rows": rows,
        "warnings": found.warnings,
        "summary": (
            summary + " The chain-ladder figures are undiscounted, and their sd is Mack's."
        ).strip(),
        "part_name": "origin",
        "grids": grids,
        "plots": reserve_plots(found) if plots else (),
    }


def _batch(plan: Plan, found: files.Triangles, progress: Progress | None) -> dict[str, Any]:
    def analyse(key: str) -> tuple[list[Row], list[str]]:
        try:
            one = Analysis(plan, _triangle(found.by_key[key], found.cumulative), by_origin=False)
        except (InputError, AccuracyError) as error:
            return [], [str(error)]
        return [row._replace(part=key) for row in one.rows], one.warnings

    results = dict(
        zip(
            found.by_key,
            run_tasks(analyse, list(found.by_key), together=True, alone=1, progress=progress),
            strict=True,
        )
    )
    rows = [row for own, _ in results.values() for row in own]
    # A lack of paths is the same for all, and is said once.
    warnings = [
        w if "`paths`" in w or "`replicates`" in w else f"{key}: {w}"
        for key, (_, own) in results.items()
        for w in own
    ]
    bounded = len({row.part for row in rows if row.method == "lower"})
    return {
        "rows": rows,
        "warnings": list(dict.fromkeys(warnings)),
        "summary": f"{bounded:,} of {len(results):,} triangles have bounds on TVaR at "
        f"{percent(max(plan.asked.levels))}. A warning names the cause of each figure that is left "
        "out. The chain-ladder figures are undiscounted, and their sd is Mack's.",
        "part_name": "triangle",
    }
