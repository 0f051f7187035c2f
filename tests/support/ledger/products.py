"""What each template pays, read from a product's keys and a policy's row as the manual has them."""

from dataclasses import dataclass

from support.ledger.days import Due
from support.ledger.payments import Once, regular

NEVER = Due(12 * 2200, 1)


@dataclass(frozen=True)
class Policy:
    """A row of the portfolio, with the keys of its product."""

    row: dict
    keys: dict

    @property
    def issue(self):
        """The day of issue."""
        return Due.on(self.row["issue_date"])

    def after(self, column):
        """Give the day that is a column's years after issue."""
        return self.issue.later(years=self.row[column]) if self.row.get(column) else NEVER

    @property
    def birth(self):
        """The day of birth. A whole age at issue puts the birthdays on the anniversaries."""
        if self.row.get("birth_date"):
            return Due.on(self.row["birth_date"])
        return self.issue.later(years=-self.row["issue_age"])

    def at_age(self, key):
        """Give the birthday at the age that a key of the product names."""
        return self.birth.later(years=self.keys[key]) if key in self.keys else NEVER

    @property
    def retirement(self):
        """The day on which a deferred annuity or a pension starts."""
        if "retirement_age" in self.keys:
            return self.at_age("retirement_age")
        return self.after("premium_years")

    @property
    def end(self):
        """The day on which the contract matures, which is the first that it does not cover."""
        end = min(self.after("term_years"), self.at_age("end_age"))
        if self.keys["template"] == "disability_annuity":
            return min(end, self.at_age("retirement_age"))
        return end

    def benefit(self, day, start=None):
        """Give the sum insured or yearly annuity on a date, grown since its start."""
        years = (start or self.issue).years_to(day)
        schedule = self.keys.get("schedule", [1])
        return (
            self.row["benefit"]
            * (1 + self.keys.get("increase", 0) * years)
            * (1 + self.keys.get("growth", 0)) ** years
            * schedule[min(self.issue.years_to(day), len(schedule) - 1)]
        )

    def owed(self, day):
        """Give the share of the loan that is owed on a date, repaying it month by month."""
        if "loan_rate" not in self.keys:
            return 1.0
        growth, months = 1 + self.keys["loan_rate"] / 12, 12 * self.row["term_years"]
        balance, instalment = 1.0, 1 / sum(growth**-month for month in range(1, months + 1))
        for month in range(1, months + 1):
            if self.issue.later(months=month).date <= day:
                balance = balance * growth - instalment
        return balance

    def payments(self):
        """List all that is paid or received while the policy is in force in its state."""
        extras = [
            Once(
                "benefit" if due < self.end else "maturity",
                due,
                extra["amount"] * self.row["benefit"],
            )
            for extra in self.keys.get("lump_sums", [])
            if (due := self.issue.later(years=extra["at"]["years"])) <= self.end and self.active
        ]
        return [*TEMPLATES[self.keys["template"]](self), *extras]

    @property
    def active(self):
        """Whether the policy is in its product's first state."""
        return self.row.get("state") != "disabled"

    def claim(self, cause, day):
        """Give what is paid for an exit whose last day in force is the date."""
        if cause == "death" and self.keys["template"] in ("term", "whole_life", "endowment"):
            return self.benefit(day) * self.owed(day)
        if cause == "death" and self.keys.get("cash_refund"):
            annuity_paid = sum(one.until(day) for one in annuity(self, self.issue))
            return max(self.row["premium"] - annuity_paid, 0.0)
        if cause == "surrender":
            paid = sum(one.until(day) for one in self.payments() if one.kind == "premium")
            shares = self.keys["surrender_share"]
            return paid * shares[min(self.issue.years_to(day), len(shares) - 1)]
        return 0.0


def premiums(policy, stop=NEVER):
    """List the premiums, which a disabled life does not pay."""
    keys, premium = policy.keys, policy.row["premium"]
    if not policy.active:
        return []
    if keys.get("premium_frequency", "single") == "single":
        return [Once("premium", policy.issue, premium)]

    def yearly(begins):
        return premium * (1 + keys.get("premium_growth", 0)) ** policy.issue.years_to(begins.date)

    stop = min(stop, policy.end, policy.after("premium_years"))
    timing = keys["premium_frequency"], keys.get("premium_in_advance", True)
    return [regular("premium", policy.issue, stop, yearly, *timing)]


def annuity(policy, start, stop=NEVER):
    """List the annuity between two days."""

    def yearly(begins):
        return policy.benefit(begins.date, start)

    timing = policy.keys["benefit_frequency"], policy.keys.get("benefit_in_advance", True)
    return [regular("benefit", start, min(stop, policy.end), yearly, *timing)]


def endowment(policy):
    """List the premiums, and the maturity benefit, which is that of the last policy year."""
    last_month = policy.end.later(months=-1).date
    return [*premiums(policy), Once("maturity", policy.end, policy.benefit(last_month))]


def immediate_annuity(policy):
    """List the single premium and the annuity from issue."""
    return premiums(policy) + annuity(policy, policy.issue)


def deferred_annuity(policy):
    """List the premiums until retirement and the annuity from then."""
    return premiums(policy, policy.retirement) + annuity(policy, policy.retirement)


def disability_annuity(policy):
    """List the premiums of an active life or the annuity of a disabled one."""
    return premiums(policy) if policy.active else annuity(policy, policy.issue)


def pension(policy):
    """List the payments of a deferred annuity, and until retirement a disabled life's annuity."""
    disabled = [] if policy.active else annuity(policy, policy.issue, policy.retirement)
    return deferred_annuity(policy) + disabled


TEMPLATES = {
    "term": premiums,
    "whole_life": premiums,
    "endowment": endowment,
    "pure_endowment": endowment,
    "immediate_annuity": immediate_annuity,
    "deferred_annuity": deferred_annuity,
    "disability_annuity": disability_annuity,
    "pension": pension,
}
