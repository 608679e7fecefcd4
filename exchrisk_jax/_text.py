"""Figures and users' words, written for people."""

import math
from decimal import Decimal


def figure(value: float, digits: int = 5) -> str:
    """`value` to about `digits` significant digits, and never rounded above the units."""
    if value == 0:
        return "0"
    if not 1e-4 <= abs(value) < 1e15:
        return f"{value:.{max(digits - 1, 2)}g}"
    text = f"{value:,.{max(0, digits - 1 - math.floor(math.log10(abs(value))))}f}"
    return text.rstrip("0").rstrip(".") if "." in text else text


def percent(level: float) -> str:
    """A level with all its digits, such as 99.5%."""
    return f"{(Decimal(repr(float(level))) * 100).normalize():f}%"


def printable(text: str) -> str:
    """`text` with control characters spelled out, so that it cannot steer a terminal."""
    return "".join(c if c.isprintable() else repr(c)[1:-1] for c in text)
