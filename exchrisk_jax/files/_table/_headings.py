"""What a heading or a label says: its words, its unit, and whether it names a total."""

import re
from collections.abc import Sequence

from exchrisk_jax.files._source._cells import Fault
from exchrisk_jax.files._table._numbers import CURRENCY, is_missing, is_number

TOTAL = re.compile(
    r"(grand |sub-?)?(totals?|totaal|totale|totaux|sum|summe|somme|gesamt|insgesamt)"
    r"( (general|g\u00e9n\u00e9ral|all))?\W*",
    re.IGNORECASE,
)
_UNIT = re.compile(r"\s*(\(.*\)|\[.*\]|\bin \S+|[%\u2030$\u00a3\u20ac])$")
_SERIAL = re.compile(r"(?:(?<=payment)|(?<=claim)) ?#$")  # It is no amount, as Payment is.
_FOOTNOTE_MARKS = "\u00b9\u00b2\u00b3\u2074\u2075\u2076\u2077\u2078\u2079\u207d\u207e\u2020\u2021 "
_THOUSANDS = r"['\u2019]?000(?:['\u2019]?s)?"
_MULTIPLE = rf"(?:{_THOUSANDS}|(?i:k|m|mm|mn|mio\.?|bn|tsd\.?|thousands?|[mb]illions?))"
_MONEY = rf"(?:{CURRENCY.pattern}|(?i:euros?|dollars|pounds))"
_BARE_UNIT = re.compile(
    rf"\(.*\)|\[.*\]|(?:[Ii]n )?(?:{_MONEY}(?: ?{_MULTIPLE})?|{_MULTIPLE} ?(?:of )?{_MONEY}"
    r"|[kKmMT](?:EUR|USD|GBP|CHF)|['\u2019]000s?|000s|[%\u2030](?: ?p\.? ?a\.?| of \w+)?"
    r"|(?i:bps?|basis points|per ?cent(?:age)?|pct|per ?mille|(?:per|x) ?1[0, ]+|thousands|millions"
    r"|years|yrs|quarters|months|weeks|days|fraction|decimal))"
)
_ZEROS = re.compile(r"(?<![\d.,])000(?![\d.,])")
_FAILED_VALUE = re.compile(
    r"#\S+[!?]|#{2,}|[+-]?inf(?:inity)?|(?:[<>~]=?|about|approx\.?|ca?\.) ?[\d.,]+|[\d.,]+ ?[*?]+"
    r"|=.+",
    re.IGNORECASE,
)
_MONEY_NAMED = re.compile(
    rf"(?<![a-z])(?:{_MULTIPLE} ?)?(?:{_MONEY}(?: ?{_MULTIPLE})?|mn|bn|mio|thousands|millions|000s)"
    r"(?![a-z])",
    re.IGNORECASE,
)
_CODE = re.compile(r"[A-Za-z]{3}\b|^(?i:eur|usd|gbp|chf)(?=[kmb])")
_POSITION = re.compile(r"(?:#|col(?:umn)? ?)?([1-9]\d{0,4})", re.IGNORECASE)
_PERCENT = re.compile(r"(?<!\d)(?<!\d )(?:%|per ?cent|\bpct\b)")
_PER = {r"\u2030|per ?mille?": 1000, r"\bbps?\b|basis points?": 10_000}
_PER_POWER = re.compile(r"(?:per|[x*\u00d7]) ?(1(?:[,. ]?0){2,6})(?![,. ]?\d)")


def words(cell: str) -> str:
    """A heading in lower case, without its unit or punctuation."""
    text = " ".join(re.sub(r"_|(?<=[A-Za-z]{2})-(?=[A-Za-z])", " ", cell).split())
    text = _SERIAL.sub(" no", text.casefold()).strip("#*: ").rstrip(_FOOTNOTE_MARKS)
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
    return TOTAL.fullmatch(cell) is not None


def is_unit(cell: str) -> bool:
    """Whether a cell holds only a unit, such as (EUR) or %."""
    if _BARE_UNIT.fullmatch(cell) is None:
        return False
    return not is_number(cell) or _ZEROS.search(cell) is not None


def money_unit(heading: str) -> str | None:
    """The currency or the multiple that a heading names, as in EUR 000."""
    match = _MONEY_NAMED.search(heading.replace("_", " "))
    return _CODE.sub(_as_code, match[0]) if match else None


def _as_code(letters: re.Match[str]) -> str:
    return letters[0].upper() if CURRENCY.fullmatch(letters[0].upper()) else letters[0]


def is_failed(cell: str) -> bool:
    """Whether a cell stands where a number should: an error, an uncomputed formula or a guess."""
    return not is_missing(cell) and bool(isinstance(cell, Fault) or _FAILED_VALUE.fullmatch(cell))


def is_heading(cell: str) -> bool:
    """Whether a cell says more than a unit, and is not a value that is absent or has failed."""
    return not (is_missing(cell) or is_unit(cell) or is_failed(cell))


def squeezed(cell: str) -> str:
    """A heading without its letter case, spaces or punctuation."""
    return re.sub(r"[^\w%+]|_", "", cell.casefold()) or cell


def named_columns(cells: Sequence[str], name: str) -> list[int]:
    """The columns whose headings are closest to a `name` that the user typed."""
    name = name.strip()
    for fold in (str, str.casefold, squeezed):
        if found := [j for j, cell in enumerate(cells) if fold(cell) == fold(name)]:
            return [] if fold is squeezed and position(name) is not None else found
    return [j for j, cell in enumerate(cells) if cell and squeezed(words(cell)) == squeezed(name)]


def position(name: str) -> int | None:
    """The column, from 0, that a name such as 3 or #3 counts to."""
    match = _POSITION.fullmatch(name.strip())
    return int(match[1]) - 1 if match else None
