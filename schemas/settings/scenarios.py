"""Economic scenarios for the bonus projection."""

from itertools import pairwise
from typing import Annotated, Literal, Self

import polars as pl
from pydantic import Field, field_validator, model_validator

from ultimo.schemas.settings.section import Section, Share
from ultimo.schemas.settings.sources import Source
from ultimo.schemas.tables import Column, Rule, TableSchema

_Flag = Annotated[bool, Field(strict=True)]
_Tenor = Annotated[float, Field(strict=True, ge=0.01, le=200)]


def zero_column(tenor: float) -> str:
    """Name a scenario file's column of zero rates for this tenor in years: ``zero_10``."""
    return f"zero_{tenor:g}"


def scenario_table(tenors: tuple[float, ...]) -> TableSchema:
    """The layout of a scenario file with zero rates at these tenors."""

    def rate(name: str, meaning: str, required: bool) -> Column:
        return Column(name, pl.Float64, "per year", meaning, required, -0.9, 1)

    return TableSchema(
        "scenarios",
        "The market in one scenario at one time, under the pricing measure.",
        (
            Column("scenario", pl.Int64, "", "The scenario's number"),
            Column("time", pl.Float64, "years", "Time from the valuation date", low=0, high=200),
            rate("short_rate", "Force of interest; give this or `deflator`", False),
            Column("deflator", pl.Float64, "", "1 over the bank account", False),
            *(rate(zero_column(t), f"Zero rate for {t:g} years", True) for t in tenors),
            Column("index", pl.Float64, "", "Equity index, dividends reinvested", False),
            Column("property", pl.Float64, "", "Property index, rents reinvested", False),
        ),
        (
            Rule(
                "time",
                "repeats another row's scenario and time",
                pl.struct("scenario", "time").is_unique(),
            ),
            Rule(
                "deflator",
                "give deflator or short_rate",
                pl.coalesce("deflator", "short_rate").is_not_null(),
            ),
            Rule("deflator", "must be above 0", pl.col("deflator") > 0),
            Rule("index", "must be above 0", pl.col("index") > 0),
            Rule("property", "must be above 0", pl.col("property") > 0),
        ),
    )


class ScenarioFile(Source):
    """An insurer's own scenarios; ``antithetic`` says that they come in consecutive pairs."""

    not_for_reading = frozenset({"compounding", "antithetic"})

    tenors: Annotated[tuple[_Tenor, ...], Field(min_length=1)]
    compounding: Literal["effective", "continuous"]
    antithetic: _Flag = False

    @property
    def table_schema(self) -> TableSchema:  # type: ignore[override]
        """The file's columns, which depend on its tenors."""
        return scenario_table(self.tenors)

    @field_validator("tenors")
    @classmethod
    def _increasing(cls, tenors: tuple[float, ...]) -> tuple[float, ...]:
        if any(later <= earlier for earlier, later in pairwise(tenors)):
            raise ValueError("tenors must increase")
        return tenors


class EquitySettings(Section):
    """A lognormal index; ``correlation`` is with the short rate."""

    volatility: Share
    correlation: Annotated[float, Field(strict=True, ge=-1, le=1)] = 0.0


class PropertySettings(EquitySettings):
    """A lognormal index of property, which may also be correlated with equity."""

    equity_correlation: Annotated[float, Field(strict=True, ge=-1, le=1)] = 0.0


class ScenarioSettings(Section):
    """Hull-White on the market curve, by default with a Vasicek market basis's own parameters.

    Left out, ``count`` is 1,000, or all the scenarios of an ``external`` file. The paths of the
    first so many are ``shown`` one by one, and with ``by_state`` their bonus in each state too.
    """

    count: Annotated[int, Field(strict=True, ge=2, le=1_000_000)] | None = None
    seed: Annotated[int, Field(strict=True, ge=0)] = 1
    steps_per_year: Annotated[int, Field(strict=True, ge=1, le=365)] = 4
    reversion: Annotated[float, Field(strict=True, ge=1e-3, le=10)] | None = None
    volatility: Annotated[float, Field(strict=True, ge=0, le=0.2)] | None = None
    equity: EquitySettings | None = None
    property: PropertySettings | None = None
    antithetic: _Flag = True
    control_variates: _Flag = True
    external: ScenarioFile | None = None
    shown: Annotated[int, Field(strict=True, ge=0, le=100)] = 0
    by_state: _Flag = False

    @model_validator(mode="after")
    def _one_origin(self) -> Self:
        own = (self.reversion, self.volatility, self.equity, self.property)
        if self.external and any(value is not None for value in own):
            raise ValueError("external scenarios take no reversion, volatility, equity or property")
        if self.by_state and not self.shown:
            raise ValueError("by_state is for the scenarios that are shown; give shown too")
        return self
