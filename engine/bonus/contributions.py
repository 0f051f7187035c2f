"""The surplus that a block's guaranteed payments are expected to make in each state.

With p the probability of a state and V* its technical reserve, the surplus made there between two
dates is the fall in p V*, less what is paid in the state, less the reserves that are set up for the
policies that leave it for another state, plus those that come with the policies that enter it. All
is discounted on today's market curve, so the surplus includes interest at the forward rates.
"""

import numpy as np

from ultimo.engine.bonus.block_on_timeline import BlockOnTimeline
from ultimo.engine.grid.timing import Timing
from ultimo.engine.numerics.arrays import Floats, Ints
from ultimo.engine.numerics.compiling import kernel
from ultimo.engine.solver.cash_flows import written_out
from ultimo.engine.solver.markov_chain import EXIT
from ultimo.engine.valuation.blocks import Block


def expected_contribution(sampled: BlockOnTimeline) -> Floats:
    """Give the surplus expected until the next node at today's forward rates, [state, node, group].

    The policies of a model point must be ``alike``, so that they are one group.
    """
    outgo = sampled.in_unit_states(_outgo(sampled.block))
    until_next = np.zeros((len(outgo), *sampled.grid_nodes.shape))
    _add_between(outgo, sampled.grid_nodes, until_next)
    released = -np.diff(sampled.guaranteed_reserve, axis=1, append=0.0)
    return released - until_next.take(sampled.model_points, axis=-1)


def _outgo(block: Block) -> Floats:
    """Give each state's expected payments and transfers of reserves, [state, step, model point]."""
    chain, probabilities = block.market.chain, block.probabilities
    out = np.zeros((len(chain.states), *block.grid.start.shape))
    drivers = {own.driver for own in block.market.flows}
    held = {driver: block.by_model_point(block.held(driver)) for driver in drivers}
    for own in written_out(own for own in block.market.flows if held[own.driver].any()):
        exposure = probabilities.exposure(own.timing, own.state)
        amount = own.amount if own.rate is None else own.amount * own.rate
        ahead = int(own.timing == Timing.BEFORE_VALUE)
        exposure, amount, worth = map(_by_point, (exposure, amount, own.discount))
        _add_products(exposure, amount, worth, held[own.driver], ahead, out[own.state])
    edges, ones = [edge for edge in chain.edges if edge.target != EXIT], np.ones(out.shape[2])
    for timing in (Timing.WITHIN_STEP, Timing.AT_MASSES):
        rates = [(edge, _by_point(edge.rates[timing])) for edge in edges if timing in edge.rates]
        used = (np.flatnonzero(rate.any(axis=(0, 2))) for _, rate in rates)
        if not (steps := max((int(own[-1]) + 1 for own in used if len(own)), default=0)):
            continue
        reserves = _technical_reserves(block, timing, steps)
        for edge, rate in rates:
            exposure = _by_point(probabilities.exposure(timing, edge.source))
            moved = np.zeros((steps, len(ones)))
            _add_products(exposure, rate, reserves[edge.target], ones, 0, moved)
            out[edge.source, :steps] += moved
            out[edge.target, :steps] -= moved
    return out


def _technical_reserves(block: Block, timing: Timing, steps: int) -> Floats:
    """Give the reserves that transitions with this timing set up, [state, point, step, column].

    They are for the first so many ``steps`` and for all the policies of a model point, and are
    discounted on the market basis.
    """
    states, discounts = block.market.chain.states, block.market.discounts
    is_within = timing == Timing.WITHIN_STEP
    out = np.zeros((len(states), 1 + is_within, steps, len(block.grid.policies)))
    for driver, own in block.technical_reserves.items():
        held = block.by_model_point(block.held(driver))
        if held.any():
            reserve = own.at_points_of(steps) if is_within else own.after_masses[None, :, :steps]
            for copy in states.copies_paying(driver):
                out[copy.span] += reserve.swapaxes(0, 1) * held
    out *= discounts.points[:, :steps] if is_within else discounts.ends[:steps]
    return out


def _by_point(values: Floats) -> Floats:
    """Give values a first axis for the Gauss points, if they have none."""
    return values.reshape(-1, *values.shape[-2:])


@kernel
def _add_products(
    exposure: Floats, amount: Floats, worth: Floats, held: Floats, ahead: int, out: Floats
) -> None:
    """Add to ``out`` the product of three arrays, [point, step, model point], and of ``held``.

    The points of the ``exposure`` are summed over, and the others may have one for all. With
    ``ahead``, each step gets the product at the next node.
    """
    for point in range(len(exposure)):
        first = np.ascontiguousarray(exposure[point])
        second = np.ascontiguousarray(amount[point % len(amount)])
        third = np.ascontiguousarray(worth[point % len(worth)])
        for n in range(len(out) - ahead):
            at = np.uint64(n + ahead)
            for i in range(len(held)):
                out[n, i] += first[at, i] * second[at, i] * third[at, i] * held[i]


@kernel
def _add_between(values: Floats, nodes: Ints, out: Floats) -> None:
    """Sum ``values``, [state, step, model point], from each of the ``nodes`` to the next."""
    for state in range(len(values)):
        for n in range(len(nodes)):
            for i in range(nodes.shape[1]):
                stop = nodes[n + 1, i] if n + 1 < len(nodes) else -1
                if nodes[n, i] >= 0:
                    for step in range(nodes[n, i], stop if stop >= 0 else values.shape[1]):
                        out[state, n, i] += values[state, step, i]
