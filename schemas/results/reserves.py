"""Results of the stages reserves and means. Amounts are totals, `count` included."""

import polars as pl

from ultimo.schemas.tables import Column, TableSchema

BOOK = "ALL"
"""The cohort that stands for the whole book."""


def money(name: str, meaning: str) -> Column:
    """Declare a required column of amounts in the currency of the portfolio."""
    return Column(name, pl.Float64, "money", meaning)


POLICY_ID = Column("policy_id", pl.String, "", "The policy")
COHORT = Column("cohort", pl.String, "", "Fund, product and, where rates depend on it, sex")
FUND = Column("fund", pl.String, "", "The fund")
PRODUCT = Column("product", pl.String, "", "The product")
TIME = Column("time", pl.Float64, "years", "Time from the valuation date")
STATE = Column("state", pl.String, "", "A state of the product")

POLICY_VALUES = TableSchema(
    "policy_values",
    "A policy's values at the valuation date, in the portfolio's order, then its dimensions.",
    (
        POLICY_ID,
        COHORT,
        FUND,
        PRODUCT,
        STATE,
        Column("count", pl.Float64, "policies", "Number of identical policies"),
        money("benefit", "Sum insured or yearly annuity, before bonus and free-policy factor"),
        money("premium", "The contract's yearly or single premium, given or worked out"),
        money("technical_reserve", "Reserve on the technical basis"),
        money("market_value", "Benefits, expenses and commission less premiums; no future bonus"),
        money("pv_premiums", "Present value of premiums on the market basis"),
        money("pv_benefits", "Present value of benefits, surrender values and bonus held"),
        money("pv_expenses", "Present value of expenses on the market basis"),
        money("pv_commission", "Present value of commission on the market basis"),
    ),
)

CASH_FLOWS = TableSchema(
    "cash_flows",
    "A cohort's expected cash flows on the market basis in the period that begins at `time`.",
    (
        COHORT,
        FUND,
        PRODUCT,
        TIME,
        money("premiums", "Premiums, those due at the period's start included"),
        money("benefits", "Maturities from the period's start, other benefits to its end"),
        money("expenses", "Expenses"),
        money("commission", "Commission"),
        money("net_outgo", "Benefits, expenses and commission less premiums"),
        money("pv_net_outgo", "The net outgo's present value at the valuation date"),
    ),
)

PORTFOLIO_MEANS = TableSchema(
    "portfolio_means",
    "What a cohort is expected to be at a future time, on the market basis, without future bonus.",
    (
        COHORT,
        FUND,
        PRODUCT,
        TIME,
        Column("in_force", pl.Float64, "policies", "Policies in force"),
        Column("free_policies", pl.Float64, "policies", "Those of them that are free"),
        money("technical_reserve", "Technical reserve, in money of that time"),
        money("market_value", "Market value at today's forward rates, in money of that time"),
        money("claims_outstanding", "Value of claims incurred and not yet paid"),
    ),
)

STATE_COUNTS = TableSchema(
    "state_counts",
    "A cohort's expected number of policies in a state at a future time.",
    (COHORT, TIME, STATE, Column("in_force", pl.Float64, "policies", "Policies in the state")),
)

TABLES = (POLICY_VALUES, CASH_FLOWS, PORTFOLIO_MEANS, STATE_COUNTS)
