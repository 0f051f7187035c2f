"""Checking the settings and the policies against each other and against the tables."""

import datetime
from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import polars as pl

from ultimo.engine.numerics.tolerances import TOLERANCE
from ultimo.engine.solver.escalation import ages_without_rate
from ultimo.engine.valuation.table_coverage import gaps
from ultimo.schemas.faults import InputError, all_faults, fault, nearest, refuse, row_faults
from ultimo.schemas.portfolio import UNIQUE_ID
from ultimo.schemas.settings.bases import BasisSettings
from ultimo.schemas.settings.valuation import ValuationSettings
from ultimo.schemas.tables import Rule, TableSchema, broken_rules
from ultimo.tasks.builders.bases import basis_settings, blamed_on
from ultimo.tasks.builders.classes import OPTION_RATES
from ultimo.tasks.builders.models import (
    model_of,
    premium_basis,
)
from ultimo.tasks.builders.policies import length_of, with_clocks
from ultimo.tasks.builders.premiums import with_table_premiums
from ultimo.tasks.builders.products import example_products
from ultimo.tasks.builders.splitting import rank_of
from ultimo.tasks.builders.variants import Variant, split, variants_without_policies
from ultimo.tasks.inputs.product_rules import class_faults, product_faults, variant_faults
from ultimo.tasks.inputs.stored_portfolio import StoredPortfolio
from ultimo.tasks.runtime.task_io import Setup

_FEW = 20
"""Above this many variants, the rows are sorted once instead of being copied for each."""


def policy_faults(
    setup: Setup,
    portfolio: StoredPortfolio | None,
    schema: TableSchema,
    file: Path,
    earlier: pl.DataFrame,
    *,
    tables_valid: bool,
) -> pl.DataFrame:
    """Return all faults of the products, and of the policies against schema, products and tables.

    ``portfolio`` is None if it could not be read. Rows that have ``earlier`` faults are not also
    tried against the tables, and no model is built unless ``tables_valid``.
    """
    settings = setup.settings
    faults = list(_unused_rates(setup))
    sound = set(settings.products) if tables_valid else set()
    for name in sorted(sound):
        try:
            _build_models(setup, name)
        except InputError as error:
            faults.append(error.faults)
            sound.remove(name)
    if portfolio is None:
        return all_faults(faults).unique(maintain_order=True)
    rules = list(_rules(settings, setup.date))
    is_unique = ~pl.col("policy_id").is_in(portfolio.repeated_ids().implode())
    by_piece = (replace(r, holds=is_unique) if r is UNIQUE_ID else r for r in schema.rules)
    schema = replace(schema, rules=tuple(by_piece))

    def check(piece: pl.DataFrame) -> tuple[list[pl.DataFrame], list[_Trial]]:
        found = schema.faults(piece, file)
        frame = with_clocks(piece, settings, setup.date)
        found += [*broken_rules(frame, file, rules), *product_faults(frame, settings, file)]
        if not sound.issuperset(settings.products) or found:
            frame = frame.filter(pl.col("product").is_in(sound))
        parts = list(split(setup, frame))
        found += class_faults(frame, parts, file)
        bad_rows = all_faults([earlier, *found])["row"].drop_nulls()
        if len(bad_rows) or len(parts) > _FEW:
            # In the order of the variants, each one's rows are a slice and need no copy.
            frame = frame[np.concatenate([own.places for own in parts])] if parts else frame
            frame = frame.filter(~pl.col("row").cast(pl.Int64).is_in(bad_rows.implode()))
            parts = list(split(setup, frame))
        return found, [_tried(own, file) for own in parts if isinstance(own, Variant)]

    trials: list[_Trial] = []
    for found, tried in portfolio.map(check):
        faults += found
        trials += tried
    return all_faults([*faults, *_of_trials(trials, file)]).unique(maintain_order=True)


@dataclass(frozen=True)
class _Trial:
    """What came of trying a variant's policies in one piece against its model and tables.

    ``faults`` are those of policies, unless the model has ``failed``: then they are those of the
    settings, and the variant is kept with its rows.
    """

    key: tuple[str, tuple[tuple[bool, str], ...]]
    faults: list[pl.DataFrame]
    failed: Variant | None = None


def _tried(variant: Variant, file: Path) -> _Trial:
    key = variant.cohort.product, rank_of(variant.values)
    try:
        with blamed_on(variant.setup, f"products.{variant.cohort.product}"):
            refuse(_options_without_rates(variant))
            return _Trial(key, list(filter(len, _against_tables(variant, file))))
    except InputError as error:
        return _Trial(key, [error.faults], variant)


def _of_trials(trials: list[_Trial], file: Path) -> Iterator[pl.DataFrame]:
    """Yield the faults of all trials. What failed in several pieces is reported as one variant."""
    failed: dict[object, list[_Trial]] = {}
    for trial in sorted(trials, key=lambda own: own.key):
        if trial.failed:
            failed.setdefault(trial.key, []).append(trial)
        else:
            yield from trial.faults
    valued = {trial.key[0] for trial in trials if trial.key not in failed}
    for own in failed.values():
        variants = [trial.failed for trial in own if trial.failed]
        rows = pl.concat(variant.rows for variant in variants)
        others_are_valued = own[0].key[0] in valued
        yield variant_faults(variants[0], rows, own[0].faults[0], file, others_are_valued)


def _build_models(setup: Setup, name: str) -> None:
    """Build what can be built of a product without its policies, so that its faults show.

    A table may have only one sex, so it is enough that the product can be built for either.
    """
    errors, variants = [], variants_without_policies(setup, name)
    for variant in variants:
        try:
            model_of(variant.setup, variant.cohort)
            refuse(_options_without_rates(variant))
        except InputError as error:
            errors.append(error)
    if errors and len(errors) == len(variants):
        raise errors[0]


def _unused_rates(setup: Setup) -> Iterator[pl.DataFrame]:
    """Yield a fault for each rate of a basis that no product uses, as it may be misspelt."""
    settings = setup.settings
    products = list(example_products(settings))
    if {name for name, _ in products} != set(settings.products):
        return  # reported when the product's model is built
    used = {
        *OPTION_RATES,
        *(transition.rate for _, product in products for transition in product.transitions),
    }
    for key, basis in settings.find(BasisSettings):
        for role in sorted(set(basis.rates) - used) if key.startswith("bases.") else ():
            rule = f"no product has a transition at this rate; {nearest(role, used)}"
            yield fault(setup.file, rule, f"{key}.rates.{role}")


def _options_without_rates(variant: Variant) -> Iterator[pl.DataFrame]:
    """Yield a fault for each option of a product whose rate its market basis lacks."""
    setup, name = variant.setup, variant.cohort.product
    market = setup.settings.market_basis(name)
    for option in OPTION_RATES:
        if getattr(variant.settings, option) and option not in basis_settings(setup, market).rates:
            rule = f"needs the rate '{option}' on bases.{market}"
            yield fault(setup.file, rule, f"products.{name}.{option}")


def _rules(settings: ValuationSettings, date: datetime.date) -> Iterator[Rule]:
    """Yield the rules on every policy's product, fund, age and dates."""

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


def _against_tables(variant: Variant, file: Path) -> Iterator[pl.DataFrame]:
    """The faults of policies that lie outside their product's ages, or outside its tables."""

    def by_age(found: pl.DataFrame, rule: str | pl.Expr) -> Iterator[pl.DataFrame]:
        dated = pl.col("birth_date").is_not_null()
        yield row_faults(file, found.filter(dated), "birth_date", rule)
        yield row_faults(file, found.filter(~dated), "issue_age", rule)

    setup, cohort, rows = variant.setup, variant.cohort, variant.rows
    model, policies = model_of(setup.under(None), cohort), variant.policies
    term = model.with_terms(policies).term
    too_old = (policies.duration > term + TOLERANCE) | (term <= 0)
    if too_old.any():
        yield from by_age(
            rows.filter(too_old),
            "puts the life, by the valuation date, past the last age of the product or its tables",
        )
        rows, policies = rows.filter(~too_old), policies.take(np.flatnonzero(~too_old))
    for premium in (premium for premium in model.product.premiums if premium.age_rates):
        ages = pl.Series(ages_without_rate(premium, model.with_terms(policies))).fill_nan(None)
        lacking = rows.with_columns(gap_age=ages.cast(pl.Int64)).drop_nulls("gap_age")
        text = "the premium table has no rate for this policy at attained age "
        yield from by_age(lacking, pl.concat_str(pl.lit(text), "gap_age"))
    checks = [(model, rows, policies)]
    rows = with_table_premiums(setup, cohort.product, rows)
    unpriced = rows["premium"].is_null().to_numpy()
    if unpriced.any() and variant.settings.premium_table:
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
