"""What fell due under a treaty before a period, on the policies that are first reported in it."""

from dataclasses import replace

import numpy as np

from ultimo.engine.bases.basis import Basis
from ultimo.engine.grid.back_to_issue import extend_back
from ultimo.engine.movement.arrears import due_since_issue
from ultimo.engine.numerics.arrays import Floats
from ultimo.engine.products.policies import Policies
from ultimo.engine.reinsurance.model import CededModel
from ultimo.engine.solver.cash_flows import timing_weights
from ultimo.engine.valuation.blocks import blocks
from ultimo.vocabulary import CATEGORIES, Category


@due_since_issue.register
def ceded_since_issue(
    model: CededModel, basis: Basis, policies: Policies
) -> dict[Category, Floats]:
    """The same as ``due_since_issue`` for a treaty's premiums, commission and benefits in a state.

    They are the same on every basis, and risk premiums need the technical one from issue.
    """
    on_nodes = replace(model, sums_instalments=False, bonus=bool(policies.bonus_units.any()))
    due = {category: np.zeros(len(policies)) for category in CATEGORIES}
    for block in blocks(on_nodes, policies):
        extended = extend_back(block.grid, on_nodes.dates)
        weights = timing_weights(extended.grid, 0, extended.now)
        for flow in block.on(extended.grid).technical.cash_flows:
            if flow.edge is None:
                paid = (
                    (flow.amount * weights[flow.timing]).reshape(-1, len(extended.now)).sum(axis=0)
                )
                paid *= block.start == flow.state
                due[flow.category][block.rows] += paid[block.model_points] * block.held(flow.driver)
    return due
