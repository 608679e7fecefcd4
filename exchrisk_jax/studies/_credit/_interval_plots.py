"""The plots of parameter uncertainty: each law's likelihood region, and its range of TVaR."""

from collections.abc import Mapping, Sequence

import numpy as np

from exchrisk_jax._runtime import Steps, run_cell, together
from exchrisk_jax._text import percent
from exchrisk_jax.errors import AccuracyError
from exchrisk_jax.result import Band, Bar, Contours, Curve, Plot, Row
from exchrisk_jax.studies._credit._counts import BOUNDS, count_figures
from exchrisk_jax.studies._credit._intervals import MAX_CHEAP_N, Uncertainty, pmf_steps
from exchrisk_jax.studies._credit._moments import FIXED_RHO

_ARC_POINTS, _GRID_POINTS = 60, 61
_WIDE = 8  # Values that span more than this factor are drawn on a log scale.
_MARGIN = 0.15  # Of the region's extent, on each side.
_BAND_CAPTION = (
    " The band holds every mixture with the heading's pd and rho. A bar has other values of them, "
    "so it may leave the band."
)


def interval_plots(
    by_law: Mapping[str, Uncertainty],
    rows: Sequence[Row],
    n: int,
    loss: float,
    level: float,
    confidence: float,
) -> list[Plot]:
    """The bars, and then a region for each law that has two parameters."""
    if not by_law:
        return []
    regions = (
        _region_plot(name, each, n, loss, level, confidence)
        for name, each in by_law.items()
        if name not in FIXED_RHO
    )
    return [_bar_plot(by_law, rows, level, confidence), *run_cell(together(regions))]


def _bar_plot(
    by_law: Mapping[str, Uncertainty], rows: Sequence[Row], level: float, confidence: float
) -> Plot:
    tvar = {row.method: row.value for row in rows if (row.measure, row.at) == ("TVaR", level)}
    bars = [Bar(name, *each.measures["TVaR", level]) for name, each in by_law.items()]
    shared = {j: tvar[name] for j, name in enumerate(by_law, start=1) if name in tvar}
    points = Curve("at the heading's pd and rho", [*shared], [*shared.values()], joined=False)
    band = None
    if all(bound in tvar for bound in BOUNDS):
        lower, upper = ([tvar[bound]] * 2 for bound in BOUNDS)
        band = Band("bounds", [0.5, len(bars) + 0.5], lower, upper)
    heights = [x for bar in bars for x in bar[1:]] + [tvar[b] for b in BOUNDS if b in tvar]
    return Plot(
        title="Parameter risk and model risk",
        caption=f"Each bar is one law's {percent(confidence)} interval, with a dot at its own fit. "
        "Its length is parameter risk, and the gaps between the laws are model risk."
        + ("" if band is None else _BAND_CAPTION),
        x_label="",
        y_label=f"TVaR at {percent(level)}",
        curves=[points] if shared else [],
        band=band,
        y_scale="log" if max(heights) > _WIDE * min(heights) else "linear",
        x_names=list(by_law),
        bars=bars,
    )


def _outline(name: str, each: Uncertainty) -> Curve:
    """The boundary of a law's likelihood region."""
    return Curve(name, *each.region.outline(_ARC_POINTS).tolist())


def regions_plot(by_law: Mapping[str, Uncertainty], confidence: float) -> Plot:
    """Every law's region in one plot."""
    return Plot(
        title="Likelihood regions",
        caption="Under each law, the history allows the pd and rho inside its curve, at "
        f"{percent(confidence)} confidence.",
        x_label="pd",
        y_label="rho",
        curves=[_outline(name, each) for name, each in by_law.items()],
    )


def _region_plot(
    name: str, each: Uncertainty, n: int, loss: float, level: float, confidence: float
) -> Steps[Plot]:
    try:
        contours = yield from _tvar_contours(name, each, n, loss, level)
    except AccuracyError:  # A corner of the plot lies outside the region, where a law may fail.
        contours = None
    fit = Curve("maximum", [each.region.pd], [each.region.rho], joined=False)
    return Plot(
        title=f"Likelihood region of the {name} law",
        caption=f"The history allows the pd and rho inside the curve, at {percent(confidence)} "
        f"confidence. The grey lines are contours of TVaR at {percent(level)}. Those that just "
        "touch the region are the ends of its interval.",
        x_label="pd",
        y_label="rho",
        curves=[_outline(name, each), fit],
        contours=contours,
    )


def _tvar_contours(
    name: str, each: Uncertainty, n: int, loss: float, level: float
) -> Steps[Contours]:
    """log TVaR is interpolated in logit(pd) and sqrt(rho), in which it is nearly linear."""

    def log_tvar(pd: float, rho: float) -> Steps[float]:
        _, _, var, premium = count_figures(
            (yield from pmf_steps(name, pd, rho, n)), loss, [level], []
        )
        return np.log(var[0] + premium[0] / (1 - level))

    (pd_low, _, pd_high), (rho_low, _, rho_high) = (each.measures[k, None] for k in ("pd", "rho"))
    pd_margin, rho_margin = _MARGIN * (pd_high - pd_low), _MARGIN * (rho_high - rho_low)
    pds = np.array(
        [max(pd_low - pd_margin, pd_low / 2), min(pd_high + pd_margin, (1 + pd_high) / 2)]
    )
    logits = np.log(pds / (1 - pds))
    roots = np.sqrt(np.clip([rho_low - rho_margin, rho_high + rho_margin], 0, 1))

    def axes(t: np.ndarray) -> tuple[list[float], list[float]]:
        x, y = (np.interp(t, [-1, 1], ends) for ends in (logits, roots))
        return (1 / (1 + np.exp(-x))).tolist(), (y * y).tolist()

    count = 21 if n <= MAX_CHEAP_N else 7
    nodes, fine = np.linspace(-1, 1, count), np.linspace(-1, 1, _GRID_POINTS)
    x, y = axes(nodes)
    logs = yield from together(log_tvar(pd, rho) for rho in y for pd in x)
    weights = np.array([np.interp(fine, nodes, row) for row in np.eye(count)])
    values = np.exp(weights.T @ np.reshape(logs, (count, count)) @ weights)
    low, _, high = each.measures["TVaR", level]
    high = min(high, 0.99 * n * loss)  # Where TVaR is the whole loss it is flat, with no contour.
    steps = np.geomspace(low, high, 5).tolist() if high > low * (1 + 1e-6) else []
    return Contours(*axes(fine), values.tolist(), steps)
