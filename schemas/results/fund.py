"""A with-profit fund's balance sheet, cash flows, single scenarios, stresses and movement."""

import polars as pl

from ultimo.schemas.results.reserves import COHORT, FUND, PRODUCT, TIME, money
from ultimo.schemas.tables import Column, TableSchema

SAMPLES = "samples.npz"
"""Beside a fund's tables, unpublished: the independent numbers whose mean is each measure."""

COHORT_PREFIX = "cohort "
"""Comes before a cohort's name in the ``SAMPLES`` of its bonus value."""

_MEASURE = Column(
    "measure",
    pl.String,
    "",
    "assets, guaranteed_benefits (with behaviour), behaviour, future_discretionary_benefits (with "
    "terminal_bonus), terminal_bonus, best_estimate, certainty_equivalent, time_value, "
    "owners_share, injections, remaining, owners_value or own_funds",
)
_SCENARIO = Column("scenario", pl.Int64, "", "The scenario's position, from 1")


def _error(of: str) -> Column:
    meaning = f"Standard error of {of}; empty from one scenario"
    return Column("standard_error", pl.Float64, "money", meaning, False)


FUND_VALUES = TableSchema(
    "fund_values",
    "A figure of a with-profit fund's balance sheet at the valuation date.",
    (FUND, _MEASURE, money("value", "Its market value"), _error("the value")),
)

FUND_CASH_FLOWS = TableSchema(
    "fund_cash_flows",
    "A kind of payment out of a with-profit fund in the year from `time`.",
    (
        FUND,
        TIME,
        Column(
            "kind",
            pl.String,
            "",
            "premiums, benefits, expenses, commission, behaviour, bonus, terminal_bonus, "
            "owners_share, injections or remaining",
        ),
        money("deflated", "Its market value at the valuation date; payments in are negative"),
    ),
)

BONUS_DECLARATIONS = TableSchema(
    "bonus_declarations",
    "The bonus that a fund grants in the year from `time`, whenever it is paid.",
    (
        FUND,
        TIME,
        money("value", "Its market value at the valuation date; the years add up to bonus_value"),
        Column("discount", pl.Float64, "ratio", "Today's price of 1 due at `time`"),
    ),
)

BONUS_SCENARIO_PATHS = TableSchema(
    "bonus_scenario_paths",
    "A quantity of a fund or of the market in one scenario, at a future year end.",
    (
        FUND,
        _SCENARIO,
        TIME,
        Column(
            "quantity",
            pl.String,
            "",
            "Those of bonus_paths, short_rate (a force of interest), deflator, and bond_price (of "
            "1 due ten years later)",
        ),
        Column("value", pl.Float64, "", "In money of that time"),
    ),
)

BONUS_STATE_PATHS = TableSchema(
    "bonus_state_paths",
    "A cohort's expected future bonus in one state, in one scenario and at a future year end.",
    (
        COHORT,
        FUND,
        PRODUCT,
        _SCENARIO,
        TIME,
        Column("state", pl.String, "", "A state of the product, or its copy for free policies"),
        Column("policies", pl.Float64, "policies", "Expected number in the state"),
        money("bonus_benefit", "Their benefit from the units bought since the valuation date"),
        money("bonus_cash_flow", "What those pay in the year from `time`, without terminal bonus"),
    ),
)

FUND_STRESSES = TableSchema(
    "fund_stresses",
    "What a stress with bonus does to a figure of a fund's balance sheet, its assets revalued.",
    (
        Column("stress", pl.String, "", "The stress's name in the valuation file"),
        FUND,
        _MEASURE,
        money("base", "The value without any stress"),
        money("stressed", "The value under the stress"),
        money("difference", "Stressed less base"),
        _error("the difference"),
    ),
)

BONUS_MOVEMENT = TableSchema(
    "bonus_movement",
    "A step from a fund's future bonus at the earlier valuation to that at this one.",
    (
        FUND,
        Column("since", pl.Date, "date", "The earlier valuation date"),
        Column("step", pl.String, "", "opening, interest, granted, free_assets, other or closing"),
        money("amount", "The value, or its change in the step"),
    ),
)

TABLES = (
    FUND_VALUES,
    FUND_CASH_FLOWS,
    BONUS_DECLARATIONS,
    BONUS_SCENARIO_PATHS,
    BONUS_STATE_PATHS,
    FUND_STRESSES,
    BONUS_MOVEMENT,
)
