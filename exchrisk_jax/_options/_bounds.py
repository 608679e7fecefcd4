"""The `bounds` command."""

from exchrisk_jax._options._common import COLUMNS, GAINS, PROBABILITY, RETENTIONS, Reading, levels
from exchrisk_jax._options._declare import OUTPUT, READING, file_argument, option, optional
from exchrisk_jax._options._types import Choice, ListOf, Number, Pair

SHAPES = ("nonnegative", "unimodal", "symmetric", "log-unimodal", "log-symmetric")
SAMPLE_ESTIMATES = ("median", "iqr", "octiles")

_LOSS, _DISTANCE = Number("[-1e100, 1e100]"), Number("[0, 1e100]")


class BoundsOptions(Reading):
    """The range of VaR and TVaR over every law that meets your assumptions."""

    command = "bounds"
    example = "--mean 10 --sd 13 --assume unimodal,nonnegative"
    main_panel = "What is known"

    losses = file_argument(
        "LOSSES", "A file from which to estimate the mean and sd.", required=False
    )
    mean = optional(_LOSS, "X", "The mean.")
    sd = optional(_DISTANCE, "X", "The most that the standard deviation can be.")
    assume = option(
        ListOf(Choice((*SHAPES, *SAMPLE_ESTIMATES)), distinct=True, repeats=True),
        (),
        "A,B,...",
        "Shapes that the law has, and quantiles to estimate from the file.",
    )
    min = optional(_LOSS, "X", "The least possible loss.")
    max = optional(_LOSS, "X", "The greatest possible loss.")
    median = optional(_LOSS, "X", "The median.")
    iqr = optional(_DISTANCE, "X", "The distance between the quartiles.")
    quantiles = option(
        ListOf(Pair(PROBABILITY, Number(), "LEVEL:VALUE")),
        (),
        "P:X,P:X,...",
        "Known quantiles, by level.",
    )
    levels = levels(0.95, 0.995)
    rvar_to = optional(
        Number("(0, 1]"),
        "P",
        "Also bound RVaR from each level to this one, as 0.999 or 99.9%.",
        panel=OUTPUT,
    )
    retentions = RETENTIONS
    column = option(
        COLUMNS, (), "A,B,...", "The column of losses, or several to add up.", panel=READING
    )
    gains = GAINS
