"""The commands that choose: an investment mix, and each line's capital."""

from exchrisk_jax._options._option import (
    READING,
    SEED,
    Command,
    Option,
    levels,
    numbers,
    text,
    texts,
)

INVEST = Command(
    "invest",
    "The constant mix of assets that is best for saving, or for covering payments.",
    "--goal save --years 40 --rate 0.03 --drifts 0.06,0.1 --vols 0.1,0.2 --correlation 0.5",
    Option("amounts", "AMOUNTS", "A file of times and amounts, in place of 1 a year.", text),
    {
        "The aim": (
            Option(
                "goal", "save|provide", "The most wealth, or the least fund.", text, required=True
            ),
            Option("years", "N", "The years of saving or of payments."),
            Option("objective", "NAME", "quantile (the default), tail or probability.", text),
            Option("target", "AMOUNT", "The wealth that is wanted, or the fund at hand."),
        ),
        "The market": (
            Option("rate", "RATE", "The risk-free force of interest.", required=True),
            Option("drifts", "M,M,...", "The risky assets' drifts.", numbers, required=True),
            Option("vols", "S,S,...", "Their volatilities.", numbers, required=True),
            Option(
                "correlation", "R,R,...", "One for all pairs, or those above the diagonal.", numbers
            ),
        ),
        "Constraints": (
            Option("no_borrowing", "", "The weights sum to 1 or less."),
            Option("no_short_sales", "", "No weight is negative."),
            Option("limits", "W,W,...", "The greatest weight of each asset.", numbers),
        ),
        "Simulation": (Option("paths", "N", "Paths to simulate, or 0. Default 65536."), SEED),
        "Output": (levels("0.95"),),
        "Reading the file": READING,
    },
)

ALLOCATE = Command(
    "allocate",
    "Each line's share of the TVaR of the total, by four rules.",
    "examples/scenarios.csv --levels 0.95",
    Option(
        "scenarios",
        "SCENARIOS",
        "A file of losses, with a column for each line.",
        text,
        required=True,
    ),
    {
        "The law": (
            Option(
                "law",
                "NAME",
                "empirical (the default), normal, student, logistic, exponential-power, laplace or "
                "laplace-mixture.",
                text,
            ),
            Option("param", "X", "Student's degrees of freedom (5), or the power s (0.75)."),
        ),
        "Output": (levels("0.99"),),
        "Reading the file": (
            Option("lines", "A,B,...", "The columns to use.", texts, repeats=True),
            *READING,
        ),
    },
)
