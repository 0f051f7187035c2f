"""Results of the stage analysis. Amounts are totals, `count` included."""

import polars as pl

from ultimo.schemas.results.reserves import COHORT, FUND, POLICY_ID, PRODUCT, TIME, money
from ultimo.schemas.tables import Column, TableSchema


def _optional(name: str, meaning: str, unit: str = "money") -> Column:
    return Column(name, pl.Float64, unit, meaning, required=False)


VALUATION = Column("valuation", pl.String, "", "A name in [analysis.valuations]")
_VALUE = money("value", "Policy value: after the benefits and before the premiums due today")
_FLOOR = _optional("floor_adjustment", "What lifts each negative value to 0; empty without floor")
_OUTSET = money(
    "surplus_at_outset", "Assets (the technical reserve; 0 for a new policy) less the value"
)
_FUTURE = _optional("future_surplus", "Present value of all surplus still to emerge, if analysed")
_BY_SOURCE = (
    TIME,
    Column("source", pl.String, "", "outset, interest, a transition, loading, benefits, ..."),
    money("present_value", "Discounted to the valuation date on the experience basis"),
    money("amount", "In money of the period's end; for outset, of the valuation date"),
)

POLICY_TERMS = TableSchema(
    "policy_terms",
    "What a policy has accumulated, and what it would get on surrender or if made paid-up.",
    (
        POLICY_ID,
        COHORT,
        FUND,
        PRODUCT,
        money("technical_reserve", "Reserve on the technical basis"),
        _optional("retrospective_value", "Past cash flows on the premium basis; empty if unknown"),
        _optional("asset_share", "Past cash flows on the experience basis; empty if unknown"),
        _optional("surrender_value", "By the product's rule; empty if it cannot be surrendered"),
        _optional(
            "paid_up_factor",
            "Share of benefits kept; empty outside the first state, or with `above`",
            "",
        ),
        _optional("paid_up_benefit", "The benefit times that share"),
    ),
)

VALUATION_VALUES = TableSchema(
    "valuation_values",
    "A policy's value under a valuation, and what follows from it.",
    (
        POLICY_ID,
        COHORT,
        FUND,
        PRODUCT,
        VALUATION,
        money("valuation_premium", "The yearly or single premium valued in this policy year"),
        money("value_before", "Policy value before all payments due today"),
        _VALUE,
        money("value_after", "Policy value after all payments due today"),
        _FLOOR,
        _optional("sum_at_risk", "Sum and expenses on death, less the value; empty if no death"),
        _optional("expense_premium", "Part of the next year's valuation premiums for expenses"),
        _optional("savings_premium", "Part that builds the value and pays benefits of staying"),
        _optional("risk_premium", "Part that pays for the sums at risk"),
        _optional("loss_variance", "Variance of the future loss, for independent lives", "money²"),
        _OUTSET,
        _FUTURE,
    ),
)

VALUATION_TOTALS = TableSchema(
    "valuation_totals",
    "A cohort's totals under a valuation.",
    (
        VALUATION,
        COHORT,
        FUND,
        PRODUCT,
        _VALUE,
        _FLOOR,
        _optional("loss_sd", "Standard deviation of the future loss, for independent lives"),
        _OUTSET,
        _FUTURE,
        _optional("total_surplus", "Surplus at outset and future surplus together"),
    ),
)

MODELLED_SURPLUS = TableSchema(
    "modelled_surplus",
    "A cohort's expected surplus from a source in the period that begins at `time`.",
    (VALUATION, COHORT, FUND, PRODUCT, *_BY_SOURCE),
)

LIFE_SURPLUS = TableSchema(
    "life_surplus",
    "The surplus of a given life history in a period; all but the source martingale is systematic.",
    (
        VALUATION,
        POLICY_ID,
        Column("history", pl.String, "", "As in the file of histories", required=False),
        *_BY_SOURCE,
    ),
)

ALTERATIONS = TableSchema(
    "alterations",
    "A policy's terms if it were altered today; empty where it cannot be.",
    (
        Column("alteration", pl.String, "", "A name in [analysis.alterations]"),
        POLICY_ID,
        COHORT,
        _optional("value", "What the old policy hands over"),
        _optional("benefit", "The altered benefit"),
        _optional("premium", "The altered yearly premium"),
        _optional("term_years", "For extended term: the duration at which the cover ends", "years"),
        _optional("pure_endowment", "For extended term: the sum that survival to then pays"),
    ),
)

_ON_PATH = (
    Column("duration", pl.Float64, "years", "Time since issue"),
    Column("time", pl.Float64, "years", "Time from the valuation date; negative before it"),
)

POLICY_PATHS = TableSchema(
    "policy_paths",
    "A chosen policy's `policy_terms` by duration, given that it is then in its present state.",
    (
        POLICY_ID,
        COHORT,
        *_ON_PATH,
        _optional("technical_reserve", "Reserve on the technical basis; empty if unknown"),
        *POLICY_TERMS.columns[5:],
    ),
)

VALUATION_PATHS = TableSchema(
    "valuation_paths",
    "A chosen policy's value under a valuation by duration, given its present state then.",
    (
        POLICY_ID,
        COHORT,
        VALUATION,
        *_ON_PATH,
        money("valuation_premium", "The yearly or single premium valued in that policy year"),
        _optional("value", "After the benefits and before the premiums due then; empty if unknown"),
    ),
)

TABLES = (
    POLICY_TERMS,
    VALUATION_VALUES,
    VALUATION_TOTALS,
    MODELLED_SURPLUS,
    LIFE_SURPLUS,
    ALTERATIONS,
    POLICY_PATHS,
    VALUATION_PATHS,
)
