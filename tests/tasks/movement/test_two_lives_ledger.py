"""The movement of policies on two lives against an independent ledger of their cash."""

from datetime import date

import polars as pl
import pytest

from harness import value
from support.ledger.two_lives import PRODUCTS, draw_couples, entries, write_couples
from two_quarters import by_source, messages

BASES = {"amount": "market_value", "technical_amount": "technical_reserve"}


@pytest.mark.parametrize(
    ("seed", "dates"), [(1, ("2026-06-30", "2026-09-30")), (2, ("2026-11-14", "2027-05-14"))]
)
def test_profit_is_the_cash_less_the_rise_in_reserves(tmp_path, seed, dates):
    period = [date.fromisoformat(day) for day in dates]
    couples = draw_couples(seed, *period)
    booked, file = entries(couples, *period), write_couples(tmp_path, couples, *period)
    earlier = value(file, dates[0], stages="reserves")
    later = value(file, dates[1], stages="reserves,movement")
    changes = {(own.state(period[0]), own.state(period[1])) for own in couples if own.deaths}
    assert {("both", end) for end in ("first_only", "second_only", "dead", None)} <= changes
    for product in PRODUCTS:
        cash = [entry for entry in booked if entry.product == product]
        for column, measure in BASES.items():
            opening, closing = (
                version.table("policy_values").filter(product=product)[measure].sum()
                for version in (earlier, later)
            )
            steps, profit = (
                by_source(later, name, column, product=product) for name in ("movement", "profit")
            )
            expected = opening + sum(entry.amount for entry in cash) - closing
            assert sum(profit.values()) == pytest.approx(expected, abs=0.01), product
            received = sum(entry.amount for entry in cash if entry.kind == "premium")
            published = steps["expected_premiums"] + profit["premiums"]
            assert published == pytest.approx(received, abs=0.01), product
    nil = pl.col("source").is_in(["unexplained", "model_change", "policy_changes", "state_changes"])
    assert later.table("movement").filter(nil)["amount"].abs().max() < 0.01
    assert messages(later) == ""
