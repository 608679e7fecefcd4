"""The commands on dependent defaults."""

from exchrisk_jax._options._option import (
    READING,
    RETENTIONS,
    SEED,
    Command,
    Option,
    levels,
    numbers,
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
            Option(
                "fit", "LAW", "Estimate pd and rho by this law's likelihood, not by moments.", text
            ),
            *_MOMENTS,
            Option("loss", "AMOUNT", "The loss on each default. Default 1."),
        ),
        "Models and bounds": (
            _MODELS,
            Option("grid", "L", "Bound only laws on 0, 1/L, ..., 1, for L up to 10000."),
            Option("third_moment", "P", "The chance that three given obligors all default."),
            Option("sharp", "", "Add the attained bounds on TVaR and VaR."),
            Option("unimodal", "", "In the sharp bounds, take Theta to be unimodal."),
        ),
        "Simulation": (
            Option("paths", "N", "Check each law by this many simulated paths. Default none."),
            SEED,
        ),
        "Output": (levels("0.99,0.999"), RETENTIONS),
        "Reading the file": READING,
    },
)

FIT = Command(
    "fit",
    "Every mixing law fitted to a default history by maximum likelihood.",
    "examples/defaults.csv --rating B",
    _HISTORY._replace(required=True),
    {"The history": (_RATING, _MODELS), "Reading the file": READING},
)

PORTFOLIO = Command(
    "portfolio",
    "The exact loss distribution of a book of unlike obligors.",
    "examples/book.csv --model probit --param 0.15",
    Option("book", "BOOK", "A file with pd, and loss or exposure.", text, required=True),
    {
        "The model": (
            Option(
                "model",
                "NAME",
                "probit (the default), gamma, gamma-hazard, stable, stable-hazard, log-hazard or "
                "independent.",
                text,
            ),
            Option("param", "X", "The asset correlation, alpha, or -log(1 - g) for log-hazard."),
            Option("severity", "NAME", "A default costs its loss: fixed, or exponential.", text),
            Option("unit", "AMOUNT", "Round losses to this. By default it is chosen."),
        ),
        "Simulation": (Option("paths", "N", "Check by this many paths. Default none."), SEED),
        "Output": (
            Option("contributions", "", "Give each obligor's share of TVaR."),
            levels("0.99,0.999"),
            RETENTIONS,
        ),
        "Reading the file": READING,
    },
)

RUIN = Command(
    "ruin",
    "The probability that capital runs out, under each mixing law.",
    "--pd 0.049 --rho 0.0156 --claim 15 --capital 0,50,100",
    None,
    {
        "The risk": (
            _MOMENTS[0]._replace(required=True),
            *_MOMENTS[1:],
            Option("claim", "X,X,...", "A claim, in periods of income.", numbers, required=True),
            Option("claim_probs", "P,P,...", "The chances of several sizes of claim.", numbers),
            _MODELS,
        ),
        "Output": (
            Option("capital", "U,U,...", "Whole capitals. Default 0,50,100,200,500.", numbers),
            Option("horizon", "N", "Also give the probability within this many periods."),
            Option("target", "P", "Give the least capital with this probability of ruin."),
        ),
    },
)
