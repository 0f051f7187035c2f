"""Deriving policy and premium terms from the end dates that an extract gives."""

import datetime
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import polars as pl

from ultimo.data.readers.parsed import Parsed
from ultimo.data.readers.tallies import Tally
from ultimo.schemas.faults import listed, row_faults
from ultimo.tasks.builders.policies import DAYS_A_YEAR, day_number, divided, end_of

_NEVER = 2999
"""A date in this year or later, such as 9999-12-31, stands for no end."""
_DAY = pl.duration(days=1)


def years_until(end: pl.Expr, date: datetime.date) -> pl.Expr:
    """Count the years from issue to the start of the day ``end``, with 31 days to each month.

    An end on a monthly anniversary of the issue date gives whole months, and so does the day
    before, which is the last day of cover. In a month too short for the anniversary, its last day
    and the next both count as that. Where only ``duration_months`` is given the day of issue is not
    known, so the term is rounded: to whole years if within a month of them, else to months.
    """
    issue = pl.col("issue_date")
    days = day_number(end) - day_number(issue)
    months = ((days + 15) // 31).clip(-24_000, 24_000)
    anniversary = issue.dt.offset_by(pl.format("{}mo", months))
    is_short = anniversary.dt.day() < issue.dt.day()
    is_whole = end.is_between(anniversary - _DAY, anniversary) | is_short & (
        end == anniversary + _DAY
    )
    from_date = pl.when(is_whole).then(months * 31).otherwise(days)
    rough = divided(day_number(end) - end_of(date), 31) + pl.col("duration_months")
    whole_years = (rough / 12).round() * 12
    rounded = pl.when((rough - whole_years).abs() < 1).then(whole_years).otherwise(rough.round())
    in_days = pl.coalesce(from_date, rounded * 31)
    # Whole years are divided out first, so that they are exactly what a column of terms gives.
    return in_days // DAYS_A_YEAR + divided(in_days % DAYS_A_YEAR, DAYS_A_YEAR)


def with_end_date(
    parsed: Parsed, name: str, end: str, needed: pl.Expr, path: Path, date: datetime.date
) -> Parsed:
    """Fill the column of years ``name`` from the column of dates ``end``, where ``needed``.

    An end before issue adds a fault. A given term that is over a month from its end date adds a
    note.
    """
    real = pl.when(pl.col(end).dt.year() < _NEVER).then(end)
    frame = parsed.frame
    years = frame.select(years_until(real, date)).to_series()
    # Premiums that end at issue are none, but a term cannot.
    is_early = needed & pl.lit(years <= 0 if name == "term_years" else years < 0)
    faults = list(parsed.faults)
    if len(early := frame.filter(is_early)):
        rule = "must be after the issue date; with two-digit years, give it a year_pivot of its own"
        faults.append(row_faults(path, early, end, rule))
    notes = (*parsed.notes, *_disagreements(frame, name, end, years))
    filled = pl.when(needed & ~is_early).then(years).otherwise(name).alias(name)
    return replace(parsed, frame=frame.with_columns(filled), faults=tuple(faults), notes=notes)


def _disagreements(frame: pl.DataFrame, name: str, end: str, years: pl.Series) -> Iterator[str]:
    ids = frame.filter((frame[name] - years).abs() > 1.001 / 12)["policy_id"]

    def say(found: pl.DataFrame) -> str:
        examples = listed(found["policy_id"].drop_nulls().head(4), 3).split(" and ")[0]
        return (
            f"has {len(found):,} policies whose {name} and {end} differ by more than a month "
            f"({examples}); {name} is used"
        )

    if len(ids):
        yield Tally(f"{end} differs", ids.to_frame(), say)
