"""Compiling the engine's kernels, or loading them from the cache, ahead of need."""

from collections.abc import Collection
from dataclasses import replace

import numpy as np

from ultimo import engine
from ultimo.engine.products.policies import Policies
from ultimo.engine.valuation.model import Model
from ultimo.engine.valuation.policy_values import value_policies


def warm_up(stages: Collection[str]) -> None:
    """Value tiny contracts that call the kernels of these stages."""
    if "reserves" in stages:
        _reserves_and_means()
    if "bonus" in stages:
        _bonus()
    if "guarantees" in stages:
        _guarantees()


def _reserves_and_means() -> None:
    product = replace(engine.templates.endowment(), options=engine.Options(True))
    rates = {"mortality": engine.Table(np.full(3, 0.1)), "surrender": engine.Makeham(0.1)}
    engine.Contract(product, issue_age=0, term=1).project(
        engine.Basis(engine.FlatInterest(0), rates)
    )
    monthly = replace(product, payments=(*product.payments, engine.Annuity(frequency=12)))
    basis = engine.Basis(engine.FlatInterest(0), rates)
    policies = Policies.of(0.5, term=1, amounts={"premium": 1.0})
    value_policies(Model(monthly, basis, basis, sums_instalments=True), policies, means=True)


def _guarantees() -> None:
    from ultimo.engine.accounts.guarantees import value_guarantees
    from ultimo.engine.scenarios import HullWhite

    basis = engine.Basis(engine.FlatInterest(0), {"mortality": engine.Makeham(0.1)})
    model = Model(engine.templates.universal_life(), basis, basis)
    policies = Policies.of(0.5, term=1, amounts={"premium": 1.0, "account": 1.0})
    value_guarantees([(model, policies)], HullWhite(0.1, 0.01, count=4))


def _bonus() -> None:
    from ultimo.engine.bonus import Fund, Member, value_bonus
    from ultimo.engine.scenarios import HullWhite

    basis = engine.Basis(engine.FlatInterest(0), {"mortality": engine.Makeham(0.1)})
    contract = engine.Contract(engine.templates.endowment(), issue_age=0, term=1)
    model = HullWhite(0.1, 0.01, count=4)
    value_bonus(Fund(1), [Member(contract, basis, basis)], model, steps_per_year=1)
