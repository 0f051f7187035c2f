"""Results of the stage savings. Amounts are in money of their own time."""

import polars as pl

from ultimo.schemas.results.reserves import COHORT, FUND, POLICY_ID, PRODUCT, TIME, money
from ultimo.schemas.tables import Column, TableSchema

_STATE = Column(
    "state",
    pl.String,
    "",
    "A state of the product, its free copy, surrendered, expired or not started",
)
ACCOUNTS = (
    money("savings_account", "Technical reserve, the bonus bought by then included"),
    money("surplus", "Retrospective reserve less savings account"),
    money("retrospective_reserve", "Opening assets and premiums less outgo, with market interest"),
    money("bonus_benefit", "Benefit bought by then: bonus units times the policy's benefit"),
    money("guaranteed_benefits", "Market value of the future benefits guaranteed by then"),
    money("total_benefits", "Market value of future benefits, with those that later dividends buy"),
    money("guaranteed_value", "Guaranteed benefits, expenses and commission less premiums"),
)

SAVINGS_PATHS = TableSchema(
    "savings_paths",
    "Expected totals of a cohort's policies that are in a state at a future time. "
    "Divide by `policies` for the value given that state.",
    (
        COHORT,
        FUND,
        PRODUCT,
        TIME,
        _STATE,
        Column("policies", pl.Float64, "policies", "Expected number of policies in the state"),
        *ACCOUNTS,
    ),
)

SAVINGS_VALUES = TableSchema(
    "savings_values",
    "Where a cohort's opening assets go, in market values at the valuation date.",
    (
        COHORT,
        FUND,
        PRODUCT,
        money("savings_account", "Opening savings account"),
        money("surplus", "Opening surplus"),
        money("guaranteed_value", "Guaranteed benefits, expenses and commission less premiums"),
        money("bonus_value", "Benefits that future dividends buy, at today's forward rates"),
        money("remaining_value", "Surplus that is never paid as dividend"),
    ),
)

BONUS_PROGNOSIS = TableSchema(
    "bonus_prognosis",
    "Expected values of one chosen policy (without its count), given its state at a future time.",
    (
        POLICY_ID,
        TIME,
        _STATE,
        Column("probability", pl.Float64, "", "Probability of the state"),
        *ACCOUNTS,
    ),
)

SHARED_SURPLUS = TableSchema(
    "shared_surplus",
    "A fund's expected surplus on a dividend date, and what its policies get from it.",
    (
        FUND,
        TIME,
        money("surplus", "Of all policies, those that have ended included, before the dividend"),
        money("savings_account", "Of the policies that get a dividend, before it"),
        Column("rate", pl.Float64, "share", "The dividend as a share of a savings account"),
        money("dividend", "That rate times the savings accounts"),
    ),
)

TABLES = (SAVINGS_PATHS, SAVINGS_VALUES, BONUS_PROGNOSIS, SHARED_SURPLUS)
