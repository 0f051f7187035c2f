"""Settings that depend on the time since a state was entered: periods, laws and claim terms."""

from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from ultimo.schemas.settings.section import Name, NonNegative, Number, Section

Clock = Literal["issue", "state"]
"""What a table's durations count from: the policy's issue, or the entry into the present state."""

YEARS_IN = {"years": 1.0, "months": 1 / 12, "weeks": 7 / 365.25}
"""The length of each unit of time, in years."""

Growth = Annotated[float, Field(strict=True, ge=-0.99, le=1)]
Limit = Annotated[float, Field(strict=True, gt=0, le=130)]


def _years(section: Section, prefix: str) -> float:
    """The time that is given under one of the keys PREFIX_years, _months and _weeks, or else 0."""
    given = {unit: own for unit in YEARS_IN if (own := vars(section).get(f"{prefix}_{unit}"))}
    if len(given) > 1:
        raise ValueError(f"give only one of {' and '.join(f'{prefix}_{unit}' for unit in given)}")
    return float(sum(own * YEARS_IN[unit] for unit, own in given.items()))


class Period(Section):
    """A part of each spell in a state, from so many years, months or weeks after its start."""

    from_years: NonNegative = 0.0
    from_months: NonNegative = 0.0
    from_weeks: NonNegative = 0.0

    @model_validator(mode="after")
    def _one_unit(self) -> Self:
        _years(self, "from")
        return self

    @property
    def start(self) -> float:
        """The years in the state at which the period begins."""
        return _years(self, "from")


class FactorPeriod(Period):
    """A period in which a rate is multiplied by ``factor``."""

    factor: NonNegative


class LogLinearPeriod(Period):
    """A period with the intensity exp(a + b x + c u), at age x after u years in the state."""

    a: Number
    b: Number = 0.0
    c: Number = 0.0


class SpellTerms(Section):
    """When an annuity is paid in each spell: after a deferred period, and for a limited time.

    It rises by ``claim_growth`` on each anniversary of the end of the deferred period.
    """

    deferred_months: Annotated[float, Field(strict=True, ge=0, le=1560)] = 0.0
    deferred_weeks: Annotated[float, Field(strict=True, ge=0, le=6780)] = 0.0
    limit_years: Limit | None = None
    claim_growth: Growth = 0.0

    @model_validator(mode="after")
    def _one_deferred_period(self) -> Self:
        _years(self, "deferred")
        return self

    @property
    def deferred_years(self) -> float:
        """The deferred period, in years."""
        return _years(self, "deferred")


class InStateSettings(SpellTerms):
    """The terms of a product's own annuity. They hold in all its states, or in these ``states``."""

    states: tuple[Name, ...] = ()


class ClaimTerms(SpellTerms):
    """The terms of the template ``income_protection``. ``waiver`` says when premiums cease."""

    waiver: Literal["after_deferred", "from_onset", "none"] = "after_deferred"
