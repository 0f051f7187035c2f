"""Moving a date by one day moves a value by what crossed the valuation date, and by little else.

Each policy of a random book gets a twin that is a day further on: it was issued or born a day
earlier, or is valued a day later. The ledger says what the twin has paid and received that the
policy has not. The two values must differ by just that, within a day's interest and risk. So a
payment that crossed makes its whole jump, and where none crossed nothing jumps.
"""

import math
from dataclasses import dataclass
from datetime import date

import pytest

from harness import valuation, value
from support.ledger.book import draw_book
from support.ledger.days import DAY, Due
from support.ledger.files import toml
from support.ledger.payments import Accrual
from support.ledger.products import Policy

INTEREST, RECOVERY, SURRENDER, DISABILITY = 0.03, 0.05, 0.02, 0.004
A, B, C = 0.0005, 3e-5, 1.09
LAPSE, LAPSE_AGE = 0.3, 59
BASES = f"""
portfolio.future_policies = "value"

[bases.technical]
interest.force_of_interest = {INTEREST / 2}
rates.mortality = {{ law = "makeham", a = {A}, b = {B}, c = {C} }}
rates.disabled_mortality = {{ law = "makeham", a = {A}, b = {B}, c = {C} }}
rates.disability.intensity = {DISABILITY}
rates.recovery.intensity = {RECOVERY}
rates.lapse = {{ probability = {LAPSE}, at_age = {LAPSE_AGE} }}

[bases.market]
extends = "technical"
interest.force_of_interest = {INTEREST}
rates.surrender.intensity = {SURRENDER}

[products]
"""
DATES = [(1, "2026-12-31"), (2, "2027-02-28"), (3, "2028-02-28"), (4, "2026-11-14")]
MOVES = ("valuation", "issue and birth", "issue", "birth")


@dataclass(frozen=True)
class Valued:
    """One policy at one date."""

    policy: Policy
    day: date

    @property
    def key(self):
        return self.day, self.policy.row["policy_id"]

    def cash_so_far(self):
        """Premiums less benefits since issue, had the policy always been in its state."""
        return sum(
            payment.until(self.day) * (1 if payment.kind == "premium" else -1)
            for payment in self.policy.payments()
        )

    def past_the_lapses(self):
        policy = self.policy
        birthday = policy.birth.later(years=LAPSE_AGE)
        last = {"immediate_annuity": policy.issue, "deferred_annuity": policy.retirement}
        until = min(last.get(policy.keys["template"], policy.end), policy.end)
        return policy.active and policy.issue < birthday < until and birthday.date <= self.day

    def clocks(self):
        """The duration and the age, in years."""
        now = Due.on(self.day + DAY).clock
        return now - self.policy.issue.clock, now - self.policy.birth.clock


def well_apart(day, other):
    """Put a date on a day of its month that is not near the other's."""
    return day.replace(day=20 if 4 < other.day < 12 else 8)


def twins(policy, day):
    """Give, for each move, the policy and its twin.

    Where one date moves alone, the other is kept well apart from it. Otherwise a premium could
    pass the birthday on which premiums stop, and that would be another contract.
    """
    row = {**policy.row, "count": 1}

    def at(name, when=day, **changes):
        own = {**row, **changes, "policy_id": f"{row['policy_id']} {name}"}
        return Valued(Policy(own, policy.keys), when)

    issue, birth = policy.issue.date, policy.birth.date
    yield "valuation", at("same"), at("same", day + DAY)
    if row["issue_age"] is not None:
        yield "issue and birth", at("same"), at("older", issue_date=issue - DAY)
    row |= {"issue_age": None, "birth_date": well_apart(birth, issue)}
    yield "issue", at("issued"), at("issued earlier", issue_date=issue - DAY)
    row |= {"issue_date": well_apart(issue, birth), "birth_date": birth}
    yield "birth", at("born"), at("born earlier", birth_date=birth - DAY)


def a_days_interest_and_risk(move, first, second, present_values):
    """Bound the change that Thiele's equation allows in the time between the twins.

    That time is one to four days of 1/31 of a month. Values earn interest and are released by
    every transition, and a death or a disablement starts a benefit. A life that is older at the
    same duration has its mortality raised by log C a year, and what accrues stops that much sooner.
    """
    policy, (_, age) = first.policy, first.clocks()
    years = max(abs(b - a) for a, b in zip(first.clocks(), second.clocks(), strict=True))
    assert 0 < years * 372 < 4.001
    mortality = A + B * C**age
    benefit = max(policy.benefit(first.day + DAY * n) for n in (0, 2, 367))
    if policy.keys.get("cash_refund"):
        benefit = max(policy.claim("death", first.day + DAY * n) for n in (-1, 2))
    benefit *= math.exp(INTEREST)  # a death may be paid as of the start of its year
    rate = INTEREST + mortality + SURRENDER + (0 if policy.active else RECOVERY)
    yearly = rate * present_values + mortality * benefit
    if "surrender" in policy.keys:
        yearly += SURRENDER * policy.claim("surrender", first.day + 2 * DAY)
    if "state" in policy.row:
        yearly += DISABILITY * benefit / (INTEREST / 2 + RECOVERY)
    if move in ("issue", "birth"):
        yearly += math.log(C) * present_values
        accruing = [payment for payment in policy.payments() if isinstance(payment, Accrual)]
        yearly += sum(payment.yearly(payment.start) for payment in accruing)
    return years * yearly


@pytest.fixture(scope="module", params=DATES, ids=lambda case: case[1])
def moved(request, tmp_path_factory):
    """The pairs of twins by move, and the published values of each."""
    seed, day = request.param[0], date.fromisoformat(request.param[1])
    book = draw_book(seed, day - DAY, day + DAY, rows=20)
    pairs = [
        (move, first, second)
        for life in book.lives
        for move, first, second in twins(life.policy, day)
        if all(one.policy.end.date >= one.day for one in (first, second))
    ]
    text = BASES + "\n".join(f"{name} = {toml(keys)}" for name, keys in book.products.items())
    published = {}
    for when in (day, day + DAY):
        rows = {one.key: one.policy.row for _, *pair in pairs for one in pair if one.day == when}
        file = valuation(tmp_path_factory.mktemp("one_day"), text, list(rows.values()))
        values = value(file, str(when), stages="reserves").table("policy_values")
        published |= {(when, row["policy_id"]): row for row in values.iter_rows(named=True)}
    return pairs, published


@pytest.mark.parametrize("move", MOVES)
def test_a_value_moves_by_what_crossed_the_valuation_date(moved, move):
    pairs, published = moved
    wrong, jumps, calm = [], 0, 0
    for first, second in (pair for name, *pair in pairs if name == move):
        before, after = published[first.key], published[second.key]
        crossed = second.cash_so_far() - first.cash_so_far()
        stay = 1 - LAPSE * (second.past_the_lapses() and not first.past_the_lapses())
        size = max(row["pv_benefits"] + row["pv_premiums"] for row in (before, after))
        bound = a_days_interest_and_risk(move, first, second, size)
        for column in ("technical_reserve", "market_value"):
            gap = before[column] - stay * (after[column] - crossed)
            if abs(gap) > bound:
                wrong.append((first.policy, column, crossed, stay, gap, bound))
        jumps += abs(crossed) > 3 * bound or stay < 1
        calm += crossed == 0 and stay == 1
    assert not wrong
    assert jumps >= 3, "too few payments crossed that are well above the bound"
    assert calm >= 3, "too few policies had nothing cross"


@pytest.mark.parametrize("day", ["2026-09-30", "2027-02-28", "2026-11-14"])
def test_a_move_at_an_age_has_not_happened_until_the_birthday(tmp_path, day):
    """Without interest or deaths, 40% of those who reach 60 are paid 1,000 on that day."""
    text = """
        [bases.technical]
        interest.effective = 0
        rates.leave = { probability = 0.4, at_age = 60 }
        [products.grant]
        states = ["working", "left"]
        transitions = [{ source = "working", target = "left", rate = "leave" }]
        transition_sums = [{ target = "left", paid = "at_once" }]
    """
    birthdays = [date.fromisoformat(day) + DAY * n for n in (-1, 0, 1, 2)]
    policy = {"product": "grant", "issue_date": "2020-01-08", "term_years": 20, "benefit": 1000}
    policies = [
        {**policy, "premium": 0, "birth_date": Due.on(birthday).later(years=-60).date}
        for birthday in birthdays
    ]
    values = value(valuation(tmp_path, text, policies), day, stages="reserves")
    assert list(values.table("policy_values")["market_value"]) == pytest.approx([0, 0, 400, 400])
