"""A product's account, and the returns that a basis assumes for accounts."""

from collections.abc import Mapping
from typing import Annotated, Any, Literal

import polars as pl
from pydantic import Discriminator, Field, Tag

from ultimo.schemas.settings.columns import AmountColumn
from ultimo.schemas.settings.interest import ContinuousInterest, EffectiveInterest
from ultimo.schemas.settings.kinds import likeliest
from ultimo.schemas.settings.section import Name, NonNegative, PerYear, Section, Share, told_by
from ultimo.schemas.settings.sources import Source
from ultimo.schemas.tables import Column, Rule, TableSchema
from ultimo.vocabulary import DeathBenefit

ACCOUNT_TEMPLATES = ("unit_linked", "universal_life")
"""The templates whose products have an account."""

_SharesByYear = Annotated[
    Annotated[Share, Tag("<number>")]
    | Annotated[tuple[Share, ...], Field(min_length=1), Tag("<list>")],
    Discriminator(lambda value: "<list>" if isinstance(value, list | tuple) else "<number>"),
]


class AccountSettings(Section):
    """The terms of an account, with the meanings of the engine's ``Account``.

    Left out, ``cost_of_insurance`` and ``equity_share`` are as the template has them.
    """

    column: AmountColumn = "account"
    frequency: PerYear = 12
    premium_load: _SharesByYear = (0.0,)
    fund_fee: Annotated[float, Field(strict=True, ge=0, le=0.2)] = 0.0
    policy_fee: NonNegative = 0.0
    cost_of_insurance: Annotated[float, Field(strict=True, ge=0, le=10)] | None = None
    surrender_charge: _SharesByYear = (0.0,)
    leavers_return: Share | None = None
    no_lapse: Annotated[bool, Field(strict=True)] = False
    death_benefit: DeathBenefit = "greater"
    sum_insured: AmountColumn = "benefit"
    maturity_guarantee: AmountColumn | None = None
    equity_share: Share | None = None
    property_share: Share = 0.0

    @property
    def amount_columns(self) -> list[str]:
        """The portfolio columns that the account and its guarantees read."""
        insured = None if self.death_benefit == "account" else self.sum_insured
        return [name for name in (self.column, insured, self.maturity_guarantee) if name]


RETURNS = TableSchema(
    "returns",
    "The return on accounts over one period.",
    (
        Column("period", pl.Int64, "", "Its number, from 0 or from 1", True, 0, 100_000),
        Column("return", pl.Float64, "per period", "Effective return, in the source's unit"),
    ),
    (Rule("period", "repeats another row's period", pl.col("period").is_unique()),),
)


class ListedReturns(Section):
    """The returns of consecutive periods from the valuation date, ``frequency`` a year."""

    returns: tuple[Annotated[float, Field(strict=True, ge=-0.99, le=1)], ...] = Field(min_length=1)
    frequency: PerYear = 1


class ReturnsFile(Source):
    """A file of the returns of consecutive periods from the valuation date."""

    table_schema = RETURNS
    not_for_reading = frozenset({"frequency", "unit"})

    frequency: PerYear
    unit: Literal["fraction", "percent"] = "fraction"


_KINDS: dict[str, type[Section]] = {
    "effective": EffectiveInterest,
    "force_of_interest": ContinuousInterest,
    "returns": ListedReturns,
    "file": ReturnsFile,
}


def _kind(keys: Mapping[str, Any]) -> str | None:
    key = next((key for key in _KINDS if key in keys), None) or likeliest(keys, _KINDS)
    return key and f"<{key}>"


ReturnsSpec = Annotated[
    Annotated[Name, Tag("<name>")]
    | Annotated[EffectiveInterest, Tag("<effective>")]
    | Annotated[ContinuousInterest, Tag("<force_of_interest>")]
    | Annotated[ListedReturns, Tag("<returns>")]
    | Annotated[ReturnsFile, Tag("<file>")],
    told_by(
        _kind,
        f"is a name under [interest], or a table with one of the keys {', '.join(_KINDS)}",
    ),
]
