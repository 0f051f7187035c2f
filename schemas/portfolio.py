"""The portfolio's columns, and the rules that hold whatever the products are."""

import polars as pl

from ultimo.schemas.tables import Column, Rule, TableSchema

_LARGEST = 1e15


def _optional(name: str, unit: str, meaning: str, low: float, high: float) -> Column:
    return Column(name, pl.Float64, unit, meaning, False, low, high)


def amount_column(name: str) -> Column:
    """A further amount that a product names."""
    return _optional(name, "money", "An amount of one policy", 0, _LARGEST)


def time_column(name: str) -> Column:
    """A further duration that a product names."""
    return _optional(name, "years", "Years from issue", 0, 130)


def _either(first: str, second: str) -> Rule:
    given = pl.col(first).is_not_null() | pl.col(second).is_not_null()
    return Rule(first, f"give {first} or {second}", given)


INSTALMENT = _optional("premium_instalment", "money", "One payment of premium", 0, _LARGEST)

ONSET_DATE = Column("onset_date", pl.Date, "date", "First day in the present state", False)
MONTHS_IN_STATE = _optional("months_in_state", "months", "In the present state so far", 0, 1560)
"""These two are read where a rate or a payment depends on the time in a state."""

STAND_INS = {
    "term_years": Column("maturity_date", pl.Date, "date", "End of the term", False),
    "premium_years": Column("premium_end_date", pl.Date, "date", "End of the premiums", False),
    "premium": INSTALMENT,
}
"""The columns that may stand in for one of the portfolio's own, in rows where that is empty."""


def given_premium(policies: pl.LazyFrame) -> pl.Expr:
    """A stored policy's premium, or else its instalment, before the frequency is known."""
    has_instalments = policies.collect_schema().get(INSTALMENT.name) == pl.Float64
    return pl.coalesce("premium", INSTALMENT.name) if has_instalments else pl.col("premium")


TERMS = "terms."
"""Starts the stored name of each column that the settings vary by."""


def stored_name(column: str) -> str:
    """The name in a stored portfolio of a column that the settings vary by."""
    return column if column == "sex" else TERMS + column


SECOND_LIFE_COLUMNS = (
    Column("second_sex", pl.String, "", "M or F, of the second life", False),
    Column("second_birth_date", pl.Date, "date", "Give this or `second_issue_age`", False),
    _optional("second_issue_age", "years", "The second life's age at issue", 0, 130),
    _optional("second_mortality_loading", "factor", "Times its force of mortality", 0.01, 100),
)
"""The columns that are read if some product has a second life."""

SECOND_LIFE = "second life"
"""The name of a column of terms that is worked out: it is empty unless a second age is given."""

HAS_SECOND_LIFE = pl.any_horizontal(pl.col("second_birth_date", "second_issue_age").is_not_null())

SECOND_LIFE_TERMS = (
    pl.when(HAS_SECOND_LIFE).then(pl.lit("given")).alias(TERMS + SECOND_LIFE),
    pl.col("second_sex").alias(TERMS + "second_sex"),
)
"""The columns of terms by which the policies of a product with a second life are told apart."""

UNIQUE_ID = Rule(
    "policy_id", "must be unique", pl.col("policy_id").is_unique() | pl.col("policy_id").is_null()
)
"""The one rule that a piece of the portfolio cannot be checked against on its own."""

PORTFOLIO = TableSchema(
    "portfolio",
    "A policy, or `count` identical ones.",
    (
        Column("policy_id", pl.String, "", "Unique name of the policy"),
        Column("product", pl.String, "", "A product of the valuation file"),
        Column("sex", pl.String, "", "M or F; may be empty where no rate depends on it", False),
        Column("birth_date", pl.Date, "date", "Give this or `issue_age`", False),
        _optional("issue_age", "years", "Age at issue", 0, 130),
        Column("issue_date", pl.Date, "date", "Give this or `duration_months`", False),
        _optional("duration_months", "months", "From issue to the valuation date", -1200, 1560),
        _optional("term_years", "years", "Term from issue; empty: for life", 0, 130),
        Column("benefit", pl.Float64, "money", "Sum insured or yearly annuity", True, 0, _LARGEST),
        _optional("premium", "money", "Per year, or single; empty: by equivalence", 0, _LARGEST),
        _optional("premium_years", "years", "Years of premiums; empty: all", 0, 130),
        _optional("count", "policies", "Number of identical policies; empty: 1", 0, 1e12),
        Column("state", pl.String, "", "State at the valuation date; empty: the first", False),
        Column("fund", pl.String, "", "Fund; empty: the product's", False),
        _optional("free_policy_factor", "share", "Below 1 for a free policy", 0, 1),
        _optional("bonus_units", "units", "Bonus held, as a multiple of the benefit", 0, 1e6),
        _optional("mortality_loading", "factor", "Times the force of mortality", 0.01, 100),
    ),
    (
        UNIQUE_ID,
        Rule("sex", "must be M or F", pl.col("sex").is_in(["M", "F"])),
        _either("issue_age", "birth_date"),
        _either("issue_date", "duration_months"),
        Rule("term_years", "must be above 0; leave it empty for life", pl.col("term_years") != 0),
        Rule(
            "premium_years",
            "must not exceed term_years",
            ~(pl.col("premium_years") > pl.col("term_years")) | (pl.col("term_years") <= 0),
        ),
    ),
)
