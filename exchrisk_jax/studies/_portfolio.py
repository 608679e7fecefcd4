"""The portfolio study: the exact loss on a book of unlike obligors, beside its approximations."""

import functools
import os
from collections.abc import Callable, Mapping, Sequence
from typing import Annotated

import numpy as np

from exchrisk_jax import credit, files
from exchrisk_jax._runtime import Progress, run_tasks
from exchrisk_jax._text import figure, percent
from exchrisk_jax.credit import ACCURACY
from exchrisk_jax.distributions import Distribution
from exchrisk_jax.errors import AccuracyError, InputError
from exchrisk_jax.result import Curve, Plot, Result, Row
from exchrisk_jax.studies._shared._inputs import chosen, file_name, path_text, plain_number, refuse
from exchrisk_jax.studies._shared._measures import Questions, finite_rows, named_rows
from exchrisk_jax.studies._shared._simulation import Settings, simulated_rows

_FACTORS: dict[str, tuple[Callable[[float], credit.Factor], str, str]] = {
    "probit": (credit.ProbitFactor, "the asset correlation", "[0, 0.999]"),
    "gamma": (functools.partial(credit.GammaFactor, link="default"), "alpha", "[0, 100]"),
    "gamma-hazard": (credit.GammaFactor, "alpha", "[0, 100]"),
    "stable": (functools.partial(credit.StableFactor, link="default"), "alpha", "[1, 100]"),
    "stable-hazard": (credit.StableFactor, "alpha", "[1, 100]"),
    "log-hazard": (credit.LogarithmicFactor, "-log(1 - g)", "[0, 500]"),
}
_MODELS, _SEVERITIES = (*_FACTORS, "independent"), ("fixed", "exponential")


def portfolio(
    book: str | os.PathLike[str],
    *,
    model: Annotated[str, _MODELS] = "probit",
    param: float | None = None,
    severity: Annotated[str, _SEVERITIES] = "fixed",
    unit: float | None = None,
    contributions: bool = False,
    levels: Sequence[float] = (0.99, 0.999),
    retentions: Sequence[float] = (),
    paths: int = 0,
    seed: int = 0,
    sheet: str | None = None,
    decimal: str | None = None,
    plots: bool = False,
    progress: Progress | None = None,
) -> Result:
    """What `exchrisk portfolio` computes. The arguments are its options."""
    asked, settings = Questions.checked(levels, retentions), Settings.checked(paths, seed)
    model = chosen("model", model, _MODELS)
    severity = chosen("severity", severity, _SEVERITIES)
    if severity != "fixed":
        refuse("with exponential losses", contributions=contributions)
    names, pd, loss, count, notes = files.read_book(book, sheet=sheet, decimal=decimal)
    factor, param = _factor(model, param)
    # One order of rows gives every digit the same for any order in the file.
    order = np.lexsort((count, loss, pd))
    obligors = credit.Book(pd[order], loss[order], count=count[order], severity=severity)
    found, warnings = credit.Portfolio(obligors, factor, unit=unit), list(notes)
    if found.rounding_error > ACCURACY:
        advice = "lower the `unit`" if unit else "the lattice has no room for a finer one"
        warnings.append(f"the loss unit may put TVaR out by {found.rounding_error:.1e}: {advice}")
    makers = {
        "exact": lambda: found.exact,
        "poisson-mean": found.poisson_mean,
        "poisson-zero": found.poisson_zero,
        "creditrisk-plus": found.creditrisk_plus,
        "independent": found.independent,
        **({"comonotonic": found.comonotonic} if obligors.fixed else {}),
    }
    curves: dict[str, tuple[Curve, Curve]] = {}

    def method_rows(method: str) -> list[Row]:
        try:
            law = makers[method]()
        except AccuracyError as error:
            warnings.append(f"{method} is left out: {error}")
            return []
        if plots:
            curves[method] = _curves(method, law)
        return asked.rows(method, law) + _figures(found, method)

    rows = [
        row
        for own in run_tasks(method_rows, list(makers), together=False, progress=progress)
        for row in own
    ]
    if settings.paths:
        run = settings.run(found.model(), asked, progress)
        rows, warnings = rows + simulated_rows(run, asked), [*warnings, *run.warnings]
    for level in asked.levels if contributions else ():
        shares = found.contributions(level)[np.argsort(order)]
        rows += [
            Row("exact", "TVaR", level, names[j], float(shares[j]))
            for j in np.argsort(-shares, kind="stable")
        ]
    rows, lost = finite_rows(rows, "in this model")
    return Result(
        command="portfolio",
        inputs={
            "book": path_text(book),
            "model": model,
            "param": param,
            "severity": severity,
            "unit": plain_number("unit", unit),
            "contributions": contributions,
            **asked._asdict(),
            "paths": settings.paths,
            "seed": settings.seed,
            "sheet": sheet,
            "decimal": decimal,
        },
        rows=rows,
        warnings=warnings + lost,
        heading=[
            f"Loss on {count.sum():,.0f} obligors in {file_name(book)}, with "
            f"{figure(count @ loss, 7)} at risk",
            f"The {model} model"
            + ("" if param is None else f", where {_FACTORS[model][1]} is {param:g}"),
        ],
        summary=_summary(rows, max(asked.levels), found),
        approximations=("poisson-mean", "poisson-zero", "creditrisk-plus"),
        part_name="obligor",
        digits=5,
        plots=_plots(curves),
    )


def _factor(model: str, param: float | None) -> tuple[credit.Factor, float | None]:
    if model == "independent":
        refuse("with the independent model", param=param)
        return credit.ProbitFactor(0), None
    make, meaning, domain = _FACTORS[model]
    if param is None:
        raise InputError(f"give `param`, which for the `model` {model} is {meaning}")
    value = plain_number("param", param, domain)
    return make(value), value


def _figures(found: credit.Portfolio, method: str) -> list[Row]:
    named: Mapping[str, float] = {}
    if method == "exact":
        named = {
            "unit": found.unit,
            **({"tail-unit": found.tail_unit} if found.tail_unit != found.unit else {}),
            "rounding-error": found.rounding_error,
            "aliasing": found.checks.aliasing,
        }
    elif method.startswith("poisson-"):
        bounds = found.poisson_errors()[method.removeprefix("poisson-")]
        named = {
            "total-variation-bound": bounds.total_variation,
            "stop-loss-bound": bounds.stop_loss,
        }
    elif method == "creditrisk-plus":
        named = {"sector-variance": found.sector_variance()}
    return named_rows(method, named)


def _summary(rows: Sequence[Row], level: float, found: credit.Portfolio) -> str:
    tvar = {row.method: figure(row.value) for row in rows if row[1:4] == ("TVaR", level, None)}
    text = (
        f"TVaR at {percent(level)} is {tvar['exact']}, against {tvar.get('independent')} with "
        "no common factor"
    )
    if "comonotonic" in tvar:
        text += f" and {tvar['comonotonic']} at worst"
    if not found.rounding_error and found.tail_unit == found.unit:
        return f"{text}. No loss was rounded."
    unit = figure(found.unit)
    if found.tail_unit != found.unit:
        unit += f" ({figure(found.tail_unit)} in the largest totals)"
    return (
        f"{text}. Losses are rounded to a unit of {unit}, with the mean kept, which "
        f"moves TVaR by about {max(found.rounding_error, 1e-9):.0e} of itself or less."
    )


def _curves(method: str, law: Distribution) -> tuple[Curve, Curve]:
    tails = np.geomspace(0.9, 1e-6, 120)
    levels = (1 - tails).tolist()
    return Curve(method, law.quantile(levels).tolist(), tails.tolist()), Curve(
        method, levels, law.tvar(levels).tolist()
    )


def _plots(curves: Mapping[str, tuple[Curve, Curve]]) -> list[Plot]:
    if not curves:
        return []
    tails, tvars = zip(*curves.values(), strict=True)
    return [
        Plot(
            title="TVaR by level",
            caption="The mean of the worst outcomes past each level.",
            x_label="confidence level",
            y_label="TVaR of the loss",
            curves=tvars,
            x_scale="level",
        ),
        Plot(
            title="Tails",
            caption="The probability of exceeding each loss, on a log scale.",
            x_label="loss",
            y_label="probability of more",
            curves=tails,
            y_scale="log",
        ),
    ]
