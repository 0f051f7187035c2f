"""The projection of savings account and surplus."""

from typing import Annotated, Any

from pydantic import Discriminator, Field, Tag

from ultimo.schemas.settings.section import Name, Number, PerYear, Section, Share

_Rate = Annotated[float, Field(strict=True, ge=-1, le=1)]
_Flag = Annotated[bool, Field(strict=True)]


def _by_year(value: Any) -> str:
    return "<by year>" if isinstance(value, list | tuple) else "<level>"


def _by_state(value: Any) -> str:
    return "<by state>" if isinstance(value, dict) else "<all states>"


AmountOverTime = Annotated[
    Annotated[Number, Tag("<level>")]
    | Annotated[tuple[Number, ...], Field(min_length=1), Tag("<by year>")],
    Discriminator(_by_year),
]
RateOverTime = Annotated[
    Annotated[_Rate, Tag("<level>")]
    | Annotated[tuple[_Rate, ...], Field(min_length=1), Tag("<by year>")],
    Discriminator(_by_year),
]
Amounts = Annotated[
    Annotated[AmountOverTime, Tag("<all states>")]
    | Annotated[dict[Name, AmountOverTime], Tag("<by state>")],
    Discriminator(_by_state),
]
Rates = Annotated[
    Annotated[RateOverTime, Tag("<all states>")]
    | Annotated[dict[Name, RateOverTime], Tag("<by state>")],
    Discriminator(_by_state),
]


class DividendSettings(Section):
    """A policy's yearly rate of dividend: fixed + of_savings X + of_surplus Y, paid continuously.

    Each is a number, a list by year from the valuation date, or a table of those by state.
    """

    fixed: Amounts = 0.0
    of_savings: Rates = 0.0
    of_surplus: Rates = 0.0
    of_excess_interest: Share = 0.0
    non_negative: _Flag = False


class SavingsTerms(Section):
    """``opening_surplus`` is a share of the savings account at the valuation date."""

    dividends: DividendSettings | None = None
    opening_surplus: _Rate | None = None


class SavingsSettings(SavingsTerms):
    """A product's terms come before its fund's, and those before the section's own."""

    funds: dict[Name, SavingsTerms] = Field(default_factory=dict)
    products: dict[Name, SavingsTerms] = Field(default_factory=dict)
    pooled_risk: _Flag = False
    steps_per_year: PerYear | None = None
    prognosis_for: tuple[str, ...] = Field(default=(), max_length=1000)
