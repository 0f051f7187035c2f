"""The demo's synthetic policies."""

import datetime
import math
from dataclasses import dataclass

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
    "term": _Line(0.595, (25, 55), (10, 15, 20, 25), 25, 200_000),
    "whole_life": _Line(0.03, (45, 70), (), 25, 30_000),
    "endowment": _Line(0.28, (25, 50), (10, 15, 20, 25), 25, 50_000),
    "disability": _Line(0.03, (30, 50), (), 15, 20_000),
    "annuity": _Line(0.045, (60, 72), (), 20, 9_000),
    "pension": _Line(0.02, (30, 55), (), 28, 15_000),
}
MULTI_STATE = ("disability", "pension")
RETIREMENT_AGE = 67


def demo_portfolio(date: datetime.date, size: int = 20_000, seed: int = 2026) -> pl.DataFrame:
    """Policies in force at a date, with exact dates of birth and issue."""
    return policies_sold(date, size, np.random.default_rng(seed))


def policies_sold(
    date: datetime.date,
    size: int,
    random: np.random.Generator,
    within: float = math.inf,
    first_number: int = 1,
) -> pl.DataFrame:
    """Policies in force at a date that were issued ``within`` so many years of it."""
    line = random.choice(len(_LINES), size, p=[line.share for line in _LINES.values()])
    age, term, elapsed, benefit = (np.full(size, np.nan) for _ in range(4))
    for k, own in enumerate(_LINES.values()):
        rows = np.flatnonzero(line == k)
        age[rows] = random.uniform(*own.ages, len(rows))
        term[rows] = random.choice(own.terms, len(rows)) if own.terms else np.nan
        longest = np.fmin(term[rows], min(own.years_sold, within)) - 0.01
        # Exits have thinned out the older years of issue.
        elapsed[rows] = random.random(len(rows)) ** (1.3 if within > 1 else 1) * longest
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
    paid_share = np.minimum(elapsed / (RETIREMENT_AGE - age), 1) * random.uniform(0.2, 1, size)
    numbers = pl.int_range(first_number, first_number + size).cast(pl.String).str.zfill(7)
    return frame.select(
        pl.format("P{}", numbers).alias("policy_id"),
        pl.all(),
        state=pl.when(product.is_in(MULTI_STATE)).then(state),
        free_policy_factor=pl.when(is_free).then(pl.Series(paid_share.round(4))),
        bonus_units=pl.when(product.is_in(["endowment", "pension"])).then(
            pl.Series((0.0004 * elapsed**2).round(4))
        ),
    )
