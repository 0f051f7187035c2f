"""The terms that a batch's policies would get under each alteration."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import polars as pl

from ultimo.engine.analysis.alterations import altered_amounts, stop_premiums
from ultimo.engine.analysis.portfolio import Columns
from ultimo.engine.numerics.arrays import Floats
from ultimo.engine.numerics.tolerances import TOLERANCE
from ultimo.engine.products.policies import Policies
from ultimo.engine.valuation.model import Model
from ultimo.schemas.results.analysis import ALTERATIONS
from ultimo.schemas.settings.analysis import AlterationSettings
from ultimo.tasks.analysis.bases import settings_of
from ultimo.tasks.builders.bases import blamed_on
from ultimo.tasks.builders.models import basis_of, policies_of, product_of
from ultimo.tasks.builders.policies import valued_age
from ultimo.tasks.builders.variants import Variant
from ultimo.tasks.runtime.task_io import Cohort, Setup, write_result, write_warnings


def write_alterations(folder: Path, variant: Variant, terms: Columns) -> None:
    """Write the benefit and premium of a variant's policies under each alteration of its product.

    ``terms`` has the figures of one policy of each row, among them the value that an alteration
    carries into the new contract. A policy that cannot be altered gets empty cells and a warning.
    """
    setup, frame = variant.setup, variant.rows
    for name, change in settings_of(setup).alterations.items():
        if change.product != variant.cohort.product:
            continue
        base = terms["technical_reserve" if change.value == "reserve" else change.value]
        value = change.share * base - change.charge
        with blamed_on(setup, f"analysis.alterations.{name}"):
            amounts = _altered(setup, variant.cohort, frame, change, value)
        count = variant.policies.count
        term, none = amounts.pop("term_years", np.nan), np.full(len(count), np.nan)
        figures = {"value": value, "pure_endowment": none, **amounts}
        result = frame.select(
            "policy_id",
            alteration=pl.lit(name),
            cohort=pl.lit(variant.cohort.name),
            **{column: pl.Series(v * count, nan_to_null=True) for column, v in figures.items()},
            term_years=pl.Series(term + 0 * count, nan_to_null=True),
        )
        write_result(folder, ALTERATIONS, result)
        if missing := result["benefit"].filter(count > 0).null_count():
            note = f"{missing:,} policies cannot have the alteration '{name}'"
            write_warnings(folder, [(variant.cohort.name, note)])


def _altered(
    setup: Setup, cohort: Cohort, frame: pl.DataFrame, change: AlterationSettings, value: Floats
) -> Columns:
    """Find the benefit, premium or term at which the new contract is worth ``value``, or NaN."""
    cohort = replace(cohort, product=change.into or change.product)
    own, product = setup.settings.products[cohort.product], product_of(setup, cohort.product)
    basis = basis_of(setup, cohort, own.technical_basis)
    steps, paid = setup.settings.steps_per_year, setup.settings.due_next_day == "paid"
    model = Model(product, basis, basis, steps, benefits_paid=paid, sums_instalments=True)
    age = valued_age(pl.lit(own.age_rule), pl.col("exact_age"))
    old = policies_of(setup, cohort, frame.with_columns(age=age))
    new = model.with_terms(_with_new_terms(old, change, own.traits.for_life))
    is_possible = frame["state"].is_in(product.live_states).to_numpy() & (new.duration >= 0)
    is_possible &= new.duration < new.term - TOLERANCE
    is_possible &= np.isfinite(value + np.sum(list(new.amounts.values()), axis=0))
    stops = change.is_paid_up | ((old.free_policy_factor < 1) & (change.solve == "benefit"))
    product, new = stop_premiums(product, new, np.where(stops, new.duration, np.nan))
    rows, solved = np.flatnonzero(is_possible), np.full(len(new), np.nan)
    model = replace(model, product=product)
    amounts = {"benefit": new.amounts["benefit"], "premium": new.amounts["premium"] * ~stops}
    if change.solve == "term":
        # SciPy's root finders are slow to import.
        from ultimo.engine.analysis.extended_term import extended_terms

        amounts |= {"term_years": solved, "pure_endowment": solved.copy()}
        if len(rows):
            found = extended_terms(model, new.take(rows), value[rows])
            solved[rows], amounts["pure_endowment"][rows] = found.term, found.pure_endowment
    else:
        solved[rows] = altered_amounts(model, new.take(rows), change.solve, value[rows])
        amounts[change.solve] = solved
    return {name: np.where(np.isnan(solved), np.nan, amount) for name, amount in amounts.items()}


def _with_new_terms(old: Policies, change: AlterationSettings, for_life: bool) -> Policies:
    """Return one altered policy per row, without bonus units and with no free-policy factor.

    The bonus is part of the value carried over, and the factor is multiplied into the amounts.
    """
    ones = np.ones(len(old))
    amounts = {name: amount * old.free_policy_factor for name, amount in old.amounts.items()}
    amounts["benefit"] *= change.benefit_factor
    amounts["premium"] = old.amounts["premium"] * change.premium_factor
    term = change.term_years or (np.nan if for_life else old.term)
    parameters = {
        **old.parameters,
        "premium_years": ones * (change.premium_years or old.parameters["premium_years"]),
    }
    return replace(
        old,
        term=ones * term,
        count=ones,
        free_policy_factor=ones,
        bonus_units=0 * ones,
        parameters=parameters,
        amounts=amounts,
    )
