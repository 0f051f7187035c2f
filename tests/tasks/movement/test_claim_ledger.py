"""The movement of income protection against an independent ledger of its cash."""

from datetime import date

import polars as pl
import pytest

from support.ledger.claims import PRODUCTS, draw_claimants
from support.ledger.days import DAY
from support.ledger.files import toml
from two_quarters import by_source, close_with, open_with

CENT = 0.01
BASES = {"amount": "market_value", "technical_amount": "technical_reserve"}
SETTINGS = """
[bases.technical]
interest.effective = 0.02
rates.mortality = { law = "makeham", a = 0.0005, b = 7.6e-5, c = 1.09 }
rates.disability = { law = "makeham", a = 0.004, b = 3.5e-5, c = 1.12 }
rates.recovery.law = "log_linear"
rates.recovery.periods = [{ a = 1, b = -0.02, c = -0.7 }, { from_years = 3, a = -2 }]
rates.disabled_mortality = { probabilities = [0.05, 0.03, 0.02], clock = "state" }

[bases.market]
extends = "technical"
interest = { terms = [1, 5, 20], spot_rates = [0.02, 0.028, 0.033], compounding = "effective" }
rates.recovery = { probabilities = [0.6, 0.3, 0.1], clock = "state" }
rates.lapse = { probabilities = [0.05], frequency = 12 }

[products]
"""
MONTHLY = {"premium_frequency": 12, "benefit_frequency": 12, "benefit_in_advance": False}


@pytest.fixture(
    scope="module", params=[(1, "2026-06-30", "2026-09-30"), (2, "2027-11-14", "2028-02-29")]
)
def period(request, tmp_path_factory):
    """The book, its cash as (product, kind, amount), and the two versions."""
    seed, opening, closing = request.param[0], *map(date.fromisoformat, request.param[1:])
    book, folder = draw_claimants(seed, opening, closing), tmp_path_factory.mktemp("claims")
    products = ({"template": "income_protection", **MONTHLY, **keys} for keys in PRODUCTS.values())
    text = SETTINGS + "\n".join(f"{n} = {toml(k)}" for n, k in zip(PRODUCTS, products, strict=True))
    deaths = [
        {"policy_id": own.row["policy_id"], "cause": "death", "date": own.death}
        for own in book
        if own.death
    ]
    earlier = open_with(folder, text, [own.at(own.opening) for own in book], str(opening))
    living = [own.at(own.closing) for own in book if not own.death]
    actuals = [{"fund": "main", "investment_return": 0, "expenses": 0}]
    later = close_with(folder, text, living, deaths, actuals, str(closing))
    cash = [
        (own.row["product"], kind, amount)
        for own in book
        for kind, _, amount in own.instalments(opening + DAY, closing)
    ]
    return book, cash, earlier, later


def test_the_book_has_claims_that_start_rise_end_and_recur(period):
    book, _, earlier, later = period
    dates = earlier.date + DAY, later.date
    paid = [[a for kind, _, a in own.instalments(*dates) if kind == "benefit"] for own in book]
    assert any(len(set(amounts)) > 1 for amounts in paid)
    assert {0, 1, 2, 3} <= set(map(len, paid))
    assert any(own.opening and own.closing and own.opening != own.closing for own in book)


@pytest.mark.parametrize("column", BASES)
@pytest.mark.parametrize("product", PRODUCTS)
def test_profit_is_the_cash_less_the_rise_in_reserves(period, product, column):
    _, cash, *versions = period
    opening, closing = (
        own.table("policy_values").filter(product=product)[BASES[column]].sum() for own in versions
    )
    steps, profit = (
        by_source(versions[1], name, column, product=product) for name in ("movement", "profit")
    )
    received = sum(amount for name, _, amount in cash if name == product)
    premiums = sum(amount for name, kind, amount in cash if (name, kind) == (product, "premium"))
    assert steps["expected_premiums"] + profit["premiums"] == pytest.approx(premiums, abs=CENT)
    assert sum(profit.values()) == pytest.approx(opening + received - closing, abs=CENT)


def test_nothing_is_unexplained_or_put_down_to_a_change(period):
    nil = ["unexplained", "model_change", "policy_changes", "assumptions"]
    later = period[-1]
    steps = later.table("movement").filter(pl.col("source").is_in(nil))
    assert set(steps["source"]) == set(nil)
    for column in BASES:
        assert steps[column].abs().max() < CENT
    assert later.table("checks")["passed"].all()
