"""Results of the stage solvency_ii."""

import polars as pl

from ultimo.schemas.results.reserves import BOOK, TIME, money
from ultimo.schemas.tables import Column, TableSchema

CALCULATED, APPROXIMATED, INPUT, NOT_GIVEN = "calculated", "approximated", "input", "not given"
INCOMPLETE = "incomplete"

_LINE = Column("line", pl.String, "", f"The line of business, or {BOOK} for the book")
_RULES = Column("rules", pl.String, "", "The rule set")
_SOURCE = Column(
    "source",
    pl.String,
    "",
    f"{CALCULATED}, {APPROXIMATED}, {INPUT}, {NOT_GIVEN}, or {INCOMPLETE} for a total that lacks "
    "a part which is not given",
)


def _optional(name: str, meaning: str, unit: str = "money") -> Column:
    return Column(name, pl.Float64, unit, meaning, False)


TECHNICAL_PROVISIONS = TableSchema(
    "technical_provisions",
    "The Solvency II technical provisions of a line of business, or of the book.",
    (
        _LINE,
        money("best_estimate", "Gross of reinsurance, with future discretionary benefits"),
        money("risk_margin", "The line's share of the book's risk margin"),
        money("technical_provisions", "The best estimate plus the risk margin"),
        money("recoverables", "Reinsurance recoverables, after the allowance for default"),
        money("net_best_estimate", "The best estimate less the recoverables"),
        money("discretionary_benefits", "Value of future bonus, within the best estimate"),
        money("pv_benefits", "Value of the guaranteed benefits, with any time value"),
        money("pv_expenses", "Value of the expenses and commission"),
        money("pv_premiums", "Value of the premiums within the contract boundary"),
        money("with_options", "Best estimate of the products with options or profit sharing"),
        money("with_surrender", "Best estimate of the products that can be surrendered"),
        money("surrender_value", "What all policies would get on surrender today"),
        money("future_profit", "Expected profit in future premiums, gross of reinsurance"),
        money("capital_at_risk", "Net of reinsurance, and at least 0 for each policy"),
    ),
)

CAPITAL_REQUIREMENTS = TableSchema(
    "capital_requirements",
    "The capital requirement of the whole book for one risk, net of reinsurance.",
    (
        Column("risk", pl.String, "", "A scenario, sub-module, module, adjustment or total"),
        _optional("gross", "Before any loss is absorbed; empty if not given"),
        _optional("net", "After future bonus reacts, and for scr after deferred tax too"),
        _SOURCE,
        _optional("liability_change", "For an interest scenario, the change in the best estimate"),
    ),
)

CAPITAL_RUN_OFF = TableSchema(
    "capital_run_off",
    "An amount at a future year, for the undertaking that the risk margin assumes.",
    (
        TIME,
        Column("risk", pl.String, "", "As in capital_requirements, or best_estimate"),
        money("amount", "In money of that time; a risk is gross of what bonus absorbs"),
        Column("discount_factor", pl.Float64, "", "Basic risk-free, for the end of that year"),
    ),
)

RISK_MARGINS = TableSchema(
    "risk_margins",
    "The book's risk margin under one rule set, by one method.",
    (
        _RULES,
        Column("method", pl.String, "", "full, drivers, best_estimate or duration"),
        _optional("risk_margin", "Empty where the method is unfit for the book"),
        Column("used", pl.Boolean, "", "Whether it is the one in the technical provisions"),
    ),
)

RISK_MARGIN_MOVEMENT = TableSchema(
    "risk_margin_movement",
    "A step from the risk margin of the movement's earlier version to today's.",
    (
        Column(
            "step",
            pl.String,
            "",
            "opening, run_off, capital, interest, rules, method or closing",
        ),
        money("amount", "The margin at either end, or the change in that step"),
    ),
)

OWN_FUNDS = TableSchema(
    "own_funds",
    "An item of the balance sheet, of the MCR or of operational risk, or a solvency ratio.",
    (
        Column("item", pl.String, "", "Such as assets, own_funds, scr_ratio or mcr_linear"),
        _optional("amount", "Money, or a ratio; empty if not given", ""),
        _SOURCE,
    ),
)

SOLVENCY_CASH_FLOWS = TableSchema(
    "solvency_cash_flows",
    "The undiscounted cash flows of a line's best estimate, in the year from a time.",
    (
        _LINE,
        TIME,
        money("guaranteed_benefits", "Bonus already held included"),
        money("discretionary_benefits", "Future bonus, as the mean over the scenarios"),
        money("expenses", "Expenses and commission"),
        money("premiums", "Within the contract boundary"),
        money("recoverables", "From reinsurers, less their premiums, before any default"),
    ),
)

SOLVENCY_PARAMETERS = TableSchema(
    "solvency_parameters",
    "A parameter of the rule set that the run used.",
    (
        _RULES,
        Column("parameter", pl.String, "", "Its name under [solvency_ii.parameters]"),
        Column("value", pl.String, "", "As JSON"),
        Column("source", pl.String, "", "Where it comes from"),
        Column("confirmed", pl.Boolean, "", "Whether it was read in the legal text"),
        Column("overridden", pl.Boolean, "", "Whether the valuation file gave it"),
    ),
)

SOLVENCY_TEMPLATES = TableSchema(
    "solvency_templates",
    "A cell of a quantitative reporting template. It is no XBRL filing.",
    (
        Column("template", pl.String, "", "S.12.01, S.13.01, S.25.01, S.26.03 or S.28.01"),
        Column("row", pl.String, "", "The row's code, such as R0030"),
        Column("column", pl.String, "", "The column's code, such as C0020"),
        Column("row_label", pl.String, "", "What the row contains"),
        Column("column_label", pl.String, "", "What the column contains"),
        _optional("amount", "Empty if not given"),
    ),
)

TABLES = (
    TECHNICAL_PROVISIONS,
    CAPITAL_REQUIREMENTS,
    CAPITAL_RUN_OFF,
    RISK_MARGINS,
    RISK_MARGIN_MOVEMENT,
    OWN_FUNDS,
    SOLVENCY_CASH_FLOWS,
    SOLVENCY_PARAMETERS,
    SOLVENCY_TEMPLATES,
)
