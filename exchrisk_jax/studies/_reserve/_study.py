"""The reserve study: the distribution of the discounted reserve, for one triangle or many."""

import math
from typing import Any

import numpy as np

from exchrisk_jax import files, reserving
from exchrisk_jax._options import ReserveOptions, command_function
from exchrisk_jax._runtime import Progress, Steps, once, run_cell
from exchrisk_jax._text import figure, percent
from exchrisk_jax.errors import AccuracyError, InputError
from exchrisk_jax.result import Column, Grid, Result
from exchrisk_jax.studies._cashflows._comparison import (
    APPROXIMATIONS,
    returns_line,
    returns_model,
)
from exchrisk_jax.studies._reserve._bounds import BOUNDS
from exchrisk_jax.studies._reserve._plots import reserve_plots
from exchrisk_jax.studies._reserve._rows import (
    Analysis,
    Plan,
    RowsAndWarnings,
    fit_rows,
    with_progress,
)
from exchrisk_jax.studies._shared._inputs import file_name, read_file, refuse
from exchrisk_jax.studies._shared._measures import Questions
from exchrisk_jax.studies._shared._simulation import Settings, gap_grid, verdict

_DEFAULT_REPLICATES = 20_000
# The triangles of a file that are under way at once. Each fit holds a few design matrices, so
# their cells times parameters are limited too.
_MAX_TRIANGLES_AT_ONCE = 64
_DESIGN_NUMBERS = 1 << 23


@command_function(ReserveOptions)
def reserve(options: ReserveOptions, plots: bool, progress: Progress | None) -> Result:
    plan, (read, only) = _plan(options), _read(options)
    model, predictor, variant, timing = plan.model, plan.predictor, plan.variant, plan.timing
    triangle, value, filters, keys = options.triangle, options.value, options.where, options.by
    mu, sigma, reversion = options.mu or 0.0, options.sigma or 0.0, options.reversion
    first = next(each for each in read.by_key.values() if not isinstance(each, InputError))
    told = "as told" if options.cumulative or options.incremental else "as it appears"
    choices = value, *map(" = ".join, filters.items()), options.as_at and f"as at {options.as_at}"
    title = f"Reserves of {len(read.by_key):,} triangles" if keys else "Reserve"
    heading = [
        f"{title} from {file_name(triangle)}" + "".join(f", {text}" for text in choices if text),
        f"Read as {'cumulative' if read.cumulative else 'incremental'}, {told}, with "
        f"{first.assumed}.",
        f"The {model} model with the {predictor} predictor, "
        + ("with process error." if variant == "process" else "as Hoedemakers published it."),
        f"{returns_line(mu, sigma, reversion)}; payments fall "
        f"{'at period ends' if timing == 'end' else 'mid-period'}."
        if mu or sigma
        else "Nothing is discounted.",
    ]
    level = max(plan.asked.levels)
    shown = _show_one(plan, only, plots, progress) if only else _show_many(plan, read, progress)
    return Result(
        command="reserve",
        inputs={
            "cumulative": read.cumulative,
            "incremental": not read.cumulative,
            "mu": mu,
            "sigma": sigma,
            "paths": plan.settings.paths,
            "replicates": plan.replicates,
        },
        heading=heading,
        convex_bounds=("lower", "upper"),
        approximations=APPROXIMATIONS,
        stated=("payment",),
        part_columns=[
            ("chain-ladder", "mean", None),
            ("chain-ladder", "sd", None),
            *((m, "TVaR", level) for m in ("lower", "upper", "simulated", "bootstrap")),
        ],
        digits=5,
        warnings=[*read.notes, *shown.pop("warnings")],
        **shown,
    )


def cell(options: ReserveOptions) -> Steps[RowsAndWarnings]:
    """The study's rows and warnings, as steps that the cells of a sweep share."""
    plan, (read, only) = _plan(options), _read(options)
    if only is None:
        rows, warnings = yield from _many(plan, read, None)
    else:
        analysis, _ = yield from _one(plan, only, None)
        rows, warnings = analysis.rows, analysis.warnings
    return rows, [*read.notes, *warnings]


def _plan(options: ReserveOptions) -> Plan:
    model, predictor, variant = options.model, options.predictor, options.variant
    settings, sigma = Settings.of(options), options.sigma or 0.0
    if model == "lognormal":
        refuse("with the lognormal model", dispersion=options.dispersion)
    if options.cumulative and options.incremental:
        raise InputError("give only one of `cumulative` and `incremental`")
    if not sigma:
        refuse("without a `sigma` above 0", reversion=options.reversion)
    return Plan(
        model,
        predictor,
        options.dispersion,
        variant,
        options.timing,
        returns_model(options.mu or 0.0, sigma, options.reversion),
        Questions(options.levels, options.retentions),
        settings,
        _replicates(options.replicates, settings, model, predictor, variant),
    )


def _read(options: ReserveOptions) -> tuple[files.Triangles, reserving.Triangle | None]:
    """The file's contents, and without `by` its only triangle. A sweep's cells share both."""
    read = read_file(
        files.read_triangles,
        options.triangle,
        options,
        cumulative=options.cumulative if options.cumulative or options.incremental else None,
        value=options.value,
        by=options.by,
        origin_months=options.origin_months,
        grain=options.grain,
        as_at=options.as_at,
        absent=options.absent,
    )
    return read, None if options.by else once(_triangle, read, "")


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


def _triangle(read: files.Triangles, key: str) -> reserving.Triangle:
    cells = read.by_key[key]
    if isinstance(cells, InputError):
        raise cells
    reserving.check_size(*cells.values.shape)  # Before anything is fitted.
    return reserving.Triangle(
        cells.values,
        cumulative=read.cumulative,
        origins=cells.origins,
        developments=cells.developments,
        months=cells.months,
    )


def _one(
    plan: Plan, triangle: reserving.Triangle, progress: Progress | None
) -> Steps[tuple[Analysis, str]]:
    """The whole analysis of a file's only triangle, and the verdict on its bounds."""
    analysis = Analysis(plan, triangle, alone=True)
    if plan.model in ("gamma", "inverse-gaussian", "lognormal"):
        analysis.fitted()  # These refuse a triangle, where the default gives what it can.
    yield from analysis.steps(progress)
    summary = verdict(analysis.rows, max(plan.asked.levels), "the reserve", analysis.warnings)
    if analysis.fit is not None:
        analysis.rows += once(fit_rows, analysis.fit)
    return analysis, summary


def _show_one(
    plan: Plan, triangle: reserving.Triangle, plots: bool, progress: Progress | None
) -> dict[str, Any]:
    analysis, summary = run_cell(_one(plan, triangle, progress))
    grids = gap_grid(analysis.rows, BOUNDS)
    if analysis.fit is not None:
        payments, times = analysis.fit.expected_payments(), triangle.times(plan.timing)
        columns = [
            Column(["years ahead"], [figure(t, 4) for t in times]),
            Column(["payment"], [figure(x, 5) for x in payments]),
        ]
        labels = [str(k + 1) for k in range(payments.size)]
        grids += [Grid("Expected payments, undiscounted", "period", labels, columns, ())]
    return {
        "rows": analysis.rows,
        "warnings": analysis.warnings,
        "summary": (
            summary + " The chain-ladder figures are undiscounted, and their sd is Mack's."
        ).strip(),
        "part_name": "origin",
        "grids": grids,
        "plots": reserve_plots(analysis) if plots else (),
    }


def _many(plan: Plan, read: files.Triangles, progress: Progress | None) -> Steps[RowsAndWarnings]:
    """The rows of each triangle of a file, under its key. One that fails gives only a warning."""

    def analyse(key: str) -> Steps[RowsAndWarnings]:
        try:
            one = Analysis(plan, _triangle(read, key), alone=False)
            yield from one.steps()
        except (InputError, AccuracyError) as error:
            return [], [f"{key}: {error}"]
        # A lack of paths is the same for all, and is said once.
        warnings = [w if w in one.sampling_warnings else f"{key}: {w}" for w in one.warnings]
        return [row._replace(part=key) for row in one.rows], warnings

    shapes = [np.shape(x.values) for x in read.by_key.values() if not isinstance(x, InputError)]
    reserving.check_size(*min(shapes, key=math.prod))  # If even the smallest is too large, all are.
    largest = max(rows * columns * (rows + columns) for rows, columns in shapes)
    at_once = min(max(_DESIGN_NUMBERS // largest, 1), _MAX_TRIANGLES_AT_ONCE)
    results = yield from with_progress([*map(analyse, read.by_key)], at_once, progress)
    warnings = dict.fromkeys(warning for _, each in results for warning in each)
    return [row for each, _ in results for row in each], list(warnings)


def _show_many(plan: Plan, read: files.Triangles, progress: Progress | None) -> dict[str, Any]:
    rows, warnings = run_cell(_many(plan, read, progress))
    bounded = len({row.part for row in rows if row.method == "lower"})
    return {
        "rows": rows,
        "warnings": warnings,
        "summary": f"{bounded:,} of {len(read.by_key):,} triangles have bounds on TVaR at "
        f"{percent(max(plan.asked.levels))}. A warning names the cause of each figure that is left "
        "out. The chain-ladder figures are undiscounted, and their sd is Mack's.",
        "part_name": "triangle",
    }
