"""Checking the settings and the policies against each other and against the tables."""

import datetime
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np
import polars as pl

from ultimo.engine.numerics.tolerances import TOLERANCE
from ultimo.schemas.faults import InputError, all_faults, fault, nearest, refuse
from ultimo.schemas.portfolio import UNIQUE_ID
from ultimo.schemas.settings.bases import BasisSettings
from ultimo.schemas.settings.valuation import ValuationSettings
from ultimo.schemas.tables import Rule, TableSchema, broken_rules
from ultimo.tasks.builders.classes import OPTION_RATES
from ultimo.tasks.builders.models import (
    model_of,
)
from ultimo.tasks.builders.policies import length_of, with_clocks
from ultimo.tasks.builders.products import example_products
from ultimo.tasks.builders.variants import Variant, split, variants_without_policies
from ultimo.tasks.inputs.model_trials import (
    Trial,
    faults_of_trials,
    options_without_rates,
    tried_on_model,
)
from ultimo.tasks.inputs.product_rules import class_faults, product_faults
from ultimo.tasks.inputs.second_lives import SECOND_LIFE_RULES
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

    def check(piece: pl.DataFrame) -> tuple[list[pl.DataFrame], list[Trial]]:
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
        return found, [tried_on_model(own, file) for own in parts if isinstance(own, Variant)]

    trials: list[Trial] = []
    for found, tried in portfolio.map(check):
        faults += found
        trials += tried
    return all_faults([*faults, *faults_of_trials(trials, file)]).unique(maintain_order=True)


def _build_models(setup: Setup, name: str) -> None:
    """Build what can be built of a product without its policies, so that its faults show.

    A table may have only one sex, so it is enough that the product can be built for either.
    """
    errors, variants = [], variants_without_policies(setup, name)
    for variant in variants:
        try:
            model_of(variant.setup, variant.cohort)
            for treaty in variant.settings.treaties:
                model_of(variant.setup.ceded(treaty), variant.cohort)
            refuse(options_without_rates(variant))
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
    if settings.has_second_lives:
        yield from SECOND_LIFE_RULES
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
