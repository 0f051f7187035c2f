"""Checking the settings and the policies against each other and against the tables."""

import datetime
from collections.abc import Collection, Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np
import polars as pl

from ultimo.data.frames import folded
from ultimo.data.threads import side_by_side
from ultimo.engine import ModelError, Product
from ultimo.engine.numerics.tolerances import TOLERANCE
from ultimo.engine.valuation.table_coverage import gaps
from ultimo.schemas.faults import InputError, all_faults, fault, nearest, row_faults
from ultimo.schemas.settings.valuation import ValuationSettings
from ultimo.schemas.tables import Rule, broken_rules
from ultimo.tasks.builders.bases import basis_settings, blamed_on
from ultimo.tasks.builders.models import (
    depends_on_sex,
    model_of,
    policies_of,
    premium_basis,
    product_of,
)
from ultimo.tasks.builders.policies import length_of, with_clocks
from ultimo.tasks.builders.premiums import with_table_premiums
from ultimo.tasks.builders.products import build_product
from ultimo.tasks.runtime.task_io import Cohort, Setup

_OPTION_RATES = ("surrender", "free_policy")
_ROWS = 250_000
"""The rows checked at a time, which bounds the memory."""


def policy_faults(
    setup: Setup,
    portfolio: pl.DataFrame | None,
    file: Path,
    earlier: pl.DataFrame,
    *,
    tables_valid: bool,
) -> pl.DataFrame:
    """All faults that can be told; ``portfolio`` is None if it could not be read.

    Rows with ``earlier`` faults are not also tried against the tables.
    """
    settings, by_sex = setup.settings, {}
    faults = list(_unused_rates(setup))
    for name in settings.products if tables_valid else ():
        try:
            by_sex[name] = depends_on_sex(setup, name)
        except InputError as error:
            faults.append(error.faults)
    rules = list(_rules(settings, setup.date, by_sex))

    def faults_of(part: pl.DataFrame) -> list[pl.DataFrame]:
        frame = with_clocks(folded(part), settings, setup.date)
        found = broken_rules(frame, file, rules)
        bad_rows = all_faults([earlier, *found])["row"].drop_nulls()
        if len(bad_rows):
            frame = frame.filter(~pl.col("row").cast(pl.Int64).is_in(bad_rows.implode()))
        for cohort, rows in cohorts_of(setup, frame, by_sex):
            try:
                with blamed_on(setup, f"products.{cohort.product}"):
                    found += _against_tables(setup, cohort, rows, file)
            except InputError as error:
                found.append(error.faults)
        return found

    for found in side_by_side(faults_of, () if portfolio is None else portfolio.iter_slices(_ROWS)):
        faults += found
    return all_faults(faults).unique(maintain_order=True)


def cohorts_of(
    setup: Setup, frame: pl.DataFrame, products: Collection[str] | None = None
) -> Iterator[tuple[Cohort, pl.DataFrame]]:
    """The policies of all or some products, by product and rate tables and across funds."""
    for name in frame["product"].unique().sort():
        if products is None or name in products:
            own = pl.col("product") == name
            for sex in ("F", "M") if depends_on_sex(setup, name) else ("",):
                if len(rows := frame.filter(own & (pl.col("sex") == sex) if sex else own)):
                    yield Cohort("", name, sex), rows


def _unused_rates(setup: Setup) -> Iterator[pl.DataFrame]:
    """A misspelt optional rate, or an option without its rate, would otherwise pass unseen."""
    settings = setup.settings
    try:
        products = [product_of(setup, name) for name in settings.products]
        markets = {n: basis_settings(setup, settings.market_basis(n)) for n in settings.products}
    except (InputError, ModelError):
        return  # reported when the product's model is built
    used = {*_OPTION_RATES, *(move.rate for product in products for move in product.transitions)}
    for name, basis in settings.bases.items():
        for role in sorted(set(basis.rates) - used):
            rule = f"no product has a transition at this rate; {nearest(role, used)}"
            yield fault(setup.file, rule, f"bases.{name}.rates.{role}")
    for name, own in settings.products.items():
        for option in _OPTION_RATES:
            if getattr(own, option) and option not in markets[name].rates:
                rule = f"needs the rate '{option}' on bases.{settings.market_basis(name)}"
                yield fault(setup.file, rule, f"products.{name}.{option}")


def _rules(
    settings: ValuationSettings, date: datetime.date, by_sex: dict[str, bool]
) -> Iterator[Rule]:
    def one_of(column: str, what: str, names: list[str]) -> Rule:
        return Rule(column, f"must be {what}: {', '.join(names)}", pl.col(column).is_in(names))

    yield one_of("product", "a product of the valuation file", list(settings.products))
    if settings.funds:
        yield one_of("fund", "a fund of the valuation file", list(settings.funds))
        known = pl.col("product").is_in(list(settings.products))
        yield Rule(
            "fund", "must be given, here or on the product", pl.col("fund").is_not_null() | ~known
        )
    from_birth = pl.when(pl.col("birth_date").is_not_null()).then("exact_age")
    yield Rule("birth_date", "must be 0 to 130 years before issue", from_birth.is_between(0, 130))
    age_gap = (from_birth - pl.col("issue_age")).abs()
    yield Rule("issue_age", "must be within a year of the age that birth_date gives", age_gap <= 1)
    months_gap = (pl.col("duration") * 12 - pl.col("duration_months")).abs()
    months_gap = pl.when(months_gap.is_finite()).then(months_gap)
    yield Rule(
        "duration_months", "must be within a month of what issue_date gives", months_gap < 1.001
    )
    in_force = ~(pl.col("duration") > pl.col("term_years") + length_of(date) + TOLERANCE)
    text = "ended before the valuation date; remove the policy or correct its dates"
    yield Rule("term_years", text, in_force | pl.col("duration").is_nan())
    if settings.portfolio.future_policies == "refuse":
        text = 'starts after the valuation date; set future_policies = "value" to value it'
        started, dated = pl.col("duration") >= 0, pl.col("issue_date").is_not_null()
        yield Rule("issue_date", text, started | ~dated)
        yield Rule("duration_months", text, started | dated)
    for name, own in settings.products.items():
        try:
            product = build_product(own)
        except ModelError:
            continue  # reported when the product's model is built
        for rule in _product_rules(settings, name, product, by_sex.get(name, False)):
            text = f"{rule.text} for the product {name}"
            yield Rule(rule.column, text, rule.holds | (pl.col("product") != name).fill_null(True))


def _product_rules(
    settings: ValuationSettings, name: str, product: Product, by_sex: bool
) -> Iterator[Rule]:
    own, live = settings.products[name], list(product.live_states)
    yield Rule("state", f"must be one of {', '.join(live)}", pl.col("state").is_in(live))
    needed = [*own.amount_columns, *own.time_columns]
    needed = [column for column in needed if column not in ("benefit", "premium", "premium_years")]
    needed += ["sex"] if by_sex else []
    if own.template in ("term", "endowment", "pure_endowment") and own.end_age is None:
        needed.append("term_years")
    if own.template == "deferred_annuity" and own.retirement_age is None:
        needed.append("premium_years")
    for column in needed:
        yield Rule(column, "must be given", pl.col(column).is_not_null())
    if own.template == "whole_life":
        yield Rule("term_years", "must be empty", pl.col("term_years").is_null())
    if not own.with_profit:
        yield Rule("bonus_units", "must be 0, without with_profit,", pl.col("bonus_units") == 0)


def _against_tables(
    setup: Setup, cohort: Cohort, rows: pl.DataFrame, file: Path
) -> Iterator[pl.DataFrame]:
    def by_age(found: pl.DataFrame, rule: str | pl.Expr) -> Iterator[pl.DataFrame]:
        dated = pl.col("birth_date").is_not_null()
        yield row_faults(file, found.filter(dated), "birth_date", rule)
        yield row_faults(file, found.filter(~dated), "issue_age", rule)

    model = model_of(replace(setup, stress=None), cohort)
    policies = policies_of(setup, cohort, rows)
    term = model.with_terms(policies).term
    too_old = (policies.duration > term + TOLERANCE) | (term <= 0)
    yield from by_age(
        rows.filter(too_old),
        "puts the life, by the valuation date, past the last age of the product or its tables",
    )
    if too_old.any():
        rows, policies = rows.filter(~too_old), policies.take(np.flatnonzero(~too_old))
    checks = [(model, rows, policies)]
    rows = with_table_premiums(setup, cohort.product, rows)
    unpriced = rows["premium"].is_null().to_numpy()
    if setup.settings.products[cohort.product].premium_table:
        rule = "is empty, and the premium table has no rate for this age, term and sex"
        yield row_faults(file, rows.filter(unpriced), "premium", rule)
    elif unpriced.any():
        basis, some = premium_basis(setup, cohort), policies.take(np.flatnonzero(unpriced))
        pricing = replace(model, technical=basis, market=basis)
        checks.append((pricing, rows.filter(unpriced), some.at_issue()))
    seen = pl.Series(dtype=rows["row"].dtype)
    for checked, frame, lives in checks:
        for gap in gaps(checked, lives):
            found = frame[gap.rows].with_columns(gap_age=gap.ages.astype(np.int64))
            if gap.birth_years is not None:
                born = pl.Series(gap.birth_years.astype(np.int64))
                found = found.with_columns(gap_age=pl.format("{}, born in {}", "gap_age", born))
            found = found.filter(~pl.col("row").is_in(seen.implode()))
            seen = pl.concat([seen, found["row"]])
            text = f"the rate '{gap.rate}' has no value for this policy at age "
            yield from by_age(found, pl.concat_str(pl.lit(text), "gap_age"))
