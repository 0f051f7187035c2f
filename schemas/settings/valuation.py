"""The valuation file as a whole."""

from typing import Annotated, Literal

from pydantic import Field

from ultimo.schemas.settings.analysis import AnalysisSettings
from ultimo.schemas.settings.bases import BasisSettings
from ultimo.schemas.settings.funds import FundSettings
from ultimo.schemas.settings.interest import InterestSpec
from ultimo.schemas.settings.movement import MovementSettings
from ultimo.schemas.settings.portfolio import PortfolioSettings
from ultimo.schemas.settings.products import ProductSettings
from ultimo.schemas.settings.rates import RateSpec
from ultimo.schemas.settings.savings import SavingsSettings
from ultimo.schemas.settings.scenarios import ScenarioSettings
from ultimo.schemas.settings.schedule import ScheduleSettings
from ultimo.schemas.settings.section import Name, PerYear, Section
from ultimo.schemas.settings.stresses import StressSettings
from ultimo.schemas.settings.surplus import SurplusSettings
from ultimo.schemas.stages import Stage


class ValuationSettings(Section):
    name: Name
    stages: tuple[Stage, ...] = Field(default=("reserves", "means"), min_length=1)
    periods_per_year: Literal[1, 2, 4, 12] = 1
    steps_per_year: PerYear | None = None

    due_next_day: Literal["unpaid", "paid"] = "unpaid"
    portfolio: PortfolioSettings
    rates: dict[Name, RateSpec] = Field(default_factory=dict)
    interest: dict[Name, InterestSpec] = Field(default_factory=dict)
    bases: dict[Name, BasisSettings]
    products: Annotated[dict[Name, ProductSettings], Field(min_length=1)]

    funds: dict[Name, FundSettings] = Field(default_factory=dict)
    scenarios: ScenarioSettings | None = None
    stresses: dict[Name, StressSettings] = Field(default_factory=dict)
    analysis: AnalysisSettings | None = None
    movement: MovementSettings | None = None
    savings: SavingsSettings | None = None
    surplus: SurplusSettings | None = None
    schedule: ScheduleSettings | None = None

    @property
    def term_columns(self) -> tuple[str, ...]:
        """The columns that settings vary by. The portfolio stores each as text, as terms.NAME."""
        return ()

    def market_basis(self, product: str) -> str:
        """A product's own choice, else the basis ``market`` if there is one, else its technical."""
        chosen = self.products[product]
        return chosen.market_basis or (
            "market" if "market" in self.bases else chosen.technical_basis
        )
