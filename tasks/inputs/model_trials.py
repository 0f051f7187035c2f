"""Trying each variant's policies against its model and tables, before anything is valued."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import polars as pl

from ultimo.engine.numerics.tolerances import TOLERANCE
from ultimo.engine.solver.escalation import ages_without_rate
from ultimo.engine.valuation.table_coverage import gaps
from ultimo.schemas.faults import InputError, fault, refuse, row_faults
from ultimo.tasks.builders.bases import basis_settings, blamed_on
from ultimo.tasks.builders.classes import OPTION_RATES
from ultimo.tasks.builders.models import (
    model_of,
    premium_basis,
)
from ultimo.tasks.builders.premiums import with_table_premiums
from ultimo.tasks.builders.splitting import rank_of
from ultimo.tasks.builders.variants import Variant
from ultimo.tasks.inputs.onsets import onset_faults
from ultimo.tasks.inputs.product_rules import variant_faults


@dataclass(frozen=True)
class Trial:
    """What came of trying a variant's policies in one piece against its model and tables.

    ``faults`` are those of policies, unless the model has ``failed``: then they are those of the
    settings, and the variant is kept with its rows.
    """

    key: tuple[str, tuple[tuple[bool, str], ...]]
    faults: list[pl.DataFrame]
    failed: Variant | None = None


def tried_on_model(variant: Variant, file: Path) -> Trial:
    """Build a variant's model, and look for policies that it or its tables do not cover."""
    key = variant.cohort.product, rank_of(variant.values)
    try:
        with blamed_on(variant.setup, f"products.{variant.cohort.product}"):
            refuse(options_without_rates(variant))
            return Trial(key, list(filter(len, _against_tables(variant, file))))
    except InputError as error:
        return Trial(key, [error.faults], variant)


def faults_of_trials(trials: list[Trial], file: Path) -> Iterator[pl.DataFrame]:
    """Yield the faults of all trials. What failed in several pieces is reported as one variant."""
    failed: dict[object, list[Trial]] = {}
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


def options_without_rates(variant: Variant) -> Iterator[pl.DataFrame]:
    """Yield a fault for each option of a product whose rate its market basis lacks."""
    setup, name = variant.setup, variant.cohort.product
    market = setup.settings.market_basis(name)
    for option in OPTION_RATES:
        if getattr(variant.settings, option) and option not in basis_settings(setup, market).rates:
            rule = f"needs the rate '{option}' on bases.{market}"
            yield fault(setup.file, rule, f"products.{name}.{option}")


def _against_tables(variant: Variant, file: Path) -> Iterator[pl.DataFrame]:
    """The faults of policies that lie outside their product's ages, or outside its tables."""

    def by_age(found: pl.DataFrame, rule: str | pl.Expr, life: str = "") -> Iterator[pl.DataFrame]:
        dated = pl.col(f"{life}birth_date").is_not_null()
        yield row_faults(file, found.filter(dated), f"{life}birth_date", rule)
        yield row_faults(file, found.filter(~dated), f"{life}issue_age", rule)

    setup, cohort, rows = variant.setup, variant.cohort, variant.rows
    model, policies = model_of(setup.under(None), cohort), variant.policies
    if model.timed_states:
        yield from onset_faults(variant, model.timed_states, file)
    term = model.with_terms(policies).term
    too_old = (policies.duration > term + TOLERANCE) | (term <= 0)
    if too_old.any():
        rule = (
            "puts the life, by the valuation date, past the last age of the product or its tables"
        )
        found = rows.filter(too_old)
        if variant.settings.has_known_second_life:
            is_second = (pl.col("second_age") > pl.col("age")) & (model.product.end_age is None)
            yield from by_age(found.filter(is_second), rule, "second_")
            found = found.filter(~is_second)
        yield from by_age(found, rule)
        rows, policies = rows.filter(~too_old), policies.take(np.flatnonzero(~too_old))
    for premium in (premium for premium in model.product.premiums if premium.age_rates):
        ages = pl.Series(ages_without_rate(premium, model.with_terms(policies))).fill_nan(None)
        lacking = rows.with_columns(gap_age=ages.cast(pl.Int64)).drop_nulls("gap_age")
        text = "the premium table has no rate for this policy at attained age "
        yield from by_age(lacking, pl.concat_str(pl.lit(text), "gap_age"))
    checks = [(model, rows, policies)]
    for name in variant.settings.treaties:
        ceded = model_of(setup.under(None).ceded(name), cohort)
        checks += [(ceded, rows, policies)] if ceded.other_bases else []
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
            whose = "this policy's second life" if gap.life == "second" else "this policy"
            text = f"the rate '{gap.rate}' has no value for {whose} at age "
            is_known = gap.life == "second" and variant.settings.has_known_second_life
            yield from by_age(found, pl.concat_str(pl.lit(text), "gap_age"), "second_" * is_known)
