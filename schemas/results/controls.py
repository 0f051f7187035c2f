"""Results that say how far a run can be trusted."""

import polars as pl

from ultimo.schemas.tables import Column, TableSchema

RECONCILIATION = TableSchema(
    "reconciliation",
    "A control total, from the portfolio file to what was valued. A difference stops the run.",
    (
        Column(
            "measure",
            pl.String,
            "",
            "rows, count, or benefit (times count); then any of the rows that `where`, `status` "
            "or `riders` took out, which are in neither count nor benefit",
        ),
        Column("input", pl.Float64, "", "In the portfolio file"),
        Column("set_aside", pl.Float64, "", "Left out of this run"),
        Column("output", pl.Float64, "", "Valued"),
    ),
)

CHECKS = TableSchema(
    "checks",
    "A test that the run made of its own results.",
    (
        Column("check", pl.String, "", "What was tested"),
        Column("subject", pl.String, "", "The cohort or fund, or ALL"),
        Column("value", pl.Float64, "", "The discrepancy found"),
        Column("limit", pl.Float64, "", "The largest size that passes"),
        Column("passed", pl.Boolean, "", "Whether it passed; a failure is also a warning"),
    ),
)

WARNINGS = TableSchema(
    "warnings",
    "Something that did not stop the run and deserves a look.",
    (
        Column("subject", pl.String, "", "The file, setting, cohort or fund"),
        Column("message", pl.String, "", "What was noticed"),
    ),
)

TABLES = (RECONCILIATION, CHECKS, WARNINGS)
