"""The portfolio file, and how its columns become Ultimo's."""

from typing import Annotated, Literal

from pydantic import Field

from ultimo.schemas.portfolio import PORTFOLIO
from ultimo.schemas.settings.columns import Dimension
from ultimo.schemas.settings.sources import Source


class PortfolioSettings(Source):
    """``constants`` stand for columns that the file lacks; ``dimensions`` go on to the results.

    ``ignore`` names columns that are unused on purpose. Invalid policies stop a run unless they
    are at most ``set_aside_share`` of the rows.
    """

    table_schema = PORTFOLIO

    constants: dict[str, str | float] = Field(default_factory=dict)
    dimensions: tuple[Dimension, ...] = ()
    ignore: tuple[str, ...] = ()
    ids_from_rows: bool = False
    future_policies: Literal["refuse", "value"] = "refuse"
    set_aside_share: Annotated[float, Field(strict=True, ge=0, lt=1)] = 0.0

    @property
    def input_name(self) -> str:
        return "portfolio"
