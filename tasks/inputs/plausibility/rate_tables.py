"""Warnings about rate tables that seem to be misread, or used for the wrong lives."""

import re
from collections.abc import Iterator, Mapping, Sequence

import polars as pl

from ultimo.data.readers.rate_headings import sex_in
from ultimo.schemas.inputs import class_names
from ultimo.schemas.settings.rates import (
    AnyRate,
    OtherRate,
    RateByBereavement,
    RateByLife,
    RateBySex,
    RateSpec,
    SumRate,
    TableRate,
)
from ultimo.tasks.builders import rate_tables as tables
from ultimo.tasks.builders.models import product_of
from ultimo.tasks.runtime.task_io import Setup

_LONG_AGO = 10
"""The years by which a table's last calendar year may precede the valuation without a warning."""
_AGE, _VALUE = pl.col("age"), pl.col("value")


def table_warnings(setups: Sequence[Setup], titles: Mapping[str, str]) -> Iterator[tuple[str, str]]:
    """Yield (file, message) for each rate table that seems to be misread or misused.

    ``titles`` has the title found in each file, by the name of the stored input.
    """
    seen = set()
    for setup in setups[1:] or setups:  # where settings vary, the whole has only stand-ins
        settings = setup.settings
        deaths = {
            transition.rate for n in settings.products for transition in product_of(setup, n).deaths
        }
        for role, rate in (own for basis in settings.bases.values() for own in basis.rates.items()):
            for spec, sex in _tables_in(rate, settings.rates):
                if (use := (repr(spec), sex, role in deaths)) in seen:
                    continue
                seen.add(use)
                title, rows = titles.get(spec.input_name, ""), setup.table(spec)
                if spec.ultimate is not None:
                    rows = pl.concat([rows, setup.table(spec.ultimate)], how="diagonal")
                found = _table_doubts(rows, spec, title, sex, role in deaths)
                for message in (*found, *_year_doubts(rows, spec, setup.date.year)):
                    yield spec.file, message


def _tables_in(
    spec: RateSpec | AnyRate, named: Mapping[str, RateSpec], sex: str | None = None
) -> Iterator[tuple[TableRate, str | None]]:
    """Yield the tables that a rate is made of, each with the sex that it is chosen for."""
    match spec:
        case str() if spec in named:
            yield from _tables_in(named[spec], {n: s for n, s in named.items() if n != spec}, sex)
        case TableRate():
            yield spec, sex
        case OtherRate():
            yield from _tables_in(spec.rate, named, sex)
        case SumRate():
            for part in spec.sum:
                yield from _tables_in(part, named, sex)
        case RateByLife():
            for part in (spec.first_life, spec.second_life):
                yield from _tables_in(part, named, sex)
        case RateByBereavement():
            for part in (spec.before_bereavement, spec.after_bereavement):
                yield from _tables_in(part, named, sex)
        case RateBySex():
            yield from _tables_in(spec.male, named, "M")
            yield from _tables_in(spec.female, named, "F")


def _table_doubts(
    rows: pl.DataFrame, spec: TableRate, title: str, sex: str | None, is_mortality: bool
) -> Iterator[str]:
    """Question a table's sex and select ages and, for mortality, its unit and its ending."""
    by_sex = rows["sex"].null_count() < len(rows)
    if sex and not by_sex and sex_in(title) not in (None, sex):
        yield f"is used for sex {sex}, but its title is '{title[:100]}'"
    if rows["age"].has_nulls() or spec.clock == "state":
        return
    if spec.select_age and (shown := _select_age(rows, title, is_mortality)) not in (
        None,
        spec.select_age,
    ):
        yield f'looks like a select table by {shown} age, but select_age is "{spec.select_age}"'
    if not is_mortality or (spec.select_age is None and rows["duration"].is_not_null().any()):
        return
    middle = rows.select(_VALUE.filter(_AGE.is_between(30, 60)).median()).item()
    if middle and not 5e-5 < middle * spec.scale < 0.08:
        yield (
            f"has a typical rate of {middle:.3g} at ages 30 to 60, far from the usual 0.001 to "
            '0.01; check unit ("fraction", "percent" or "per_mille") and kind'
        )
    for own in tables.by_attained_age(rows, spec).partition_by("sex", *class_names(rows.columns)):
        yield from _ending_doubts(own, spec)


def _year_doubts(rows: pl.DataFrame, spec: TableRate, now: int) -> Iterator[str]:
    """Question a table whose calendar years are long past, as years of birth would be."""
    first, last = rows.select(pl.col("year").min(), last=pl.col("year").max()).row(0)
    by_calendar = first != last and not tables.is_flagged(rows, "by_birth")
    if by_calendar and spec.year_axis is None and last < now - _LONG_AGO:
        yield (
            f"has the calendar years {first} to {last}, so the rates of {last} are used; if they "
            'are years of birth, set year_axis = "birth", and otherwise "calendar"'
        )


def _select_age(rows: pl.DataFrame, title: str, is_mortality: bool) -> str | None:
    """Tell whether select rows are by issue or attained age, if the title or rates show it."""
    if re.search(r"\[x ?- ?[t\d]\]", title):
        return "attained"
    if re.search(r"\[x\] ?\+ ?[t\d]", title):
        return "issue"
    duration, keys = pl.col("duration"), ["age", "year", "sex", *class_names(rows.columns)]
    last = rows.filter(duration == duration.max(), duration > 0, _AGE.is_between(35, 75))
    pairs = last.join(rows.filter(duration.is_null()), keys, nulls_equal=True)
    if len(pairs) < 10 or not is_mortality:
        return None
    # Selection lowers mortality, so a select rate above the row's ultimate is for a later age.
    above = pairs.select((pl.col("value_right") < _VALUE).mean()).item()
    return "issue" if above > 0.9 else "attained" if above < 0.1 else None


def _ending_doubts(rows: pl.DataFrame, spec: TableRate) -> Iterator[str]:
    """Say how a mortality table's last ages are treated, where that may be a surprise."""
    kept = tables.without_padding(rows, spec)
    ultimate = kept.filter(pl.col("duration").is_null())
    ends = _AGE.max().over("year") if tables.is_flagged(rows, "by_birth") else _AGE.max()
    at_end = (ultimate if len(ultimate) else kept).filter(ends == _AGE)
    age, rate = at_end.select(_AGE.max(), _VALUE.min()).row(0)
    if len(kept) < len(rows):
        yield f"has zeros after its last rates (age {age}); they are taken as padding, not as rates"
    closes = rate == 1 and spec.kind in ("probability", "survivors")
    if spec.after_last_age == "zero" and not closes:
        yield f'has after_last_age = "zero", so nobody dies of it after age {age}'
    if not closes and not spec.after_last_age and tables.ending(kept, spec, True) == "close":
        yield (
            f"does not close: it ends at age {age}, and all who reach {age + 1} are taken to die "
            "within that year; set after_last_age to choose the rule"
        )
