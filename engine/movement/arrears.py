"""What fell due before a period on the policies that are first reported in it."""

from dataclasses import replace

import numpy as np

from ultimo.engine.bases.basis import Basis
from ultimo.engine.features.dependent_benefits import free_of_links
from ultimo.engine.grid.back_to_issue import reach_back
from ultimo.engine.interest.curves import FlatInterest
from ultimo.engine.numerics.arrays import Floats
from ultimo.engine.products.payments import CATEGORIES, Category
from ultimo.engine.products.policies import Policies
from ultimo.engine.solver.cash_flows import Discounts, flows_of, slot_weights
from ultimo.engine.solver.markov_chain import Chain
from ultimo.engine.valuation.blocks import blocks
from ultimo.engine.valuation.model import Model


def due_since_issue(model: Model, basis: Basis, policies: Policies) -> dict[Category, Floats]:
    """The outgo until the valuation date of policies that were always in their state.

    It is not accumulated, needs no rates, and includes ``count``.
    """
    model = replace(model, bonus=bool(policies.bonus_units.any()))
    due = {category: np.zeros(len(policies)) for category in CATEGORIES}
    for block in blocks(model, policies):
        past = reach_back(block.grid, model.dates, with_future=False)
        grid, live = past.grid, model.product.live_states
        weights, at_face = slot_weights(grid, 0, past.now), Discounts(FlatInterest(0.0), grid)
        payments, chain = free_of_links(model.payments(basis)), Chain(grid, live, ())
        for flow in flows_of(payments, chain, at_face, benefits_paid=model.benefits_paid):
            paid = (flow.value * weights[flow.slot]).reshape(-1, len(past.now)).sum(axis=0)
            paid *= block.start == flow.state
            due[flow.category][block.rows] += paid[block.lanes] * block.held(flow.stream)
    return due
