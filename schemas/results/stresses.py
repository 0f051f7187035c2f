"""Results of the stage stresses."""

import polars as pl

from ultimo.schemas.results.reserves import BOOK, money
from ultimo.schemas.tables import Column, TableSchema

STRESS_RESULTS = TableSchema(
    "stress_results",
    "What a named stress does to a value of a cohort, or of the book, at the valuation date.",
    (
        Column("stress", pl.String, "", "The stress's name in the valuation file"),
        Column("cohort", pl.String, "", f"The cohort, or {BOOK} for the book"),
        Column(
            "measure",
            pl.String,
            "",
            "market_value or a pv_ column of policy_values; adverse_market_value, which stresses "
            "only the policies whose market value rises; for a stress with bonus, bonus_value "
            "and its sum with the market value, total_value; for accounts, unit_value, "
            "non_unit_value and, with the stage guarantees, time_value",
        ),
        money("base", "The value without any stress"),
        money("stressed", "The value under the stress"),
        money("difference", "Stressed less base; a rise in market_value is a loss"),
        Column("standard_error", pl.Float64, "money", "Of a difference that is simulated", False),
    ),
)

TABLES = (STRESS_RESULTS,)
