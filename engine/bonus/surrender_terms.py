"""What a block's policies would get on surrender, for surrenders that answer to the market.

Further surrenders take the same share of everything that a cohort is owed. That share is the
further probability of surrender times the part of the cohort's reserves that is open to it.
"""

from enum import IntEnum

import numpy as np

from ultimo.engine.bonus.block_on_timeline import BlockOnTimeline
from ultimo.engine.grid.time_grid import GAUSS
from ultimo.engine.grid.timing import Timing
from ultimo.engine.numerics.arrays import Floats
from ultimo.engine.products.transitions import SURRENDERED, TransitionKind
from ultimo.engine.solver.cash_flows import CashFlow
from ultimo.engine.solver.markov_chain import Edge

_BACK = GAUSS[0] / (GAUSS[1] - GAUSS[0])  # from the Gauss points back to the start of their step


class SurrenderSum(IntEnum):
    """The rows of ``surrender_sums``, which are discounted on today's curve."""

    RESERVE = 0  # the size of the technical reserves, whatever their sign
    OPEN_RESERVE = 1  # the same for the policies that can surrender
    PAID = 2  # what those would be paid for what is guaranteed at the valuation date
    UNIT_RESERVE = 3  # the technical reserve of one bonus unit of each of them
    UNIT_PAID = 4  # what they would be paid for that unit


def _is_surrender(edge: Edge | None) -> bool:
    """Tell whether an edge is a surrender that can happen at any time."""
    if edge is None or edge.intensity is None:
        return False
    return edge.transition.target == SURRENDERED or edge.transition.kind == TransitionKind.SURRENDER


def surrender_sums(sampled: BlockOnTimeline) -> Floats:
    """Sum the terms of surrender over a block's policies, [SurrenderSum, node].

    A policy can surrender while the market basis gives its state an intensity of surrender.
    """
    block, live = sampled.block, len(sampled.states.product_states)
    is_open = np.zeros((live, len(sampled.times), len(sampled.model_points)))
    for edge in filter(_is_surrender, block.market.chain.edges):
        if edge.source < live and edge.intensity is not None:
            is_open[edge.source] += sampled.at_nodes(edge.intensity[0])
    is_open = np.sign(is_open)
    out, size = (
        np.zeros((len(SurrenderSum), len(sampled.times))),
        np.abs(sampled.guaranteed_reserve),
    )
    size = size.reshape(-1, *is_open.shape).sum(axis=0)
    out[SurrenderSum.RESERVE] = size.sum(axis=(0, 2))
    out[SurrenderSum.OPEN_RESERVE] = (size * is_open).sum(axis=(0, 2))
    count = block.policies.count
    units = {driver: sampled.by_group(own * count) for driver, own in sampled.bonus_amounts.items()}
    lives = sampled.lives.reshape(-1, *is_open.shape).sum(axis=0) * is_open
    for driver, number in units.items():
        out[SurrenderSum.UNIT_RESERVE] += (lives * sampled.unit_reserve(driver)).sum(
            axis=0
        ) @ number
    for own in block.market.flows:
        is_within = isinstance(own, CashFlow) and own.timing == Timing.WITHIN_STEP
        if not (isinstance(own, CashFlow) and is_within and _is_surrender(own.edge)):
            continue
        early, late = np.broadcast_to(own.amount * own.discount, (2, *block.grid.start.shape))
        at_start = (early + _BACK * (early - late)) * block.probabilities.at_nodes[own.state]
        paid = sampled.at_nodes(at_start) * is_open[own.state % live]
        out[SurrenderSum.PAID] += paid @ sampled.by_group(block.held(own.driver))
        if own.driver in units:
            out[SurrenderSum.UNIT_PAID] += paid @ units[own.driver]
    return out
