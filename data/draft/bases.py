"""The drafted mortality and bases. An extract tells only which columns they may vary by."""

import re
from collections.abc import Iterator

from ultimo.data.draft.lines import decide, setting, sql_name, toml_key
from ultimo.data.draft.survey import Survey
from ultimo.data.readers.grid import key
from ultimo.data.readers.open_decisions import BLANK

_NON_SMOKER = "n|ns|no|non|nonsmoker|false|nr|nein|nichtraucher|nonfumeur"
_RATE = "technical_interest"
_HIGHEST_FRACTION = 0.15
"""A column of interest rates with a larger number is taken to be in percent."""


def interest_column_lines(survey: Survey) -> Iterator[str]:
    """Write the portfolio's column of technical interest as fractions, if the extract has one."""
    if column := survey.roles.get("technical_rate"):
        in_percent = (column.numbers > _HIGHEST_FRACTION).any()
        unit = "in percent" if in_percent else "as a fraction, or with its sign %"
        yield from decide("interest", f"Confirm that {column.name} is technical interest {unit}.")
        expression = sql_name(column.name) + (" / 100" if in_percent else " * 1")
        yield setting(f"derive.{_RATE}", expression, column.description)


def basis_lines(survey: Survey) -> Iterator[str]:
    """Write the mortality, the technical basis and the market basis, with blanks for the rates."""
    table = {"file": BLANK, "kind": "probability"}
    advice = (
        "A path is relative to this file, and ultimo rates FILE shows how a table is read. A law "
        'will also do: { law = "makeham", a = 0.00022, b = 2.7e-6, c = 1.124 }.'
    )
    yield from ("", "[rates.mortality]")
    yield from decide("mortality", "Give the mortality.", advice)[1:]
    by_sex = {"male": table, "female": table} if "sex" in survey.roles else table
    yield from (setting(name, value) for name, value in by_sex.items())

    yield from ("", "[bases.technical]")
    advice = "Rates are fractions: 0.02 is 2%. This basis gives the technical reserve."
    yield from decide("technical", "Give the technical interest and expenses.", advice)[1:]
    interest = {"column": _RATE} if "technical_rate" in survey.roles else BLANK
    yield setting("interest.effective", interest)
    yield setting("expenses", {"initial": 0, "per_premium": 0, "per_policy": 0})
    yield from _mortality_lines(survey)

    yield from ("", "[bases.market]")
    advice = (
        "This basis gives the market value, with the technical rates and expenses unless it has "
        'its own. For a curve, write interest = { file = "curve.csv", compounding = "effective" }.'
    )
    yield from decide("market", "Give the market basis, or delete its section.", advice)[1:]
    yield setting("extends", "technical")
    yield setting("interest.effective", BLANK)


def _mortality_lines(survey: Survey) -> Iterator[str]:
    if not (column := survey.roles.get("smoker")):
        yield setting("rates.mortality", "mortality")
        return
    advice = (
        f"Rows: {column.tally}. A scale of 1.5 adds 50%; a class may also have its own table. "
        'For one mortality, write rates.mortality = "mortality" and ignore the column.'
    )
    yield from decide("smoker", f"Give the mortality for each {column.name}.", advice)
    yield setting("rates.mortality.by", column.name)
    scaled = {"rate": "mortality", "scale": BLANK}
    for value in column.classes:
        case = "mortality" if re.fullmatch(_NON_SMOKER, key(value)) else scaled
        yield setting(f"rates.mortality.cases.{toml_key(value)}", case)
    if column.cells.has_nulls():
        yield setting("rates.mortality.default", scaled, "for an empty cell")
