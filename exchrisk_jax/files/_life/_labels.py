"""What the labels of a life table say: an age, a sex, a year, a function, a select duration."""

import functools
import re
from typing import NamedTuple

from exchrisk_jax.files._table._headings import words
from exchrisk_jax.files._table._periods import month_of

AGE = (
    r"(?:attained |att\.? |exact |single )?ages?(?: x| years| exact| (?:last|nearest) birthday)?|x"
    r"|(?:vollendetes )?alter|\u00e2ge(?: x)?|leeftijd|edad|et\u00e0|idade|wiek|\u00e5lder"
    r" > age (?:group|class|interval|at .*)|agegrp"
    r"|(?:issue|iss\.?|entry|select) ages?|(?:age )?\[x\]"
)
QX = (
    r"[1n]?q ?x?|mortality(?: rates?)?|(?:death probability|probability of (?:death|dying))"
    r" > (?:death prob(?:abilit(?:y|ies))?|probabilit(?:y|ies) of (?:death|dying))\b.*|probdeath"
    r"|(?:1,?000 ?)q ?x?|rates? of mortality|sterbewahrscheinlichkeit.*|sterftekans"
    r"|quotients? de mortalit\u00e9.*"
)
LX = (
    r"l ?x?|survivors|lives|number (?:alive|living|surviving)"
    r" > number (?:of (?:lives|survivors)|surviving|left alive)\b.*|\u00fcberlebende.*|survivants"
)
YEAR = (
    "(?:calendar )?year|period"
    " > years|time(?: period)?|ref date|jahr|ann\u00e9e|cohort|year of birth|birth year"
)
# In order of preference, as each is further from qx than the one before.
FUNCTIONS = {
    "qx": QX,
    "lx": LX,
    "px": r"p ?x|p|probsurv|probability of surviving between\b.*",
    "mx": r"n?m ?x|m|deathrate|(?:central|age specific) (?:death|mortality) rates?\b.*",
}
_SEXES = {
    "male": r"males?|m[ae]n|masculin[oe]?|hommes?|m\u00e4nn(?:er|lich)|mannen|hombres|maschi|mle",
    "female": r"females?|wom[ae]n|f[e\u00e9]m[ie]nin[oe]?|femmes?|frauen|weiblich|vrouwen|mujeres"
    r"|femmine|fmle",
    "both": r"both(?: sexes)?|unisex|persons|btsx",
}
_SEX_CODES = {"m": "male", "h": "male", "f": "female", "w": "female", "v": "female"} | (
    dict.fromkeys(("t", "u", "total", "all", "combined", "insgesamt", "ensemble"), "both")
)
_SEX_WORDS = {
    sex: re.compile(rf"(?<![^\W_])(?:{pattern})(?![^\W\d_])", re.IGNORECASE)
    for sex, pattern in _SEXES.items()
}
_YEARS = r"(?: ?(?:years?|yrs?|ans?|jahre?|jaar|a\u00f1os?|anni))?"
_ONE_AGE = re.compile(rf"(?:y|age ?|\[)?(\d{{1,3}})(?:[.,]0*)?\]?{_YEARS}", re.ASCII)
_INTERVAL = re.compile(rf"(\d{{1,3}}) ?(?:[-\u2010-\u2015]|to) ?(\d{{1,3}}){_YEARS}", re.ASCII)
_FIRST_YEAR = re.compile(rf"y_lt1|(?:<|under|less than) ?(?:1|one){_YEARS}")
_OPEN_AGE = re.compile(
    rf"(?:y_ge|>=|\u2265) ?(\d{{1,3}})|(\d{{1,3}})(?:[.,]0*)?{_YEARS} ?"
    rf"(?:\+|plus|(?:and|or|&|und|oder|et|ou|of|en|y|e) (?:over|older|above|more|up|\u00e4lter|mehr"
    rf"|plus|ouder|m\u00e1s|oltre)){_YEARS}",
    re.ASCII,
)


class Age(NamedTuple):
    """A whole age. An open one takes in all later ages."""

    years: int
    open: bool = False


class Duration(NamedTuple):
    """A select table's column: its `years` since selection, or None if it is the ultimate one.

    `ahead` is how far its lives are past their row's age, if the heading says.
    """

    years: int | None
    ahead: int | None = None


@functools.lru_cache(maxsize=1024)
def age_of(cell: str) -> Age | None:
    """The age in such labels as 65, 65-66, Y65, "65 years" and "100 and over"."""
    text = re.sub(r"(?: ?[.\u2026]){2,}$", "", " ".join(cell.casefold().split()))
    text = _before_it_was_a_date(text)
    if text.startswith("y"):
        text = text.partition(":")[0]  # Eurostat's code, before its label.
    if match := _ONE_AGE.fullmatch(text):
        return Age(int(match[1]))
    if (match := _INTERVAL.fullmatch(text)) and int(match[2]) == int(match[1]) + 1:
        return Age(int(match[1]))
    if match := _OPEN_AGE.fullmatch(text):
        return Age(int(match[1] or match[2]), open=True)
    return Age(0) if _FIRST_YEAR.fullmatch(text) else None


def _before_it_was_a_date(text: str) -> str:
    """A spreadsheet takes the intervals from 1-2 to 12-13 for dates, such as 2-Jan and Dec-13."""
    if date := re.fullmatch(r"\d{4}-(\d\d)-(\d\d)", text):
        ends = [12, 13] if text == "2013-12-01" else [int(date[1]), int(date[2])]
    elif (date := re.fullmatch(r"(\d\d?)-([a-z]{3})|([a-z]{3})-(\d\d)", text)) and (
        month := month_of(date[2] or date[3])
    ) is not None:
        ends = [month + 1, int(date[1] or date[4])]
    else:
        return text
    return f"{min(ends)}-{max(ends)}"


def sex_in(text: str) -> str | None:
    """The one sex that a title or a heading names."""
    named = [sex for sex, pattern in _SEX_WORDS.items() if pattern.search(text)]
    return named[0] if len(named) == 1 else None


@functools.lru_cache(maxsize=1024)
def sex_of(cell: str) -> str | None:
    """The sex in a cell that holds nothing else, as a word or a code."""
    text = cell.partition(":")[0].strip().casefold()
    named = (sex for sex, pattern in _SEX_WORDS.items() if pattern.fullmatch(text))
    return next(named, _SEX_CODES.get(text))


def split_heading(heading: str) -> tuple[str, str | None, int | None]:
    """What is left of a heading such as "qx_male_2020" without its sex and year, and those."""
    rest = re.sub(r"(?<=[a-z])(?=[A-Z][a-z])", " ", heading)
    year = re.search(r"(?<![\d.,])(1[6-9]|2[0-2])\d\d(?: ?[-\u2013/] ?\d{2,4})?(?![\d.,])", rest)
    if year:
        rest = rest.replace(year[0], " ")
    if sex := sex_in(rest):
        rest = _SEX_WORDS[sex].sub(" ", rest)
    else:
        parts = re.split(r"[\s_.]+", re.sub(r"\((\w{1,8})\)$", r" \1", rest).strip())
        for place in (-1, 0):
            if sex is None and (sex := _SEX_CODES.get(parts[place].casefold())):
                del parts[place]
                rest = " ".join(parts)
    if sex or year:
        rest = re.sub(r"\(\s*\)", "", rest).strip(" _-.,:/")
    return rest, sex, int(year[0][:4]) if year else None


def rank(patterns: str, heading: str) -> int | None:
    """Which of the `patterns`, separated by " > ", is the first that a heading matches."""
    name = words(heading)
    return next((j for j, p in enumerate(patterns.split(" > ")) if re.fullmatch(p, name)), None)


@functools.lru_cache(maxsize=1024)
def function_of(label: str) -> tuple[str, int] | None:
    """The function of the life table that a label names, and how late a choice the label is."""
    # A code may stand before the label, as in PROBDEATH:..., or a symbol after it, as in ... (qx).
    for name in [label, *re.findall(r"^[A-Z]+(?=:)|(?<=\()\wx(?=\)$)", label)]:
        for function, patterns in FUNCTIONS.items():
            if (late := rank(patterns, name)) is not None:
                # Lx is years lived and Mx a commutation function, if there are also lx and mx.
                return function, 2 * late + (function != "qx" and name[:1].isupper())
    return None


def duration_of(heading: str) -> tuple[str, Duration] | None:
    """The function and duration under a heading such as q[x]+1, l[x-1]+1, qx+2 or Duration 0."""
    text = re.sub(r"[\s_{}$]|\((?!x).*\)$", "", heading.casefold()).replace("\u2212", "-")
    if match := re.fullmatch(r"([ql])\(?\[x(?:-(\d+)|\+(\d+))?\](?:\+(\d+))?\)?", text):
        years = int(match[4] or match[3] or 0)
        return f"{match[1]}x", Duration(years, years - int(match[2] or 0))
    if match := re.fullmatch(r"([ql])\(?x\+(\d+)\)?", text):
        return f"{match[1]}x", Duration(None, int(match[2]))
    if re.fullmatch(r"(?:qx?)?ult(?:imate|\.)?(?:qx?)?|dur(?:ations?)?\d+(?:\+|andover)", text):
        return "qx", Duration(None)
    if re.fullmatch(r"(?:qx?)?sel(?:ect)?(?:qx?)?", text):
        return "qx", Duration(0)
    if match := re.fullmatch(r"(?:dur(?:ation|\.)?|(?:policy)?year|q|sel(?:ect)?)?(\d{1,2})", text):
        return "qx", Duration(int(match[1]))
    return None
