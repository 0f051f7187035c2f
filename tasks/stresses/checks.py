"""Refusing stresses that are wrong, or that would quietly do nothing."""

from collections.abc import Iterator, Sequence

import polars as pl

from ultimo.engine.bases.stresses import is_annuity_benefit, lapse_rates
from ultimo.schemas.faults import InputError, fault, nearest, refuse
from ultimo.schemas.settings.products import ProductSettings
from ultimo.tasks.builders.bases import blamed_on
from ultimo.tasks.builders.models import model_of
from ultimo.tasks.builders.stresses import market_rates, stress_of
from ultimo.tasks.builders.variants import Variant, variants_by_product
from ultimo.tasks.runtime.task_io import Batch, Setup


def check_stresses(setup: Setup, batches: Sequence[Batch]) -> None:
    """Raise ``InputError`` for faults in the setup's stress, or in all if it names none."""
    variants = variants_by_product(setup.under(None), batches)
    names = [setup.stress] if setup.stress else list(setup.settings.stresses)
    refuse(found for name in names for found in _faults(setup.under(name), variants))


def require_stresses(setup: Setup, batches: Sequence[Batch]) -> None:
    """Raise ``InputError`` unless the file has at least one stress and all of them are valid."""
    if not setup.settings.stresses:
        rule = "is missing; the stage 'stresses' needs at least one [stresses.NAME]"
        raise InputError(fault(setup.file, rule, "stresses"))
    check_stresses(setup.under(None), batches)


def _faults(setup: Setup, variants: dict[str, list[Variant]]) -> Iterator[pl.DataFrame]:
    stress, key = stress_of(setup), f"stresses.{setup.stress}"
    for name in stress.products or ():
        if name not in variants:
            rule = f"is no product; {nearest(name, variants)}"
            yield fault(setup.file, rule, f"{key}.products", name)
    covered = [own for name, found in variants.items() if stress.covers(name) for own in found]
    models = [variant.model for variant in covered]
    if not covered:
        return
    used = {rate for model in models for rate in market_rates(model)}
    for shock, names in (("scale", stress.scale), ("probabilities", stress.probabilities)):
        for name in sorted(set(names) - used):
            rule = f"no stressed product uses this rate on its market basis; {nearest(name, used)}"
            yield fault(setup.file, rule, f"{key}.{shock}.{name}")
    if stress.adverse_by == "date":
        transitions = (own for model in models for own in model.product.transitions)
        for name in sorted({own.rate for own in transitions if not own.is_withdrawal}):
            if name in stress.probabilities:
                rule = 'is no lapse, surrender or conversion, so adverse_by must be "policy"'
                yield fault(setup.file, rule, f"{key}.probabilities.{name}")
    if stress.mass_lapse and not any(lapse_rates(model.product) for model in models):
        rule = "no stressed product can lapse or be surrendered"
        yield fault(setup.file, rule, f"{key}.mass_lapse")
    payments = [payment for model in models for payment in model.payments(model.market)]
    expenses = [payment for payment in payments if payment.category == "expense"]
    if stress.expenses is not None and not expenses:
        rule = "no stressed product has expenses on its market basis"
        yield fault(setup.file, rule, f"{key}.expenses")
    if stress.expense_inflation is not None and all(expense.per for expense in expenses):
        rule = "no stressed product has an expense per policy or claim on its market basis"
        yield fault(setup.file, rule, f"{key}.expense_inflation")
    if stress.annuities is not None and not any(map(is_annuity_benefit, payments)):
        yield fault(setup.file, "no stressed product pays an annuity", f"{key}.annuities")
    if stress.bonus and not any(own.with_profit for _, own in setup.settings.find(ProductSettings)):
        yield fault(setup.file, "no product is with_profit", f"{key}.bonus")
    try:
        with blamed_on(setup, key):
            for variant in covered:
                stressed = model_of(variant.setup.under(setup.stress), variant.cohort)
                stressed.payments(stressed.market)
    except InputError as error:
        yield error.faults
