"""The projection of savings account and surplus."""

from typing import Annotated, Any, Literal, Self

from pydantic import Discriminator, Field, Tag, model_validator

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
    """A policy's yearly rate of dividend: fixed + of_savings X + of_surplus Y.

    Each is a number, a list by year from the valuation date, or a table of those by state.
    With a ``frequency`` it is paid in lump sums, at the ends of calendar periods.
    """

    fixed: Amounts = 0.0
    of_savings: Rates = 0.0
    of_surplus: Rates = 0.0
    of_excess_interest: Share = 0.0
    of_contribution: Share = 0.0
    frequency: Literal["continuous", 1, 2, 4, 12] = "continuous"
    non_negative: _Flag = False

    @model_validator(mode="after")
    def _floor_applies(self) -> Self:
        if self.non_negative and (self.of_contribution or self.frequency != "continuous"):
            raise ValueError("non_negative is for a continuous dividend without of_contribution")
        return self


class SharingSettings(Section):
    """One surplus for all the policies of a fund, of which they get a yearly ``share``.

    ``buffer`` is the part that is kept, and ``cap`` the highest yearly dividend, both as shares of
    the savings accounts. Dividends are paid at the ends of ``frequency`` calendar periods a year.
    """

    share: Share
    buffer: Share = 0.0
    cap: Share = 0.1
    frequency: Literal[1, 2, 4, 12] = 1


class SavingsTerms(Section):
    """``opening_surplus`` is a share of the savings account at the valuation date."""

    dividends: DividendSettings | None = None
    opening_surplus: _Rate | None = None


class FundTerms(SavingsTerms):
    """The terms of a fund, whose policies may have a ``shared_surplus``."""

    shared_surplus: SharingSettings | None = None


class SavingsSettings(FundTerms):
    """A product's terms come before its fund's, and those before the section's own."""

    funds: dict[Name, FundTerms] = Field(default_factory=dict)
    products: dict[Name, SavingsTerms] = Field(default_factory=dict)
    pooled_risk: _Flag = False
    steps_per_year: PerYear | None = None
    prognosis_for: tuple[str, ...] = Field(default=(), max_length=1000)
