"""The portfolio file, and how its columns become Ultimo's."""

from typing import Literal

from pydantic import Field

from ultimo.schemas.portfolio import PORTFOLIO
from ultimo.schemas.settings.sources import Source


class PortfolioSettings(Source):
    """``constants`` stand for columns that the file lacks; ``dimensions`` go on to the results."""

    table_schema = PORTFOLIO

    constants: dict[str, str | float] = Field(default_factory=dict)
    dimensions: tuple[str, ...] = ()
    future_policies: Literal["refuse", "value"] = "refuse"

    @property
    def input_name(self) -> str:
        return "portfolio"
