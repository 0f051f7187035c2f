"""The ceded and net movement against an independent ledger of the reinsurers' accounts."""

from datetime import date

import polars as pl
import pytest

from harness import value
from support.ledger.book import draw_book
from support.ledger.cash import entries
from support.ledger.files import write_book
from support.ledger.reinsurance import ceded_entries, treaty_sections, with_treaties

CENT = 0.01
BASES = {"amount": "market_value", "technical_amount": "technical_reserve"}
PERIODS = [  # the seed, the two dates, due_next_day, and the risk premiums a year
    (1, "2026-06-30", "2026-09-30", "unpaid", 12),
    (6, "2026-08-14", "2026-11-14", "paid", 1),
]


class Period:
    """A random reinsured book with its ledgers, and Ultimo's two versions of it."""

    def __init__(self, folder, seed, opening, closing, due_next_day, frequency):
        self.book = draw_book(seed, date.fromisoformat(opening), date.fromisoformat(closing))
        self.gross = entries(self.book, due_next_day)
        self.ceded = ceded_entries(self.book, due_next_day, frequency)
        file = write_book(folder, with_treaties(self.book), due_next_day=due_next_day)
        file.write_text(file.read_text() + treaty_sections(frequency))
        self.earlier = value(file, opening, stages="reserves")
        self.later = value(file, closing, stages="reserves,movement")

    def total(self, table, column, **where):
        """A column's sum over some rows, in the earlier version or else in the later."""
        version = self.earlier if where.pop("earlier", False) else self.later
        return version.table(table).filter(**where)[column].sum()

    def accounts(self):
        """Each product and treaty with its entries."""
        for treaty, booked in self.ceded.items():
            for product in sorted({entry.product for entry in booked}):
                own = [entry for entry in booked if entry.product == product]
                yield {"product": product, "treaty": treaty}, own


@pytest.fixture(scope="module", params=PERIODS, ids=lambda period: "-".join(period[2:4]))
def period(request, tmp_path_factory):
    return Period(tmp_path_factory.mktemp("ceded"), *request.param)


def test_both_treaties_have_every_kind_of_entry(period):
    for booked in period.ceded.values():
        assert {"premium", "commission", "death"} <= {e.kind for e in booked if e.amount}
        assert any(entry.new and entry.amount for entry in booked)


@pytest.mark.parametrize("column", BASES)
def test_ceded_profit_is_the_cash_less_the_rise_in_ceded_values(period, column):
    for where, booked in period.accounts():
        opening, closing = (
            period.total("ceded_values", BASES[column], earlier=own, **where)
            for own in (True, False)
        )
        cash, profit = sum(e.amount for e in booked), period.total("net_profit", column, **where)
        assert profit == pytest.approx(opening + cash - closing, abs=CENT), where
        for source, expected in (("opening", opening), ("closing", closing)):
            found = period.total("net_movement", column, source=source, **where)
            assert found == pytest.approx(expected, abs=CENT), where


def test_premiums_and_commission_are_under_their_own_sources(period):
    for where, booked in period.accounts():
        for kind, source in (("premium", "premiums"), ("commission", "expenses")):
            expected = period.total("net_movement", "amount", source=f"expected_{source}", **where)
            published = expected + period.total("net_profit", "amount", source=source, **where)
            cash = sum(e.amount for e in booked if e.kind == kind and not e.new)
            assert published == pytest.approx(cash, abs=CENT), (where, kind)


@pytest.mark.parametrize("column", BASES)
def test_net_profit_is_the_net_cash_less_the_rise_in_net_values(period, column):
    ceded = [entry for booked in period.ceded.values() for entry in booked]
    for product, expenses in period.book.expenses.items():
        gross, paid = (
            sum(e.amount for e in own if e.product == product) for own in (period.gross, ceded)
        )
        opening, closing = (
            period.total("net_values", f"net_{BASES[column]}", earlier=own, product=product)
            for own in (True, False)
        )
        profit = period.total("net_profit", column, product=product, part="net")
        assert profit == pytest.approx(opening + gross - paid - expenses - closing, abs=CENT), (
            product
        )


def test_nothing_is_unexplained_or_put_down_to_a_change(period):
    nil = ["unexplained", "model_change", "policy_changes", "bonus"]
    steps = period.later.table("net_movement").filter(pl.col("source").is_in(nil), part="ceded")
    assert set(steps["source"]) == set(nil)
    assert steps.select(pl.col(*BASES).abs().max()).max_horizontal().item() < CENT
    assert period.later.table("checks")["passed"].all()
