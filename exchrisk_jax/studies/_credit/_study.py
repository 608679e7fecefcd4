"""The credit study: every model that shares a pd and a rho, beside the bounds on all of them."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

from exchrisk_jax import credit as laws
from exchrisk_jax._options import CreditOptions, command_function
from exchrisk_jax._runtime import Progress, run_tasks
from exchrisk_jax._text import counted, figure, percent
from exchrisk_jax.credit import extreme_laws
from exchrisk_jax.errors import AccuracyError
from exchrisk_jax.result import Result, Row
from exchrisk_jax.studies._credit._moments import (
    FIXED_RHO,
    Moments,
    calibrated,
    from_figures,
    from_history,
    model_names,
)
from exchrisk_jax.studies._credit._plots import Sketch, credit_plots, sketch
from exchrisk_jax.studies._credit._sharp import sharp_rows, sharp_summary
from exchrisk_jax.studies._shared._inputs import refuse
from exchrisk_jax.studies._shared._measures import Questions, finite_rows, named_rows
from exchrisk_jax.studies._shared._simulation import Settings, simulated_rows

_BOUNDS = ("lower", "upper")
_STEPS_NEEDED = 5  # Grid steps within the sd of Theta, and between its mean and either end.
_ONE_AT_A_TIME_FROM = 10_000_000  # Past this n, two pmfs at once would double a large memory.


@command_function(CreditOptions)
def credit(options: CreditOptions, plots: bool, progress: Progress | None) -> Result:
    """Example:
    >>> result = credit(pd=0.049, rho=0.0156, n=1000, models=["stable", "stable-hazard"])
    >>> [round(result.value(method, "TVaR", 0.999), 1) for method in ("stable", "stable-hazard")]
    [120.3, 731.6]
    """
    n, loss, grid, third_moment = options.n, options.loss, options.grid, options.third_moment
    asked, settings = Questions(options.levels, options.retentions), Settings.of(options)
    names = model_names(options.models)
    if not options.sharp:
        refuse("without `sharp`", unimodal=options.unimodal)
    known = _known_moments(options)
    warnings = list(known.notes)
    extremes: list[Row] = []
    assumed = {"third_moment": third_moment, "grid": grid, "unimodal": options.unimodal}
    makers: dict[str, Callable[[], laws.MixingLaw]] = {
        name: functools.partial(calibrated, name, known)
        for name in (names if known.rho >= 0 else ["independent"])
    }
    if known.rho >= 0:
        (lower, upper), grid = _bounding_laws(known, third_moment, grid)
        makers |= {"lower": lambda: lower, "upper": lambda: upper}
        warnings += _grid_warnings(known, grid, third_moment)
    else:
        warnings.append(
            f"rho is negative ({known.rho:.3g}), which no mixture has: defaults vary less than "
            "they would by chance alone. Of the mixing laws, only the independent one is given."
            + ("" if grid is third_moment is None else " `grid` and `third_moment` are not used.")
        )

    if options.sharp:
        extremes, missing = sharp_rows(known, n, loss, asked.levels, assumed, progress)
        warnings += missing
    sketches: dict[str, Sketch] = {}
    doubts: dict[str, Sequence[str]] = {}

    def method_rows(method: str) -> list[Row]:
        try:
            law = makers[method]()
            count = laws.defaults(law, n, loss=loss)
        except AccuracyError as error:
            warnings.append(f"{method} is left out: {error}")
            return []
        if plots:
            sketches[method] = sketch(method, count, known.pd, known.rho, max(asked.levels))
        named = {} if method in _BOUNDS else {"pd": law.pd, "rho": law.rho, **law.parameters}
        rows = asked.rows(method, count) + named_rows(method, named)
        if settings.paths and method not in _BOUNDS:
            run = settings.run(laws.DefaultCount(law, n, loss=loss), asked)
            doubts[method] = run.warnings
            rows += simulated_rows(run, asked, f"{method}-simulated")
        return rows

    by_method = run_tasks(
        method_rows, list(makers), together=n < _ONE_AT_A_TIME_FROM, progress=progress
    )
    rows, lost = finite_rows(
        (row for each in (*by_method, extremes) for row in each), f"at rho = {known.rho:g}"
    )
    warnings += dict.fromkeys(doubt for method in makers for doubt in doubts.get(method, ()))
    level = max(asked.levels)
    sentences = _summary(rows, level, known, grid, third_moment), sharp_summary(rows, level)
    quantity = "number of defaults" if loss == 1 else "loss"
    return Result(
        command="credit",
        inputs={
            "rating": known.rating,
            "pd": known.pd,
            "rho": known.rho,
            "joint_pd": known.joint_pd,
            "grid": grid,
            "models": names,
            "paths": settings.paths,
        },
        rows=rows,
        warnings=warnings + lost,
        heading=_heading(known, n, loss, grid, third_moment),
        summary=" ".join(filter(None, sentences)),
        convex_bounds=_BOUNDS,
        stated=("pd", "rho"),
        plots=credit_plots({m: sketches[m] for m in makers if m in sketches}, quantity)
        if plots
        else (),
    )


def _known_moments(options: CreditOptions) -> Moments:
    figures = {"pd": options.pd, "rho": options.rho, "joint_pd": options.joint_pd}
    reading: Any = {name: getattr(options, name) for name in ("rating", "fit", "sheet", "decimal")}
    if options.history is None:
        refuse("without a history", **reading)
        return from_figures(**figures, n=options.n)
    refuse("with a history, which gives pd and rho", **figures)
    return from_history(options.history, **reading)


def _bounding_laws(
    known: Moments, third_moment: float | None, grid: int | None
) -> tuple[tuple[laws.MixingLaw, laws.MixingLaw], int | None]:
    higher = [] if third_moment is None else [third_moment]
    return extreme_laws(known.pd, known.rho, higher_moments=higher, grid=grid, name="third_moment")


def _grid_warnings(known: Moments, grid: int | None, third_moment: float | None) -> list[str]:
    warnings = []
    if grid is not None:
        steps = grid * math.sqrt(known.rho * known.pd * (1 - known.pd))
        warnings.append(
            f"the bounds assume that Theta lies on a grid of {grid:,} steps from 0 to 1; "
            "a law off that grid can fall outside them"
            + (
                ", and far outside here, where the grid is coarse beside Theta: raise `grid`"
                if min(steps, grid * known.pd, grid * (1 - known.pd)) < _STEPS_NEEDED
                else ""
            )
        )
    if third_moment is not None:
        warnings.append(
            "only the bounds use the third moment; a law that has another can fall outside them"
        )
    return warnings


def _heading(
    known: Moments, n: int, loss: float, grid: int | None, third_moment: float | None
) -> list[str]:
    what = "Defaults" if loss == 1 else f"Loss, at {figure(loss, 12)} a default,"
    return [
        f"{what} among {counted(n, 'obligor')}",
        f"pd = {known.pd:.6g}, rho = {known.rho:.6g}, joint pd = {known.joint_pd:.6g}"
        + ("" if third_moment is None else f", third moment = {third_moment:.6g}")
        + ("" if grid is None else f", grid = {grid:,}"),
        *filter(None, [known.source]),
    ]


def _summary(
    rows: list[Row], level: float, known: Moments, grid: int | None, third_moment: float | None
) -> str:
    tvar = {row.method: row.value for row in rows if (row.measure, row.at) == ("TVaR", level)}
    name = f"TVaR at {percent(level)}"
    if known.rho < 0:
        return "No mixture has a negative rho, so the only law shown is the independent one."
    shared = sorted((v, m) for m, v in tvar.items() if m in laws.REGISTRY and m not in FIXED_RHO)
    sentences = []
    if shared and shared[-1][0] > shared[0][0] * (1 + 1e-4):
        (lowest, lightest), (highest, heaviest) = shared[0], shared[-1]
        sentences.append(
            f"With the same pd and rho, {name} runs from {figure(lowest)} ({lightest}) to "
            f"{figure(highest)} ({heaviest}), a factor of {figure(highest / lowest, 3)}."
        )
        name = "it"
    if all(bound in tvar for bound in _BOUNDS):
        which = "this pd and rho" if third_moment is None else "these three moments"
        mixture = "mixture" if grid is None else "mixture on the grid"
        sentences.append(
            f"Every {mixture} with {which} puts {name} between "
            f"{figure(tvar['lower'])} and {figure(tvar['upper'])}. "
            "These bounds hold for TVaR and stop-loss, not for VaR."
        )
    return " ".join(sentences)
