"""What the name of a column in a rate table says."""

import re
import unicodedata
from dataclasses import dataclass, replace
from typing import Literal

from ultimo.data.readers.grid import key
from ultimo.data.readers.parsing import SEXES
from ultimo.data.readers.units import UNIT_WORDS

Quantity = Literal["probability", "intensity", "central_rate", "survivors", "other"]

_KEYS = {
    "age": r"x|y|(issue|iss|entry|select|exact|attained|att)?age(x|y|s|years|inyears|atentry"
    r"|atissue|(nearest|last)(birthday)?)?"
    r"|alder|alterx?|leeftijd|edad|eta|idade",
    "duration": r"t|dur|durations?(t|years)?|pol(icy)?(year|yr|duration)|varighed|dauer",
    "year": r"(calendar)?year|a?ar|jahr|annee",
    "sex": r"sex|gender|køn|koen|kjønn|geschlecht|sexe",
}
_SYMBOLS: dict[str, Quantity] = {
    "q": "probability",
    "l": "survivors",
    "m": "central_rate",
    "mu": "intensity",
    "μ": "intensity",
}
_WORDS: dict[str, Quantity] = {
    r"(death)?prob(abilit(y|ies))?(ofdeath|ofdying)?": "probability",
    r"intensity|forceofmortality|hazard(rate)?": "intensity",
    r"central(death)?rate": "central_rate",
    r"survivors|numberoflives": "survivors",
    r"[adenprst]x|12ax|total|both|deaths|exposures?|population|lifeexpectancy": "other",
}
_ANY_RATE = r"(mortality|death|lapse|surrender|incidence|improvement)?(rates?|values?)?"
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
    """Which of age, duration, year and sex a column holds."""
    if re.fullmatch(r"(age)?x\+\d+", name.lower().replace(" ", "")):
        return "age"
    if re.search("month|week|quarter", name, re.IGNORECASE):
        return None
    bare = key(re.sub(r"(?<=\w\w) *\(.*\)$", "", name))
    return next((ours for ours, words in _KEYS.items() if re.fullmatch(words, bare)), None)


def sex_in(text: str) -> str | None:
    """The one sex that a title names, in whole words."""
    found = {SEXES.get(key(word)) for word in re.findall(r"[^\W\d_]{3,}", text)} - {None}
    return found.pop() if len(found) == 1 else None


def heading(name: str) -> Heading:
    text = unicodedata.normalize("NFKC", name).lower()
    for words in UNIT_WORDS.values():
        text = re.sub(words, " ", text)
    text = re.sub(r"\bin\b", " ", text)
    if (plain := _without_sex(text)).known and key(text) != "m":
        return plain
    for word in re.findall(r"[^\W\d_]+", text):
        if sex := SEXES.get(key(word)):
            rest = re.sub(rf"(?<![^\W\d_]){word}(?![^\W\d_])", " ", text, count=1)
            return replace(_without_sex(rest), sex=sex)
    return plain


def _without_sex(text: str) -> Heading:
    compact = re.sub(r"[\s_(){}*,:.]|^[\s-]+|[\s-]+$", "", re.sub(r"(?<=\d)\.0$", "", text))
    if found := re.fullmatch(rf"{_SYMBOL}\[x(-\d+)?\](?:\+(\d+))?", compact):
        return Heading(quantity=_SYMBOLS[found[1]], duration=int(found[3] or 0))
    if found := re.fullmatch(rf"{_SYMBOL}x\+(\d+)", compact):
        return Heading(quantity=_SYMBOLS[found[1]], ultimate=True, later=int(found[2]))
    if found := re.fullmatch(rf"{_SYMBOL}(?:x|y|xt)?", compact):
        return Heading(quantity=_SYMBOLS[found[1]], sex="F" if compact.endswith("y") else None)
    if re.fullmatch(r"(duration)?ult(imate)?", compact):
        return Heading(ultimate=True)
    prefix = r"(?:durations?|dur|d|policyyear|year|yr|y|select|sel|t)?"
    if found := re.fullmatch(rf"{prefix}(\d{{1,4}})(\+|andover|ormore)?", compact):
        return Heading(number=int(found[1]), ultimate=bool(found[2]))
    for words, quantity in _WORDS.items():
        if re.fullmatch(words, compact):
            return Heading(quantity=quantity)
    return Heading(known=re.fullmatch(_ANY_RATE, compact) is not None)
