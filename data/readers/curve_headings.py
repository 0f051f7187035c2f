"""What the headings and titles of a yield curve say about its rates and terms."""

import re
import unicodedata

from ultimo.data.readers.grid import key
from ultimo.schemas.settings.interest import Compounding, Quotes, TermUnit

PER_YEAR: dict[TermUnit, float] = {"years": 1, "months": 12, "weeks": 365 / 7, "days": 365}
"""How many of each unit make a year."""

_UNITS: dict[TermUnit, str] = {
    "years": r"y|yrs?|years?|ar|aar|j|jahren?|jahr|ans?|annees?",
    "months": r"m|mos?|mths?|months?|mdr|maneder|monate?n?|mois",
    "weeks": r"w|wks?|weeks?|uger?|wochen?|semaines?",
    "days": r"d|days?|dage?|tage?n?|jours?",
}
_ANY_UNIT = "|".join(_UNITS.values())
_TERM_WORDS = r"terms?|maturity|maturities|tenors?|time|duration|løbetid|laufzeit|maturite|echeance"
_DATE = r"(valuation|reference|curve)?date|dato|datum"
_RATE = r".*(spot|zero|rate|yield|rente|zins|taux).*|value|r|i"
_QUOTES: dict[Quotes, str] = {
    "discount_factor": r"(discount(ing)?|disc|pv) ?factors?|\bdfs?\b|^factors?$"
    r"|(diskont\w*|abzinsungs)faktor|facteurs? d actualisation"
    r"|(zcb|zero( coupon)?( bond)?) prices?",
    "instantaneous_forward": r"instantaneous\b.*\b(forward|fwd)",
    "forward": r"forward(?! looking)|\bfwds?\b|terminzins|terminsrente|taux a terme",
    "spot": r"spot|\bzero|\bzc\b|nulkupon|nullkupon|kassazins",
    "par": r"\bpar\b(?! (an|annee|mois|maturite|echeance)\b)|\bpar(rate|yield)|swap"
    r"|constant maturity",
}
_COMPOUNDING: dict[Compounding, str] = {
    "continuous": r"cont(inuous(ly)?)?",
    "semiannual": r"semi ?annual(ly)?|half yearly",
    "quarterly": r"quarterly",
    "monthly": r"monthly",
    "effective": r"(?<!semi )(?<!half )(annual(ly)?|yearly)",
}


def _words(text: str) -> str:
    """Return the words of a heading in lower case, without accents and punctuation."""
    plain = unicodedata.normalize("NFKD", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", text)).casefold()
    return " ".join(key(word) for word in re.findall(r"(?:[^\W_]|[\u0300-\u036f])+", plain))


def names_terms(name: str) -> bool:
    """Tell whether a heading is that of a column of terms."""
    pattern = rf"t|({_TERM_WORDS})(tomaturity)?(in|en|i)?({_ANY_UNIT})?|years?|months?|weeks|days"
    return re.fullmatch(pattern, key(name)) is not None


def names_dates(name: str) -> bool:
    """Tell whether a heading is that of a column of the curves' dates."""
    return re.fullmatch(_DATE, key(name)) is not None


def names_rates(name: str) -> bool:
    """Tell whether a heading is that of a column of rates, of whatever kind."""
    return bool(quotes_in(name) or re.fullmatch(_RATE, key(name)))


def quotes_in(text: str) -> list[Quotes]:
    """List the kinds of quote that a heading or title names.

    What a curve was derived from does not count, and nor does the ultimate forward rate. A swap
    curve that is also called something else, such as "zero swap rates", is that other thing.
    """
    words = re.sub(
        r"(ultimate|roll|rolled|going|carried|brought) forward|\b(from|based on)\b.*",
        "",
        _words(text),
    )
    found = [quotes for quotes, pattern in _QUOTES.items() if re.search(pattern, words)]
    if "instantaneous_forward" in found:
        found.remove("forward")
    if "discount_factor" in found and not re.search(r"\brates?\b", words):
        return ["discount_factor"]
    if len(found) > 1 and "par" in found and not re.search(r"\bpar\b", words):
        found.remove("par")
    return found


def compounding_in(text: str) -> Compounding | None:
    """Return the one compounding that a heading or title states, if it states one."""
    words = _words(text)
    found = [
        name
        for name, often in _COMPOUNDING.items()
        if re.search(rf"\b({often}) compound|compound(ed|ing) ({often})\b", words)
    ]
    return found[0] if len(found) == 1 else None


def term_unit_in(heading: str) -> TermUnit | None:
    """Return the unit that the heading of the terms names."""
    words = _words(heading)
    for unit, pattern in _UNITS.items():
        if re.search(rf"(\b|{_TERM_WORDS})(in)?({pattern})\b", words):
            return unit
    return "months" if "month" in words else None


def term_unit_in_title(title: str) -> TermUnit | None:
    """Return the unit of terms that a title states, as in "maturities in months"."""
    found = re.search(rf"\b({_TERM_WORDS}) (are )?(in |en |i )?({_ANY_UNIT})\b", _words(title))
    return term_unit_in(found[4]) if found and len(found[4]) > 2 else None


def span_in_years(cell: str) -> float | None:
    """Return a term that is written with its unit, such as 6M, 10 years or 1Y6M, in years."""
    if key(cell) in ("on", "overnight"):
        return 1 / PER_YEAR["days"]
    part = r"(\d+(?:[.,]\d+)?)[ -]?([^\W\d_]+)\.? ?"
    if not re.fullmatch(f"(?:{part})+", cell):
        return None
    years = 0.0
    for number, word in re.findall(part, cell):
        unit = next((u for u, words in _UNITS.items() if re.fullmatch(words, key(word))), None)
        if unit is None:
            return None
        years += float(number.replace(",", ".")) / PER_YEAR[unit]
    return years
