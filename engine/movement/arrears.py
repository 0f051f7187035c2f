"""What fell due before a period on the policies that are first reported in it."""

from dataclasses import replace
from functools import singledispatch

import numpy as np

from ultimo.engine.bases.basis import Basis
from ultimo.engine.features.dependent_benefits import known_in_advance
from ultimo.engine.grid.back_to_issue import extend_back
from ultimo.engine.numerics.arrays import Floats
from ultimo.engine.products.policies import Policies
from ultimo.engine.solver.cash_flows import discretise_payments, timing_weights
from ultimo.engine.solver.discounts import undiscounted
from ultimo.engine.solver.markov_chain import Chain
from ultimo.engine.solver.state_space import StateSpace
from ultimo.engine.valuation.blocks import blocks
from ultimo.engine.valuation.model import Model
from ultimo.vocabulary import CATEGORIES, Category


@singledispatch
def due_since_issue(model: Model, basis: Basis, policies: Policies) -> dict[Category, Floats]:
    """The payments from issue to the valuation date of policies that were always in their state.

    They are by category and policy, with outgo positive and ``count`` included. They earn no
    interest, and need no rates.
    """
    model = replace(model.with_instalments_on_nodes, bonus=bool(policies.bonus_units.any()))
    due = {category: np.zeros(len(policies)) for category in CATEGORIES}
    for block in blocks(model, policies):
        extended = extend_back(block.grid, model.dates, with_future=False)
        grid, live = extended.grid, StateSpace(model.product.live_states)
        weights, no_interest = timing_weights(grid, 0, extended.now), undiscounted(grid)
        payments, chain = known_in_advance(model.payments(basis)), Chain(grid, live, ())
        for cash_flow in discretise_payments(
            payments, chain, no_interest, benefits_paid=model.benefits_paid
        ):
            by_step = cash_flow.value * weights[cash_flow.timing]
            paid = by_step.reshape(-1, len(extended.now)).sum(axis=0)
            paid *= block.start == cash_flow.state
            units = block.held(cash_flow.driver)
            due[cash_flow.category][block.rows] += paid[block.model_points] * units
    return due
