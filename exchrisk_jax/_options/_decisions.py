"""The commands that choose: an investment mix, and each line's capital."""

from exchrisk_jax._options._common import (
    COLUMNS,
    GAINS,
    PATHS,
    SEED,
    PaymentReading,
    Reading,
    levels,
)
from exchrisk_jax._options._declare import (
    READING,
    REQUIRED,
    file_argument,
    option,
    optional,
    switch,
)
from exchrisk_jax._options._limits import MAX_YEARS
from exchrisk_jax._options._types import Choice, ListOf, Number, Rate

ELLIPTICAL_LAWS = (
    *("normal", "student", "logistic", "exponential-power", "laplace", "laplace-mixture"),
)

_MARKET, _CONSTRAINTS = "The market", "Constraints"
_PLAUSIBLE_WEIGHT = 5  # Borrowing takes a weight past 1, but seldom this far.


class InvestOptions(PaymentReading):
    """The constant mix of assets that is best for saving, or for covering payments."""

    command = "invest"
    example = (
        "--goal save --years 40 --rate 0.03 --drifts 0.06,0.1 --vols 0.1,0.2 --correlation 0.5"
    )
    main_panel = "The aim"

    amounts = file_argument(
        "AMOUNTS", "A file of times and amounts, in place of 1 a year.", required=False
    )
    goal = option(
        Choice(("save", "provide")), REQUIRED, "save|provide", "The most wealth, or the least fund."
    )
    years = optional(Number(f"[0, {MAX_YEARS}]"), "N", "The years of saving or of payments.")
    objective = option(
        Choice(("quantile", "tail", "probability")), "quantile", "NAME", "What is optimised."
    )
    target = optional(Number(), "AMOUNT", "The wealth that is wanted, or the fund at hand.")
    rate = option(
        Rate("[-1, 1]"),
        REQUIRED,
        "RATE",
        "The risk-free force of interest per year, as 0.03 or 3%.",
        panel=_MARKET,
    )
    drifts = option(
        ListOf(Rate("[-10, 10]"), nonempty=True),
        REQUIRED,
        "M,M,...",
        "The risky assets' drifts per year, as 0.06,0.1 or 6%,10%.",
        panel=_MARKET,
    )
    vols = option(
        ListOf(Rate("[1e-6, 10]"), nonempty=True),
        REQUIRED,
        "S,S,...",
        "Their volatilities over a year, as 0.1,0.2 or 10%,20%.",
        panel=_MARKET,
    )
    correlation = optional(
        ListOf(Number("[-1, 1]"), usually_one=True),
        "R,R,...",
        "One for all pairs, as 0.5 or 50%, or those above the diagonal.",
        panel=_MARKET,
    )
    no_borrowing = switch("The weights sum to 1 or less.", panel=_CONSTRAINTS)
    no_short_sales = switch("No weight is negative.", panel=_CONSTRAINTS)
    limits = optional(
        ListOf(Rate(plausible=_PLAUSIBLE_WEIGHT)),
        "W,W,...",
        "The greatest weight of each asset, as 0.6 or 60%.",
        panel=_CONSTRAINTS,
    )
    paths = PATHS
    seed = SEED
    levels = levels(0.95)


class AllocateOptions(Reading):
    """Each line's share of the TVaR of the total, by four rules."""

    command = "allocate"
    example = "examples/scenarios.csv --levels 0.95"
    main_panel = "The law"

    scenarios = file_argument(
        "SCENARIOS", "A file of losses, with a column for each line.", required=True
    )
    law = option(
        Choice(("empirical", *ELLIPTICAL_LAWS)), "empirical", "NAME", "The joint law of the lines."
    )
    param = optional(Number(), "X", "Student's degrees of freedom (5), or the power s (0.75).")
    levels = levels(0.99)
    lines = option(COLUMNS, (), "A,B,...", "The columns to use.", panel=READING)
    gains = GAINS
