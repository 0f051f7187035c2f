"""The demo's synthetic policies, mortality table and yield curve."""

import datetime
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import polars as pl


@dataclass(frozen=True)
class _Line:
    """A line of business: its share of the book, and the ranges that its policies come from."""

    share: float
    ages: tuple[int, int]
    terms: tuple[int, ...]
    years_sold: int
    typical_benefit: float


_LINES = {
    "term": _Line(0.35, (25, 55), (10, 15, 20, 25), 25, 200_000),
    "whole_life": _Line(0.1, (30, 65), (), 25, 30_000),
    "endowment": _Line(0.25, (25, 50), (15, 20, 25, 30), 30, 50_000),
    "disability": _Line(0.1, (25, 45), (), 20, 20_000),
    "annuity": _Line(0.05, (60, 72), (), 20, 9_000),
    "pension": _Line(0.15, (25, 50), (), 28, 12_000),
}


def demo_portfolio(date: datetime.date, size: int = 20_000, seed: int = 2026) -> pl.DataFrame:
    """Policies in force at a date, with exact dates of birth and issue."""
    random = np.random.default_rng(seed)
    line = random.choice(len(_LINES), size, p=[line.share for line in _LINES.values()])
    age, term, elapsed, benefit = (np.full(size, np.nan) for _ in range(4))
    for k, own in enumerate(_LINES.values()):
        rows = np.flatnonzero(line == k)
        age[rows] = random.uniform(*own.ages, len(rows))
        term[rows] = random.choice(own.terms, len(rows)) if own.terms else np.nan
        elapsed[rows] = random.random(len(rows)) * (np.fmin(term[rows], own.years_sold) - 0.01)
        benefit[rows] = np.round(own.typical_benefit * random.lognormal(0, 0.5, len(rows)), -2)
    issued = np.datetime64(date) - (elapsed * 365.25).astype("timedelta64[D]")
    product = pl.col("product")
    frame = pl.DataFrame(
        {
            "product": pl.Series(list(_LINES)).gather(line),
            "sex": pl.Series(["M", "F"]).gather(random.integers(2, size=size)),
            "birth_date": issued - (age * 365.25).astype("timedelta64[D]"),
            "issue_date": issued,
            "term_years": pl.Series(term).fill_nan(None),
            "benefit": benefit,
            "channel": pl.Series(["agent", "bank", "direct"]).gather(random.integers(3, size=size)),
        }
    )
    is_disabled = pl.Series(random.random(size) < 0.003 * elapsed)
    is_free = (product == "pension") & pl.Series(random.random(size) < 0.01 * elapsed)
    state = pl.when(is_disabled).then(pl.lit("disabled")).otherwise(pl.lit("active"))
    paid_share = np.minimum(elapsed / np.maximum(67 - age, 1), 1) * random.uniform(0.2, 1, size)
    return frame.select(
        pl.format("P{}", pl.int_range(1, size + 1).cast(pl.String).str.zfill(7)).alias("policy_id"),
        pl.all(),
        state=pl.when(product.is_in(["disability", "pension"])).then(state),
        free_policy_factor=pl.when(is_free).then(pl.Series(paid_share.round(4))),
        bonus_units=pl.when(product.is_in(["endowment", "pension"])).then(
            pl.Series((0.0004 * elapsed**2).round(4))
        ),
    )


def write_demo_book(folder: Path, date: datetime.date, size: int = 20_000) -> None:
    quarter = f"{date.year}Q{(date.month + 2) // 3}"
    demo_portfolio(date, size).write_parquet(folder / f"portfolio-{quarter}.parquet")
    ages = np.arange(116)
    rates = {
        sex: np.r_[-np.expm1(-(0.0002 + 1.1e-5 * 1.11 ** (ages[:-1] - younger))).round(6), 1.0]
        for sex, younger in (("male", 0), ("female", 4))
    }
    pl.DataFrame({"age": ages, **rates}).write_parquet(folder / "mortality.parquet")
    terms = np.arange(1, 61)
    spot = (0.03 - 0.009 * np.exp(-terms / 8)).round(5)
    pl.DataFrame({"term": terms, "rate": spot}).write_csv(folder / f"curve-{quarter}.csv")
