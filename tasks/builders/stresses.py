"""Applying a named stress to a cohort's model, as small shocks that act in turn.

To add a shock, give ``StressSettings`` its key, list that in ``PRODUCT_SHOCKS``, and add a function
to ``_SHOCKS`` here.
"""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ultimo.engine.bases.probability_shocks import ProbabilityShock
from ultimo.engine.bases.stresses import (
    WHOLE_TERMS,
    ShiftedInterest,
    SpreadInterest,
    is_annuity_benefit,
    lapse_rates,
    relative_shifts,
    spot_rates,
    with_annuities,
    with_expenses,
    with_mass_lapse,
    with_probabilities,
)
from ultimo.engine.interest.curves import Interest
from ultimo.engine.interest.earned import MovedReturns
from ultimo.engine.valuation.model import Model
from ultimo.schemas.settings.stresses import (
    ProbabilityChange,
    ProbabilitySpec,
    ShiftByTerm,
    StressSettings,
)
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
    if relative := stress.interest_relative:
        changes = np.interp(WHOLE_TERMS, relative.terms, relative.changes)
        shifts = relative_shifts(spot_rates(interest), changes, relative.at_least)
        interest = SpreadInterest.shifted(interest, shifts)
    shift = stress.interest_shift
    if isinstance(shift, ShiftByTerm):
        return ShiftedInterest(interest, shift.terms, shift.shifts)
    return ShiftedInterest(interest, (0.0,), (shift,)) if shift else interest


def _scale(stress: StressSettings, model: Model) -> Model:
    """Multiply the rates that the product uses by their factors."""
    rates, used = model.market.rates, market_rates(model)
    scaled = {name: rates[name].scaled(by) for name, by in stress.scale.items() if name in used}
    market = replace(model.market, rates={**rates, **scaled})
    return replace(model, market=market) if scaled else model


def probability_shocks(spec: ProbabilitySpec) -> list[ProbabilityShock]:
    """Return the engine's shocks for one entry of a stress's ``probabilities``."""
    if not isinstance(spec, tuple | ProbabilityChange):
        return [ProbabilityShock(spec)]
    return [
        ProbabilityShock(
            own.factor,
            own.add,
            own.max_change,
            since=own.after_years,
            until=own.after_years + (own.years or math.inf),
        )
        for own in (spec if isinstance(spec, tuple) else [spec])
    ]


def _probabilities(stress: StressSettings, model: Model) -> Model:
    """Shock the yearly probabilities of the rates that the product uses."""
    used = market_rates(model)
    shocks = {n: probability_shocks(own) for n, own in stress.probabilities.items() if n in used}
    if not shocks:
        return model
    return replace(model, market=with_probabilities(model.market, model.product, shocks))


def _mass_lapse(stress: StressSettings, model: Model) -> Model:
    """Let a share of the policies that can lapse do so at once."""
    if not (stress.mass_lapse and lapse_rates(model.product)):
        return model
    return replace(model, market=with_mass_lapse(model.market, model.product, stress.mass_lapse))


def _expenses(stress: StressSettings, model: Model) -> Model:
    """Change the level and the inflation of expenses."""
    if not stress.moves_expenses:
        return model
    factor = 1.0 if stress.expenses is None else stress.expenses
    more_inflation = stress.expense_inflation or 0.0
    return replace(model, market=with_expenses(model.market, factor, more_inflation))


def _annuities(stress: StressSettings, model: Model) -> Model:
    """Change the amounts of the benefits that are paid as annuities."""
    if stress.annuities is None or not any(map(is_annuity_benefit, model.product.payments)):
        return model
    return replace(model, market=with_annuities(model.market, stress.annuities))


def _accounts(stress: StressSettings, model: Model) -> Model:
    """Change the value of the policies' accounts, which is the same on every basis."""
    if stress.accounts is None or not (account := model.product.account):
        return model
    shocked = replace(account, shock=account.shock * stress.accounts)
    return replace(model, product=replace(model.product, account=shocked))


_SHOCKS: tuple[Callable[[StressSettings, Model], Model], ...] = (
    _scale,
    _probabilities,
    _mass_lapse,
    _expenses,
    _annuities,
    _accounts,
)
"""The shocks to a product's model, in order. Each returns the same object if it changes nothing."""


def stressed_model(setup: Setup, cohort: Cohort, model: Model) -> Model:
    """Return the model with its market basis stressed, or the same object if nothing changes."""
    stress, stressed = stress_of(setup), model
    if stress.moves_interest:
        interest = stressed_interest(setup, model.market.interest)
        path = model.market.account_returns
        path = path and MovedReturns(path, model.market.interest, interest)
        market = replace(model.market, interest=interest, account_returns=path)
        stressed = replace(model, market=market)
    for shock in _SHOCKS if stress.covers(cohort.product) else ():
        stressed = shock(stress, stressed)
    if stressed is model:
        return model
    # Asset shares are a term of surrender, and mostly the past: they stay as they were.
    return replace(stressed, experience=model.experience or model.market)


def market_rates(model: Model) -> set[str]:
    """Return the names of the market basis's rates that the product and its options use."""
    return {
        transition.rate
        for transition in (*model.market.transitions(model.product), *model.option_rates)
    }
