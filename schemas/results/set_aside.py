"""The policies that a run left out."""

import polars as pl

from ultimo.schemas.tables import Column, TableSchema

SET_ASIDE = TableSchema(
    "set_aside",
    "A fault of a policy that was not valued, under `portfolio.set_aside_share`. Where the "
    "portfolio has several files, a further column `file` names the one at fault.",
    (
        Column("row", pl.Int64, "", "Row of the portfolio file; a policy may have several faults"),
        Column("policy_id", pl.String, "", "The policy", False),
        Column("product", pl.String, "", "Its product, as read", False),
        Column("count", pl.Float64, "policies", "Its count", False),
        Column("benefit", pl.Float64, "money", "Its benefit times count, if readable", False),
        Column("column", pl.String, "", "The column at fault", False),
        Column("value", pl.String, "", "The value at fault", False),
        Column("rule", pl.String, "", "The rule that it breaks"),
    ),
)

TABLES = (SET_ASIDE,)
