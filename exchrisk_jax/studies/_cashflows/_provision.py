"""The provision study: the fund that covers fixed payments."""

import numpy as np

from exchrisk_jax import cashflows, files
from exchrisk_jax._options import ProvisionOptions, command_function
from exchrisk_jax._runtime import Progress, Steps, once
from exchrisk_jax._text import counted, figure
from exchrisk_jax.errors import InputError
from exchrisk_jax.result import Result, Row
from exchrisk_jax.studies._cashflows._comparison import (
    compare,
    comparison,
    returns_line,
    returns_model,
)
from exchrisk_jax.studies._shared._inputs import file_name, read_file, refuse, refuse_reading


@command_function(ProvisionOptions)
def provision(options: ProvisionOptions, plots: bool, progress: Progress | None) -> Result:
    """Example:
    >>> round(provision(years=20, mu=0.07, sigma=0.1, paths=0).value("lower", "TVaR", 0.995), 4)
    21.2176
    """
    returns = options.mu, options.sigma, options.reversion
    model, notes, what = _model(options)
    start = Result(
        command="provision",
        inputs={},
        rows=(),
        warnings=notes,
        heading=[f"Present value of {what}", returns_line(*returns)],
    )
    return compare(start, model, options, plots=plots, progress=progress)


def cell(options: ProvisionOptions) -> Steps[tuple[list[Row], list[str]]]:
    """The study's rows and warnings, as steps that a batch of cells shares."""
    model, notes, _ = _model(options)
    found = yield from comparison(model, options)
    return found.rows, notes + found.warnings


def _model(options: ProvisionOptions) -> tuple[cashflows.LognormalSum, list[str], str]:
    """The model, notes on its file, and a description."""
    payments, years = options.payments, options.years
    if payments is not None:
        refuse("with a file of payments", years=years)
        times, amounts, notes = read_file(files.read_payments, payments, options)
        what = (
            f"{counted(amounts.size, 'payment')} in {file_name(payments)}, "
            f"{figure(amounts.sum(), 10)} in all, over {figure(times[-1], 6)} years"
        )
    elif years is None:
        raise InputError("give a file of payments, or `years`")
    else:
        refuse_reading("without a file of payments", options)
        times, amounts, notes = np.arange(1.0, years + 1), np.ones(years), []
        what = f"1 a year for {counted(years, 'year')}"
    returns = once(returns_model, options.mu, options.sigma, options.reversion)
    return cashflows.provision(amounts, returns, times=times), list(notes), what
