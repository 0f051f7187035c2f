"""Gross, ceded and net results, which a valuation publishes if its file has treaties.

A ceded figure is the reinsurer's liability, and so the insurer's asset. Net is gross less ceded.
"""

import polars as pl

from ultimo.schemas.results.movement import MOVEMENT_SOURCES, PROFIT_SOURCES
from ultimo.schemas.results.reserves import BOOK, COHORT, FUND, POLICY_ID, PRODUCT, TIME, money
from ultimo.schemas.tables import Column, TableSchema

PARTS = ("gross", "ceded", "net")
ALLOWANCE = "default_allowance"
"""The source, in the movement and the profit, of the change in the allowance for default."""

_PART = Column("part", pl.String, "", "gross, ceded or net, which is gross less all ceded rows")
_TREATY = Column("treaty", pl.String, "", "The treaty of a ceded row; otherwise empty", False)

NET_VALUES = TableSchema(
    "net_values",
    "A policy's values before and after all its treaties, in the portfolio's order.",
    (
        POLICY_ID,
        COHORT,
        FUND,
        PRODUCT,
        *(
            money(f"{part}_{name}", f"{meaning}, {part}")
            for name, meaning in (
                ("benefit", "Sum insured or yearly annuity"),
                ("technical_reserve", "Reserve on the technical basis"),
                ("market_value", "Market value, allowing for a reinsurer's default"),
            )
            for part in PARTS
        ),
    ),
)

CEDED_VALUES = TableSchema(
    "ceded_values",
    "What a treaty takes of a policy. A policy of which it takes nothing has no row.",
    (
        POLICY_ID,
        Column("treaty", pl.String, "", "The treaty"),
        COHORT,
        FUND,
        PRODUCT,
        Column("share", pl.Float64, "share", "The share of the policy that is ceded"),
        money("benefit", "Sum insured or yearly annuity that is ceded"),
        money("technical_reserve", "Recoveries and commission less premiums, technical basis"),
        money("market_value", "The same on the market basis, less the allowance for default"),
        money("pv_premiums", "Present value of the premiums to the reinsurer"),
        money("pv_benefits", "Present value of the recoveries from the reinsurer"),
        money("pv_commission", "Present value of the commission from the reinsurer"),
        money(ALLOWANCE, "Expected loss from the reinsurer's default"),
    ),
)

NET_CASH_FLOWS = TableSchema(
    "net_cash_flows",
    "A cohort's gross, ceded or net values at `time`, and its expected cash flows on the market "
    "basis in the period that begins then.",
    (
        COHORT,
        FUND,
        PRODUCT,
        _PART,
        _TREATY,
        TIME,
        money("premiums", "Premiums; ceded ones are paid to the reinsurer"),
        money("benefits", "Benefits; ceded ones are recovered"),
        money("expenses", "Expenses, none of which is ceded"),
        money("commission", "Commission; ceded commission is received from the reinsurer"),
        money("net_outgo", "Benefits, expenses and commission less premiums"),
        money("pv_net_outgo", "The net outgo's present value at the valuation date"),
        money("technical_reserve", "Technical reserve, in money of that time"),
        money("market_value", "Market value in money of that time, allowing for default"),
        money("claims_outstanding", "Value of claims incurred and not yet paid"),
        money(ALLOWANCE, "Taken off a ceded market value, and so added to the net one"),
    ),
)

NET_MOVEMENT = TableSchema(
    "net_movement",
    "A step of a cohort's gross, ceded or net value, as in `movement`.",
    (
        COHORT,
        _PART,
        _TREATY,
        Column("source", pl.String, "", f"Those of `movement`, and {ALLOWANCE} before closing"),
        money("amount", "Market value, or the step's addition to it"),
        money("technical_amount", "Technical reserve, or the step's addition to it"),
        FUND,
        PRODUCT,
    ),
)
NET_MOVEMENT_SOURCES = (*MOVEMENT_SOURCES[:-1], ALLOWANCE, MOVEMENT_SOURCES[-1])

NET_PROFIT = TableSchema(
    "net_profit",
    "A source of a cohort's gross, ceded or net profit. Ceded profit is the reinsurer's.",
    (
        COHORT,
        _PART,
        _TREATY,
        Column("source", pl.String, "", f"Those of `profit`, and {ALLOWANCE}"),
        money("amount", "Profit with the liabilities at market value; a loss is negative"),
        money("technical_amount", "Profit with the liabilities at the technical reserve"),
        FUND,
        PRODUCT,
    ),
)
NET_PROFIT_SOURCES = (*PROFIT_SOURCES, ALLOWANCE)

NET_STRESS_RESULTS = TableSchema(
    "net_stress_results",
    "What a named stress does to the gross, ceded and net value of a cohort, or of the book.",
    (
        Column("stress", pl.String, "", "The stress's name in the valuation file"),
        Column("cohort", pl.String, "", f"The cohort, or {BOOK} for the book"),
        Column(
            "measure",
            pl.String,
            "",
            "gross_market_value, ceded_market_value or net_market_value; "
            "adverse_net_market_value stresses only the policies whose net value rises",
        ),
        money("base", "The value without any stress"),
        money("stressed", "The value under the stress"),
        money("difference", "Stressed less base; a rise in the net value is a loss"),
    ),
)

TABLES = (NET_VALUES, CEDED_VALUES, NET_CASH_FLOWS, NET_MOVEMENT, NET_PROFIT, NET_STRESS_RESULTS)
