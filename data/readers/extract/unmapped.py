"""Noticing a column that the valuation file overlooks, and that would change the result."""

import re
from collections.abc import Iterator, Mapping

import polars as pl

from ultimo.data.readers.extract.cells import kind_of, read_column
from ultimo.data.readers.grid import key
from ultimo.data.readers.headers import Table
from ultimo.schemas.faults import InputError, fault, listed
from ultimo.schemas.settings.portfolio import PortfolioSettings

_WHOSE = "(pol|policy|contract|cover|record|vertrags?|police|current)?"
_STATUS = _WHOSE + "(status|stat|statut|zustand|tilstand|estado|stato)(code|cd|desc|text)?"
_CURRENCY = _WHOSE + "(currency|ccy|curr?|wahrung|waehrung|valuta|devise|moneda)(code|cd|iso|id)?"
_ENDED = (
    "^(laps|death|dead|died|deceased|surr|matur|expir|terminat|cancel|ceased|ended|exited|inactive"
    "|void|ntu$|not taken|storn|tod|verstorben|abgelaufen|ablauf|r[üu]ckkauf|gek[üu]ndigt|beendet"
    "|d[ée]c[èeé][sd]|rach[ae]t|r[ée]sili|død|ophørt|genkøb|udløb)"
)
_PREMIUM = "prem|prems|premium|premiums|beitrag|pramie|praemie|prime"
_SPAN = "term|years|yrs|period|duration|dur"
_USUAL = {
    "premium_years": (_PREMIUM + "|paying|payment|pay", _SPAN),
    "premium": (_PREMIUM,),
    "count": ("count|cnt|pols|policies|anzahl",),
    "term_years": ("term|laufzeit",),
}
"""For each column with a default, the words of which another name for it has one of each set."""
_OTHER_THINGS = (
    "freq|frequency|mode|rate|rates|date|dt|day|type|code|cd|id|flag|ind|status|class|band|basis"
    "|loading|factor|pct|percent|tax|waiver|holiday|growth|increase|index|escalation|paid|accum"
    "|arrears|due|end|age|reserve|unearned|claim|claims|child|children|dependant|dependants|rider"
    "|riders|row|record|guarantee|guar|loan|deferred|remaining|outstanding|elapsed|reins|ri|ceded"
    "|single|care|long|short"
)


def is_currency_name(name: str) -> bool:
    """Whether a column's name is a usual one for a policy's currency."""
    return bool(re.fullmatch(_CURRENCY, key(name)))


def is_status_name(name: str) -> bool:
    """Whether a column's name is a usual one for a policy's status."""
    return bool(re.fullmatch(_STATUS, key(name)))


def usual_meaning(name: str) -> str | None:
    """Return the column with a default for which this is a usual name, as count for pol_count."""
    words = _words(name)
    if any(re.fullmatch(_OTHER_THINGS, word) for word in words):
        return None
    for ours, sets in _USUAL.items():
        if all(any(re.fullmatch(one, word) for word in words) for one in sets):
            return ours
    return None


def currency_column(table: Table, unused: Mapping[str, int]) -> int | None:
    """The number of the first of the ``unused`` columns that is named as a currency."""
    return next((k for name, k in unused.items() if is_currency_name(name)), None)


def overlooked_statuses(
    table: Table, source: PortfolioSettings, columns: Mapping[str, int]
) -> Iterator[tuple[str, str, bool]]:
    """For each of ``columns`` that is a status: its name, a message, and whether some ended."""
    for name, number in columns.items():
        if is_status_name(name) and not source.status:
            values = read_column(table, source, number, "text")[0].drop_nulls().unique().sort()
            table.saw(f"statuses in {name}", tuple(values))
            some_ended = bool(values.str.to_lowercase().str.contains(_ENDED).any())
            if some_ended or len(values) > 1:
                message = (
                    f"has the values {listed(values)}, and all would be valued as in force; say "
                    f'which are with status = {{ column = "{name}", in_force = [...], exits = '
                    "{ ... } } or with where, or list it under 'ignore'"
                )
                yield name, message, some_ended


def usual_name_faults(
    table: Table,
    source: PortfolioSettings,
    found: Mapping[str, int],
    absent: set[str],
    unused: Mapping[str, int],
) -> Iterator[pl.DataFrame]:
    """A fault for each ``absent`` column that is in the file by a usual name, as policy_count is.

    There is none where the default gives the same as that column would.
    """
    for name, number in unused.items():
        ours = usual_meaning(name)
        if ours and ours in absent and _would_matter(table, source, number, ours, found):
            rule = (
                f"is missing, so its default would be used, but the file has '{name}'; "
                f'map it with columns = {{ {ours} = "{name}" }}{_also(ours)}; '
                "if it is something else, list it under 'ignore'"
            )
            yield fault(table.path, rule, ours)


def _also(name: str) -> str:
    if name == "premium":
        return ", or as premium_instalment if it is one of several payments a year"
    return ", or derive it if it is in months" if name.endswith("years") else ""


def _words(name: str) -> list[str]:
    """The words of a name such as AnnualPremium, ANNUAL_PREM or annualpremium."""
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name)
    spaced = re.sub(
        r"(?i)(premiums?|prem(?!i)|beitrag|(?<=policy)count|(?<=pol)count)", r" \1 ", spaced
    )
    return [key(word) for word in re.split(r"[\W_\d]+", spaced) if word]


def _would_matter(
    table: Table, source: PortfolioSettings, number: int, ours: str, found: Mapping[str, int]
) -> bool:
    if kind_of(table, source, number, is_quantity=True) != "number":
        return False
    try:
        values = read_column(table, source, number, "number")[0]
        if ours == "premium_years" and "term_years" in found:
            return bool(
                (values != read_column(table, source, found["term_years"], "number")[0])
                .fill_null(values.is_not_null())
                .any()
            )
    except InputError:
        return True  # they are numbers, though their decimal mark is in doubt
    if ours == "term_years":  # 0, 99 and more stand for life
        return bool(values.is_between(0, 99, closed="none").any())
    return bool((values != 1).any() if ours == "count" else values.is_not_null().any())
