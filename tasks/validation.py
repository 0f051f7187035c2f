"""Checking the settings and the policies against each other and against the tables."""

import datetime
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np
import polars as pl

from ultimo.engine import ModelError, Product
from ultimo.engine.arrays import TOLERANCE
from ultimo.engine.coverage import gaps
from ultimo.schemas.faults import InputError, fault, nearest, row_faults
from ultimo.schemas.settings.valuation import ValuationSettings
from ultimo.schemas.tables import Rule, broken_rules
from ultimo.tasks.bases import basis_settings
from ultimo.tasks.models import depends_on_sex, model_of, policies_of, premium_basis, product_of
from ultimo.tasks.policies import with_clocks
from ultimo.tasks.pricing import with_table_premiums
from ultimo.tasks.products import build_product
from ultimo.tasks.work import Cohort, Setup

_OPTION_RATES = ("surrender", "free_policy")


def policy_faults(
    settings: ValuationSettings,
    date: datetime.date,
    setup: Setup | None,
    portfolio: pl.DataFrame | None,
    file: Path,
    earlier: list[pl.DataFrame],
) -> list[pl.DataFrame]:
    """All faults that can be told: ``setup`` is None if a table is faulty, ``portfolio`` if unread.

    Rows with ``earlier`` faults are not also tried against the tables.
    """
    faults = list(_unused_rates(setup)) if setup else []
    by_sex = {}
    for name in settings.products if setup else ():
        try:
            by_sex[name] = setup is not None and depends_on_sex(setup, name)
        except InputError as error:
            faults.append(error.faults)
    if portfolio is not None:
        frame = with_clocks(portfolio, settings, date)
        faults += broken_rules(frame, file, list(_rules(settings, by_sex)))
        bad_rows = pl.concat([fault(file, "").clear(), *earlier, *faults])["row"].drop_nulls()
        frame = frame.filter(~pl.col("row").cast(pl.Int64).is_in(bad_rows.implode()))
        sex = pl.when(pl.col("product").is_in([n for n in by_sex if by_sex[n]])).then("sex")
        for (name, own_sex), rows in frame.group_by("product", sex, maintain_order=True):
            if setup and name in by_sex:
                try:
                    faults += _against_tables(setup, Cohort("", name, own_sex or ""), rows, file)
                except InputError as error:
                    faults.append(error.faults)
    return [pl.concat(faults).unique(maintain_order=True)] if faults else []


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
        for role in set(basis.rates) - used:
            rule = f"no product has a transition at this rate; {nearest(role, used)}"
            yield fault(setup.file, rule, f"bases.{name}.rates.{role}")
    for name, own in settings.products.items():
        for option in _OPTION_RATES:
            if getattr(own, option) and option not in markets[name].rates:
                rule = f"needs the rate '{option}' on bases.{settings.market_basis(name)}"
                yield fault(setup.file, rule, f"products.{name}.{option}")


def _rules(settings: ValuationSettings, by_sex: dict[str, bool]) -> Iterator[Rule]:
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
    past_term = pl.col("duration") > pl.col("term_years").fill_null(np.inf) + TOLERANCE
    rule = "ended before the valuation date; remove the policy or correct its dates"
    yield row_faults(file, rows.filter(past_term), "term_years", rule)
    rows = rows.filter(~past_term)
    policies = policies_of(setup, cohort, rows)
    term = model.with_terms(policies).term
    too_old = (policies.duration > term + TOLERANCE) | (term <= 0)
    yield from by_age(rows.filter(too_old), "is past the last age of the product or its tables")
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
            found = found.filter(~pl.col("row").is_in(seen.implode()))
            seen = pl.concat([seen, found["row"]])
            text = f"the rate '{gap.rate}' has no value for this policy at age "
            yield from by_age(found, pl.concat_str(pl.lit(text), "gap_age"))
