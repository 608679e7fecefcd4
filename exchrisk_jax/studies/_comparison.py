"""Bounds on a present value beside its simulation: the shape of several studies."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np

from exchrisk_jax import cashflows, numerics
from exchrisk_jax._text import figure
from exchrisk_jax.distributions import Distribution
from exchrisk_jax.errors import AccuracyError
from exchrisk_jax.result import Curve, Plot, Row
from exchrisk_jax.studies._measures import Questions
from exchrisk_jax.studies._simulation import SIMULATED, Settings, described, simulated_rows
from exchrisk_jax.studies._tasks import Progress, run_tasks

APPROXIMATIONS = ("blend",)
_PLOT_PATHS = 1 << 14
_PLOT_LEVELS = [
    0.01,
    0.025,
    0.05,
    0.1,
    0.2,
    0.35,
    0.5,
    0.65,
    0.8,
    0.9,
    0.95,
    0.975,
    0.99,
    0.995,
    0.999,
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


def plain_number(name: str, value: Any, domain: str = numerics.REAL) -> Any:
    """A checked number as JSON holds it. None stays None."""
    return None if value is None else float(numerics.checked_on_host(name, value, domain, ndim=0))


class Comparison(NamedTuple):
    rows: list[Row]
    warnings: list[str]
    heading: list[str]
    plots: list[Plot]


def compare(
    model: Any,
    makers: Mapping[str, Callable[[], Distribution]],
    asked: Questions,
    settings: Settings,
    *,
    plots: bool,
    progress: Progress | None,
    quantity: str = "present value",
) -> Comparison:
    """The rows of each law in `makers`, and of the simulated `model`."""
    laws: dict[str, Distribution] = {}
    found = Comparison([], [], [], [])
    notes: dict[str, list[str]] = {}

    def method_rows(method: str) -> list[Row]:
        if method == SIMULATED:
            run = settings.run(model, asked, progress)
            notes[method] = list(run.warnings)
            found.heading.append(described(run))
            return simulated_rows(run, asked)
        try:
            laws[method] = makers[method]()
        except AccuracyError as error:
            notes[method] = [f"{method} is left out: {error}"]
            return []
        return asked.rows(method, laws[method])

    methods = [*makers, *[SIMULATED] * (settings.paths > 0)]
    rows = run_tasks(method_rows, methods, together=True, progress=None, last_here=True)
    found.rows.extend(row for each in rows for row in each)
    found.warnings.extend(note for method in methods for note in notes.get(method, []))
    if plots and laws:
        found.plots.extend(
            _plots(model, {m: laws[m] for m in makers if m in laws}, settings, quantity)
        )
    return found


def _plots(
    model: Any, laws: Mapping[str, Distribution], settings: Settings, quantity: str
) -> list[Plot]:
    levels = np.array(_PLOT_LEVELS)
    quantiles = {method: law.quantile(levels).tolist() for method, law in laws.items()}
    ends = min(q[0] for q in quantiles.values()), next(iter(quantiles.values()))[-1]
    retentions = np.linspace(*ends, levels.size).tolist()
    premiums = [Curve(m, retentions, law.stop_loss(retentions).tolist()) for m, law in laws.items()]
    plots = []
    if settings.paths:
        # The plots have their own run, so that asking for them changes no figure.
        paths = _PLOT_PATHS * (16 if settings.method == "plain" else 1)
        run = settings._replace(paths=paths, precision=None).run(
            model, Questions(_PLOT_LEVELS, retentions)
        )
        simulated = run.quantile.value.tolist()
        premiums.append(Curve(SIMULATED, retentions, run.stop_loss.value.tolist()))
        quantiles[SIMULATED] = simulated
        plots.append(
            Plot(
                title="Quantiles against the simulation",
                caption="A QQ plot at levels from 1% to 99.9%. A law that matches the "
                "simulation lies on its diagonal. Bounds in convex order cross it: they do not "
                "bound quantiles.",
                x_label=f"simulated quantile of the {quantity}",
                y_label="quantile of the law",
                curves=[Curve(method, simulated, q) for method, q in quantiles.items()],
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
