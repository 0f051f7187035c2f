"""What the name of a column in a rate table says."""

import re
import unicodedata
from dataclasses import dataclass, replace
from typing import Literal

from ultimo.data.readers.grid import key
from ultimo.data.readers.parsing import SEXES
from ultimo.data.readers.units import UNIT_WORDS, unit_in

Quantity = Literal["probability", "intensity", "central_rate", "survivors", "other"]

_KEYS = {
    "age": r"x|y|(issue|iss|entry|select|exact|attained|att)?age(x|y|s|years|inyears|atentry"
    r"|atissue|(nearest|last)(birthday)?)?"
    r"|alder|(vollendetes)?alter(x|injahren)?|leeftijd|edad|eta|idade",
    "duration": r"t|dur|durations?(t|years)?|pol(icy)?(year|yr|duration)|varighed|dauer",
    "year": r"(calendar)?year|(kalender)?(a?ar|jahr)|annee|cohort|kohorte|generation",
    "sex": r"sex|gender|køn|koen|kjønn|geschlecht|sexe",
}
_BIRTH_YEAR = (
    r"years? ?of ?birth|birth ?(year|cohort)|\byob\b|^born$|\bborn in(?: year|:|$| \d)"
    r"|de naissance|geburtsjahr|jahrgang"
    r"|f[øöo]dsels[åa]+r|födelseår|geboortejaar|di nascita|de nacimiento|de nascimento"
)
_YEARS_OLD = r"(?: ?(?:years?(?: old)?|yrs?\.?|y|jahren?|jahr|ans?|år|jaar|anni|años?|anos?))?"
_OR_OLDER = (
    r"\+|(?:and|or|&) (?:over|older|above|more|up|under|younger|less|below)"
    r"|(?:und|oder|u\.) (?:älter|mehr|darüber|jünger)|(?:et|ou) (?:plus|moins)|og (?:der)?over"
)
_AGE = re.compile(
    rf"(?:(<|under|unter|moins de)|<=|≤|>=|≥|up to|bis|age|alter)? ?(\d{{1,3}})(?:\.0)?{_YEARS_OLD}"
    rf"(?: ?(?:{_OR_OLDER}))?{_YEARS_OLD}"
)
_SEXES = {key(word): sex for word, sex in SEXES.items()}
_SYMBOLS: dict[str, Quantity] = {
    "q": "probability",
    "l": "survivors",
    "m": "central_rate",
    "mu": "intensity",
    "μ": "intensity",
}
_WORDS: dict[str, Quantity] = {
    r"(death)?prob(abilit(y|ies))?(ofdeath|ofdying)?|sterbewahrscheinlichkeit(en)?": "probability",
    r"intensity|forceofmortality|hazard(rate)?": "intensity",
    r"central(death)?rate": "central_rate",
    r"survivors|numberoflives": "survivors",
    r"[adenprst]x|12ax|total|both|deaths|exposures?|population|lifeexpectancy": "other",
}
_ANY_RATE = r"(mort|mortality|death|lapse|surrender|incidence|improvement)?(rates?|values?)?"
_SYMBOL = r"(q|l|mu|m|μ)"


@dataclass(frozen=True)
class Heading:
    """A column of values. A ``known`` one is named as rates usually are.

    An ``ultimate`` column is for the age ``later`` years after its row's, if the name says so.
    ``number`` is a bare number in the name: a duration, a calendar year or an age.
    """

    known: bool = True
    quantity: Quantity | None = None
    sex: str | None = None
    duration: int | None = None
    number: int | None = None
    ultimate: bool = False
    later: int | None = None


def key_column(name: str) -> str | None:
    """Tell by its heading whether a column is the age, duration, year or sex."""
    if re.fullmatch(r"(age)?x\+\d+", name.lower().replace(" ", "")):
        return "age"
    if says_birth_year(name):
        return "year"
    if re.search("month|week|quarter", name, re.IGNORECASE):
        return None
    bare = key(re.sub(r"(?<=\w\w) *\(.*\)$", "", name))
    return next((ours for ours, words in _KEYS.items() if re.fullmatch(words, bare)), None)


def says_birth_year(text: str) -> bool:
    """Tell whether a heading or title speaks of years of birth."""
    words = unicodedata.normalize("NFC", text).lower().replace("_", " ")
    return re.search(_BIRTH_YEAR, words) is not None


def names_cohorts(heading: str) -> bool:
    """Tell whether the heading of a column of years makes them years of birth."""
    return says_birth_year(heading) or key(heading) in ("cohort", "kohorte", "generation")


def whole_age(cell: str) -> str:
    """Return the number in an age such as "65 years", "110+" or "<= 20", or else the cell itself.

    "Under 1 year" is the age 0.
    """
    found = _AGE.fullmatch(" ".join(unicodedata.normalize("NFC", cell).lower().split()))
    return str(int(found[2]) - bool(found[1])) if found else cell


def symbol_in(name: str) -> str:
    """Return the symbol that a heading gives in brackets, as in "Survivors [l(x)]", or else it."""
    found = re.search(r"[\[(]([a-zA-Z])_?\(?([xy])\)?[\])]", name)
    return found[1] + found[2] if found else name


def sex_in(text: str) -> str | None:
    """The one sex that a title names, in whole words."""
    found = {_SEXES.get(key(word)) for word in re.findall(r"[^\W\d_]{3,}", text)} - {None}
    return found.pop() if len(found) == 1 else None


def heading(name: str) -> Heading:
    """Work out what the name of a column of values says."""
    text = unicodedata.normalize("NFKC", name).lower()
    for words in UNIT_WORDS.values():
        text = re.sub(words, " ", text)
    text = re.sub(r"\bin\b", " ", text)
    if unit_in(name):
        text = re.sub(r"\bdeaths\b", "rate", text)
    if (symbol := symbol_in(name)) != name:
        own = _without_sex(symbol.lower())
        return replace(own, sex=sex_in(name) or own.sex)
    if (plain := _without_sex(text)).known and key(text) != "m":
        return plain
    for word in re.findall(r"[^\W\d_]+", text):
        if sex := _SEXES.get(key(word)):
            rest = re.sub(rf"(?<![^\W\d_]){word}(?![^\W\d_])", " ", text, count=1)
            return replace(_without_sex(rest), sex=sex)
    return plain


def _without_sex(text: str) -> Heading:
    """Read a heading such as q[x]+1, l(x), "Duration 3" or "ultimate", in lower case."""
    compact = re.sub(r"[\s_(){}*,:.]|^[\s-]+|[\s-]+$", "", re.sub(r"(?<=\d)\.0$", "", text))
    if found := re.fullmatch(rf"{_SYMBOL}\[x(-\d+)?\](?:\+(\d+))?", compact):
        return Heading(quantity=_SYMBOLS[found[1]], duration=int(found[3] or 0))
    if found := re.fullmatch(rf"{_SYMBOL}x\+(\d+)", compact):
        return Heading(quantity=_SYMBOLS[found[1]], ultimate=True, later=int(found[2]))
    if found := re.fullmatch(rf"{_SYMBOL}(?:x|y|xt)?", compact):
        return Heading(quantity=_SYMBOLS[found[1]], sex="F" if compact.endswith("y") else None)
    if re.fullmatch(r"(duration)?ult(imate)?", compact):
        return Heading(ultimate=True)
    prefix = r"(?:durations?|dur|d|policyyear|year|yr|y|select|sel|t(?=\d\d?(?!\d)))?"
    if found := re.fullmatch(rf"{prefix}(\d{{1,4}})(\+|andover|ormore)?", compact):
        return Heading(number=int(found[1]), ultimate=bool(found[2]))
    for words, quantity in _WORDS.items():
        if re.fullmatch(words, compact):
            return Heading(quantity=quantity)
    return Heading(known=re.fullmatch(_ANY_RATE, compact) is not None)
