"""Policy values in full and the modelled surplus."""

from typing import Annotated, Any, Literal, Self

from pydantic import Field, field_validator, model_validator

from ultimo.schemas.histories import LIFE_HISTORIES
from ultimo.schemas.settings.section import Name, NonNegative, Section, Share
from ultimo.schemas.settings.sources import Source

BonusRate = Annotated[float, Field(strict=True, ge=0, le=0.5)]
Years = Annotated[float, Field(strict=True, gt=0, le=130)]
Year = Annotated[int, Field(ge=1800, le=2300)]
Return = Annotated[float, Field(strict=True, gt=-1, le=1)]


class ReversionarySettings(Section):
    """Reversionary bonus at a given rate.

    After t years the benefits are exp(``compound_force`` t) times as large, or the basic benefits
    are 1 + ``simple_rate`` t times as large.
    """

    compound_force: BonusRate = 0.0
    simple_rate: BonusRate = 0.0

    @model_validator(mode="after")
    def _one_kind(self) -> Self:
        if self.compound_force and self.simple_rate:
            raise ValueError("give compound_force or simple_rate, not both")
        return self


class DeclaredSettings(ReversionarySettings):
    """The bonus that is declared, with shares of the surplus paid in cash or at the end."""

    cash_share: Share = 0.0
    terminal_share: Share = 0.0

    @model_validator(mode="after")
    def _at_most_all(self) -> Self:
        if self.cash_share + self.terminal_share > 1 + 1e-12:
            raise ValueError("cash_share and terminal_share add up to more than 1")
        return self


class MethodSettings(Section):
    """A valuation method: its basis, the premium that it values and the bonus it anticipates.

    It is ``on`` one of a product's own bases, unless ``basis`` names another.
    """

    on: Literal["technical", "premium", "market", "experience"] = "technical"
    basis: Name | dict[Name, Name] | None = None
    premium: Literal[
        "gross", "net", "net_on_premium_basis", "zillmer", "preliminary_term", "paid_up"
    ] = "gross"
    fraction: Share = 1.0
    zillmer: Share | None = None
    bonus: ReversionarySettings | None = None
    benefit_factors: dict[Name, NonNegative] = Field(default_factory=dict)
    surplus: bool = True

    @model_validator(mode="after")
    def _keys_of_the_method(self) -> Self:
        if self.fraction != 1 and self.premium != "gross":
            raise ValueError('fraction is for premium = "gross"')
        if self.zillmer is not None and self.premium != "zillmer":
            raise ValueError('zillmer is for premium = "zillmer"')
        return self

    def basis_for(self, product: str) -> str | None:
        """Return the basis that the key ``basis`` names for this product, if it names one."""
        return self.basis.get(product) if isinstance(self.basis, dict) else self.basis


class AlterationSettings(Section):
    """A change to every policy of ``product``. Years are counted from issue.

    To solve for the ``term`` is to make extended term insurance, of at most ``term_years``.
    """

    product: Name
    into: Name | None = None
    solve: Literal["benefit", "premium", "term"] = "benefit"
    paid_up: bool = False
    term_years: Years | None = None
    premium_years: Years | None = None
    benefit_factor: NonNegative = 1.0
    premium_factor: NonNegative = 1.0
    value: Literal["reserve", "asset_share", "surrender_value"] = "reserve"
    share: NonNegative = 1.0
    charge: NonNegative = 0.0

    @property
    def is_paid_up(self) -> bool:
        """Whether no further premium is due, which extended term insurance implies."""
        return self.paid_up or self.solve == "term"

    @model_validator(mode="after")
    def _one_unknown(self) -> Self:
        if self.is_paid_up and (self.solve == "premium" or self.premium_years is not None):
            raise ValueError("a paid-up policy has no premium to solve for, and no premium_years")
        if getattr(self, f"{self.solve}_factor", 1) != 1:
            raise ValueError(f"{self.solve}_factor cannot be given for what is solved for")
        return self


class HistoryFile(Source):
    """A file of life histories whose surplus is wanted."""

    table_schema = LIFE_HISTORIES


class AnalysisSettings(Section):
    """The section ``[analysis]``: valuation methods, asset shares and alterations.

    ``returns`` are the effective returns that were earned in past calendar years. ``paths_for``
    has the ids of the policies whose figures are wanted by duration.
    """

    experience_basis: Name | None = None
    returns: dict[Year, Return] = Field(default_factory=dict)
    bonus: DeclaredSettings | None = None
    valuations: Annotated[dict[Name, MethodSettings], Field(min_length=1)] = Field(
        default_factory=lambda: {"gross": MethodSettings()}
    )
    asset_shares: bool = True
    floor: bool = False
    alterations: dict[Name, AlterationSettings] = Field(default_factory=dict)
    histories: HistoryFile | None = None
    paths_for: tuple[str, ...] | Literal["all"] = ()

    @field_validator("paths_for", mode="before")
    @classmethod
    def _one_message(cls, value: Any) -> Any:
        is_list = isinstance(value, list | tuple) and all(isinstance(own, str) for own in value)
        if not is_list and value != "all":
            raise ValueError('must be a list of policy ids in quotes, or "all"')
        return value

    @model_validator(mode="after")
    def _every_year(self) -> Self:
        if self.returns and max(self.returns) - min(self.returns) >= len(self.returns):
            raise ValueError("returns needs every year from its first to its last")
        return self
