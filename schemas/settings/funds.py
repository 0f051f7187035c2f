"""Funds: assets, dividends and investment."""

import datetime
import re
from typing import Annotated, Literal, Self

from pydantic import Discriminator, Field, Tag, field_validator, model_validator

from ultimo.schemas.settings.holdings import HoldingsFile
from ultimo.schemas.settings.management import (
    DeRiskingSettings,
    DynamicSurrenderSettings,
    InstalledRule,
    OwnersSettings,
    RateByYear,
    SmoothedDividends,
    TerminalBonusSettings,
)
from ultimo.schemas.settings.section import NonNegative, Number, Section, Share, told_by
from ultimo.schemas.settings.sources import quarter_name


class KappaDividends(Section):
    """Each year, the share ``kappa`` of the assets above the greater of the two reserves."""

    rule: Literal["kappa"] = "kappa"
    kappa: Share = 0.2


class FixedDividends(Section):
    """A fixed second-order rate, or one for each calendar year."""

    rule: Literal["fixed"]
    effective: RateByYear | None = None
    force_of_interest: RateByYear | None = None

    @model_validator(mode="after")
    def _one_rate(self) -> Self:
        if (self.effective is None) == (self.force_of_interest is None):
            raise ValueError("give the second-order rate as effective or as force_of_interest")
        return self


class ContributionDividends(Section):
    """The ``share`` of each policy's own contribution to the surplus."""

    rule: Literal["contribution"]
    share: Share = 1.0
    floor: Annotated[bool, Field(strict=True)] = True


Dividends = Annotated[
    Annotated[KappaDividends, Tag("<kappa>")]
    | Annotated[FixedDividends, Tag("<fixed>")]
    | Annotated[ContributionDividends, Tag("<contribution>")]
    | Annotated[SmoothedDividends, Tag("<smoothed>")]
    | Annotated[InstalledRule, Tag("<installed>")],
    told_by(
        lambda keys: f"<{keys.get('rule', 'kappa')}>",
        'dividends is a table with rule = "smoothed", "installed", '
        '"kappa", "fixed" or "contribution"',
    ),
]


class MixedInvestment(Section):
    """Shares of the assets in equity, property and zero-coupon bonds; the rest is cash."""

    equity: Share = 0.0
    bonds: Share = 0.0
    bond_term: Annotated[float, Field(strict=True, ge=1, le=50)] = 10.0
    property: Share = 0.0

    @model_validator(mode="after")
    def _no_borrowing(self) -> Self:
        if self.equity + self.bonds + self.property > 1 + 1e-12:
            raise ValueError("equity, property and bonds must not add up to more than 1")
        return self


Investment = Annotated[
    Annotated[Literal["hedge", "cash"], Tag("<name>")]
    | Annotated[MixedInvestment, Tag("<mix>")]
    | Annotated[InstalledRule, Tag("<installed>")],
    told_by(
        lambda keys: "<installed>" if "rule" in keys else "<mix>",
        'investment is "hedge", "cash", a table with equity and bonds, or an installed rule',
    ),
]

Assets = Annotated[
    Annotated[Number, Tag("<amount>")] | Annotated[dict[str, Number], Tag("<dates>")],
    Discriminator(lambda value: "<dates>" if isinstance(value, dict) else "<amount>"),
]


class FundSettings(Section):
    """Opening assets are an amount, amounts by date, a ``funding_ratio`` or the ``holdings``.

    Left out, ``investment`` is the hedge, or with holdings their own mix.
    """

    assets: Assets | None = None
    funding_ratio: Annotated[NonNegative, Field(le=10)] | None = None
    holdings: HoldingsFile | None = None
    procedure: Literal["state_dependent", "state_independent"] = "state_dependent"
    dividends: Dividends = Field(default_factory=KappaDividends)
    investment: Investment | None = None
    de_risking: DeRiskingSettings | None = None
    terminal_bonus: TerminalBonusSettings | None = None
    owners: OwnersSettings | None = None
    dynamic_surrender: DynamicSurrenderSettings | None = None

    @field_validator("assets")
    @classmethod
    def _dated(cls, assets: float | dict[str, float] | None) -> float | dict[str, float] | None:
        for key in assets if isinstance(assets, dict) else ():
            if not re.fullmatch(r"\d{4}(-\d\d-\d\d|Q[1-4])", key):
                raise ValueError(f"'{key}' is not a date such as 2026-09-30, or 2026Q3")
        return assets

    @model_validator(mode="after")
    def _assets_once(self) -> Self:
        if self.assets is not None and self.funding_ratio is not None:
            raise ValueError("give assets or funding_ratio, not both")
        if self.holdings and (self.assets is not None or self.funding_ratio is not None):
            raise ValueError("holdings give the assets, so leave out assets and funding_ratio")
        if self.holdings and self.investment == "hedge":
            raise ValueError(
                "with holdings, investment is their target mix and cannot be the hedge"
            )
        return self


def stated_assets(assets: float | dict[str, float] | None, date: datetime.date) -> float | None:
    """What a fund's key ``assets`` gives for a date; the date itself goes before its quarter."""
    if isinstance(assets, dict):
        return assets.get(date.isoformat(), assets.get(quarter_name(date)))
    return assets
