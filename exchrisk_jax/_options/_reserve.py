"""The `reserve` command."""

import dataclasses

from exchrisk_jax._options._common import AS_AT, COLUMNS, PresentValueOptions, Returns
from exchrisk_jax._options._declare import SIMULATION, file_argument, option, optional, switch
from exchrisk_jax._options._limits import (
    ABSENCES,
    DISPERSIONS,
    GRAINS,
    MAX_REPLICATES,
    PREDICTORS,
    TIMINGS,
    VARIANTS,
)
from exchrisk_jax._options._types import Choice, SampleSize, Text, Whole

RESERVE_MODELS = ("odp", "gamma", "normal", "inverse-gaussian", "lognormal")

_MODEL = "The model"


class ReserveOptions(PresentValueOptions):
    """The distribution of the discounted claims reserve, from a run-off triangle."""

    command = "reserve"
    example = "examples/triangle.csv --mu 0.03 --sigma 0.05"
    main_panel = "The triangle"

    triangle = file_argument(
        "TRIANGLE", "A wide or long file, or - for standard input.", required=True
    )
    value = optional(
        Text(), "COLUMN", "The column of claims in a long file, or one of several wide triangles."
    )
    by = option(COLUMNS, (), "A,B,...", "Do a triangle for each key in these columns.")
    cumulative = switch("The values are running totals.")
    incremental = switch("The values are each period's own.")
    origin_months = optional(
        Whole(1, 12), "N", "The length of origins that are only numbered. Default 12."
    )
    grain = optional(
        Choice(tuple(GRAINS)), "year|quarter|month", "Add up a listing of payments by this period."
    )
    as_at = dataclasses.replace(AS_AT, panel="")
    absent = optional(
        Choice(ABSENCES), "zero|unknown", "What a past cell with no value is. Default unknown."
    )
    model = option(
        Choice(RESERVE_MODELS), "odp", "NAME", "The law of the increments.", panel=_MODEL
    )
    predictor = option(
        Choice(PREDICTORS), "chain-ladder", "NAME", "The linear predictor.", panel=_MODEL
    )
    dispersion = optional(
        Choice(DISPERSIONS), "NAME", "The estimate of the dispersion.", panel=_MODEL
    )
    variant = option(
        Choice(VARIANTS), "process", "NAME", "hoedemakers has no process error.", panel=_MODEL
    )
    # Without these two, nothing is discounted.
    mu = dataclasses.replace(Returns.mu, default=None)
    sigma = dataclasses.replace(Returns.sigma, default=None)
    reversion = Returns.reversion
    timing = option(
        Choice(TIMINGS), "end", "end|mid", "When in a period its payments fall.", panel="Returns"
    )
    replicates = optional(
        SampleSize(2, MAX_REPLICATES),
        "N",
        "Bootstrap replicates, or 0 for none. Default 20000 for odp.",
        panel=SIMULATION,
    )
