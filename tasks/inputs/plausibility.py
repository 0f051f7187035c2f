"""Warnings about inputs that are valid, but probably not what was meant."""

import re
from collections.abc import Iterator, Mapping, Sequence

import polars as pl

from ultimo.data.readers.rate_headings import sex_in
from ultimo.engine.valuation.policy_values import equivalence_premiums
from ultimo.schemas.faults import InputError, listed
from ultimo.schemas.inputs import class_names
from ultimo.schemas.portfolio import TERMS, given_premium
from ultimo.schemas.settings.interest import (
    ContinuousInterest,
    CurveFile,
    EffectiveInterest,
    ListedCurve,
)
from ultimo.schemas.settings.rates import (
    AnyRate,
    OtherRate,
    RateBySex,
    RateSpec,
    SumRate,
    TableRate,
)
from ultimo.schemas.settings.section import Section, find_in
from ultimo.tasks.builders import rate_tables as tables
from ultimo.tasks.builders.bases import blamed_on
from ultimo.tasks.builders.models import policies_of, premium_basis, product_of
from ultimo.tasks.builders.policies import with_clocks
from ultimo.tasks.builders.premiums import instalments_a_year, with_instalments
from ultimo.tasks.builders.variants import Variant, variants_in
from ultimo.tasks.runtime.task_io import Setup

Warnings = Iterator[tuple[str, str]]

_HIGH_INTEREST = 0.15
_FAR = 3.0
"""The factor between a premium and that by equivalence which deserves a warning."""
_LONG_AGO = 10
_SPREAD, _EXTREMES = 100, 20
_AGE, _VALUE = pl.col("age"), pl.col("value")


def chosen_setups(setup: Setup, policies: pl.LazyFrame) -> list[Setup]:
    """The whole setup, and those of the variants whose settings depend on their policies."""
    if not setup.settings.varying:
        return [setup]
    columns = policies.select("product", "sex", pl.selectors.starts_with(TERMS)).collect()
    return [setup, *(variant.setup for variant in variants_in(setup, columns))]


def table_warnings(setups: Sequence[Setup], titles: Mapping[str, str]) -> Warnings:
    """``titles`` are what the files say of themselves, by the name of the stored input."""
    seen = set()
    for setup in setups:
        settings = setup.settings
        deaths = {move.rate for n in settings.products for move in product_of(setup, n).deaths}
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
    """The tables behind a rate, each with the sex that it is chosen for."""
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
        case RateBySex():
            yield from _tables_in(spec.male, named, "M")
            yield from _tables_in(spec.female, named, "F")


def _table_doubts(
    rows: pl.DataFrame, spec: TableRate, title: str, sex: str | None, is_mortality: bool
) -> Iterator[str]:
    by_sex = rows["sex"].null_count() < len(rows)
    if sex and not by_sex and sex_in(title) not in (None, sex):
        yield f"is used for sex {sex}, but its title is '{title[:100]}'"
    if rows["age"].has_nulls():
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
    """What labels the select rows, if the title or the rates show it."""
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


def interest_warnings(setups: Sequence[Setup]) -> Warnings:
    """Question rates of interest that look like percentages, or like a hundredth of themselves."""
    setup, levels = setups[0], []
    for own in setups:
        sections = {"interest": own.settings.interest, "bases": own.settings.bases}
        found = setup.settings.find(Section) if own is setup else find_in(sections, Section, "")
        for key, s in found:
            if isinstance(s, EffectiveInterest):
                levels.append((key, s.effective))
            elif isinstance(s, ContinuousInterest):
                levels.append((key, s.force_of_interest))
            elif isinstance(s, ListedCurve):
                levels.append((key, max(s.spot_rates, key=abs, default=0)))
    for _, spec in setup.settings.find(CurveFile):
        rows = setup.table(spec)
        if "quotes" in rows and rows["quotes"][0] == "discount_factor":
            continue
        level = max(rows["rate"], key=abs)
        levels += [(spec.file, level)] if spec.unit is None else []
        if 0 < abs(level) < 1e-3 and spec.unit not in (None, "fraction"):
            yield spec.file, f'stays within {abs(level):.4%} a year; check unit = "{spec.unit}"'
    for subject, level in levels:
        if abs(level) > _HIGH_INTEREST:
            yield (
                subject,
                f"has a rate of {level:.0%} a year; 3% is written 0.03, unless unit says otherwise",
            )


def premium_warnings(setup: Setup, policies: pl.LazyFrame) -> Warnings:
    """Compare given premiums with equivalence: the highest and lowest rates, and an even sample."""
    premium = given_premium(policies)
    paying = policies.filter(premium > 0, pl.col("benefit") > 0)
    rates = paying.select("row", "product", "sex", rate=premium / pl.col("benefit"))
    chosen = []
    for own in rates.collect().partition_by("product", "sex"):
        ends = (own.top_k(_EXTREMES, by=["rate", "row"], reverse=low) for low in (False, True))
        chosen += [own.gather_every(max(len(own) // _SPREAD, 1)), *ends]
    if chosen:
        sample = policies.filter(pl.col("row").is_in(pl.concat(chosen)["row"].implode())).collect()
        ratios: dict[str, list[pl.DataFrame]] = {}
        for variant in variants_in(setup, with_clocks(sample, setup.settings, setup.date)):
            ratios.setdefault(variant.cohort.name, []).extend(_premium_ratios(variant))
        for cohort, parts in ratios.items():
            yield from _far_premiums(cohort, pl.concat(parts)) if parts else ()


def _premium_ratios(variant: Variant) -> Iterator[pl.DataFrame]:
    """Each policy's premium as a multiple of that by equivalence, if that can be worked out."""
    setup, cohort, product = variant.setup, variant.cohort, variant.product
    sample = with_instalments(variant.rows, instalments_a_year(product))
    try:
        with blamed_on(setup, cohort.product):
            basis, policies = premium_basis(setup, cohort), policies_of(setup, cohort, sample)
            fair = equivalence_premiums(product, basis, policies, setup.settings.steps_per_year)
    except InputError:
        return  # the tables need not reach back to issue when premiums are given
    loaded = fair * (1 + variant.settings.premium_loading)
    ratio = sample["premium"] / pl.Series(loaded)
    yield pl.DataFrame({"policy_id": sample["policy_id"], "ratio": ratio}).filter(loaded > 0)


def _far_premiums(cohort: str, ratios: pl.DataFrame) -> Warnings:
    far = ratios.filter(~pl.col("ratio").is_between(1 / _FAR, _FAR))
    if len(far):
        examples = listed((f"{name} ({ratio:.3g} times)" for name, ratio in far.iter_rows()), 3)
        yield (
            cohort,
            f"the premium is far from that by equivalence for {len(far)} of {len(ratios)} "
            f"policies compared: {examples}; premium is per year and for one policy, "
            "and premium_instalment for one payment",
        )
