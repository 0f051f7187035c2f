"""Amounts in several currencies, which are converted into one or refused, and never summed."""

import datetime
from collections.abc import Collection
from dataclasses import replace
from pathlib import Path

import polars as pl

from ultimo.data.readers.extract.portfolio_columns import CURRENCY
from ultimo.data.readers.parsed import Parsed
from ultimo.schemas.faults import fault, listed, row_faults
from ultimo.schemas.settings.portfolio import PortfolioSettings
from ultimo.schemas.settings.sources import quarter_name

_SIGNS = {"€": "EUR", "£": "GBP", "¥": "JPY", "₹": "INR", "$": "USD CAD AUD", "kr": "DKK SEK NOK"}


def in_one_currency(
    parsed: Parsed,
    source: PortfolioSettings,
    amounts: Collection[str],
    path: Path,
    date: datetime.date,
) -> Parsed:
    """The policies' ``amounts`` and those of the exits, at the exchange rates for ``date``."""
    if CURRENCY not in parsed.frame:
        return _with_one_sign(parsed, path)
    frame, exits, code = parsed.frame, parsed.exits, pl.col(CURRENCY).str.to_uppercase()
    if source.currency is None:
        codes = frame.select(code.drop_nulls().unique().sort())[CURRENCY]
        rule = (
            f"holds {listed(codes)}, which cannot be summed; set currency and exchange_rates, or "
            "choose one with where; if the amounts are in one already, list it under 'ignore'"
        )
        mixed = [fault(path, rule, "currency")] if len(codes) > 1 else []
        seen = frozenset(("currency", own) for own in codes)
        frame = frame.drop(CURRENCY)
        return replace(parsed, frame=frame, faults=(*parsed.faults, *mixed), seen=seen)
    rates = {**_rates_at(source, date), source.currency.upper(): 1.0}
    rate = code.replace_strict(rates, default=None, return_dtype=pl.Float64)
    rate = rate if source.exchange_rates else pl.when(code.is_null()).then(1.0).otherwise(rate)
    lacking = [frame.filter(rate.is_null()).select("row", "policy_id", currency=CURRENCY)]
    if exits is not None and CURRENCY in exits:
        paid = exits.filter(rate.is_null(), pl.col("amount").is_not_null())
        lacking.append(paid.select("row", "policy_id", currency=CURRENCY))
        exits = exits.with_columns(pl.col("amount") * rate)
    rule = f"must be {source.currency}, or have a rate for {quarter_name(date)} in exchange_rates"
    faults = [row_faults(path, rows, "currency", rule) for rows in lacking if len(rows)]
    converted = (pl.col(name) * rate for name in amounts if name in frame)
    frame = frame.with_columns(converted).drop(CURRENCY)
    return replace(parsed, frame=frame, exits=exits, faults=(*parsed.faults, *faults))


def _with_one_sign(parsed: Parsed, path: Path) -> Parsed:
    """Each column has one currency's sign at most, but columns and files may differ."""
    meanings = (set(_SIGNS.get(sign.rstrip("."), sign).split()) for sign in parsed.currencies)
    if len(parsed.currencies) < 2 or set.intersection(*meanings):
        return parsed
    rule = (
        f"has amounts in {listed(sorted(parsed.currencies))}, which cannot be summed; give each "
        "policy's currency in a column, with exchange_rates"
    )
    return replace(parsed, faults=(*parsed.faults, fault(path, rule)))


def _rates_at(source: PortfolioSettings, date: datetime.date) -> dict[str, float]:
    rates = {}
    for name, given in source.exchange_rates.items():
        if not isinstance(given, dict):
            rates[name.upper()] = given
        elif rate := given.get(date.isoformat()) or given.get(quarter_name(date)):
            rates[name.upper()] = rate
    return rates
