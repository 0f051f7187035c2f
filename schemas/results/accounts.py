"""Results for policies with an account. Amounts are totals, `count` included."""

import polars as pl

from ultimo.schemas.results.reserves import COHORT, FUND, POLICY_ID, PRODUCT, TIME, money
from ultimo.schemas.tables import Column, TableSchema


def _error(name: str, meaning: str) -> Column:
    """Declare a standard error, which is empty if there is only one independent scenario."""
    return Column(name, pl.Float64, "money", meaning, False)


ACCOUNT_VALUES = TableSchema(
    "account_values",
    "A policy's unit and non-unit parts, with present values on the market basis.",
    (
        POLICY_ID,
        COHORT,
        FUND,
        PRODUCT,
        money("unit_value", "The account at the valuation date"),
        money("non_unit_reserve", "Technical reserve less the account; may be negative"),
        money("non_unit_value", "Market value less the account"),
        money("pv_premium_loads", "Present value of the loads on premiums"),
        money("pv_fund_fees", "Present value of the fees in proportion to the account"),
        money("pv_policy_fees", "Present value of the fixed fees"),
        money("pv_cost_of_insurance", "Present value of the charges for the sum at risk"),
        money("pv_surrender_charges", "Present value of what leavers forfeit of their accounts"),
        money("pv_death_guarantee", "Present value of what death pays beyond the account"),
        money("pv_maturity_guarantee", "Present value of what maturity pays beyond the account"),
        money("pv_other_outgo", "Present value of expenses, commission and further benefits"),
        money("pv_excess_return", "Value of crediting more than the forward rates; else 0"),
        Column(
            "runs_out",
            pl.Float64,
            "years",
            "Time of the first charges that the account cannot pay; empty: never",
            False,
        ),
    ),
)

ACCOUNT_MEANS = TableSchema(
    "account_means",
    "A cohort's expected accounts at a future time, and their charges in the period from then.",
    (
        COHORT,
        FUND,
        PRODUCT,
        TIME,
        money("unit_value", "The accounts of the policies in force, in money of that time"),
        money("non_unit_value", "The cohort's market value less those accounts"),
        money("premium_loads", "Loads on premiums"),
        money("fund_fees", "Fees in proportion to the account"),
        money("policy_fees", "Fixed fees"),
        money("cost_of_insurance", "Charges for the sum at risk"),
    ),
)

GUARANTEE_VALUES = TableSchema(
    "guarantee_values",
    "The guarantees of a policy with an account, as means over the economic scenarios.",
    (
        POLICY_ID,
        COHORT,
        FUND,
        PRODUCT,
        money("death_guarantee", "Value of what death pays beyond the account"),
        money("death_time_value", "That value less its value on the market basis's one path"),
        _error("death_error", "Standard error of both"),
        money("maturity_guarantee", "Value of what maturity pays beyond the account"),
        money("maturity_time_value", "That value less its value on the one path"),
        _error("maturity_error", "Standard error of both"),
        money("fund_fees", "Value of the fees in proportion to the account"),
        _error("fund_fees_error", "Its standard error"),
        money(
            "time_value", "To be added to the market value: of guarantees and outgo less charges"
        ),
        _error("time_value_error", "Its standard error"),
    ),
)

GUARANTEE_TOTALS = TableSchema(
    "guarantee_totals",
    "A part of the non-unit value of a cohort, or of all accounts, over the economic scenarios.",
    (
        COHORT,
        Column(
            "part",
            pl.String,
            "",
            "`death_guarantee`, `maturity_guarantee`, `fund_fees`, `other_charges`, `other_outgo`, "
            "or `net` for the guarantees and outgo less the charges",
        ),
        money("value", "Mean present value over the scenarios"),
        money("intrinsic_value", "Present value on the one path, as in the market value"),
        money("time_value", "The value less the intrinsic value"),
        _error("standard_error", "Standard error of the value and of the time value"),
    ),
)

TABLES = (ACCOUNT_VALUES, ACCOUNT_MEANS, GUARANTEE_VALUES, GUARANTEE_TOTALS)
