"""Results of the stage movement. `amount` is on the market basis throughout."""

import polars as pl

from ultimo.schemas.results.reserves import COHORT, FUND, POLICY_ID, PRODUCT, money
from ultimo.schemas.tables import Column, TableSchema

_EVENTS = (
    "new_business",
    "accounts",
    "deaths",
    "lapses",
    "state_changes",
    "maturities",
    "bonus",
    "policy_changes",
    "assumptions",
    "curve",
    "unexplained",
)
MOVEMENT_SOURCES = (
    "opening",
    "model_change",
    "expected_interest",
    "expected_premiums",
    "expected_benefits",
    "expected_expenses",
    *_EVENTS,
    "closing",
)
PROFIT_SOURCES = ("model_change", "interest", "premiums", "benefits", "expenses", *_EVENTS)

MOVEMENT = TableSchema(
    "movement",
    "A step from a cohort's value in the earlier version to its value now. The rows are in the "
    "order of the steps, and all before `closing` add up to it.",
    (
        COHORT,
        Column("source", pl.String, "", ", ".join(MOVEMENT_SOURCES)),
        money("amount", "Market value, or the step's addition to it"),
        money("technical_amount", "Technical reserve, or the step's addition to it"),
        FUND,
        PRODUCT,
        Column("since", pl.Date, "date", "The date of the earlier version"),
        Column("since_version", pl.Int64, "", "The number of the earlier version"),
    ),
)

PROFIT = TableSchema(
    "profit",
    "A source of a cohort's profit since the earlier version. The sources add up to the profit.",
    (
        COHORT,
        Column("source", pl.String, "", ", ".join(PROFIT_SOURCES)),
        money("amount", "Profit with the liabilities at market value; a loss is negative"),
        money("technical_amount", "Profit with the liabilities at the technical reserve"),
        FUND,
        PRODUCT,
    ),
)

VANISHED_POLICIES = TableSchema(
    "vanished_policies",
    "A policy of the earlier version that is gone without an exit, before the end of its term.",
    (
        POLICY_ID,
        COHORT,
        Column("count", pl.Float64, "policies", "The number that are missing"),
        money("amount", "The market value that they would have had now, left in `unexplained`"),
        money("technical_amount", "The technical reserve that they would have had now"),
    ),
)

POLICY_CHANGES = TableSchema(
    "policy_changes",
    "A policy whose record has changed since the earlier version; one that has changed its cohort "
    "has a row in each. The rows add up to the movement's step `policy_changes`.",
    (
        POLICY_ID,
        COHORT,
        Column("fields", pl.String, "", "The columns that changed, indexation or set_aside"),
        money("amount", "The market value as the record is now, less as it was"),
        money("technical_amount", "The same for the technical reserve"),
        FUND,
        PRODUCT,
    ),
)

TABLES = (MOVEMENT, PROFIT, POLICY_CHANGES, VANISHED_POLICIES)
