"""The reserve study: the distribution of the discounted reserve, for one triangle or many."""

from typing import Any

from exchrisk_jax import files, reserving
from exchrisk_jax._options import ReserveOptions, command_function
from exchrisk_jax._runtime import Progress, run_tasks
from exchrisk_jax._text import figure, percent
from exchrisk_jax.errors import AccuracyError, InputError
from exchrisk_jax.result import Column, Grid, Result, Row
from exchrisk_jax.studies._cashflows._comparison import (
    APPROXIMATIONS,
    returns_line,
    returns_model,
)
from exchrisk_jax.studies._reserve._plots import reserve_plots
from exchrisk_jax.studies._reserve._rows import BOUNDS, Analysis, Plan
from exchrisk_jax.studies._shared._inputs import file_name, refuse
from exchrisk_jax.studies._shared._measures import Questions
from exchrisk_jax.studies._shared._simulation import Settings, gap_grid, verdict

_DEFAULT_REPLICATES = 20_000


@command_function(ReserveOptions)
def reserve(options: ReserveOptions, plots: bool, progress: Progress | None) -> Result:
    asked, settings = Questions(options.levels, options.retentions), Settings.of(options)
    model, predictor, variant = options.model, options.predictor, options.variant
    triangle, value, filters, keys = options.triangle, options.value, options.where, options.by
    cumulative, incremental, timing = options.cumulative, options.incremental, options.timing
    mu, sigma, reversion = options.mu or 0.0, options.sigma or 0.0, options.reversion
    if model == "lognormal":
        refuse("with the lognormal model", dispersion=options.dispersion)
    if cumulative and incremental:
        raise InputError("give only one of `cumulative` and `incremental`")
    if not sigma:
        refuse("without a `sigma` above 0", reversion=reversion)
    plan = Plan(
        model,
        predictor,
        options.dispersion,
        variant,
        timing,
        returns_model(mu, sigma, reversion),
        asked,
        settings,
        _replicates(options.replicates, settings, model, predictor, variant),
    )
    read = files.read_triangles(
        triangle,
        cumulative=cumulative if cumulative or incremental else None,
        value=value,
        where=filters,
        by=keys,
        origin_months=options.origin_months,
        sheet=options.sheet,
        decimal=options.decimal,
    )
    first = next(each for each in read.by_key.values() if not isinstance(each, InputError))
    told = "as told" if cumulative or incremental else "as it appears"
    title = f"Reserves of {len(read.by_key):,} triangles" if keys else "Reserve"
    heading = [
        f"{title} from {file_name(triangle)}"
        + "".join(f", {text}" for text in (value, *map(" = ".join, filters.items())) if text),
        f"Read as {'cumulative' if read.cumulative else 'incremental'}, {told}, with "
        f"{first.assumed}.",
        f"The {model} model with the {predictor} predictor, "
        + ("with process error." if variant == "process" else "as Hoedemakers published it."),
        f"{returns_line(mu, sigma, reversion)}; payments fall "
        f"{'at period ends' if timing == 'end' else 'mid-period'}."
        if mu or sigma
        else "Nothing is discounted.",
    ]
    if keys:
        shown = _batch(plan, read, progress)
    else:
        shown = _single(plan, _triangle(first, read.cumulative), plots, progress)
    return Result(
        command="reserve",
        inputs={
            "cumulative": read.cumulative,
            "incremental": not read.cumulative,
            "mu": mu,
            "sigma": sigma,
            "paths": settings.paths,
            "replicates": plan.replicates,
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
        warnings=[*read.notes, *shown.pop("warnings")],
        **shown,
    )


def _replicates(
    given: int | None, settings: Settings, model: str, predictor: str, variant: str
) -> int:
    if variant == "process":
        possible = (model, predictor) == ("odp", "chain-ladder")
        default = _DEFAULT_REPLICATES if possible and settings.paths else 0
    else:
        possible, default = model != "lognormal", 0
    count = default if given is None else given
    if count and not possible:
        raise InputError(
            "`replicates` needs the odp model with the chain-ladder predictor, or a generalised "
            "linear model with the `variant` hoedemakers"
        )
    return count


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
    analysis = Analysis(plan, triangle, by_origin=True, progress=progress)
    level, rows, grids = max(plan.asked.levels), analysis.rows, gap_grid(analysis.rows, BOUNDS)
    summary = verdict(rows, level, "the reserve", analysis.warnings)
    if analysis.fit is not None:
        rows += analysis.fit_rows()
        payments = analysis.fit.expected_payments()
        columns = [
            Column(["years ahead"], [figure(t, 4) for t in triangle.times(plan.timing)]),
            Column(["payment"], [figure(x, 5) for x in payments]),
        ]
        labels = [str(k + 1) for k in range(payments.size)]
        grids += [Grid("Expected payments, undiscounted", "period", labels, columns, ())]
    return {
        "rows": rows,
        "warnings": analysis.warnings,
        "summary": (
            summary + " The chain-ladder figures are undiscounted, and their sd is Mack's."
        ).strip(),
        "part_name": "origin",
        "grids": grids,
        "plots": reserve_plots(analysis) if plots else (),
    }


def _batch(plan: Plan, read: files.Triangles, progress: Progress | None) -> dict[str, Any]:
    def analyse(key: str) -> tuple[list[Row], list[str]]:
        try:
            one = Analysis(plan, _triangle(read.by_key[key], read.cumulative), by_origin=False)
        except (InputError, AccuracyError) as error:
            return [], [f"{key}: {error}"]
        # A lack of paths is the same for all, and is said once.
        warnings = [w if w in one.sampling_warnings else f"{key}: {w}" for w in one.warnings]
        return [row._replace(part=key) for row in one.rows], warnings

    results = dict(
        zip(
            read.by_key,
            run_tasks(analyse, list(read.by_key), together=True, alone=1, progress=progress),
            strict=True,
        )
    )
    rows = [row for each, _ in results.values() for row in each]
    warnings = [warning for _, each in results.values() for warning in each]
    bounded = len({row.part for row in rows if row.method == "lower"})
    return {
        "rows": rows,
        "warnings": list(dict.fromkeys(warnings)),
        "summary": f"{bounded:,} of {len(results):,} triangles have bounds on TVaR at "
        f"{percent(max(plan.asked.levels))}. A warning names the cause of each figure that is left "
        "out. The chain-ladder figures are undiscounted, and their sd is Mack's.",
        "part_name": "triangle",
    }
