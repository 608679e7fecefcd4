"""The ruin study: whether a lender's capital will last, under each mixing law."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from exchrisk_jax import _runtime, credit
from exchrisk_jax._runtime import Progress, run_tasks
from exchrisk_jax._text import figure, percent
from exchrisk_jax.credit import MAX_CAPITAL, MAX_OBLIGORS
from exchrisk_jax.distributions import Discrete
from exchrisk_jax.errors import AccuracyError, InputError
from exchrisk_jax.result import Curve, Plot, Result, Row
from exchrisk_jax.studies._credit._moments import (
    OWN_RHO,
    Models,
    calibrated,
    from_figures,
    model_names,
)
from exchrisk_jax.studies._shared._inputs import plain_number


def ruin(
    *,
    pd: float,
    claim: int | Sequence[int],
    rho: float | None = None,
    joint_pd: float | None = None,
    claim_probs: Sequence[float] | None = None,
    capital: Sequence[int] = (0, 50, 100, 200, 500),
    horizon: int | None = None,
    target: float | None = None,
    models: Models = None,
    plots: bool = False,
    progress: Progress | None = None,
) -> Result:
    """What `exchrisk ruin` computes. The arguments are its options.

    >>> round(ruin(pd=0.049, rho=0, claim=15, models=["beta"]).value("independent", "ruin", 50), 6)
    0.099701
    """
    if (rho or 0) < 0 or (joint_pd is not None and joint_pd < pd * pd * (1 - 1e-15)):
        raise InputError("no mixture has a negative `rho`, or a `joint_pd` below pd squared")
    known = from_figures(pd, rho, joint_pd, MAX_OBLIGORS)
    target = plain_number("target", target, "(0, 1)")
    capitals = list(
        dict.fromkeys(np.ravel(_runtime.whole_numbers("capital", capital, MAX_CAPITAL)).tolist())
    )
    if not capitals:
        raise InputError("`capital` must hold at least one amount")
    sizes = np.ravel(_runtime.checked("claim", claim))
    if claim_probs is None and sizes.size != 1:
        raise InputError("a `claim` of several sizes needs their `claim_probs`")
    probs = _runtime.checked_weights(
        "claim_probs", [1] if claim_probs is None else claim_probs, sizes.size
    )
    claims = Discrete(sizes, probs)
    names = list(dict.fromkeys(["independent", *model_names(models)]))
    grid = np.unique(np.linspace(0, max(*capitals, 10), 200).round()).tolist() * plots
    curves: dict[str, Curve] = {}

    def method_rows(name: str) -> tuple[list[Row], list[str]]:
        try:
            lender = credit.Ruin(calibrated(name, known), claims)
            values = lender.probability(capitals + grid).tolist()
        except AccuracyError as error:
            return [], [f"{name} is left out: {error}"]
        curves[name] = Curve(name, grid, values[len(capitals) :])
        rows = [Row(name, "ruin", u, None, p) for u, p in zip(capitals, values, strict=False)]
        rows.append(Row(name, "ruin-floor", None, None, lender.floor()))
        if horizon is not None:
            within = lender.probability(capitals, horizon=horizon).tolist()
            rows += [
                Row(name, "ruin-within", u, None, p) for u, p in zip(capitals, within, strict=True)
            ]
        return _with_capital(rows, name, lender, target, horizon)

    found = run_tasks(method_rows, names, together=True, progress=progress)
    rows = [row for own, _ in found for row in own]
    size = f"{sizes[0]:g}" if sizes.size == 1 else f"mean {figure(float(claims.mean()))}"
    return Result(
        command="ruin",
        inputs={
            "pd": known.pd,
            "rho": known.rho,
            "joint_pd": known.joint_pd,
            "claim": int(sizes[0]) if sizes.size == 1 else sizes.astype(int).tolist(),
            "claim_probs": None if claim_probs is None else probs.tolist(),
            "capital": [int(u) for u in capitals],
            "horizon": None if horizon is None else int(horizon),
            "target": target,
            "models": names,
        },
        rows=rows,
        warnings=[warning for _, own in found for warning in own],
        heading=[
            f"Probability of ruin by capital, with an income of 1 a period and claims of {size}",
            f"pd = {known.pd:.6g}, rho = {known.rho:.6g}"
            + ("" if horizon is None else f"; ruin-within and capital are for {horizon:,} periods"),
        ],
        summary=_summary(rows),
        tabulated=("ruin-floor",),
        plots=[_plot({name: curves[name] for name in names if name in curves})] if plots else (),
    )


def _with_capital(
    rows: list[Row], name: str, lender: Any, target: float | None, horizon: int | None
) -> tuple[list[Row], list[str]]:
    if target is None:
        return rows, []
    try:
        least = lender.capital(target, horizon=horizon)
    except InputError as error:
        return rows, [f"the capital under {name} is left out: {error}"]
    if least is None:
        return rows, [
            f"no capital meets the `target` under {name}, whose floor is {lender.floor():.4g}"
        ]
    return [*rows, Row(name, "capital", target, None, float(least))], []


def _summary(rows: Sequence[Row]) -> str:
    floors = sorted(
        (r.value, r.method) for r in rows if r.measure == "ruin-floor" and r.method not in OWN_RHO
    )
    text = (
        "The floor is the chance that claims outrun the income on average, which no capital "
        "removes."
    )
    if floors:
        ends = dict.fromkeys(
            f"{percent(float(f'{p:.3g}'))} ({name})" for p, name in (floors[0], floors[-1])
        )
        text += f" With this pd and rho it is {' to '.join(ends)}."
    return text


def _plot(curves: Mapping[str, Curve]) -> Plot:
    return Plot(
        title="Ruin against capital",
        caption="The probability of ruin at any time. Each curve falls to its law's floor.",
        x_label="capital",
        y_label="probability of ruin",
        curves=list(curves.values()),
    )
