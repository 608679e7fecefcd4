"""The domain of a number, written as mathematicians write it: "[0, 1)"."""

import functools
from typing import Any, NamedTuple

from exchrisk_jax.errors import InputError

REAL = "(-inf, inf)"
POSITIVE = "(0, inf)"


class Interval(NamedTuple):
    """The values that an argument may take."""

    lower: float
    upper: float
    has_lower: bool
    has_upper: bool

    def holds(self, x: Any) -> Any:
        """Whether a number, or each element of an array, lies inside. NaN never does."""
        above = x >= self.lower if self.has_lower else x > self.lower
        return above & (x <= self.upper if self.has_upper else x < self.upper)


@functools.cache
def interval(text: str) -> Interval:
    """Read an interval such as "[0, 1)"."""
    try:
        lower, upper = map(float, text[1:-1].split(","))
        if text[0] in "([" and text[-1] in ")]" and lower <= upper:
            return Interval(lower, upper, text[0] == "[", text[-1] == "]")
    except (TypeError, ValueError):
        pass
    raise InputError(f"{text!r} is not an interval such as '(0, inf)' or '[0, 1]'")


def outside_domain(name: str, domain: str, value: float) -> InputError:
    return InputError(f"`{name}` must be in {domain}, but is {value:.15g}")


def not_a_count(name: str, lower: int, upper: int, value: Any) -> InputError:
    return InputError(
        f"`{name}` must be a whole number from {lower:,} to {upper:,}, but is {value!r:.60}"
    )
