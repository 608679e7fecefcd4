"""The commands on payments under random returns."""

from exchrisk_jax._options._option import (
    READING,
    RETENTIONS,
    SIMULATION,
    Command,
    Option,
    levels,
    returns,
    text,
)

_OUTPUT = levels("0.95,0.995"), RETENTIONS

PROVISION = Command(
    "provision",
    "The fund that covers future payments: bounds in closed form, beside a simulation.",
    "--years 20 --mu 0.07 --sigma 0.1",
    Option("payments", "PAYMENTS", "A file of times and amounts, or - for standard input.", text),
    {
        "The payments": (
            Option("years", "N", "Pay 1 at each of N year ends, in place of a file."),
        ),
        "Returns": returns(required=True),
        "Simulation": SIMULATION,
        "Output": _OUTPUT,
        "Reading the file": READING,
    },
)

ANNUITY = Command(
    "annuity",
    "The fund that covers life annuities: bounds in closed form, beside a simulation.",
    "--age 65 --mu 0.05 --sigma 0.1",
    None,
    {
        "The annuity": (
            Option("age", "YEARS", "The age of each life.", required=True),
            Option("policies", "N", "How many lives. Figures are their total. Default 1."),
            Option("average", "", "Show one policy's share of a very large portfolio."),
            Option("amount", "AMOUNT", "The first yearly payment. Default 1."),
            Option("indexation", "RATE", "The yearly growth of the payments."),
            Option("deferral", "YEARS", "Years in which nothing is paid."),
            Option("fund", "AMOUNT", "Also show the yearly amount that this fund sustains."),
        ),
        "Mortality": (
            Option("table", "FILE", "qx or lx by age, XTbML or HMD. Default: Belgian MR.", text),
            Option("year", "YEAR", "The year to take from the table. Default: its latest."),
            Option("ultimate", "", "Pass over a table's select rates."),
        ),
        "Returns": returns(required=True),
        "Simulation": SIMULATION,
        "Output": _OUTPUT,
        "Reading the file": READING,
    },
)
