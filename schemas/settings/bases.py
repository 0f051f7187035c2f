"""Bases: interest, rates, expenses and inflation."""

from typing import Annotated

from pydantic import Field

from ultimo.schemas.settings.accounts import ReturnsSpec
from ultimo.schemas.settings.inflation import InflationSpec
from ultimo.schemas.settings.interest import InterestSpec
from ultimo.schemas.settings.rates import RateSpec
from ultimo.schemas.settings.section import Frequency, Name, NonNegative, Number, Section, Share
from ultimo.vocabulary import Default


class ExpenseSettings(Section):
    """Expenses and commission, with the meanings of the engine's ``Expenses``."""

    initial: NonNegative = 0.0
    initial_per_premium: NonNegative = 0.0
    initial_per_benefit: NonNegative = 0.0
    per_premium: NonNegative = 0.0
    per_policy: NonNegative = 0.0
    per_claim: NonNegative = 0.0
    per_surrender: NonNegative = 0.0
    per_annuity: NonNegative = 0.0
    inflation: Number = 0.0
    frequency: Frequency = Default.FREQUENCY
    commission: tuple[NonNegative, ...] = ()
    indexed: bool = False
    initial_per_total_premium: Share = 0.0
    total_premium_years: Annotated[float, Field(strict=True, gt=0, le=130)] | None = None
    initial_spread_years: Annotated[int, Field(strict=True, ge=0, le=130)] = 0
    per_benefit: Share = 0.0
    per_benefit_after_premiums: Share = 0.0


class BasisSettings(Section):
    """Interest, rates, expenses and inflation; those it lacks are of the basis that it extends."""

    extends: Name | None = None
    interest: InterestSpec | None = None
    rates: dict[Name, RateSpec] = Field(default_factory=dict)
    expenses: ExpenseSettings | None = None
    inflation: InflationSpec | None = None
    account_returns: ReturnsSpec | None = None

    def over(self, parent: "BasisSettings") -> "BasisSettings":
        """This basis, with the ``parent``'s parts and rates where it has none of its own."""
        return BasisSettings(
            inflation=parent.inflation if self.inflation is None else self.inflation,
            interest=self.interest or parent.interest,
            rates={**parent.rates, **self.rates},
            expenses=self.expenses or parent.expenses,
            account_returns=self.account_returns or parent.account_returns,
        )
