"""The movement's profit against an independent ledger of the cash, on seeded random books."""

import math
from datetime import date

import polars as pl
import pytest

from harness import value
from support.ledger.book import draw_book
from support.ledger.cash import entries
from support.ledger.days import DAY, Due, days
from support.ledger.files import write_book
from two_quarters import by_source

CENT = 0.01
BASES = {"amount": "market_value", "technical_amount": "technical_reserve"}
EXITS = ("deaths", "lapses", "state_changes", "maturities")
PERIODS = [  # the seed, the two dates, due_next_day, and how the basis expects lapses
    (1, "2026-06-30", "2026-09-30", "unpaid", "intensity"),
    (2, "2027-11-30", "2028-02-29", "unpaid", "monthly"),
    (4, "2027-02-28", "2027-05-14", "unpaid", "intensity"),
    (5, "2026-12-31", "2027-03-31", "paid", "monthly"),
    (6, "2026-08-14", "2026-11-14", "paid", "intensity"),
]


class Period:
    """A random book with its ledger, and Ultimo's two versions of it."""

    def __init__(self, folder, seed, opening, closing, due_next_day, **settings):
        self.book = draw_book(seed, date.fromisoformat(opening), date.fromisoformat(closing))
        self.entries = entries(self.book, due_next_day)
        file = write_book(folder, self.book, due_next_day=due_next_day, **settings)
        self.earlier = value(file, opening, stages="reserves")
        self.later = value(file, closing, stages="reserves,movement")

    def cash(self, product, keep=lambda entry: True):
        return sum(e.amount for e in self.entries if e.product == product and keep(e))

    def reserves(self, product, column):
        return [
            version.table("policy_values").filter(product=product)[BASES[column]].sum()
            for version in (self.earlier, self.later)
        ]

    def sources(self, table, product, column):
        return by_source(self.later, table, column, product=product)


@pytest.fixture(scope="module", params=PERIODS, ids=lambda period: "-".join(period[2:4]))
def period(request, tmp_path_factory):
    *arguments, lapses = request.param
    return Period(tmp_path_factory.mktemp("ledger"), *arguments, lapses=lapses)


def test_the_book_meets_the_boundaries(period):
    book, booked = period.book, [entry for entry in period.entries if entry.amount]
    assert {"premium", "benefit", "maturity", "death", "surrender"} <= {e.kind for e in booked}
    ends = {life.policy.end.date for life in book.lives}
    assert {book.opening, book.opening + DAY, book.closing, book.closing + DAY} <= ends
    gaps = {
        (leaver.day - entry.day).days
        for life in book.lives
        for leaver in life.exits
        for entry in period.entries
        if entry.policy_id == life.policy.row["policy_id"] and entry.kind == "benefit"
    }
    assert {-1, 0, 1} <= gaps
    assert any(entry.new for entry in booked)


@pytest.mark.parametrize("column", BASES)
def test_profit_is_the_cash_less_the_rise_in_reserves(period, column):
    for product, expenses in period.book.expenses.items():
        opening, closing = period.reserves(product, column)
        profit = sum(period.sources("profit", product, column).values())
        cash = period.cash(product) - expenses
        assert profit == pytest.approx(opening + cash - closing, abs=CENT), product


@pytest.mark.parametrize("column", BASES)
def test_premiums_are_under_their_own_source(period, column):
    for product in period.book.products:
        steps, profit = (period.sources(name, product, column) for name in ("movement", "profit"))
        received = period.cash(product, lambda entry: entry.kind == "premium" and not entry.new)
        published = steps["expected_premiums"] + profit["premiums"]
        assert published == pytest.approx(received, abs=CENT), product


def test_benefits_maturities_and_new_business_are_under_their_own_sources(period):
    """The technical basis has no expenses, so its sources hold the contracts' payments alone."""
    for product, expenses in period.book.expenses.items():
        steps = period.sources("movement", product, "technical_amount")
        profit = period.sources("profit", product, "technical_amount")
        published = {
            "benefits": steps["expected_benefits"]
            + profit["benefits"]
            + sum(steps[source] + profit[source] for source in EXITS),
            "maturities": steps["maturities"],
            "new_business": steps["new_business"] + profit["new_business"],
            "expenses": profit["expenses"],
        }
        booked = {
            "benefits": period.cash(product, lambda e: e.kind != "premium" and not e.new),
            "maturities": period.cash(product, lambda e: e.kind == "maturity"),
            "new_business": period.cash(product, lambda e: e.new),
            "expenses": -expenses,
        }
        assert published == pytest.approx(booked, abs=CENT), product


def test_nothing_is_unexplained_or_put_down_to_a_change(period):
    nil = ["unexplained", "model_change", "policy_changes", "bonus"]
    steps = period.later.table("movement").filter(pl.col("source").is_in(nil))
    assert set(steps["source"]) == set(nil)
    for column in BASES:
        assert steps[column].abs().max() < CENT
    assert period.later.table("vanished_policies").is_empty()


def test_profit_with_a_return_is_within_the_day_count_of_the_ledger(tmp_path):
    """The ledger earns the return by actual days, and Ultimo by days of 1/31 of a month.

    A payment's share of the period differs by at most the widest gap between the two clocks, where
    one for a day that the month lacks, or an exit, may lie anywhere within its day. The expenses
    have no dates, so the bound lets them be paid at either end of the period.
    """
    growth = 1.04
    period = Period(tmp_path, 7, "2026-12-31", "2027-03-31", "unpaid", investment_return=growth - 1)
    start, end = period.book.opening + DAY, period.book.closing + DAY

    def elapsed(day):
        return max((day - start) / (end - start), 0)

    def gap(day):
        first, last = Due.on(start).clock, Due.on(end).clock
        shares = [(Due.on(edge).clock - first) / (last - first) for edge in (day, day + DAY)]
        return max(abs(share - elapsed(day)) for share in shares)

    assert max(map(gap, days(start, end - DAY))) < 4 / 90
    for product, expenses in period.book.expenses.items():
        own = [entry for entry in period.entries if entry.product == product]
        dated = [entry for entry in own if entry.day >= start]
        interest = sum(e.amount * (growth ** (1 - elapsed(e.day)) - 1) for e in dated)
        cash = period.cash(product) + interest - expenses * (1 + growth) / 2
        bound = growth * math.log(growth) * sum(abs(e.amount) * gap(e.day) for e in dated)
        bound += expenses * (growth - 1) / 2
        for column in BASES:
            opening, closing = period.reserves(product, column)
            profit = sum(period.sources("profit", product, column).values())
            assert profit == pytest.approx(opening * growth + cash - closing, abs=bound), product
