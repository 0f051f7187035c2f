"""Results of the stage surplus. Amounts are totals, `count` included, in money of their year."""

from dataclasses import replace

import polars as pl

from ultimo.schemas.results.reserves import BOOK, money
from ultimo.schemas.tables import Column, TableSchema


def _chance(name: str, meaning: str) -> Column:
    return Column(name, pl.Float64, "probability", meaning)


def _optional(column: Column) -> Column:
    return replace(column, required=False)


def _error(name: str, of: str) -> Column:
    return _optional(money(name, f"Standard error of {of}; empty for the recursion"))


_COHORT = Column("cohort", pl.String, "", f"The cohort, or {BOOK} for the book")
_YEAR = Column("year", pl.Int64, "years", "Whole years from the valuation date")
_QUANTITY = Column(
    "quantity",
    pl.String,
    "",
    "retrospective_gain, prospective_loss, accounting_surplus or stochastic_surplus",
)
_SURPLUS = Column("quantity", pl.String, "", "accounting_surplus or stochastic_surplus")
_METHOD = Column("method", pl.String, "", "recursion or simulation")
_PATHS = Column("paths", pl.Int64, "", "Paths simulated; empty for the recursion", required=False)
_GIVEN = (
    Column("given_force", pl.Float64, "per year", "That year's force of interest, if given", False),
    Column("given_in_force", pl.Int64, "policies", "The number in force then, if given", False),
)
_SPREAD = (
    money("mean", "Expected value"),
    money("sd", "Standard deviation"),
    Column(
        "insurance_variance",
        pl.Float64,
        "money squared",
        "The variance due to the lives; empty where the reserve has a margin",
        required=False,
    ),
    Column(
        "investment_variance",
        pl.Float64,
        "money squared",
        "The rest, due to interest: the variance of the limiting portfolio",
        required=False,
    ),
)

SURPLUS_OPENING = TableSchema(
    "surplus_opening",
    "Where the projection of surplus starts, at the valuation date.",
    (
        _COHORT,
        money("assets", "Opening assets, the initial surplus included"),
        money("reserve", "Mean prospective loss under the random interest, plus any margin"),
        money("loss_sd", "Standard deviation of the prospective loss"),
    ),
)

SURPLUS_MARGINS = TableSchema(
    "surplus_margins",
    "How far a percentile reserve lies above the mean loss at a year end, from year 0.",
    (
        _COHORT,
        _YEAR,
        Column("sd_multiple", pl.Float64, "", "The margin in standard deviations of the loss"),
        Column("standard_error", pl.Float64, "", "Of `sd_multiple`, as of independent paths"),
    ),
)

SURPLUS_MOMENTS = TableSchema(
    "surplus_moments",
    "Exact moments at a year end. An accounting surplus with a margin has its distribution's.",
    (_COHORT, _YEAR, _QUANTITY, *_SPREAD),
)

SURPLUS_CONDITIONAL = TableSchema(
    "surplus_conditional",
    "Exact moments given the force of interest, the number in force or both; no margin.",
    (_COHORT, _YEAR, *_GIVEN, _QUANTITY, *_SPREAD),
)

SURPLUS_CORRELATION = TableSchema(
    "surplus_correlation",
    "The exact correlation of retrospective gain and prospective loss, also given conditions.",
    (_COHORT, _YEAR, *_GIVEN, Column("correlation", pl.Float64, "", "0 where either is certain")),
)

INSOLVENCY = TableSchema(
    "insolvency",
    "The probability that the accounting surplus is negative.",
    (
        _COHORT,
        _YEAR,
        _chance("probability", "At this year end"),
        _chance("probability_by_year", "At any year end up to this one"),
        _chance("standard_error", "Of `probability`; 0 for the recursion"),
        _chance("standard_error_by_year", "Of `probability_by_year`; 0 for the recursion"),
        _METHOD,
        _PATHS,
    ),
)

SURPLUS_DISTRIBUTION = TableSchema(
    "surplus_distribution",
    "The distribution of a surplus in summary, with its distance from the exact moments.",
    (
        _COHORT,
        _YEAR,
        _SURPLUS,
        _METHOD,
        _PATHS,
        money("mean", "The distribution's mean"),
        money("sd", "Its standard deviation"),
        Column("skewness", pl.Float64, "", "Its third central moment over the cube of `sd`"),
        _chance("probability", "That the surplus is negative"),
        _chance("standard_error", "Of `probability`; 0 for the recursion"),
        money("mean_error", "Its mean less the exact one, both without margin"),
        money("sd_error", "Its standard deviation less the exact one, both without margin"),
    ),
)

SURPLUS_QUANTILES = TableSchema(
    "surplus_quantiles",
    "A quantile of a surplus.",
    (
        _COHORT,
        _YEAR,
        _SURPLUS,
        _chance("level", "The probability of a surplus at or below `value`"),
        money("value", "The quantile"),
        _error("standard_error", "`value`"),
    ),
)

SURPLUS_DENSITY = TableSchema(
    "surplus_density",
    "The distribution of a surplus in equal bins between its 0.05% and 99.95% quantiles.",
    (
        _COHORT,
        _YEAR,
        _SURPLUS,
        money("low", "The bin's lower end"),
        money("high", "Its upper end"),
        Column("density", pl.Float64, "per money", "The mean density in the bin"),
        _chance("cumulative", "Of a surplus at or below `high`"),
    ),
)

SURPLUS_RISK = TableSchema(
    "surplus_risk",
    "Measures of a surplus's lower tail, as deficits: a negative one is a surplus that remains.",
    (
        _COHORT,
        _YEAR,
        _SURPLUS,
        _chance("level", "The confidence level"),
        money("value_at_risk", "The deficit that is exceeded with probability 1 - `level`"),
        money("expected_shortfall", "The mean deficit in the worst 1 - `level` of cases"),
        _error("value_at_risk_error", "the value at risk"),
        _error("expected_shortfall_error", "the expected shortfall"),
    ),
)

SURPLUS_NEEDED = TableSchema(
    "surplus_needed",
    "What holds the probability of a negative accounting surplus to a target, by simulation.",
    (
        _COHORT,
        _YEAR,
        _chance("target", "The probability allowed"),
        money("assets", "Further opening assets, for this year end; negative if there is room"),
        money("assets_by_year", "Further opening assets, for all year ends up to this one"),
        Column(
            "loading",
            pl.Float64,
            "share",
            "Instead, the rise in all future premiums; empty if not asked for or there is none",
            required=False,
        ),
        Column(
            "loading_by_year",
            pl.Float64,
            "share",
            "Instead, the rise in premiums for all year ends up to this one",
            required=False,
        ),
    ),
)

TABLES = (
    SURPLUS_OPENING,
    SURPLUS_MARGINS,
    SURPLUS_MOMENTS,
    SURPLUS_CONDITIONAL,
    SURPLUS_CORRELATION,
    INSOLVENCY,
    SURPLUS_DISTRIBUTION,
    SURPLUS_QUANTILES,
    SURPLUS_DENSITY,
    SURPLUS_RISK,
    SURPLUS_NEEDED,
)
