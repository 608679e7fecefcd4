"""The provision study: the fund that covers fixed payments."""

import functools
import os
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from exchrisk_jax import _runtime, cashflows, files
from exchrisk_jax._runtime import Progress
from exchrisk_jax._text import figure
from exchrisk_jax.errors import InputError
from exchrisk_jax.result import Result
from exchrisk_jax.studies._cashflows._comparison import (
    compare,
    returns_line,
    returns_model,
)
from exchrisk_jax.studies._shared._inputs import file_name, path_text, plain_number, refuse
from exchrisk_jax.studies._shared._measures import Questions
from exchrisk_jax.studies._shared._simulation import Settings

_MAX_YEARS = 1000


def provision(
    payments: str | os.PathLike[str] | None = None,
    *,
    mu: float,
    sigma: float,
    reversion: float | None = None,
    years: int | None = None,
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
    """What `exchrisk provision` computes. The arguments are its options.

    >>> round(provision(years=20, mu=0.07, sigma=0.1, paths=0).value("lower", "TVaR", 0.995), 4)
    21.2176
    """
    asked = Questions.checked(levels, retentions)
    settings = Settings.checked(paths, seed, method, precision)
    returns = returns_model(mu, sigma, reversion)
    model_under, notes, what = provision_model(payments, years, sheet, decimal)
    start = Result(
        command="provision",
        inputs={
            "payments": path_text(payments),
            "years": years,
            "mu": plain_number("mu", mu),
            "sigma": plain_number("sigma", sigma),
            "reversion": plain_number("reversion", reversion),
            **asked._asdict(),
            **settings._asdict(),
            "sheet": sheet,
            "decimal": decimal,
        },
        rows=(),
        warnings=notes,
        heading=[f"Present value of {what}", returns_line(mu, sigma, reversion)],
    )
    return compare(start, model_under(returns), asked, settings, plots=plots, progress=progress)


def provision_model(
    payments: Any, years: int | None, sheet: str | None, decimal: str | None
) -> tuple[Callable[[cashflows.Returns], cashflows.LognormalSum], list[str], str]:
    """The model under any returns, notes on its file, and a description."""
    if payments is not None:
        refuse("with a file of payments", years=years)
        times, amounts, notes = files.read_payments(payments, sheet=sheet, decimal=decimal)
        what = (
            f"{amounts.size:,} payment{'s' * (amounts.size > 1)} in {file_name(payments)}, "
            f"{figure(amounts.sum(), 10)} in all, over {figure(times[-1], 6)} years"
        )
    elif years is None:
        raise InputError("give a file of payments, or `years`")
    else:
        refuse("without a file of payments", sheet=sheet, decimal=decimal)
        years = _runtime.checked_count("years", years, 1, _MAX_YEARS)
        times, amounts, notes = np.arange(1.0, years + 1), np.ones(years), []
        what = f"1 a year for {years:,} year{'s' * (years > 1)}"
    return functools.partial(cashflows.provision, amounts, times=times), list(notes), what
