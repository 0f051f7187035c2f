"""The cash of a period, entry by entry."""

from dataclasses import dataclass
from datetime import date

from support.ledger.days import DAY
from support.ledger.payments import Accrual


@dataclass(frozen=True)
class Entry:
    """Money received, or with a negative amount paid. A claim's ``kind`` is its cause."""

    policy_id: str
    product: str
    new: bool
    kind: str
    day: date
    amount: float


def entries(book, due_next_day="unpaid"):
    """Book all that the policies received and paid after the opening date, to the closing date.

    A policy that the opening extract lacks brings all its cash since issue. With
    ``due_next_day="paid"`` the accounts take a benefit that falls due on the day after a valuation
    into the period before, unless it is a maturity or the policy is issued on that day.
    """
    return [entry for life in book.lives for entry in _of_life(life, book, due_next_day)]


def _of_life(life, book, due_next_day):
    policy, row = life.policy, life.policy.row
    first = policy.issue.date if life.new else book.opening + DAY

    def entry(kind, day, amount):
        signed = amount if kind == "premium" else -amount
        return Entry(row["policy_id"], row["product"], life.new, kind, day, signed)

    for payment in policy.payments():
        early = due_next_day == "paid" and payment.kind == "benefit"
        shift = DAY * (early and not isinstance(payment, Accrual))
        for day, amount in payment.between(first + shift * (not life.new), book.closing + shift):
            gone = sum(leaver.count for leaver in life.exits if leaver.day < day)
            yield entry(payment.kind, day, amount * (row["count"] - gone))
    for leaver in life.exits:
        paid = leaver.amount or leaver.count * policy.claim(leaver.cause, leaver.day)
        yield entry(leaver.cause, leaver.day, paid)
