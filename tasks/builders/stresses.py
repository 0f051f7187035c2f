"""Applying a named stress to a cohort's model."""

from dataclasses import replace

from ultimo.engine.bases.stresses import (
    ShiftedInterest,
    lapse_rates,
    with_expenses,
    with_mass_lapse,
)
from ultimo.engine.interest.curves import Interest
from ultimo.engine.valuation.model import Model
from ultimo.schemas.settings.stresses import ShiftByTerm, StressSettings
from ultimo.tasks.builders.bases import blamed_on, build_interest, named
from ultimo.tasks.runtime.task_io import Cohort, Setup


def stress_of(setup: Setup) -> StressSettings:
    """Return the settings of the stress that the setup names."""
    with blamed_on(setup, "stress"):
        return named("stresses", setup.settings.stresses, setup.stress or "")


def stressed_interest(setup: Setup, interest: Interest) -> Interest:
    """Apply the setup's stress, if any, to market interest: replace it, and then shift it."""
    if setup.stress is None:
        return interest
    stress = stress_of(setup)
    if stress.interest is not None:
        with blamed_on(setup, f"stresses.{setup.stress}.interest"):
            interest = build_interest(setup, stress.interest)
    shift = stress.interest_shift
    if isinstance(shift, ShiftByTerm):
        return ShiftedInterest(interest, shift.terms, shift.shifts)
    return ShiftedInterest(interest, (0.0,), (shift,)) if shift else interest


def stressed_model(setup: Setup, cohort: Cohort, model: Model) -> Model:
    """Return the model with its market basis stressed, or the same object if nothing changes."""
    stress, market = stress_of(setup), model.market
    if stress.moves_interest:
        market = replace(market, interest=stressed_interest(setup, market.interest))
    if stress.covers(cohort.product):
        used = market_rates(model)
        scaled = {n: market.rates[n].scaled(by) for n, by in stress.scale.items() if n in used}
        if scaled:
            market = replace(market, rates={**market.rates, **scaled})
        if stress.mass_lapse and lapse_rates(model.product):
            market = with_mass_lapse(market, model.product, stress.mass_lapse)
        if stress.moves_expenses:
            factor = 1.0 if stress.expenses is None else stress.expenses
            market = with_expenses(market, factor, stress.expense_inflation or 0.0)
    if market is model.market:
        return model
    # Asset shares are a term of surrender, and mostly the past: they stay as they were.
    return replace(model, market=market, experience=model.experience or model.market)


def market_rates(model: Model) -> set[str]:
    """Return the names of the market basis's rates that the product and its options use."""
    return {
        transition.rate
        for transition in (*model.market.transitions(model.product), *model.option_rates)
    }
