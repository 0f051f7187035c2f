"""The names that administration systems and model-point files give to their columns."""

import itertools
import re

from ultimo.data.readers.extract.unmapped import is_currency_name, is_status_name, usual_meaning
from ultimo.data.readers.grid import key
from ultimo.schemas.portfolio import PORTFOLIO, STAND_INS

OWN = {column.name: column for column in (*PORTFOLIO.columns, *STAND_INS.values())}
"""Ultimo's own portfolio columns, which a file need not map if it has them under these names."""


def _joined(*parts: str) -> list[str]:
    """Every name made of one word from each part, where - stands for no word."""
    return [key("".join(words)) for words in itertools.product(*map(str.split, parts))]


def _dates(events: str) -> list[str]:
    """The names of the date of any of these events."""
    return _joined(events, "date dt datum dato -") + _joined("date dateof datede dated dt", events)


_NUMBER = "id no nr num number nummer ref"
_MONTHS, _YEARS = "m mth mths month months", "y yr yrs year years"
_PREMIUM = "premium prem"
_TERM = "term policyterm polterm laufzeit"
_DURATION = "duration durationif durationinforce dur elapsed"
_FREQUENCY = "frequency freq mode"

USUAL_NAMES: dict[str, list[str]] = {
    "policy_id": _joined("policy pol contract police vertrag vertrags", _NUMBER + " -")
    + _joined("id vsnr pointid modelpoint modelpointid mpid"),
    "product": _joined("product prod plan tariff tarif produkt produit spec", "- code cd id name")
    + _joined("product plan policy", "type"),
    "sex": _joined("- insured annuitant life", "sex gender", "- code cd 1")
    + _joined("geschlecht sexe køn kjønn geslacht"),
    "birth_date": _dates("birth born dob geburts geb naissance fødsels geboorte birthday"),
    "issue_age": _joined("issueage entryage ageatentry ageatissue ageentry eintrittsalter"),
    "issue_date": _dates(
        "issue start commencement commenced comm inception entry effective doc policystart "
        "coverstart beginn versicherungsbeginn vertragsbeginn effet tegnings ikraft ingangs"
    ),
    "duration_months": _joined(_DURATION, _MONTHS) + _joined("monthsinforce"),
    "term_years": _joined(_TERM, _YEARS + " -") + _joined("versicherungsdauer"),
    "maturity_date": _dates(
        "maturity matures mat expiry expiration end coverend policyend ablauf echeance udløbs eind"
    ),
    "benefit": _joined("- basic initial", "sumassured suminsured sa si faceamount face")
    + _joined("benefit cover coverage annuity", "amount amt")
    + _joined("- annual yearly", "annuity pension")
    + _joined("annualincome deathbenefit versicherungssumme vs summe capital forsikringssum"),
    "premium": _joined("annual annualised annualized yearly ann gross office -", _PREMIUM)
    + _joined("jahresbeitrag jahresprämie beitrag prämie prime præmie premie"),
    "premium_instalment": _joined("modal monthly quarterly instalment installment", _PREMIUM)
    + _joined(_PREMIUM, "mth monthly modal instalment installment")
    + _joined("instalment installment zahlbeitrag monatsbeitrag"),
    "premium_years": _joined("premium prem payment pay premiumpaying", "term years period")
    + _joined("ppt beitragsdauer beitragszahlungsdauer"),
    "premium_end_date": _dates("premiumend premend premiumcease premcease beitragsende"),
    "count": _joined("policycount polcount policies polsif polsifinit initpolsif anzahl"),
    # The rest are no columns of Ultimo's, but the draft has a use for each.
    "age": _joined("age currentage attainedage annuitantage alter alder"),
    "duration": _joined(_DURATION, _YEARS + " -"),
    "term_months": _joined(_TERM, _MONTHS),
    "premium_months": _joined("premium prem payment", "term period", _MONTHS),
    "status": _joined("status"),
    "exit_date": _dates("exit left termination terminated status lapse abgang abgangs storno")
    + _joined("termdate"),
    "currency": _joined("currency"),
    "frequency": _joined(_PREMIUM + " payment pay billing -", _FREQUENCY)
    + _joined("zahlweise zahlungsweise zw fractionnement"),
    "smoker": _joined("smoker smoking smk smoke tobacco raucher fumeur ryger", "- status class cd"),
    "technical_rate": _joined("technical tech guaranteed guar valuation", "rate interest")
    + _joined("rechnungszins garantiezins tauxtechnique grundlagsrente"),
}
"""For each role that a column can have, its names without case and punctuation, likeliest first."""

ALL_NAMES = frozenset(OWN).union(*USUAL_NAMES.values())
"""The names by which an extract's header is found among its title lines."""


def role_of(name: str) -> tuple[str, int] | None:
    """Return the role that a column's name suggests, and a rank that is 0 for Ultimo's own name."""
    if own := next((own for own in OWN if key(own) == key(name)), None):
        return own, 0
    # A unit in brackets may tell the role, as in Term (months), or not, as in Premium (EUR).
    for spelt in (key(name), key(re.sub(r"\s*[(\[].*[)\]]$", "", name))):
        for role, names in USUAL_NAMES.items():
            if spelt in names:
                return role, 1 + names.index(spelt)
    loose = "status" if is_status_name(name) else "currency" if is_currency_name(name) else None
    loose = loose or usual_meaning(name)
    return (loose, len(ALL_NAMES)) if loose else None
