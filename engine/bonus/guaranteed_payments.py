"""The value, dividend base and expected surplus of what is guaranteed at the valuation date.

All three are for a block of policies at the nodes of a fund's timeline, and are discounted to the
valuation date on today's market curve.
"""

import numpy as np

from ultimo.engine.bonus.block_on_timeline import BlockOnTimeline
from ultimo.engine.numerics.arrays import Floats, Ints
from ultimo.engine.numerics.compiling import kernel
from ultimo.engine.numerics.sparsity import apply


def guaranteed_value(sampled: BlockOnTimeline) -> Floats:
    """Give the mean market value of the block's guaranteed payments from each node on, [node]."""
    block, nodes = sampled.block, sampled.grid_nodes
    paid = np.zeros(block.grid.start.shape)
    for cash_flow in block.market.cash_flows:
        amounts = block.by_model_point(block.held(cash_flow.driver))
        paid += block.probabilities.expected(cash_flow).discounted * amounts
    later = np.cumsum(paid[::-1], axis=0)[::-1]
    return np.asarray((np.take_along_axis(later, nodes, axis=0) * (nodes >= 0)).sum(axis=1))


def positive_reserve(sampled: BlockOnTimeline, by_state: bool) -> Floats:
    """Give the mean technical reserve of the policies whose own is positive, [state, node, group].

    If ``by_state``, a policy's reserve is taken in each state, paying and free apart. Otherwise it
    is the mean over the states, and the result has one state.
    """
    states, reserves = sampled.states, sampled.technical_reserves
    per_unit = np.zeros((len(reserves), *sampled.probabilities.shape))
    for weighted, (driver, reserve) in zip(per_unit, reserves.items(), strict=True):
        for copy in states.copies_paying(driver):
            weighted[copy.span] = reserve * sampled.probabilities[copy.span]
    if not by_state:
        per_unit = per_unit.sum(axis=1, keepdims=True)
    elif states.converts:
        per_unit[:, states.free.span] += per_unit[:, states.weighted.span]
        per_unit = per_unit[:, states.with_lives]
    amounts = np.stack([sampled.block.held(driver) for driver in reserves], axis=1)
    by_group = np.ascontiguousarray(np.moveaxis(per_unit, -1, 0))
    out = np.zeros_like(by_group[:, 0])
    flat = by_group.reshape(*by_group.shape[:2], -1)
    _add_positive(flat, amounts, sampled.groups.group, out.reshape(len(out), -1))
    out = np.moveaxis(out, 0, -1)
    return sampled.in_unit_states(out) if by_state else out


def expected_contribution(sampled: BlockOnTimeline) -> Floats:
    """Give the surplus expected until the next node at today's forward rates, [state, node, group].

    A step's surplus is the expected fall, over the step, in technical reserve less market value.
    """
    block, chain = sampled.block, sampled.block.market.chain
    technical, pattern = block.technical_reserves, chain.pattern
    later = np.zeros_like(sampled.probabilities)
    paid = (cash_flow.driver for cash_flow in block.market.cash_flows)
    for driver in dict.fromkeys([*technical, *paid]):
        margin = -block.market.reserves(driver).discounted
        for copy in chain.states.copies_paying(driver) if driver in technical else ():
            margin[copy.span] += technical[driver].at_nodes * block.market.discounts.nodes
        following = np.zeros_like(margin)
        following[:, :-1] = -margin[:, 1:]
        apply(pattern.rows, pattern.columns, chain.transition_matrices, following, margin)
        margin *= block.probabilities.at_nodes
        total = np.cumsum(margin[:, ::-1], axis=1)[:, ::-1]
        later += sampled.at_nodes(total) * sampled.by_group(block.held(driver))
    return sampled.in_unit_states(-np.diff(later, axis=1, append=0.0))


@kernel
def _add_positive(per_unit: Floats, amounts: Floats, groups: Ints, out: Floats) -> None:
    """Add the positive part of each policy's reserve to ``out``, [group, state and node].

    The reserve is the policy's ``amounts``, [policy, amount driver], times its group's reserves
    ``per_unit``, [group, amount driver, state and node].
    """
    reserve = np.empty(out.shape[1])
    for policy in range(len(amounts)):
        group = groups[policy]
        reserve[:] = 0.0
        for driver in range(amounts.shape[1]):
            for k in range(len(reserve)):
                reserve[k] += amounts[policy, driver] * per_unit[group, driver, k]
        for k in range(len(reserve)):
            out[group, k] += max(reserve[k], 0.0)
