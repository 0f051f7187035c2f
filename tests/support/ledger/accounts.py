"""A ledger of one policy with an account, kept date by date without the engine.

Times are years from the opening date. Rates of death and lapse are constant intensities.
"""

import math
from dataclasses import dataclass, field

LOAD, FUND_FEE, POLICY_FEE, COST_FACTOR, SURRENDER_CHARGE = 0.04, 0.012, 36.0, 1.2, 0.05
TARIFF_MORTALITY = 0.02

PRODUCT = f"""
template = "unit_linked"
premium_frequency = 12
account.premium_load = {LOAD}
account.fund_fee = {FUND_FEE}
account.policy_fee = {POLICY_FEE}
account.cost_of_insurance = {COST_FACTOR}
account.surrender_charge = {SURRENDER_CHARGE}
account.maturity_guarantee = "guarantee"
"""


@dataclass(frozen=True)
class Linked:
    """A policy with a monthly premium; ``duration`` and ``term`` are in years from issue."""

    duration: float
    term: float
    account: float
    premium: float
    benefit: float
    guarantee: float = 0.0

    @property
    def left(self):
        return self.term - self.duration

    def months(self):
        """Yield the start and end of each policy month that ends after the opening date."""
        month = max(math.floor(self.duration * 12 + 1e-7), 0)
        while month / 12 < self.term - 1e-9:
            yield month / 12 - self.duration, min((month + 1) / 12 - self.duration, self.left)
            month += 1


@dataclass
class Month:
    """A policy month: what was paid in and charged at its start, and the account at its end."""

    start: float
    end: float
    premium: float = 0.0
    charges: dict = field(default_factory=dict)
    closing: float = 0.0
    is_unpaid: bool = False


def statement(policy, price):
    """Yield the months of a policy that stays, whose units have the ``price`` at each time."""
    units = policy.account / price(0.0)
    for start, end in policy.months():
        month = Month(start, end)
        if start > -1e-9:
            month.premium = policy.premium / 12
            held = units * price(start) + month.premium * (1 - LOAD)
            death = 1 - math.exp(-TARIFF_MORTALITY * (end - start))
            due = {
                "fund_fees": FUND_FEE * (end - start) * held,
                "policy_fees": POLICY_FEE * (end - start),
                "cost_of_insurance": COST_FACTOR * death * max(policy.benefit - held, 0),
            }
            month.is_unpaid = sum(due.values()) > held
            for name, amount in due.items():
                month.charges[name] = min(amount, held)
                held -= month.charges[name]
            month.charges["premium_loads"] = month.premium * LOAD
            units = held / price(start)
        month.closing = units * price(end)
        yield month


def account_at(policy, price, time):
    """The account at a time, before anything that is due then."""
    month = next(month for month in statement(policy, price) if month.end > time - 1e-9)
    return month.closing * price(time) / price(month.end)


def present_values(policy, price, discount, mortality, lapse):
    """The expected present values of a policy's premiums, benefits and charges, by name."""
    names = ("fund_fees", "policy_fees", "cost_of_insurance", "premium_loads", "surrender_charges")
    values, alive = dict.fromkeys(("premiums", "benefits", "guarantees", *names), 0.0), 1.0
    for month in statement(policy, price):
        for name, amount in {"premiums": month.premium, **month.charges}.items():
            values[name] += alive * amount * discount(month.start)
        leaving = alive * -math.expm1(-(mortality + lapse) * (month.end - max(month.start, 0)))
        dying, lapsing = (leaving * rate / (mortality + lapse) for rate in (mortality, lapse))
        forfeited = lapsing * month.closing * SURRENDER_CHARGE
        paid = dying * max(month.closing, policy.benefit) + lapsing * month.closing - forfeited
        values["benefits"] += paid * discount(month.end)
        values["surrender_charges"] += forfeited * discount(month.end)
        values["guarantees"] += dying * max(policy.benefit - month.closing, 0) * discount(month.end)
        alive -= leaving
        if month.end > policy.left - 1e-9:
            values["benefits"] += alive * max(month.closing, policy.guarantee) * discount(month.end)
            shortfall = max(policy.guarantee - month.closing, 0)
            values["guarantees"] += alive * shortfall * discount(month.end)
        elif month.is_unpaid:
            break
    return values
