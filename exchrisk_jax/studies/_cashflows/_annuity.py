"""The annuity study: the fund that covers life annuities, and the amount that a fund sustains."""

import dataclasses
import math
from collections.abc import Callable, Sequence
from typing import Any

from exchrisk_jax import cashflows, files
from exchrisk_jax._options import AnnuityOptions, command_function
from exchrisk_jax._runtime import Progress
from exchrisk_jax._text import counted, figure, percent
from exchrisk_jax.errors import InputError
from exchrisk_jax.result import Result, Row
from exchrisk_jax.studies._cashflows._comparison import (
    compare,
    returns_line,
    returns_model,
)
from exchrisk_jax.studies._shared._inputs import refuse
from exchrisk_jax.studies._shared._measures import finite_rows

_MAX_ALIVE_AT_END = 1e-3  # A table that ends with a larger share alive gets a warning.


@command_function(AnnuityOptions)
def annuity(options: AnnuityOptions, plots: bool, progress: Progress | None) -> Result:
    """Example:
    >>> round(annuity(age=65, mu=0.05, sigma=0.1, paths=0).value("lower", "VaR", 0.995), 4)
    27.5124
    """
    age, fund, amount = options.age, options.fund, options.amount
    model_under, notes, name, year = annuity_model(options)
    model = model_under(returns_model(options.mu, options.sigma, options.reversion))
    start = Result(
        command="annuity",
        inputs={"age": int(age) if age.is_integer() else age, "year": year},
        rows=(),
        warnings=notes,
        heading=[
            _title(options),
            f"Mortality: {name}",
            returns_line(options.mu, options.sigma, options.reversion),
        ],
    )
    result = compare(start, model, options, plots=plots, progress=progress)
    if fund is None:
        return result
    amounts, unbounded = sustainable_rows(result.rows, fund, amount)
    return dataclasses.replace(
        result,
        rows=[*result.rows, *amounts],
        warnings=[*result.warnings, *unbounded],
        summary=f"{result.summary} The amount is the first yearly payment on each policy that a "
        f"fund of {figure(fund, 12)} sustains. It comes from VaR, so it is not bounded either.",
    )


def annuity_model(
    options: AnnuityOptions,
) -> tuple[Callable[[cashflows.Returns], Any], list[str], str, int | None]:
    """The model under any returns, notes on its table, and the table's name and year."""
    age, policies, average = options.age, options.policies, options.average
    if average and policies != 1:
        raise InputError("`policies` cannot be used with `average`, which is for one policy")
    mortality, name, year, notes = _mortality(options)
    if (left := float(mortality.survival(age)[-1])) > _MAX_ALIVE_AT_END:
        notes.append(f"the table ends with {left:.1%} of these lives alive, who are paid no more")

    def model(returns: cashflows.Returns) -> Any:
        terms: Any = {name: getattr(options, name) for name in ("amount", "indexation", "deferral")}
        lives = cashflows.annuity(age, returns, mortality=mortality, policies=policies, **terms)
        return lives.average() if average else lives

    return model, notes, name, year


def _mortality(options: AnnuityOptions) -> tuple[cashflows.Mortality, str, int | None, list[str]]:
    table, age, year, ultimate = options.table, options.age, options.year, options.ultimate
    sheet, decimal = options.sheet, options.decimal
    if table is None:
        refuse("without a `table`", year=year, ultimate=ultimate, sheet=sheet, decimal=decimal)
        return cashflows.Makeham(), "the Belgian MR table (Makeham), to age 120", None, []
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
    amounts, worth = [], fund * amount
    for row in rows:
        if row.measure == "VaR":
            value = worth / row.value if row.value > 0 else math.inf
            error = row.stderr and value * row.stderr / max(row.value, 1e-300)
            amounts.append(row._replace(measure="amount", value=value, stderr=error))
    return finite_rows(amounts, "where nothing is paid")


def _title(options: AnnuityOptions) -> str:
    if options.average:
        lives = "the average life"
    else:
        lives = "one life" if options.policies == 1 else f"each of {options.policies:,} lives"
    title = f"Present value of {figure(options.amount, 12)} a year on {lives} aged {options.age:g}"
    if options.indexation:
        title += f", growing by {percent(options.indexation)}"
    if options.deferral:
        title += f", deferred {counted(options.deferral, 'year')}"
    return title
