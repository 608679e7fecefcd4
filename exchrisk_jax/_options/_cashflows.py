"""The commands on payments under random returns."""

from exchrisk_jax._options._common import PaymentReading, PresentValueOptions
from exchrisk_jax._options._declare import REQUIRED, file_argument, option, optional, switch
from exchrisk_jax._options._limits import MAX_AGE, MAX_POLICIES, MAX_YEARS
from exchrisk_jax._options._types import Choice, File, Number, Rate, Whole

_MORTALITY = "Mortality"


class ProvisionOptions(PresentValueOptions, PaymentReading):
    """The fund that covers future payments: bounds in closed form, beside a simulation."""

    command = "provision"
    example = "--years 20 --mu 0.07 --sigma 0.1"
    main_panel = "The payments"

    payments = file_argument(
        "PAYMENTS", "A file of times and amounts, or - for standard input.", required=False
    )
    years = optional(Whole(1, MAX_YEARS), "N", "Pay 1 at each of N year ends, in place of a file.")


class AnnuityOptions(PresentValueOptions):
    """The fund that covers life annuities: bounds in closed form, beside a simulation."""

    command = "annuity"
    example = "--age 65 --mu 0.05 --sigma 0.1"
    main_panel = "The annuity"

    age = option(Number("[0, inf)"), REQUIRED, "YEARS", "The age of each life.")
    policies = option(Whole(1, MAX_POLICIES), 1, "N", "How many lives. Figures are their total.")
    average = switch("Show one policy's share of a very large portfolio.")
    amount = option(Number("(0, 1e50]"), 1.0, "AMOUNT", "The first yearly payment.")
    indexation = option(
        Rate("(-1, 1]"), 0.0, "RATE", "The growth of the payments per year, as 0.02 or 2%."
    )
    deferral = option(Whole(0, MAX_AGE), 0, "YEARS", "Years in which nothing is paid.")
    fund = optional(
        Number("(0, 1e100]"), "AMOUNT", "Also show the yearly amount that this fund sustains."
    )
    table = optional(
        File(),
        "FILE",
        "A life table as published, or XTbML. Default: Belgian MR.",
        panel=_MORTALITY,
    )
    year = optional(
        Whole(0, 9999),
        "YEAR",
        "The year to take from the table. Default: its latest.",
        panel=_MORTALITY,
    )
    ultimate = switch("Pass over a table's select rates.", panel=_MORTALITY)
    sex = optional(
        Choice(("male", "female", "both")),
        "SEX",
        "The sex to take from the table.",
        panel=_MORTALITY,
    )
    table_ages = optional(
        Choice(("issue", "attained")),
        "KIND",
        "What a select table's ages are. Default: as the file shows.",
        panel=_MORTALITY,
    )
