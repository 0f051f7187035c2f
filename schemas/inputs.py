"""The input tables other than the portfolio, as they are stored."""

from collections.abc import Iterable

import polars as pl

from ultimo.schemas.tables import Column, Rule, TableSchema

_KEYS = ("age", "duration", "year", "sex")

CLASS = "class:"
"""Starts the name of a class column: a key of a table that is also a column of the portfolio.

For example, ``class:smoker`` says for which value of the policies' ``smoker`` a row is meant.
"""
_CLASSES = f"^{CLASS}.*$"

FIRST_YEAR, LAST_YEAR = 1500, 2500


def class_names(columns: Iterable[str]) -> list[str]:
    """Pick the class columns from the columns of a stored rate or premium table."""
    return [name for name in columns if name.startswith(CLASS)]


# A stored table also has its class columns, and the flag ``by_birth`` if its years are years of
# birth. An improvement scale has the flag ``exponential`` if its headings say so.
RATES = TableSchema(
    "rates",
    "A value of a rate table or improvement scale.",
    (
        Column("age", pl.Int64, "years", "Age; empty in a table by duration", False, 0, 150),
        Column(
            "duration", pl.Int64, "years", "0 in the first year; empty: ultimate", False, 0, 150
        ),
        Column("year", pl.Int64, "year", "Calendar or birth year; empty: all", False, 1500, 2500),
        Column("sex", pl.String, "", "M or F; empty: both", False),
        Column("value", pl.Float64, "per year", "Probability, intensity or improvement"),
    ),
    (
        Rule(
            "age",
            "repeats another row's age, duration, year and sex",
            pl.struct(*_KEYS, _CLASSES).is_unique(),
        ),
        Rule("age", "needs an age or a duration", pl.coalesce("age", "duration").is_not_null()),
        Rule("sex", "must be M or F", pl.col("sex").is_in(["M", "F"])),
    ),
)

AGE_SHIFTS = TableSchema(
    "age_shifts",
    "The years that are added to the ages of lives born in a span of years.",
    (
        Column("birth_year", pl.Int64, "year", "First year of birth", True, FIRST_YEAR, LAST_YEAR),
        Column("last_birth_year", pl.Int64, "year", "Last year", False, FIRST_YEAR, LAST_YEAR),
        Column("sex", pl.String, "", "M or F; empty: both", False),
        Column("shift", pl.Float64, "years", "Above 0 for an older age", low=-50, high=50),
    ),
    (
        Rule(
            "birth_year",
            "is after the last year",
            pl.col("birth_year") <= pl.col("last_birth_year"),
        ),
        Rule("sex", "must be M or F", pl.col("sex").is_in(["M", "F"])),
    ),
)

_RATE, _IS_FACTOR = pl.col("rate"), pl.col("quotes") == "discount_factor"

CURVE = TableSchema(
    "curve",
    "A point of a yield curve, as it is quoted.",
    (
        Column("term", pl.Float64, "years", "Time to maturity", low=0, high=200),
        Column("rate", pl.Float64, "per year", "Rate, 0.03 for 3%, or discount factor"),
        Column("quotes", pl.String, "", "The kind of rate, as the setting of this name has it"),
        # For Smith-Wilson: the last liquid point plus the convergence period in an EIOPA workbook.
        Column("convergence_point", pl.Float64, "years", "By the publisher's period", False),
    ),
    (
        Rule("term", "repeats another row's term", pl.col("term").is_unique()),
        Rule("rate", "must be at least -0.3", _IS_FACTOR | (_RATE >= -0.3)),
        Rule("rate", "must be at most 0.5", _IS_FACTOR | (_RATE <= 0.5)),
        Rule(
            "rate",
            'must be a discount factor between 0 and 2; for prices per 100, set unit = "percent"',
            ~_IS_FACTOR | _RATE.is_between(0, 2, "none"),
        ),
    ),
)

PREMIUM_KEYS = ("issue_age", "term_years", "sex")

PREMIUM_RATES = TableSchema(
    "premium_rates",
    "A premium per unit of benefit. A key that the file lacks matches every policy.",
    (
        Column("issue_age", pl.Int64, "years", "Age last birthday at issue", False, 0, 130),
        Column("attained_age", pl.Int64, "years", "That age plus policy years", False, 0, 130),
        Column("term_years", pl.Float64, "years", "Term", False, 0, 130),
        Column("sex", pl.String, "", "M or F", False),
        Column("rate", pl.Float64, "per benefit", "One instalment of premium", low=0),
    ),
    (
        Rule(
            "rate",
            "repeats another row's age, term and sex",
            pl.struct(
                pl.coalesce("issue_age", "attained_age"), *PREMIUM_KEYS[1:], _CLASSES
            ).is_unique(),
        ),
    ),
)
