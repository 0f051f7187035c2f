"""A fund's holdings file, and the keys of a stress that move asset prices."""

from typing import Annotated

import polars as pl
from pydantic import Field

from ultimo.schemas.settings.section import Section
from ultimo.schemas.settings.sources import Source
from ultimo.schemas.tables import Column, Rule, TableSchema

KINDS = ("bond", "government_bond", "equity", "unlisted_equity", "property", "cash")
SPREADS = (-0.1, 0.5)
"""The lowest and the highest spread that a bond can plausibly have."""

_IS_BOND = pl.col("kind").is_in(KINDS[:2])
_IS_OTHER = pl.col("kind").is_in(KINDS[2:])

HOLDINGS = TableSchema(
    "holdings",
    "An asset of a fund at the valuation date.",
    (
        Column("kind", pl.String, "", ", ".join(KINDS)),
        Column("name", pl.String, "", "Any label", False),
        Column("market_value", pl.Float64, "money", "With accrued interest", False, -1e18, 1e18),
        Column("nominal", pl.Float64, "money", "What a bond repays", False, 0, 1e18),
        Column("coupon", pl.Float64, "per year", "Share of the nominal; empty: 0", False, 0, 0.5),
        Column("coupon_frequency", pl.Int64, "per year", "Empty: 1", False, 1, 12),
        Column("maturity_date", pl.Date, "date", "When a bond repays", False),
        Column("term_years", pl.Float64, "years", "Or the time until then", False, 0, 150),
        Column("spread", pl.Float64, "per year", "Over the market curve", False, *SPREADS),
        Column("credit_quality", pl.Int64, "", "Step from 0 to 6; empty: unrated", False, 0, 6),
    ),
    (
        Rule(
            "kind",
            f"must be one of {', '.join(KINDS)}; translate it under codes",
            _IS_BOND | _IS_OTHER,
        ),
        Rule("nominal", "must be given for a bond", ~_IS_BOND | pl.col("nominal").is_not_null()),
        Rule(
            "maturity_date",
            "give maturity_date or term_years for a bond, and not both",
            ~_IS_BOND | (pl.col("maturity_date").is_null() != pl.col("term_years").is_null()),
        ),
        Rule(
            "market_value",
            "must be given for all but bonds",
            ~_IS_OTHER | pl.col("market_value").is_not_null(),
        ),
        Rule(
            "market_value",
            "must be above 0 for a bond that has a nominal; leave it empty to use the spread",
            ~_IS_BOND | (pl.col("market_value") > 0) | (pl.col("nominal") == 0),
        ),
        Rule(
            "market_value",
            "may be negative only for cash",
            (pl.col("kind") == "cash") | _IS_BOND | (pl.col("market_value") >= 0),
        ),
    ),
)


class HoldingsFile(Source):
    """A file with one row for each of a fund's bonds, equities, properties and cash accounts."""

    table_schema = HOLDINGS


_Fall = Annotated[float, Field(strict=True, ge=-1, le=1)]


class AssetShocks(Section):
    """The shares by which equity and property fall, and what is added to bonds' spreads."""

    equity_fall: _Fall | None = None
    property_fall: _Fall | None = None
    spread_shift: Annotated[float, Field(strict=True, ge=-0.2, le=0.2)] | None = None

    @property
    def moves_assets(self) -> bool:
        """Whether any of the three is given."""
        return any(getattr(self, key) is not None for key in AssetShocks.model_fields)
