"""The movement of policies with an account, against an independent ledger of the cash."""

import math

import pytest

from support.ledger.accounts import (
    PRODUCT,
    SURRENDER_CHARGE,
    TARIFF_MORTALITY,
    Linked,
    account_at,
    statement,
)
from two_quarters import by_source, close_with, open_with

CENT, QUARTER, DAY = 0.01, 0.25, 1 / 372
BASES = {"amount": "market_value", "technical_amount": "technical_reserve"}
BOOK = f"""
[bases.technical]
interest.force_of_interest = 0.01
rates.mortality.intensity = {TARIFF_MORTALITY}
[bases.market]
interest.force_of_interest = 0.03
rates = {{ mortality.intensity = 0.015, surrender.intensity = 0.06 }}
[products.linked]
{PRODUCT}
"""
POLICIES = {
    "on the date": Linked(4, 10, 5000, 1200, 15000, 12000),
    "in the month": Linked(3 + 40 * DAY, 12, 90000, 2400, 20000, 136000),
    "matures": Linked(8 - 50 * DAY, 8, 50000, 600, 20000),
    "matures at its guarantee": Linked(8 - 70 * DAY, 8, 5000, 600, 2000, 7000),
    "dies": Linked(2 + 11 * DAY, 20, 3000, 1800, 40000),
    "dies rich": Linked(12 + 5 * DAY, 20, 70000, 1800, 40000),
    "surrenders": Linked(6 + 20 * DAY, 15, 22000, 3600, 30000),
    "new": Linked(-35 * DAY, 5, 0, 6000, 10000),
}
EXITS = {  # the cause, the last day in force, and the time at the end of that day
    "dies": ("death", "2026-08-14", 45 * DAY),
    "dies rich": ("death", "2026-09-03", 65 * DAY),
    "surrenders": ("surrender", "2026-07-25", 25 * DAY),
}


def record(name, policy, price, time):
    return {
        "policy_id": name,
        "product": "linked",
        "issue_age": 45,
        "duration_months": (policy.duration + time) * 12,
        "term_years": policy.term,
        "account": account_at(policy, price, time) if time else policy.account,
        **{key: getattr(policy, key) for key in ("premium", "benefit", "guarantee")},
    }


def cash(name, policy, price):
    """Yield the time and amount of all that the insurer receives (+) and pays in the quarter."""
    cause, _, end = EXITS.get(name, (None, None, min(policy.left, QUARTER)))
    months = [month for month in statement(policy, price) if month.start < end - 1e-9]
    yield from ((month.start, month.premium) for month in months)
    closing = months[-1].closing
    if cause:
        paid = {
            "death": max(closing, policy.benefit),
            "surrender": closing * (1 - SURRENDER_CHARGE),
        }
        yield end, -paid[cause]
    elif policy.left < QUARTER:
        yield end, -max(closing, policy.guarantee)


def quarter(folder, force, names=POLICIES, *, reported=True, book=BOOK):
    """Value both dates, where units have earned a ``force`` that may be ``reported`` as actual."""

    def price(time):
        return math.exp(force * time)

    own = {name: POLICIES[name] for name in names}
    staying = {n: policy for n, policy in own.items() if n not in EXITS and policy.left > QUARTER}
    earlier = open_with(
        folder, book, [record(n, p, price, 0) for n, p in own.items() if n != "new"]
    )
    exits = [{"policy_id": n, "cause": e[0], "date": e[1]} for n, e in EXITS.items() if n in own]
    later = close_with(
        folder,
        book,
        [record(name, policy, price, QUARTER) for name, policy in staying.items()],
        exits,
        [{"investment_return": price(QUARTER) - 1}] * reported,
    )
    flows = (flow for name, policy in own.items() for flow in cash(name, policy, price))
    return earlier, later, sum(amount * price(QUARTER - time) for time, amount in flows)


@pytest.mark.parametrize("force", [0.03, -0.6])
def test_profit_is_the_cash_and_its_return_less_the_closing_value(tmp_path, force):
    earlier, later, accumulated = quarter(tmp_path, force)
    for column, measure in BASES.items():
        opening, closing = (own.table("policy_values")[measure].sum() for own in (earlier, later))
        assets = opening * math.exp(force * QUARTER) + accumulated
        profit, steps = by_source(later, "profit", column), by_source(later, "movement", column)
        assert sum(profit.values()) == pytest.approx(assets - closing, abs=CENT)
        for source in ("unexplained", "policy_changes", "assumptions", "curve"):
            assert steps[source] == pytest.approx(0, abs=1e-6), source
        assert profit["expenses"] == pytest.approx(0, abs=1e-6)
    assert later.table("checks")["passed"].all()


@pytest.mark.parametrize("path", ["", "account_returns = { returns = [0.08328706767496, 0] }"])
def test_an_account_that_grows_as_expected_is_no_step(tmp_path, path):
    book, names = BOOK.replace("[products", f"{path}\n[products"), ["on the date", "in the month"]
    _, later, _ = quarter(tmp_path, 0.08 if path else 0.03, names, reported=False, book=book)
    steps = by_source(later)
    assert [steps["accounts"], steps["unexplained"]] == pytest.approx([0, 0], abs=1e-6)


def test_a_fall_in_the_units_costs_the_insurer_only_the_non_unit_value(tmp_path):
    name = "in the month"
    expected, fallen = (
        quarter(tmp_path / str(force), force, [name], reported=False)[1] for force in (0.03, -0.6)
    )
    rise = fallen.table("account_values").row(0, named=True)
    for column, before in expected.table("account_values").row(0, named=True).items():
        rise[column] = rise[column] - before if isinstance(before, float) else None
    step = rise["unit_value"] + rise["non_unit_value"]
    assert rise["unit_value"] < -10_000 and rise["non_unit_value"] > 100
    assert by_source(fallen)["accounts"] == pytest.approx(step, abs=1e-6)
    assert by_source(fallen, "profit")["accounts"] == pytest.approx(-rise["non_unit_value"])
