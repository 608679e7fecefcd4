"""Bounds on a present value beside its simulation: the shape of several studies."""

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from exchrisk_jax import cashflows
from exchrisk_jax._options import PresentValueOptions
from exchrisk_jax._runtime import Progress, run_tasks
from exchrisk_jax._text import figure
from exchrisk_jax.distributions import Distribution
from exchrisk_jax.errors import AccuracyError
from exchrisk_jax.result import Curve, Plot, Result, Row
from exchrisk_jax.studies._shared._measures import Questions, finite_rows
from exchrisk_jax.studies._shared._simulation import (
    SIMULATED,
    Settings,
    described,
    gap_grid,
    simulated_rows,
    verdict,
)

APPROXIMATIONS = ("blend",)
PLOT_PATHS = 1 << 14
PLOT_LEVELS = [
    x / 1000 for x in (10, 25, 50, 100, 200, 350, 500, 650, 800, 900, 950, 975, 990, 995)
]


def returns_model(mu: Any, sigma: Any, reversion: Any) -> cashflows.Returns:
    if reversion is None:
        return cashflows.Brownian(mu, sigma)
    return cashflows.OrnsteinUhlenbeck(mu, sigma, reversion)


def returns_line(mu: float, sigma: float, reversion: float | None) -> str:
    line = f"returns with mu = {figure(mu, 10)}, sigma = {figure(sigma, 10)}"
    if reversion is None:
        return f"Brownian {line}"
    return f"Ornstein-Uhlenbeck {line}, reversion = {figure(reversion, 10)}"


def laws_of(model: Any) -> dict[str, Callable[[], Distribution]]:
    """The bounds that a model has, in rising order, with the blend between them."""
    names = ("lower", "lower-by-lifetime", "blend", "improved-upper", "upper")
    return {name: make for name in names if (make := getattr(model, name.replace("-", "_"), None))}


def compare(
    start: Result,
    model: Any,
    options: PresentValueOptions,
    *,
    plots: bool,
    progress: Progress | None,
) -> Result:
    """A study that has its inputs and heading, with the bounds on `model` and its simulation."""
    asked, settings = Questions(options.levels, options.retentions), Settings.of(options)
    makers, heading = laws_of(model), list(start.heading)
    laws: dict[str, Distribution] = {}

    def method_rows(method: str) -> tuple[list[Row], Sequence[str]]:
        if method == SIMULATED:
            run = settings.run(model, asked, progress)
            heading.append(described(run))
            return simulated_rows(run, asked), run.warnings
        try:
            laws[method] = makers[method]()
        except AccuracyError as error:
            return [], [f"{method} is left out: {error}"]
        return asked.rows(method, laws[method]), []

    methods = [*makers, SIMULATED] if settings.paths else list(makers)
    by_method = run_tasks(method_rows, methods, together=True, progress=None, last_here=True)
    rows, lost = finite_rows((row for each, _ in by_method for row in each), "in float64")
    warnings = [*start.warnings, *(warning for _, each in by_method for warning in each), *lost]
    laws = {method: laws[method] for method in makers if method in laws}
    return dataclasses.replace(
        start,
        rows=rows,
        inputs={**start.inputs, "paths": settings.paths},
        summary=verdict(rows, max(asked.levels), "the present value", warnings),
        warnings=warnings,
        heading=heading,
        convex_bounds=[name for name in makers if name not in APPROXIMATIONS],
        approximations=APPROXIMATIONS,
        digits=6,
        grids=gap_grid(rows, list(makers)),
        plots=_plots(model, laws, settings) if plots and laws else (),
    )


def _plots(model: Any, laws: Mapping[str, Distribution], settings: Settings) -> list[Plot]:
    levels = np.array([*PLOT_LEVELS, 0.999])
    quantiles = {method: law.quantile(levels).tolist() for method, law in laws.items()}
    ends = min(q[0] for q in quantiles.values()), next(iter(quantiles.values()))[-1]
    retentions = np.linspace(*ends, levels.size).tolist()
    premiums = [Curve(m, retentions, law.stop_loss(retentions).tolist()) for m, law in laws.items()]
    plots = []
    if settings.paths:
        # The plots have their own run, so that asking for them changes no figure.
        paths = PLOT_PATHS * (16 if settings.method == "plain" else 1)
        run = settings._replace(paths=paths, precision=None).run(
            model, Questions(levels.tolist(), retentions)
        )
        simulated = run.quantile.value.tolist()
        premiums.append(Curve(SIMULATED, retentions, run.stop_loss.value.tolist(), joined=False))
        quantiles[SIMULATED] = simulated
        plots.append(
            Plot(
                title="Quantiles against the simulation",
                caption="A QQ plot at levels from 1% to 99.9%. A law that matches the "
                "simulation passes through its marks. Bounds in convex order cross them: they "
                "do not bound quantiles.",
                x_label="simulated quantile of the present value",
                y_label="quantile of the law",
                curves=[
                    Curve(method, simulated, q, method != SIMULATED)
                    for method, q in quantiles.items()
                ],
            )
        )
    top = max(max(curve.y) for curve in premiums)
    plots.append(
        Plot(
            title="Stop-loss premiums",
            caption=(
                "The mean excess over each retention. The truth lies between the lower and "
                "upper curves."
            ),
            x_label="retention",
            y_label="stop-loss premium",
            curves=premiums,
            y_scale="log" if top > 0 else "linear",
            y_floor=max(1e-7 * top, min(min(curve.y) for curve in premiums) / 2),
        )
    )
    return plots
