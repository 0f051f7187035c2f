"""A number that each policy has of its own gives what a product with that number gives."""

from dataclasses import replace

import numpy as np
import pytest

from ultimo.engine import (
    STANDARD_SELECT,
    Basis,
    Expenses,
    FlatInterest,
    Linear,
    ModelError,
    OnTransition,
    Options,
    Terms,
    templates,
)
from ultimo.engine.products.policies import PerPolicy, Policies
from ultimo.engine.valuation.grouping import ModelPoints
from ultimo.engine.valuation.model import Model
from ultimo.engine.valuation.policy_values import value_policies, with_premiums

COSTS = Expenses(per_claim=40, per_annuity=9, per_premium=0.03, commission=(0.3, 0.02))
TECHNICAL = Basis(FlatInterest.effective(0.03), {"mortality": STANDARD_SELECT}, COSTS)
RATES = np.array([0.0, 0.03, -0.1, -1 / 3, 0.011, 0.05])
OWN = PerPolicy("rate")


def _book():
    ages = 40.0 + np.arange(len(RATES))
    return Policies.of(
        ages, duration=2.25, term=15, parameters={"rate": RATES}, amounts={"benefit": 1e4}
    )


def _refunding(terms):
    product = templates.pure_endowment(terms)
    return replace(product, payments=(*product.payments, OnTransition(of="premiums_paid")))


def _with_options(terms):
    return replace(templates.endowment(terms), options=Options(surrender=True, free_policy=True))


def _values(product, policies):
    options = dict.fromkeys(("surrender", "free_policy"), STANDARD_SELECT)
    market = replace(TECHNICAL, rates={**TECHNICAL.rates, **options})
    priced = with_premiums(product, TECHNICAL, policies)
    values = value_policies(Model(product, TECHNICAL, market), priced)
    parts = values.present_values.values()
    return np.array([priced.amounts["premium"], values.technical_reserve, *parts])


@pytest.mark.parametrize("key", ["increase", "growth", "premium_growth"])
@pytest.mark.parametrize(
    "template", [templates.term, templates.immediate_annuity, _refunding, _with_options]
)
def test_each_policy_gets_its_own_rate(template, key):
    terms = Terms(premium_frequency=4, benefit_frequency=2)
    together = _values(template(replace(terms, **{key: OWN})), _book())
    for row, rate in enumerate(RATES):
        alone = _values(template(replace(terms, **{key: rate})), _book().take(np.array([row])))
        assert together[:, row] == pytest.approx(alone[:, 0], rel=1e-11, abs=1e-9)


def test_a_growing_annuity_is_its_sum():
    survival = 0.98 ** np.arange(15)
    basis = Basis(FlatInterest.effective(0.03), {"mortality": Linear(-np.log(0.98), 0.0)})
    product = templates.immediate_annuity(Terms(growth=OWN))
    book = replace(_book(), duration=np.zeros(len(RATES)))
    premiums = with_premiums(product, basis, book).amounts["premium"]
    sums = (((1 + RATES[:, None]) / 1.03) ** np.arange(15) * survival).sum(axis=1)
    assert premiums == pytest.approx(1e4 * sums, rel=1e-12)


def test_a_benefit_that_has_run_out_costs_no_claim_expense():
    rates = {"mortality": Linear(-np.log(0.98), 0.0)}
    basis = Basis(FlatInterest.effective(0.03), rates, Expenses(per_claim=40))
    book = replace(_book(), duration=np.zeros(len(RATES)))
    single = templates.term(Terms(increase=OWN, premium_frequency="single"))
    sums = np.maximum(1e4 * (1 + RATES[:, None] * np.arange(15)), 0).round(6)
    claims = (sums + 40 * (sums > 0)) * 0.02 / 1.03 * (0.98 / 1.03) ** np.arange(15)
    premiums = with_premiums(single, basis, book).amounts["premium"]
    assert premiums == pytest.approx(claims.sum(axis=1), rel=1e-9)


def test_policies_with_different_rates_share_their_dates():
    model = Model(templates.term(Terms(growth=OWN)), TECHNICAL, TECHNICAL)
    assert len(ModelPoints.of(model, _book()).nodes) == 1


def test_a_policy_without_the_number_is_refused():
    with pytest.raises(ModelError, match="the policy's 'rate'"):
        with_premiums(templates.term(Terms(growth=OWN)), TECHNICAL, Policies.of(40, term=5))
