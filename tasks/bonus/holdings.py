"""A fund's holdings, from its stored file, and their market values under a stress."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import polars as pl

from ultimo.engine.bonus.holdings import BONDS, AssetShock, Holdings
from ultimo.engine.interest.curves import Interest
from ultimo.engine.numerics.arrays import Floats
from ultimo.schemas.faults import listed, refuse, row_faults
from ultimo.schemas.settings.holdings import SPREADS, AssetShocks
from ultimo.tasks.builders.policies import DAYS_A_YEAR, day_number, end_of
from ultimo.tasks.builders.stresses import stress_of, stressed_interest
from ultimo.tasks.runtime.task_io import Setup

_PRICE_GAP = 0.02


def holdings_table(setup: Setup, fund: str) -> pl.DataFrame | None:
    """Return the rows of a fund's holdings file with each bond's ``term``, or None without a file.

    Raises ``InputError`` for a bond that has matured by the valuation date.
    """
    own = setup.settings.funds.get(fund)
    if own is None or own.holdings is None:
        return None
    days = day_number(pl.col("maturity_date")) - end_of(setup.date)
    term = pl.coalesce(days / DAYS_A_YEAR, "term_years")
    frame = setup.table(own.holdings).with_columns(
        term=pl.when(pl.col("kind").is_in(BONDS)).then(term)
    )
    if len(matured := frame.filter(pl.col("term") < 0)):
        rule = f"must be after the valuation date {setup.date}; enter a matured bond as cash"
        refuse([row_faults(own.holdings.file, matured, "maturity_date", rule)])
    return frame


def _as_written(frame: pl.DataFrame) -> Holdings:
    """Take the file's rows as they stand, with no regard to the bonds' market values."""
    amount = pl.when(pl.col("kind").is_in(BONDS)).then("nominal").otherwise("market_value")
    return Holdings.of(
        frame["kind"].to_list(),
        frame.select(amount).to_series().to_numpy(),
        frequency=frame["coupon_frequency"].fill_null(1).to_numpy(),
        **{name: frame[name].fill_null(0).to_numpy() for name in ("term", "coupon", "spread")},
    )


def asset_shock(setup: Setup) -> AssetShock:
    """Return what the setup's stress does to the prices of equity and property, and to spreads."""
    stress = stress_of(setup) if setup.stress else AssetShocks()
    return AssetShock(
        stress.equity_fall or 0.0, stress.property_fall or 0.0, stress.spread_shift or 0.0
    )


def holdings_of(setup: Setup, fund: str, curve: Interest) -> Holdings | None:
    """Return a fund's holdings under the setup's stress, in the file's order; None without a file.

    ``curve`` is the fund's unstressed market curve, on which a bond's price gives its spread.
    """
    if (frame := holdings_table(setup, fund)) is None:
        return None
    holdings = _as_written(frame).priced_at(frame["market_value"].to_numpy(), curve)
    return holdings.shocked(asset_shock(setup))


def holding_values(setup: Setup, fund: str, curve: Interest) -> Floats | None:
    """Return the market value of each of a fund's holdings under the setup's stress.

    ``curve`` is the fund's unstressed market curve. The result is None for a fund without a file.
    """
    holdings = holdings_of(setup, fund, curve)
    return holdings.values(stressed_interest(setup, curve)) if holdings else None


def _is_absurd(holdings: Holdings, prices: Floats, curve: Interest) -> pl.Series:
    """Tell which bonds have a price that no spread within ``SPREADS`` comes near to giving."""
    most, least = (
        replace(holdings, spread=np.full_like(holdings.spread, own)).values(curve)
        for own in SPREADS
    )
    # Just before maturity, a small gap in the price is a large spread, and does no harm.
    is_outside = (prices > most * (1 + _PRICE_GAP)) | (prices < least * (1 - _PRICE_GAP))
    return pl.Series(holdings.are(*BONDS) & is_outside)


def holdings_warnings(setup: Setup, fund: str, curve: Interest) -> Iterator[str]:
    """Yield warnings on bonds that all lack a coupon, or whose market values are implausible."""
    if (frame := holdings_table(setup, fund)) is None:
        return
    prices, written = frame["market_value"].to_numpy(), _as_written(frame)
    if written.are(*BONDS).any() and frame["coupon"].is_null().all():
        yield (
            "has no coupon for any bond of its holdings, so they pay none; if the file has another "
            'name for that column, map it with columns = { coupon = "NAME" }, or else enter 0'
        )
    if rows := frame.filter(_is_absurd(written, prices, curve))["row"].to_list():
        yield (
            f"has bonds whose market_value implies a spread outside {SPREADS[0]:.0%} to "
            f"{SPREADS[1]:.0%}, in rows {listed(list(map(str, rows)), 5)} of its holdings; give "
            "the value of the whole holding in the units of its nominal, not a price per 100"
        )
    is_off = np.abs(written.values(curve) - prices) > _PRICE_GAP * np.abs(prices)
    if rows := frame.filter(pl.Series(is_off) & frame["spread"].is_not_null())["row"].to_list():
        yield (
            f"has bonds whose spread gives a value over {_PRICE_GAP:.0%} from their market_value, "
            f"in rows {listed(list(map(str, rows)), 5)} of its holdings; the market values are used"
        )
