"""Reinsurance treaties: quota share and individual surplus, on original terms or risk premiums."""

from typing import Annotated, Literal, Self

from pydantic import Discriminator, Field, Tag, model_validator

from ultimo.schemas.settings.number_columns import NumberColumn
from ultimo.schemas.settings.section import Name, NonNegative, Section, Share


class CededShareColumn(NumberColumn):
    """The share of each policy that is ceded, as a fraction."""

    bounds = (0.0, 1.0)


class SumColumn(NumberColumn):
    """A sum insured of one policy, such as its retention."""

    bounds = (0.0, 1e15)


def _tag(value: object) -> str:
    return "<column>" if isinstance(value, dict | Section) else "<number>"


_Share = Annotated[
    Annotated[Share, Tag("<number>")] | Annotated[CededShareColumn, Tag("<column>")],
    Discriminator(_tag),
]
_Sum = Annotated[
    Annotated[NonNegative, Tag("<number>")] | Annotated[SumColumn, Tag("<column>")],
    Discriminator(_tag),
]
_RISK_PREMIUM_KEYS = ("premium_basis", "premium_loading", "premium_frequency", "less_reserve")


class TreatySettings(Section):
    """A treaty: it cedes a ``share`` of each sum above the ``retention``, up to a ``limit``.

    The other keys have the meanings of the engine's ``Treaty`` and ``RiskPremium``.
    """

    share: _Share | None = None
    retention: _Sum | None = None
    limit: _Sum | None = None
    terms: Literal["original", "risk_premium"] = "original"
    commission: tuple[Annotated[float, Field(strict=True, ge=0, le=5)], ...] = ()

    premium_basis: Name | None = None
    premium_loading: Annotated[float, Field(strict=True, ge=-1)] = 0.0
    premium_frequency: Literal[1, 2, 4, 12] = 1
    less_reserve: bool = False

    default_probability: Share = 0.0
    default_recovery: Share = 0.5

    @model_validator(mode="after")
    def _one_kind(self) -> Self:
        if self.share is None and self.retention is None:
            raise ValueError("give a share for a quota share, a retention for a surplus, or both")
        for key in _RISK_PREMIUM_KEYS if self.terms == "original" else ():
            if getattr(self, key) != type(self).model_fields[key].default:
                raise ValueError(f'{key} is for terms = "risk_premium"')
        return self
