"""The `credit` command."""

from typing import Annotated

import typer

from exchrisk_jax.cli import _options as options
from exchrisk_jax.cli._options import number, numbers, text_option
from exchrisk_jax.cli._runner import run, show_progress, start_jax
from exchrisk_jax.result import Result

_RISK, _MODELS = "The obligors", "Models and bounds"

Text = str | None


def credit(
    context: typer.Context,
    n: Annotated[
        str,
        typer.Option(
            "--n", metavar="N", help="How many obligors, from 1 to 1e8.", rich_help_panel=_RISK
        ),
    ],
    history: Annotated[
        Text,
        typer.Argument(
            metavar="HISTORY",
            help="A file of obligors and defaults by year, or - for standard input.",
        ),
    ] = None,
    rating: Annotated[
        Text, text_option("NAME", "The rating class to take from HISTORY.", _RISK)
    ] = None,
    pd: Annotated[
        Text, text_option("P", "The probability of default, in place of HISTORY.", _RISK)
    ] = None,
    rho: Annotated[
        Text, text_option("R", "The correlation of two defaults (not of assets).", _RISK)
    ] = None,
    joint_pd: Annotated[
        Text,
        text_option(
            "P", "The probability that two given obligors both default, in place of --rho.", _RISK
        ),
    ] = None,
    loss: Annotated[str, text_option("AMOUNT", "The loss on each default.", _RISK)] = "1",
    models: Annotated[
        Text,
        text_option(
            "A,B,...",
            "The laws to show beside the bounds: independent, frechet, beta, gamma, stable, "
            "gamma-hazard, stable-hazard, log-hazard, probit, logit, comonotonic. All by default.",
            _MODELS,
        ),
    ] = None,
    grid: Annotated[
        Text, text_option("L", "Bound only laws on 0, 1/L, ..., 1, for L up to 10000.", _MODELS)
    ] = None,
    third_moment: Annotated[
        Text,
        text_option(
            "P",
            "The probability that three given obligors all default. It narrows the bounds.",
            _MODELS,
        ),
    ] = None,
    levels: options.Levels = "0.99,0.999",
    retentions: options.Retentions = None,
    format: options.FormatOption = options.Format.TABLE,
    report: options.Report = None,
    sheet: options.Sheet = None,
    decimal: options.DecimalMark = None,
) -> None:
    """Tail risk of the default count under each model, and bounds over all of them.

    Example: exchrisk credit --pd 4.9% --rho 0.0156 --n 1e6
    """

    def study() -> Result:
        typed = {
            "n": n,
            "pd": pd,
            "rho": rho,
            "joint_pd": joint_pd,
            "loss": loss,
            "grid": grid,
            "third_moment": third_moment,
        }
        figures = {name: number(name, text) for name, text in typed.items()}
        figures |= {
            "levels": numbers("levels", levels),
            "retentions": numbers("retentions", retentions),
        }
        start_jax()
        from exchrisk_jax import studies

        return studies.credit(
            history,
            rating=rating,
            models=None if models is None else models.split(","),
            sheet=sheet,
            decimal=decimal,
            plots=report is not None,
            progress=show_progress,
            **figures,
        )

    run(context, study, format, report)
