"""Refusing stresses that are wrong, or that would quietly do nothing."""

from collections.abc import Iterator
from dataclasses import replace

import polars as pl

from ultimo.engine.bases.stresses import lapse_rates
from ultimo.engine.valuation.model import Model
from ultimo.schemas.faults import InputError, fault, nearest, refuse
from ultimo.tasks.builders.bases import blamed_on
from ultimo.tasks.builders.models import model_of
from ultimo.tasks.builders.stresses import market_rates, stress_of, stressed_model
from ultimo.tasks.runtime.task_io import Cohort, Setup


def check_stresses(setup: Setup) -> None:
    """Raise the faults of the setup's own stress, or of all stresses if it names none."""
    plain = replace(setup, stress=None)
    models = {name: _any_model(plain, name) for name in setup.settings.products}
    names = [setup.stress] if setup.stress else list(setup.settings.stresses)
    refuse(found for name in names for found in _faults(replace(setup, stress=name), models))


def require_stresses(setup: Setup) -> None:
    """The stage needs at least one stress, and all of them sound."""
    if not setup.settings.stresses:
        rule = "is missing; the stage 'stresses' needs at least one [stresses.NAME]"
        raise InputError(fault(setup.file, rule, "stresses"))
    check_stresses(replace(setup, stress=None))


def _any_model(setup: Setup, product: str) -> Model:
    """The sexes differ in the values of rates, not in their names; a table may lack one sex."""
    try:
        return model_of(setup, Cohort("", product, "M"))
    except InputError:
        return model_of(setup, Cohort("", product, "F"))


def _faults(setup: Setup, models: dict[str, Model]) -> Iterator[pl.DataFrame]:
    stress, key = stress_of(setup), f"stresses.{setup.stress}"
    for name in stress.products or ():
        if name not in models:
            rule = f"is no product; {nearest(name, models)}"
            yield fault(setup.file, rule, f"{key}.products", name)
    covered = {name: model for name, model in models.items() if stress.covers(name)}
    if not covered:
        return
    used = {rate for model in covered.values() for rate in market_rates(model)}
    for name in sorted(set(stress.scale) - used):
        rule = f"no stressed product uses this rate on its market basis; {nearest(name, used)}"
        yield fault(setup.file, rule, f"{key}.scale.{name}")
    if stress.mass_lapse and not any(lapse_rates(model.product) for model in covered.values()):
        rule = "no stressed product can lapse or be surrendered"
        yield fault(setup.file, rule, f"{key}.mass_lapse")
    payments = [payment for model in covered.values() for payment in model.payments(model.market)]
    expenses = [payment for payment in payments if payment.category == "expense"]
    if stress.expenses is not None and not expenses:
        rule = "no stressed product has expenses on its market basis"
        yield fault(setup.file, rule, f"{key}.expenses")
    if stress.expense_inflation is not None and all(expense.per for expense in expenses):
        rule = "no stressed product has an expense per policy or claim on its market basis"
        yield fault(setup.file, rule, f"{key}.expense_inflation")
    if stress.bonus and not any(own.with_profit for own in setup.settings.products.values()):
        yield fault(setup.file, "no product is with_profit", f"{key}.bonus")
    try:
        with blamed_on(setup, key):
            for name, model in covered.items():
                stressed = stressed_model(setup, Cohort("", name), model)
                stressed.payments(stressed.market)
    except InputError as error:
        yield error.faults
