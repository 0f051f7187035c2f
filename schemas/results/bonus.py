"""Results of the stage bonus, for each fund that has with-profit policies."""

import polars as pl

from ultimo.schemas.results.reserves import COHORT, FUND, PRODUCT, TIME, money
from ultimo.schemas.tables import Column, TableSchema

PERCENTILES = ("p05", "p25", "p50", "p75", "p95")


def _error(name: str, of: str, unit: str = "money") -> Column:
    return Column(name, pl.Float64, unit, f"Standard error of {of}; empty from one scenario", False)


_VALUES = (
    money("guaranteed_value", "Market value of the guaranteed payments, bonus held included"),
    money("bonus_value", "Market value of future bonus; the raw mean if a test of the fund fails"),
    _error("standard_error", "the bonus value"),
)
_PATH = (
    TIME,
    Column(
        "quantity",
        pl.String,
        "",
        "assets (of a fund), technical_reserve, market_reserve, second_order_rate (a force of "
        "interest), or bonus_cash_flow (in the year from `time`); for a managed fund also buffer, "
        "terminal_bonus_rate and risky_share (in equity and property)",
    ),
    Column("mean", pl.Float64, "", "Mean over the scenarios, in money of that time"),
    *(Column(p, pl.Float64, "", f"Percentile {int(p[1:])}") for p in PERCENTILES),
)

BONUS_VALUES = TableSchema(
    "bonus_values",
    "A fund's market values at the valuation date.",
    (
        FUND,
        money("assets", "Opening assets"),
        *_VALUES,
        money("remaining_value", "Value of the assets left at the end, less any deficit"),
        _error("remaining_error", "the remaining value"),
        money("shortfall_value", "Value of the deficit at the end, which the owners must pay"),
        _error("shortfall_error", "the shortfall's value"),
        Column("shortfall_probability", pl.Float64, "share", "Scenarios that end in deficit"),
        money("raw_bonus_value", "The bonus value without control variates"),
        money("raw_remaining_value", "The remaining value without control variates"),
        money("leakage", "Assets less the guaranteed value and the raw values of all other flows"),
        _error("leakage_error", "the leakage"),
        Column("scenarios", pl.Int64, "", "Number of scenarios"),
    ),
)

BONUS_COHORT_VALUES = TableSchema(
    "bonus_cohort_values",
    "A cohort's part of its fund's market values.",
    (COHORT, FUND, PRODUCT, *_VALUES),
)

BONUS_PATHS = TableSchema(
    "bonus_paths",
    "A quantity of a fund at a future year end, under the pricing measure, future bonus included.",
    (FUND, *_PATH),
)

BONUS_COHORT_PATHS = TableSchema(
    "bonus_cohort_paths",
    "The mean and percentiles over the scenarios of a cohort's quantity at a future time.",
    (COHORT, FUND, PRODUCT, *_PATH),
)

MARTINGALE_TESTS = TableSchema(
    "martingale_tests",
    "An asset's mean deflated price at a future year end, over its price today.",
    (
        FUND,
        Column("asset", pl.String, "", "deflator, bond (with ten years left), equity or property"),
        TIME,
        Column("mean", pl.Float64, "ratio", "Should be 1"),
        _error("standard_error", "the mean", "ratio"),
        Column(
            "passed", pl.Boolean, "", "Whether sampling and rounding explain the distance from 1"
        ),
    ),
)

TABLES = (BONUS_VALUES, BONUS_COHORT_VALUES, BONUS_PATHS, BONUS_COHORT_PATHS, MARTINGALE_TESTS)
