"""Telling whether the years of a rate table are calendar years or years of birth."""

import re
from pathlib import Path

import polars as pl

from ultimo.data.readers.rate_headings import names_cohorts, says_birth_year
from ultimo.schemas.faults import InputError, fault
from ultimo.schemas.settings.rates import ImprovementFile, RateSource

_CALENDAR = r"(?i)calendar|kalender|calendaire|ann[ée]e civile|\(period "
_COHORT = r"(?i)cohort|kohort|g[ée]n[ée]ration"
_EARLIEST_PROJECTION = 1975
"""A table for cohorts that starts before this year is taken to be by year of birth."""


def with_years(
    frame: pl.DataFrame, source: RateSource, heading: str, title: str, path: Path
) -> tuple[pl.DataFrame, list[str]]:
    """Keep the chosen ``year``, mark the rows as ``by_birth`` or not, and return any warnings.

    ``heading`` is that of the column of years. A table with a single year holds for all lives.
    """
    years = frame["year"].drop_nulls().unique().sort()
    span = f"the years {years[0]} to {years[-1]}" if len(years) else "no years"
    if source.year is not None:
        if source.year not in years:
            rule = f"is not in the file, which has {span}"
            raise InputError(fault(path, rule, "year", source.year))
        return frame.filter(year=source.year).with_columns(by_birth=False), []
    if source.year_axis and years.is_empty():
        raise InputError(fault(path, "has no effect, as the file has no years", "year_axis"))
    by_birth, notes = source.year_axis == "birth", []
    if source.year_axis is None and len(years):
        # The title of an improvement scale speaks of the generational tables that it is for.
        title = "" if isinstance(source, ImprovementFile) else title
        by_birth, is_certain = _by_birth(heading, title, years[0])
        if not is_certain and len(years) > 1:
            taken = "years of birth" if by_birth else "calendar years"
            notes.append(
                f"has {span}, which were read as {taken}; "
                'set year_axis = "birth" or "calendar" to say which they are'
            )
    if by_birth and len(years) == 1:
        notes.append(
            f"is for lives born in {years[0]}, but used for all; set year = {years[0]} to confirm"
        )
    return frame.with_columns(by_birth=by_birth and len(years) > 1), notes


def _by_birth(heading: str, title: str, first_year: int) -> tuple[bool, bool]:
    """Tell whether the years are of birth, and whether the file leaves no doubt of the answer.

    "Cohort" in a title does not settle it, as projections by calendar year are also called so.
    """
    if names_cohorts(heading):
        return True, True
    if re.search(_CALENDAR, heading):
        return False, True
    birth = says_birth_year(title) or "(cohort" in title.lower()
    calendar = re.search(_CALENDAR, title) is not None
    if birth != calendar:
        return birth, True
    if birth or re.search(_COHORT, title):
        return first_year < _EARLIEST_PROJECTION, False
    return False, True
