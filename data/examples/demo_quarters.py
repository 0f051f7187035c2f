"""The demo's files for two quarter ends, with a simulated quarter between them."""

import datetime
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import polars as pl

from ultimo.data.examples.demo_book import (
    MULTI_STATE,
    RETIREMENT_AGE,
    demo_portfolio,
    policies_sold,
)
from ultimo.schemas.settings.sources import quarter_name

_LEAVING = {"term": 0.06, "whole_life": 0.03, "endowment": 0.035, "pension": 0.03}
"""Yearly rates of lapse or surrender."""

_RETURNS = {"life": 0.0071, "pensions": 0.0048}
_EXPENSES = {"life": 38.0, "pensions": 8.5}
"""A quarter's expenses and commission, per policy of the whole book."""


@dataclass(frozen=True)
class Quarter:
    """The portfolio at the end of a quarter, and the exits during it."""

    portfolio: pl.DataFrame
    exits: pl.DataFrame


def write_demo_quarters(
    folder: Path, earlier: datetime.date, date: datetime.date, size: int = 20_000
) -> None:
    """Write the demo's input files. The book has ``size`` policies at ``date``."""
    first, second = quarter_name(earlier), quarter_name(date)
    opening = demo_portfolio(earlier, size - size // 200)
    quarter = next_quarter(opening, earlier, date, size)
    opening.write_parquet(folder / f"portfolio-{first}.parquet")
    quarter.portfolio.write_parquet(folder / f"portfolio-{second}.parquet")
    quarter.exits.write_csv(folder / f"exits-{second}.csv")
    actuals = [(fund, _RETURNS[fund], _EXPENSES[fund] * size) for fund in _RETURNS]
    pl.DataFrame(actuals, ["fund", "investment_return", "expenses"], orient="row").write_csv(
        folder / f"actuals-{second}.csv"
    )
    ages = np.arange(116)
    rates = {
        sex: np.r_[-np.expm1(-_mortality(ages[:-1], sex == "female")).round(6), 1.0]
        for sex in ("male", "female")
    }
    pl.DataFrame({"age": ages, **rates}).write_parquet(folder / "mortality.parquet")
    terms = np.arange(1, 61)
    for name, long_rate, slope, lapse in (
        (first, 0.029, 0.007, 0.04),
        (second, 0.03, 0.009, 0.045),
    ):
        spot = (long_rate - slope * np.exp(-terms / 8)).round(5)
        pl.DataFrame({"term": terms, "rate": spot}).write_csv(folder / f"curve-{name}.csv")
        lapses = {"duration": range(4), "value": [0.1, 0.08, 0.06, lapse]}
        pl.DataFrame(lapses).write_csv(folder / f"lapses-{name}.csv")


def _mortality(age: np.ndarray, is_female: np.ndarray | bool) -> np.ndarray:
    """Return the demo's made-up Makeham force of mortality; women count as four years younger."""
    return np.asarray(0.0002 + 1.1e-5 * 1.11 ** (age - 4 * is_female))


def next_quarter(
    opening: pl.DataFrame, start: datetime.date, end: datetime.date, size: int
) -> Quarter:
    """Draw a quarter's exits and changes, and sell enough to bring the book to ``size``."""
    random, days = np.random.default_rng(1), (end - start).days
    years = days / 365.25

    def happens(rate: pl.Expr | float) -> pl.Expr:
        return pl.lit(pl.Series(random.random(len(opening)))) < rate * years

    def years_since(column: str) -> pl.Expr:
        return (pl.lit(end) - pl.col(column)).dt.total_days() / 365.25

    product, state, factor = pl.col("product"), pl.col("state"), pl.col("free_policy_factor")
    age, elapsed = years_since("birth_date"), years_since("issue_date")
    is_working = age < RETIREMENT_AGE - 1
    is_active = state.eq_missing("active") & is_working
    force = _mortality(
        *(opening.select(e).to_series().to_numpy() for e in (age, pl.col("sex") == "F"))
    )
    leaves = happens(product.replace_strict(_LEAVING, default=0.0)) & (
        ~product.is_in(MULTI_STATE) | is_active
    )
    term = pl.format("{}y", pl.col("term_years").cast(pl.Int64))
    last_day = pl.col("issue_date").dt.offset_by(term) - pl.duration(days=1)
    some_day = np.datetime64(start) + random.integers(1, days + 1, len(opening)).astype("m8[D]")
    cause = (
        pl.when(happens(pl.lit(pl.Series(force))))
        .then(pl.lit("death"))
        .when(leaves)
        .then(pl.when(product == "term").then(pl.lit("lapse")).otherwise(pl.lit("surrender")))
        .when(last_day <= end)
        .then(pl.lit("maturity"))
    )
    day = pl.when(pl.col("cause") != "maturity").then(pl.Series(some_day))
    converts = (product == "pension") & is_active & factor.is_null() & happens(0.02)
    paid_share = elapsed / (elapsed + RETIREMENT_AGE - age)
    has_anniversary = elapsed.floor() > (elapsed - years).floor()
    book = opening.with_columns(
        cause=cause,
        state=pl.when(is_active & happens(0.008))
        .then(pl.lit("disabled"))
        .when((state == "disabled") & is_working & happens(0.05))
        .then(pl.lit("active"))
        .otherwise(state),
        free_policy_factor=pl.when(converts).then(paid_share.round(4)).otherwise(factor),
        bonus_units=pl.when((product == "endowment") & has_anniversary)
        .then((pl.col("bonus_units") + 0.0006 * elapsed).round(4))
        .otherwise("bonus_units"),
        benefit=pl.when((product == "term") & happens(0.02))
        .then((pl.col("benefit") * 1.2).round())
        .otherwise("benefit"),
    ).with_columns(date=pl.min_horizontal(day, last_day))
    kept = book.filter(pl.col("cause").is_null()).select(opening.columns)
    sold = policies_sold(end, max(size - len(kept), 0), random, years, len(opening) + 1)
    exits = book.drop_nulls("cause").select("policy_id", "cause", "date")
    return Quarter(pl.concat([kept, sold]), exits.sort("date", "policy_id"))
