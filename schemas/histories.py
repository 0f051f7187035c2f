"""Life histories whose surplus is wanted."""

import polars as pl

from ultimo.schemas.tables import Column, Rule, TableSchema

LIFE_HISTORIES = TableSchema(
    "life_histories",
    "A change of state in one possible future of a policy.",
    (
        Column("policy_id", pl.String, "", "A policy of the portfolio"),
        Column("history", pl.String, "", "Tells a policy's histories apart", False),
        Column("time", pl.Float64, "years", "From the valuation date; empty: no change", False),
        Column("state", pl.String, "", "A state of the product, surrendered or free", False),
    ),
    (
        Rule("time", "must be after the valuation date", pl.col("time") > 0),
        Rule(
            "state",
            "and time must both be given, or both be empty",
            pl.col("state").is_null() == pl.col("time").is_null(),
        ),
        Rule(
            "time",
            "repeats another time of the same history",
            pl.struct("policy_id", "history", "time").is_unique(),
        ),
    ),
)
