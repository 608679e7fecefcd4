"""The `bounds` command."""

from exchrisk_jax._options._option import (
    READING,
    RETENTIONS,
    Command,
    Option,
    levels,
    text,
    texts,
)
from exchrisk_jax._text import typed_number


def _pairs(name: str, typed: str) -> list[list[float]]:
    return [[typed_number(name, part) for part in pair.split(":")] for pair in typed.split(",")]


BOUNDS = Command(
    "bounds",
    "The range of VaR and TVaR over every law that meets your assumptions.",
    "--mean 10 --sd 13 --assume unimodal,nonnegative",
    Option("losses", "LOSSES", "A file from which to estimate the mean and sd.", text),
    {
        "What is known": (
            Option("mean", "X", "The mean."),
            Option("sd", "X", "The most that the standard deviation can be."),
            Option(
                "assume",
                "A,B,...",
                "nonnegative, unimodal, symmetric, log-unimodal, log-symmetric; and from a file, "
                "median, iqr, octiles.",
                texts,
                repeats=True,
            ),
            Option("min", "X", "The least possible loss."),
            Option("max", "X", "The greatest possible loss."),
            Option("median", "X", "The median."),
            Option("iqr", "X", "The distance between the quartiles."),
            Option("quantiles", "P:X,P:X,...", "Known quantiles, by level.", _pairs),
        ),
        "Output": (
            levels("0.95,0.995"),
            Option("rvar_to", "P", "Also bound RVaR from each level to this one."),
            RETENTIONS,
        ),
        "Reading the file": (
            Option(
                "column",
                "A,B,...",
                "The column of losses, or several to add up.",
                texts,
                repeats=True,
            ),
            *READING,
        ),
    },
)
