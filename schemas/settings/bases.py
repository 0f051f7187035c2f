"""Bases: interest, rates and expenses."""

from pydantic import Field

from ultimo.schemas.settings.interest import InterestSpec
from ultimo.schemas.settings.rates import RateSpec
from ultimo.schemas.settings.section import Frequency, Name, NonNegative, Number, Section


class ExpenseSettings(Section):
    initial: NonNegative = 0.0
    initial_per_premium: NonNegative = 0.0
    initial_per_benefit: NonNegative = 0.0
    per_premium: NonNegative = 0.0
    per_policy: NonNegative = 0.0
    per_claim: NonNegative = 0.0
    per_surrender: NonNegative = 0.0
    per_annuity: NonNegative = 0.0
    inflation: Number = 0.0
    frequency: Frequency = 1
    commission: tuple[NonNegative, ...] = ()


class BasisSettings(Section):
    """With ``extends``, a basis takes another's interest, expenses and each rate that it lacks."""

    extends: Name | None = None
    interest: InterestSpec | None = None
    rates: dict[Name, RateSpec] = Field(default_factory=dict)
    expenses: ExpenseSettings | None = None

    def over(self, parent: "BasisSettings") -> "BasisSettings":
        return BasisSettings(
            interest=self.interest or parent.interest,
            rates={**parent.rates, **self.rates},
            expenses=self.expenses or parent.expenses,
        )
