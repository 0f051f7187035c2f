"""Income protection in the ledger: spells of disability, and the instalments that they decide."""

import random
from dataclasses import dataclass
from datetime import date

from support.ledger.days import DAY, Due

PRODUCTS = {
    "plain": {"deferred_months": 3},
    "rising": {"deferred_months": 1, "claim_growth": 0.05, "waiver": "from_onset"},
    "limited": {"deferred_months": 6, "limit_years": 2, "claim_growth": 0.02, "waiver": "none"},
}
"""Premiums are monthly in advance, and benefits monthly in arrears."""


@dataclass(frozen=True)
class Claimant:
    """A policy, the onset of the spell that each extract shows, and the day of any death."""

    row: dict
    opening: date | None
    closing: date | None
    death: date | None = None

    def at(self, onset):
        """The policy's row in an extract."""
        return {**self.row, "state": "disabled" if onset else "active", "onset_date": onset}

    def instalments(self, first, last):
        """Yield (kind, day, amount received) from the first day to the last.

        The accounts know of a change of state only from the closing extract, so the opening spell
        decides all of them.
        """
        keys, issue = PRODUCTS[self.row["product"]], Due.on(self.row["issue_date"])
        paid_from = self.opening and Due.on(self.opening).later(months=keys["deferred_months"])
        waived_from = {"from_onset": self.opening and Due.on(self.opening), "none": None}.get(
            keys.get("waiver"), paid_from
        )
        for due in (issue.later(months=k) for k in range(12 * self.row["term_years"])):
            if not first <= due.date <= min(last, self.death or last):
                continue
            if not waived_from or due < waived_from:
                yield "premium", due.date, self.row["premium"] / 12
            years = sum(paid_from.later(years=k) < due for k in range(60)) if paid_from else 0
            if 0 < years <= keys.get("limit_years", years):
                rise = (1 + keys.get("claim_growth", 0)) ** (years - 1)
                yield "benefit", due.date, -self.row["benefit"] / 12 * rise


def draw_claimants(seed, opening, closing, rows=90):
    """Draw policies whose deferred periods, rises and limits fall in and around the period.

    Some fall on the very day of an instalment. Lives also fall ill, recover, relapse and die.
    """
    draw, book = random.Random(seed), []
    for number in range(rows):
        product = draw.choice(list(PRODUCTS))
        issue = date(opening.year - draw.randint(4, 9), draw.randint(1, 12), draw.randint(1, 28))
        months = (
            PRODUCTS[product]["deferred_months"] + draw.choice([0, 0, 12, 24]) - draw.randint(0, 3)
        )
        day = issue.day if draw.random() < 0.4 else draw.randint(1, 28)
        onset = Due(Due.on(opening).month - max(months, 1), day).date
        row = {"policy_id": f"I{number}", "product": product, "issue_date": issue, "term_years": 15}
        row |= {"birth_date": issue - DAY * draw.randint(11_000, 17_000)}
        row |= {"benefit": 1200 * draw.randint(5, 40), "premium": 12 * draw.randint(20, 90)}
        inside = opening + DAY * draw.randint(1, (closing - opening).days)
        fates = [(onset, onset)] * 5 + [
            (None, None),
            (None, inside),
            (onset, None),
            (onset, inside),
        ]
        book.append(Claimant(row, *draw.choice([*fates, (onset, None, inside)])))
    return book
