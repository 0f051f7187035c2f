"""Seeded random books, whose dates crowd round the ends of months and of the period."""

import random
from dataclasses import dataclass
from datetime import date

from support.ledger.days import DAY, Due, days
from support.ledger.payments import Accrual
from support.ledger.products import TEMPLATES, Policy

ANNUITIES = ("immediate_annuity", "deferred_annuity", "disability_annuity", "pension")
DISABLING = ("disability_annuity", "pension")
FREQUENCIES = (1, 2, 4, 12, 12, "continuous")


@dataclass(frozen=True)
class Exit:
    """Some of a row's policies leave. Without an ``amount`` they are paid the contract's own."""

    cause: str
    day: date
    count: int
    amount: float | None


@dataclass(frozen=True)
class Life:
    """A row of the portfolio and what became of it. A matured one may linger in an extract."""

    policy: Policy
    new: bool
    exits: list[Exit]
    closing_state: str | None
    lingers: bool


@dataclass(frozen=True)
class Book:
    """The products, the lives, and each product's actual expenses between two valuations."""

    opening: date
    closing: date
    products: dict[str, dict]
    lives: list[Life]
    expenses: dict[str, float]


def draw_book(seed, opening, closing, rows=24):
    """Draw one product of each template, and that many rows of each."""
    rng = random.Random(seed)
    products = {template: _product(rng, template) for template in TEMPLATES}
    lives = [
        _life(rng, _policy(rng, f"{name}-{n}", name, keys, opening, closing), opening, closing)
        for name, keys in products.items()
        for n in range(rows)
    ]
    expenses = {name: round(rng.uniform(500, 5000), 2) for name in products}
    return Book(opening, closing, products, lives, expenses)


def _product(rng, template):
    keys = {"template": template}
    if template != "immediate_annuity":
        keys["premium_frequency"] = rng.choice([*FREQUENCIES, "single"])
    if keys.get("premium_frequency", "single") != "single":
        keys["premium_growth"] = rng.choice([0, 0.03])
        if keys["premium_frequency"] != "continuous":
            keys["premium_in_advance"] = rng.random() < 0.6
    if template != "pure_endowment":
        keys["benefit_frequency"] = rng.choice(FREQUENCIES)
    if keys.get("benefit_frequency", "continuous") != "continuous":
        if template in ANNUITIES:
            keys["benefit_in_advance"] = rng.random() < 0.5
        else:
            keys["death_paid"] = rng.choice(["period_end", "period_start"])
    shapes = [{}, {"growth": 0.02}, {"increase": 0.05}, {"growth": 0.01, "increase": 0.1}]
    if template not in ("deferred_annuity", "pension"):
        shapes.append({"schedule": [round(rng.uniform(0.5, 1.5), 2) for _ in range(12)]})
    keys |= rng.choice(shapes)
    if template == "pension" or (template in ANNUITIES[1:] and rng.random() < 0.6):
        keys["retirement_age"] = rng.choice([60, 65])
    if template in ("whole_life", "immediate_annuity", "pension") and rng.random() < 0.7:
        keys["end_age"] = 80
    if rng.random() < 0.5:
        keys["lump_sums"] = [{"amount": 0.1, "at": {"years": years}} for years in (2, 5)]
    if template != "immediate_annuity" and rng.random() < 0.5:
        keys |= {"surrender": True, "surrender_of": "premiums_paid"}
        keys["surrender_share"] = [0.3, 0.4, 0.5, 0.6, 0.7, 0.8]
    if template == "term":
        keys["loan_rate"] = 0.06
    if template == "immediate_annuity":
        keys["cash_refund"] = True
    return keys


def _day(rng, opening, closing):
    """Draw a day in or near the period, as a contract would name it."""
    any_day = rng.choice(days(opening - 20 * DAY, closing + 20 * DAY))
    edge = rng.choice([opening, closing]) + DAY * rng.choice([-1, 0, 0, 1, 1, 1, 2])
    month = Due.on(any_day).month
    late = Due(month, rng.choice([28, 29, 30, 31]))
    return rng.choice([Due.on(any_day), Due.on(edge), Due.on(edge), Due(month, 1), late])


def _years_before(due, years):
    """Give the date that many years earlier, or up to three more if that finds a 29 February."""
    dates = [due.later(years=-years - more).date for more in range(4)]
    return next((day for day in dates if day.day == due.day), dates[0])


def _policy(rng, policy_id, product, keys, opening, closing):
    """Draw a policy whose issue, maturity, retirement or anniversary is near the period."""
    template = keys["template"]
    while True:
        event = _day(rng, opening, closing)
        issue = _years_before(event, rng.choice([0, 0, 1, 2, 3, 5, 5, 8]))
        if rng.random() < 0.08:
            issue = date(rng.choice([2016, 2020, 2024]), 2, 29)
        years = event.date.year - issue.year
        to_run = [max(years, 1), years + 1, years + rng.randint(2, 12)]
        age = keys.get("retirement_age", keys.get("end_age", 60)) - rng.choice(to_run)
        row = {"policy_id": policy_id, "product": product, "issue_date": issue, "issue_age": age}
        row |= {"benefit": rng.randrange(5_000, 50_000), "premium": rng.randrange(1_000, 9_000)}
        row["premium"] *= 20 if keys.get("cash_refund") else 1
        row["count"] = rng.choice([1, 1, 3, 10])
        if template in ("deferred_annuity", "pension") and "retirement_age" in keys:
            if rng.random() < 0.4:
                row["issue_age"] = age = keys["retirement_age"] - rng.randint(1, max(years, 1))
            # The manual has no rule for a broken last period in arrears.
            whole = keys.get("premium_in_advance", True) and keys.get("benefit_in_advance", True)
            if whole and rng.random() < 0.5:
                born = _years_before(_day(rng, opening, closing), age + years)
                row |= {"issue_age": None, "birth_date": born}
        elif template == "deferred_annuity":
            row["premium_years"] = rng.choice([*to_run, 1])
        elif template != "whole_life" and "retirement_age" not in keys and "end_age" not in keys:
            row["term_years"] = rng.choice(to_run)
        if template not in ANNUITIES and keys["premium_frequency"] != "single" and years:
            row["premium_years"] = rng.choice([None, years, max(years - 1, 1)])
        if template in DISABLING:
            row["state"] = "disabled" if issue < opening and rng.random() < 0.4 else "active"
        policy = Policy(row, keys)
        starts = policy.retirement > policy.issue.later(months=11)
        if issue <= closing and policy.end.date >= opening and starts:
            return policy


def _life(rng, policy, opening, closing):
    row, lingers = policy.row, rng.random() < 0.5
    state = row.get("state")
    late = policy.issue.date > opening - 30 * DAY and policy.active and rng.random() < 0.2
    if policy.issue.date > opening or late:
        return Life(policy, True, [], state, lingers)
    covered = days(opening + DAY, min(closing, policy.end.date - DAY))
    due = [policy.end.date, opening + DAY, closing]
    for payment in policy.payments():
        if not isinstance(payment, Accrual):
            due += [day for day, _ in payment.between(opening, closing + DAY)]
    near = [day + DAY * n for day in due for n in (-1, -1, 0, 1) if day + DAY * n in covered]
    exits, left = [], row["count"]
    while covered and left and rng.random() < 0.5:
        day, count = rng.choice(near if rng.random() < 0.8 else covered), rng.randint(1, left)
        exits.append(_exit(rng, policy, day, count))
        left -= count
    if state and policy.at_age("retirement_age").date > closing + DAY and rng.random() < 0.2:
        state = "disabled" if policy.active else "active"
    return Life(policy, False, exits, state, lingers)


def _exit(rng, policy, day, count):
    template, causes = policy.keys["template"], ["death", "death", "other"]
    retired = template in ("deferred_annuity", "pension") and policy.retirement.date <= day
    if policy.active and template != "immediate_annuity" and not retired:
        causes += ["lapse", *["surrender"] * 2 * ("surrender" in policy.keys)]
    amount = rng.randrange(1_000, 20_000) if rng.random() < 0.2 else None
    return Exit(rng.choice(causes), day, count, amount)
