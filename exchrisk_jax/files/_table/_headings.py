"""What a heading or a label says: its words, its unit, and whether it names a total."""

import re

from exchrisk_jax.files._table._numbers import CURRENCY, is_number

_TOTAL = re.compile(
    r"(grand |sub-?)?(totals?|totaal|totale|totaux|sum|summe|somme|gesamt|insgesamt)"
    r"( (general|g\u00e9n\u00e9ral|all))?\W*",
    re.IGNORECASE,
)
_UNIT = re.compile(r"\s*(\(.*\)|\[.*\]|\bin \S+|[%\u2030$\u00a3\u20ac])$")
_BARE_UNIT = re.compile(rf"\(.*\)|\[.*\]|(?:in )?(?:{CURRENCY.pattern}|[%\u2030]|bps)")
_PERCENT = re.compile(r"(?<!\d)(?<!\d )(?:%|per ?cent|\bpct\b)")
_PER = {r"\u2030|per ?mille?": 1000, r"\bbps?\b|basis points?": 10_000}
_PER_POWER = re.compile(r"(?:per|[x*\u00d7]) ?(1(?:[,. ]?0){2,6})(?![,. ]?\d)")


def words(cell: str) -> str:
    """A heading in lower case, without its unit or punctuation."""
    text = " ".join(re.sub(r"_|(?<=[A-Za-z]{2})-(?=[A-Za-z])", " ", cell).split())
    text = text.casefold().strip("#*: ")
    return _UNIT.sub("", text).strip(". ") or text


def divisor(heading: str, *, fraction: bool) -> int:
    """What a heading says that its values are out of. "Loss (100%)" says nothing of that."""
    text = heading.replace("_", " ").casefold()
    if _PERCENT.search(text):
        return 100
    if fraction and (match := _PER_POWER.search(text)):
        return 10 ** match[1].count("0")
    return next((per for unit, per in _PER.items() if fraction and re.search(unit, text)), 1)


def is_total(cell: str) -> bool:
    """Whether a label says that its row or column adds up the others."""
    return _TOTAL.fullmatch(cell) is not None


def is_unit(cell: str) -> bool:
    """Whether a cell holds only a unit, such as (EUR) or %."""
    return not is_number(cell) and _BARE_UNIT.fullmatch(cell) is not None
