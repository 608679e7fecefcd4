"""The commands on dependent defaults."""

from exchrisk_jax.cli._options import (
    READING,
    RETENTIONS,
    SEED,
    Command,
    Option,
    levels,
    text,
    texts,
)

_HISTORY = Option(
    "history", "HISTORY", "A file of obligors and defaults by year, or - for standard input.", text
)
_RATING = Option("rating", "NAME", "The rating class to take from HISTORY.", text)
_MOMENTS = (
    Option("pd", "P", "The probability of default."),
    Option("rho", "R", "The correlation of two defaults (not of assets)."),
    Option("joint_pd", "P", "The chance that two given obligors both default, in place of --rho."),
)
_MODELS = Option(
    "models",
    "A,B,...",
    "The laws to show: independent, frechet, beta, gamma, stable, gamma-hazard, stable-hazard, "
    "log-hazard, probit, logit, comonotonic. All by default.",
    texts,
)

CREDIT = Command(
    "credit",
    "Tail risk of the default count under each model, and bounds over all of them.",
    "--pd 4.9% --rho 0.0156 --n 1e6",
    _HISTORY,
    {
        "The obligors": (
            Option("n", "N", "How many obligors, from 1 to 1e8.", required=True),
            _RATING,
            *_MOMENTS,
            Option("loss", "AMOUNT", "The loss on each default. Default 1."),
        ),
        "Models and bounds": (
            _MODELS,
            Option("grid", "L", "Bound only laws on 0, 1/L, ..., 1, for L up to 10000."),
            Option("third_moment", "P", "The chance that three given obligors all default."),
        ),
        "Simulation": (
            Option("paths", "N", "Check each law by this many simulated paths. Default none."),
            SEED,
        ),
        "Output": (levels("0.99,0.999"), RETENTIONS),
        "Reading the file": READING,
    },
)
