"""The annuity study: the fund that covers life annuities, and the amount that a fund sustains."""

import dataclasses
import math
import os
from collections.abc import Callable, Sequence
from typing import Any

from exchrisk_jax import _runtime, cashflows, files
from exchrisk_jax._runtime import Progress
from exchrisk_jax._text import figure, percent
from exchrisk_jax.errors import InputError
from exchrisk_jax.result import Result, Row
from exchrisk_jax.studies._cashflows._comparison import (
    compare,
    returns_line,
    returns_model,
)
from exchrisk_jax.studies._shared._inputs import path_text, plain_number, refuse
from exchrisk_jax.studies._shared._measures import Questions, finite_rows
from exchrisk_jax.studies._shared._simulation import Settings

FUNDS = "(0, 1e100]"
_STILL_ALIVE = 1e-3


def annuity(
    *,
    age: float,
    mu: float,
    sigma: float,
    reversion: float | None = None,
    policies: int = 1,
    average: bool = False,
    amount: float = 1.0,
    indexation: float = 0.0,
    deferral: int = 0,
    fund: float | None = None,
    table: str | os.PathLike[str] | None = None,
    year: int | None = None,
    ultimate: bool = False,
    levels: Sequence[float] = (0.95, 0.995),
    retentions: Sequence[float] = (),
    paths: int | None = None,
    seed: int = 0,
    method: str = "auto",
    precision: float | None = None,
    sheet: str | None = None,
    decimal: str | None = None,
    plots: bool = False,
    progress: Progress | None = None,
) -> Result:
    """What `exchrisk annuity` computes. The arguments are its options.

    >>> round(annuity(age=65, mu=0.05, sigma=0.1, paths=0).value("lower", "VaR", 0.995), 4)
    27.5124
    """
    asked = Questions.checked(levels, retentions)
    settings = Settings.checked(paths, seed, method, precision)
    age, fund = plain_number("age", age), plain_number("fund", fund, FUNDS)
    terms = policies, average, amount, indexation, deferral
    model_under, notes, name, year = annuity_model(
        age, *terms, table, year, ultimate, sheet, decimal
    )
    model = model_under(returns_model(mu, sigma, reversion))
    start = Result(
        command="annuity",
        inputs={
            "age": int(age) if age.is_integer() else age,
            "policies": int(policies),
            "average": average,
            "amount": float(amount),
            "indexation": float(indexation),
            "deferral": int(deferral),
            "fund": fund,
            "table": path_text(table),
            "year": year,
            "ultimate": ultimate,
            "mu": float(mu),
            "sigma": float(sigma),
            "reversion": plain_number("reversion", reversion),
            **asked._asdict(),
            **settings._asdict(),
            "sheet": sheet,
            "decimal": decimal,
        },
        rows=(),
        warnings=notes,
        heading=[
            _title(age, int(policies), average, amount, indexation, int(deferral)),
            f"Mortality: {name}",
            returns_line(mu, sigma, reversion),
        ],
    )
    found = compare(start, model, asked, settings, plots=plots, progress=progress)
    if fund is None:
        return found
    amounts, unbounded = sustainable_rows(found.rows, fund, amount)
    return dataclasses.replace(
        found,
        rows=[*found.rows, *amounts],
        warnings=[*found.warnings, *unbounded],
        summary=f"{found.summary} The amount is the first yearly payment on each policy that a "
        f"fund of {figure(fund, 12)} sustains. It comes from VaR, so it is not bounded either.",
    )


def annuity_model(
    age: float,
    policies: int,
    average: bool,
    amount: float,
    indexation: float,
    deferral: int,
    table: Any,
    year: int | None,
    ultimate: bool,
    sheet: str | None,
    decimal: str | None,
) -> tuple[Callable[[cashflows.Returns], Any], list[str], str, int | None]:
    """The model under any returns, notes on its table, and the table's name and year."""
    if average and policies != 1:
        raise InputError("`policies` cannot be used with `average`, which is for one policy")
    mortality, name, year, notes = _mortality(table, age, year, ultimate, sheet, decimal)
    if (left := float(mortality.survival(age)[-1])) > _STILL_ALIVE:
        notes.append(f"the table ends with {left:.1%} of these lives alive, who are paid no more")

    def model(returns: cashflows.Returns) -> Any:
        terms: Any = {"amount": amount, "indexation": indexation, "deferral": deferral}
        lives = cashflows.annuity(age, returns, mortality=mortality, policies=policies, **terms)
        return lives.average() if average else lives

    return model, notes, name, year


def _mortality(
    table: Any, age: float, year: int | None, ultimate: bool, sheet: str | None, decimal: str | None
) -> tuple[cashflows.Mortality, str, int | None, list[str]]:
    if table is None:
        refuse("without a `table`", year=year, ultimate=ultimate, sheet=sheet, decimal=decimal)
        return cashflows.Makeham(), "the Belgian MR table (Makeham), to age 120", None, []
    if year is not None:
        year = _runtime.checked_count("year", year, 0, 9999)
    selected_at = None if ultimate else int(age)
    rates = files.read_mortality(
        table, selected_at=selected_at, year=year, sheet=sheet, decimal=decimal
    )
    last = rates.first_age + rates.qx.size - 1
    if not rates.first_age <= age <= last:
        raise InputError(
            f"`age` {age:g} is outside {table}, which runs from {rates.first_age} to {last}"
        )
    life_table = cashflows.LifeTable(rates.qx, first_age=rates.first_age)
    return life_table, f"{rates.name}, to age {last}", rates.year, list(rates.notes)


def sustainable_rows(
    rows: Sequence[Row], fund: float, amount: float
) -> tuple[list[Row], list[str]]:
    """The amount that a fund sustains, as the present value is proportional to the amount."""
    found, worth = [], fund * amount
    for row in rows:
        if row.measure == "VaR":
            value = worth / row.value if row.value > 0 else math.inf
            error = row.stderr and value * row.stderr / max(row.value, 1e-300)
            found.append(row._replace(measure="amount", value=value, stderr=error))
    return finite_rows(found, "where nothing is paid")


def _title(
    age: float, policies: int, average: bool, amount: float, growth: float, deferral: int
) -> str:
    lives = (
        "the average life"
        if average
        else "one life"
        if policies == 1
        else f"each of {policies:,} lives"
    )
    return (
        f"Present value of {figure(amount, 12)} a year on {lives} aged {age:g}"
        + f", growing by {percent(growth)}" * (growth != 0)
        + f", deferred {deferral} year{'s' * (deferral > 1)}" * (deferral > 0)
    )
