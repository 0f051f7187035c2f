"""The movement since an earlier valuation: which one, and what has happened since."""

import datetime
from typing import Annotated, Literal, Self, get_args

import polars as pl
from pydantic import Field, model_validator

from ultimo.schemas.settings.extracts import ExtractSource
from ultimo.schemas.settings.section import Section, Share
from ultimo.schemas.settings.sources import Source
from ultimo.schemas.tables import Column, Rule, TableSchema

ExitCause = Literal[
    "death",
    "lapse",
    "surrender",
    "maturity",
    "other",
    "death_of_first",
    "death_of_second",
    "death_of_both",
]
EXIT_CAUSES: tuple[ExitCause, ...] = get_args(ExitCause)

EXITS = TableSchema(
    "exits",
    "A policy that has left the portfolio, or some of a row's identical policies.",
    (
        Column("policy_id", pl.String, "", "The policy"),
        Column("cause", pl.String, "", "death, lapse, surrender, maturity, other, or who died"),
        Column("date", pl.Date, "date", "Last day in force; empty: the valuation date", False),
        Column("count", pl.Float64, "policies", "Empty: all that have gone", False, 0, 1e12),
        Column(
            "amount", pl.Float64, "money", "Paid in all; empty: by the contract", False, 0, 1e18
        ),
    ),
)

EXITS_BY_STATUS = "exits-by-status"
"""The name of the stored input with the exits that the portfolio's status column gives."""

ACTUALS = TableSchema(
    "actuals",
    "What a fund has earned and spent since the earlier valuation.",
    (
        Column("fund", pl.String, "", "The fund; may be empty if there is only one", False),
        Column(
            "investment_return",
            pl.Float64,
            "share",
            "Return over the whole period, 0.01 for 1%; empty: as the market basis expected",
            False,
            -0.9,
            1,
        ),
        Column(
            "expenses",
            pl.Float64,
            "money",
            "Expenses and commission; empty: as the market basis expected",
            False,
            0,
            1e18,
        ),
    ),
    (
        Rule("fund", "repeats another row's fund", pl.col("fund").is_unique()),
        Rule(
            "investment_return",
            "give investment_return or expenses",
            pl.coalesce("investment_return", "expenses").is_not_null(),
        ),
    ),
)


class ExitsFile(ExtractSource):
    """A file of the period's exits. ``causes`` translates the file's own codes."""

    table_schema = EXITS
    not_for_reading = frozenset({"causes"})
    may_be_absent = True

    causes: dict[str, ExitCause] = Field(default_factory=dict)


class ActualsFile(Source):
    """A file of each fund's investment return and expenses in the period."""

    table_schema = ACTUALS
    may_be_absent = True


class MovementSettings(Section):
    """``since`` and ``version`` name the earlier valuation; left out, it is the latest one."""

    exits: ExitsFile | None = None
    actuals: ActualsFile | None = None
    since: datetime.date | None = None
    version: Annotated[int, Field(strict=True, ge=1)] | None = None
    tolerance: Share = 1e-6

    @model_validator(mode="after")
    def _version_of_a_date(self) -> Self:
        if self.version is not None and self.since is None:
            raise ValueError("version needs since, the date that it is a version of")
        return self
