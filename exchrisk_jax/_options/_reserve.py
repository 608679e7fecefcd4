"""The `reserve` command."""

import re

from exchrisk_jax._options._option import (
    READING,
    RETENTIONS,
    SIMULATION,
    Command,
    Option,
    levels,
    returns,
    text,
    texts,
)


def _conditions(name: str, typed: str) -> list[str]:
    """A comma starts a new condition only before another COLUMN=."""
    return re.split(r",(?=[^,=]+=)", typed)


RESERVE = Command(
    "reserve",
    "The distribution of the discounted claims reserve, from a run-off triangle.",
    "examples/triangle.csv --mu 0.03 --sigma 0.05",
    Option(
        "triangle", "TRIANGLE", "A wide or long file, or - for standard input.", text, required=True
    ),
    {
        "The triangle": (
            Option("value", "COLUMN", "The column of claims in a long file.", text),
            Option(
                "where",
                "COLUMN=VALUE",
                "Keep only these rows. May be repeated.",
                _conditions,
                repeats=True,
            ),
            Option(
                "by", "A,B,...", "Do a triangle for each key in these columns.", texts, repeats=True
            ),
            Option("cumulative", "", "The values are running totals."),
            Option("incremental", "", "The values are each period's own."),
            Option(
                "origin_months", "N", "The length of origins that are only numbered. Default 12."
            ),
        ),
        "The model": (
            Option(
                "model",
                "NAME",
                "odp (the default), gamma, normal, inverse-gaussian or lognormal.",
                text,
            ),
            Option(
                "predictor",
                "NAME",
                "chain-ladder (the default), trend, hoerl or hoerl-by-origin.",
                text,
            ),
            Option("dispersion", "NAME", "The estimate to use: pearson or deviance.", text),
            Option(
                "variant", "NAME", "process (the default), or hoedemakers: no process error.", text
            ),
        ),
        "Returns": (
            *returns(required=False),
            Option("timing", "end|mid", "When in a period its payments fall. Default end.", text),
        ),
        "Simulation": (
            *SIMULATION,
            Option(
                "replicates", "N", "Bootstrap replicates, or 0 for none. Default 20000 for odp."
            ),
        ),
        "Output": (levels("0.95,0.995"), RETENTIONS),
        "Reading the file": READING,
    },
)
