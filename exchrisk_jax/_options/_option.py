"""How a command and its options are declared, and the reading of typed numbers."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

from exchrisk_jax._text import typed_number as number
from exchrisk_jax.errors import InputError


def numbers(name: str, text: str) -> list[float]:
    """Numbers separated by commas."""
    items = text.split(",")
    for item in items[1:]:
        if item[:1] == "0" and item[1:2].isdigit():
            raise InputError(f"`{name}` is a list, so write each number with no commas: {text!r}")
    return [number(name, item) for item in items]


def text(name: str, text: str) -> str:
    return text


def texts(name: str, text: str) -> list[str]:
    """Words separated by commas."""
    return [item.strip() for item in text.split(",")]


class Option(NamedTuple):
    """An argument of a study. One with no `metavar` is a switch. Defaults belong to the study."""

    name: str
    metavar: str
    help: str
    read: Callable[[str, str], Any] = number
    required: bool = False
    repeats: bool = False


class Command(NamedTuple):
    """A study, with its file if it takes one, and its options by panel."""

    name: str
    help: str
    example: str
    file: Option | None
    panels: dict[str, Sequence[Option]]
    package: str = "studies"


def levels(default: str) -> Option:
    return Option(
        "levels", "P,P,...", f"Confidence levels, as 0.995 or 99.5%. Default {default}.", numbers
    )


RETENTIONS = Option("retentions", "D,D,...", "Retentions for stop-loss premiums.", numbers)
READING = (
    Option("sheet", "NAME", "The sheet of a workbook.", text),
    Option("decimal", "MARK", "'.' or ',', if the file leaves it in doubt.", text),
)
SEED = Option("seed", "N", "The seed, which fixes the result. Default 0.")
SIMULATION = (
    Option("paths", "N", "Paths to simulate, or 0 for none. Default 65536."),
    SEED,
    Option("method", "auto|plain", "auto, the default, reduces the variance where it can.", text),
    Option("precision", "FRACTION", "Stop once each TVaR has this relative standard error."),
)


def returns(*, required: bool) -> tuple[Option, ...]:
    return (
        Option("mu", "RATE", "The mean yearly log-return.", required=required),
        Option("sigma", "RATE", "The volatility of the log-return.", required=required),
        Option("reversion", "A", "The speed at which returns revert (Ornstein-Uhlenbeck)."),
    )
