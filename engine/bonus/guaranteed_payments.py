"""The market value and the dividend base of what is guaranteed at the valuation date.

Both are for a block of policies at the nodes of a fund's timeline, and are discounted to the
valuation date on today's market curve.
"""

import numpy as np

from ultimo.engine.bonus.block_on_timeline import BlockOnTimeline
from ultimo.engine.numerics.arrays import Floats, Ints
from ultimo.engine.numerics.compiling import kernel
from ultimo.engine.solver.periods import INCURRED, ByPeriod
from ultimo.vocabulary import CATEGORIES


def guaranteed_value(sampled: BlockOnTimeline) -> Floats:
    """Give the mean market value of the block's guaranteed payments from each node on, [node]."""
    block, per_year = sampled.block, 2 * sampled.timeline.steps_per_year
    periods = np.rint(sampled.times * per_year).astype(np.int64)
    totals = np.zeros((len(CATEGORIES), INCURRED + 1, periods[-1] + 1))
    by_half_step = ByPeriod(
        totals, per_year, block.grid.time, lambda driver: block.by_model_point(block.held(driver))
    )
    block.probabilities.values(block.market.flows, [0] * len(block.market.flows), by_half_step)
    return np.asarray(np.cumsum(totals[:, INCURRED, ::-1].sum(axis=0))[::-1][periods])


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
