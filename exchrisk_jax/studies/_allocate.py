"""The allocation study: each line's share of TVaR by four rules, and whether they are fair."""

import os
from collections.abc import Callable, Mapping, Sequence
from typing import Annotated, Any

import numpy as np

from exchrisk_jax import capital, distributions as laws, files
from exchrisk_jax._runtime import Progress
from exchrisk_jax._text import counted, figure, percent
from exchrisk_jax.distributions import MAX_DIMENSIONS
from exchrisk_jax.errors import InputError
from exchrisk_jax.result import Column, Curve, Grid, Plot, Result, Row
from exchrisk_jax.studies._shared._inputs import chosen, file_name, path_text, plain_number, refuse
from exchrisk_jax.studies._shared._measures import Questions

_MAX_LINES, _MAX_PLOTTED = 1000, 12
_LAWS: dict[str, tuple[Callable[..., laws.Generator], float | None, str]] = {
    "normal": (laws.NormalGenerator, None, ""),
    "student": (laws.StudentGenerator, 5, "(2, 1e4]"),
    "logistic": (laws.LogisticGenerator, None, ""),
    "exponential-power": (lambda s: laws.ExponentialPowerGenerator(1, s), 0.75, "[0.25, 3]"),
    "laplace": (laws.LaplaceGenerator, None, ""),
    "laplace-mixture": (laws.LaplaceMixtureGenerator, None, ""),
}
_CHOICES = ("empirical", *_LAWS)


def allocate(
    scenarios: str | os.PathLike[str],
    *,
    law: Annotated[str, _CHOICES] = "empirical",
    param: float | None = None,
    lines: Sequence[str] = (),
    levels: Sequence[float] = (0.99,),
    sheet: str | None = None,
    decimal: str | None = None,
    plots: bool = False,
    progress: Progress | None = None,
) -> Result:
    """What `exchrisk allocate` computes. The arguments are its options."""
    law, asked = chosen("law", law, _CHOICES), Questions.checked(levels, ())
    make, usual, domain = _LAWS.get(law, (None, None, ""))
    if usual is None:
        refuse(f"with the {law} law", param=param)
    else:
        param = plain_number("param", usual if param is None else param, domain)
    read = files.read_scenarios(scenarios, columns=lines, sheet=sheet, decimal=decimal)
    names, warnings = read.names, list(read.notes)
    if len(names) > (most := _MAX_LINES if make is None else MAX_DIMENSIONS):
        raise InputError(
            f"{scenarios} has {len(names):,} lines, and the limit for the {law} law is {most:,}"
        )
    model = (
        capital.Scenarios(read.values, read.weights)
        if make is None
        else _fitted(make(*[param] * (param is not None)), read)
    )

    rows, grids, found = [], [], {}
    for done, level in enumerate(asked.levels, start=1):
        own, checks = found[level] = capital.allocate(model, level), capital.fairness(model, level)
        columns = [(rule, "capital", shares) for rule, shares in own.shares.items()]
        for method, measure, shares in (*columns, ("stand-alone", "TVaR", own.standalone)):
            rows.append(
                Row(
                    method,
                    measure,
                    level,
                    None,
                    own.total if method in own.shares else float(shares.sum()),
                )
            )
            rows += [
                Row(method, measure, level, *pair)
                for pair in zip(names, shares.tolist(), strict=True)
            ]
        rows.append(Row("stand-alone", "diversification", level, None, own.diversification))
        rows += (
            [Row("wang", "lambda", level, None, own.wang_lambda)]
            if own.wang_lambda is not None
            else []
        )
        warnings += [
            f"{rule} is left out at {percent(level)}: {cause}"
            for rule, cause in own.missing.items()
        ]
        warnings += [
            f"at {percent(level)} the {rule} rule charges {_listed(names, check.overcharged)} "
            f"{figure(check.overcharge)} more than its stand-alone TVaR"
            for rule, check in checks.items()
            if check.overcharged
        ]
        grids += [_shares_grid(own, names, level), _fairness_grid(checks, names)]
        if progress:
            progress(done, len(asked.levels))
    level = max(asked.levels)
    top = found[level][0]
    heaviest = int(top.shares["tail"].argmax())
    return Result(
        command="allocate",
        inputs={
            "scenarios": path_text(scenarios),
            "law": law,
            "param": param,
            "lines": names,
            "levels": asked.levels,
            "sheet": sheet,
            "decimal": decimal,
        },
        rows=rows,
        warnings=warnings,
        heading=[
            f"Capital for {counted(len(names), 'line')}, from {len(read.values):,} scenarios in "
            f"{file_name(scenarios)}",
            f"The {law} law"
            + ("" if param is None else f", with parameter {param:g}")
            + ", matched to the sample's mean and covariance" * (make is not None),
        ],
        summary=(
            f"TVaR of the total at {percent(level)} is {figure(top.total)}, which is "
            f"{figure(top.diversification)} less than the lines would need alone. "
            f"{names[heaviest]} has the largest share of the tail, "
            f"{figure(top.shares['tail'][heaviest])}."
        ),
        stated=("capital", "TVaR", "diversification", "lambda"),
        grids=grids,
        plots=[_plot(top, names, level)] if plots else (),
    )


def _fitted(generator: laws.Generator, read: files.Samples) -> Any:
    if len(read.values) < 2 or (read.weights is not None and np.count_nonzero(read.weights) < 2):
        raise InputError("one scenario is too few to estimate a covariance")
    # Unequal weights state a law, whose covariance needs no correction for sampling.
    stated = read.weights is not None and bool(np.ptp(read.weights[read.weights > 0]))
    covariance = np.atleast_2d(np.cov(read.values.T, bias=stated, aweights=read.weights))
    scatter = covariance / float(laws.Elliptical(generator, dimension=len(read.names)).variance())
    return laws.MultivariateElliptical(
        generator, np.average(read.values, axis=0, weights=read.weights), scatter
    )


def _listed(names: Sequence[str], group: Sequence[int]) -> str:
    return " + ".join(names[j] for j in group)


def _shares_grid(found: capital.Allocation, names: Sequence[str], level: float) -> Grid:
    digits = max(0, 5 - len(f"{np.abs(found.standalone).max():.0f}"))
    digits += max(0, -int(np.log10(np.abs(found.standalone).max() or 1)))
    columns = [
        Column([name], [f"{x:,.{digits}f}" for x in (*values, values.sum())])
        for name, values in {"stand-alone": found.standalone, **found.shares}.items()
    ]
    return Grid(f"Shares of TVaR at {percent(level)}", "line", [*names, "total"], columns, ())


def _fairness_grid(checks: Mapping[str, capital.Fairness], names: Sequence[str]) -> Grid:
    properties = {
        "no undercut": "overcharged",
        "symmetry": "asymmetric",
        "consistency": "inconsistent",
    }
    columns = [
        Column([title], ["fails" if getattr(c, field) else "holds" for c in checks.values()])
        for title, field in properties.items()
    ]
    notes = [
        f"{rule}: {title} fails for {_listed(names, getattr(check, field))}."
        for rule, check in checks.items()
        for title, field in properties.items()
        if getattr(check, field)
    ]
    notes += ["Only the smallest and the largest groups of lines were tried."] * (
        not checks["tail"].exhaustive
    )
    return Grid("Fairness on these figures", "rule", list(checks), columns, notes)


def _plot(found: capital.Allocation, names: Sequence[str], level: float) -> Plot:
    order = np.argsort(-found.standalone, kind="stable")[:_MAX_PLOTTED]
    places = [float(j + 1) for j in range(order.size)]
    return Plot(
        title=f"Capital by line at {percent(level)}",
        caption=(
            f"The {order.size} lines with the largest stand-alone TVaR. A point above that "
            "figure is an overcharge."
        ),
        x_label="line",
        y_label="capital",
        curves=[
            Curve(k, places, v[order].tolist(), joined=False)
            for k, v in {**found.shares, "stand-alone": found.standalone}.items()
        ],
        x_names=[names[j][:12] for j in order],
    )
