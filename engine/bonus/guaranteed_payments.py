"""The market value, technical reserve and dividend base of what is guaranteed today.

They are for a block of policies at the nodes of a fund's timeline, and are discounted to the
valuation date on today's market curve.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ultimo.engine.bonus.block_on_timeline import BlockOnTimeline
from ultimo.engine.bonus.dated_payments import mean_reserve_corrections
from ultimo.engine.numerics.arrays import Floats, Ints
from ultimo.engine.numerics.compiling import inlined, kernel
from ultimo.engine.solver.periods import INCURRED, ByPeriod
from ultimo.vocabulary import CATEGORIES


def guaranteed_values(sampled: BlockOnTimeline) -> Floats:
    """Give the mean market value of the guaranteed payments from each node on, [category, node]."""
    block, per_year = sampled.block, 2 * sampled.timeline.steps_per_year
    periods = np.rint(sampled.times * per_year).astype(np.int64)
    totals = np.zeros((len(CATEGORIES), INCURRED + 1, periods[-1] + 1))
    by_half_step = ByPeriod(
        totals, per_year, block.grid.time, lambda driver: block.by_model_point(block.held(driver))
    )
    block.probabilities.values(block.market.flows, [0] * len(block.market.flows), by_half_step)
    return np.asarray(np.cumsum(totals[:, INCURRED, ::-1], axis=1)[:, ::-1][:, periods])


class _Terms(NamedTuple):
    """The products of a state's probability and a driver's reserve that make up mean reserves.

    Term k takes the row ``probability[k]`` of the probabilities, ``reserve[k]`` of the reserves and
    ``correction[k]`` of the corrections, or none of those for -1. Each policy holds the row
    ``driver[k]`` of the amounts of it. The terms from ``starts[j]`` to before ``starts[j + 1]`` are
    one reserve of a policy, which is floored as a whole and belongs to the state ``target[j]``.
    """

    probability: Ints
    reserve: Ints
    correction: Ints
    driver: Ints
    starts: Ints
    target: Ints


def reserve_and_base(
    sampled: BlockOnTimeline, by_state: bool, has_base: bool
) -> tuple[Floats, Floats]:
    """Give the block's mean technical reserve, [node], and its dividend base, [state, node, group].

    The base is the reserve of the policies whose own is positive, and at the middle of a step its
    mean over the step. If ``by_state``, a policy's reserve is taken in each state, paying and free
    apart. Otherwise it is the mean over the states, and the base has one state. Unless the block
    ``has_base``, it has none.
    """
    block, states = sampled.block, sampled.states
    solved, live = block.technical_reserves, len(states.product_states)
    held = {driver: own for driver in solved if (own := block.held(driver)).any()}
    reserves, places = _as_one_array([solved[driver].discounted for driver in held])
    corrected, corrections = mean_reserve_corrections(sampled, list(held) if has_base else [])
    parts: dict[int, list[tuple[int, int, int, int]]] = {}
    for k, driver in enumerate(held):
        for copy, i in ((copy, i) for copy in states.copies_paying(driver) for i in range(live)):
            correction = corrected.index(driver) * live + i if driver in corrected else -1
            term = copy.first + i, places[k] * live + i, correction, k
            parts.setdefault((min(copy.first, live) + i) * by_state, []).append(term)
    units = sampled.unit_states.stop - sampled.unit_states.start if by_state else 1
    table = np.array([term for own in parts.values() for term in own], dtype=np.int64)
    starts, targets = (
        np.cumsum([0, *map(len, parts.values())]),
        np.array([*parts], np.int64) % units,
    )
    terms = _Terms._make([*np.ascontiguousarray(table.reshape(-1, 4).T), starts, targets])
    total = np.zeros(len(sampled.times))
    base = np.zeros((units * has_base, len(total), len(sampled.model_points)))
    if held:
        _add_reserves(
            terms, sampled.grid_nodes, sampled.to_market, block.probabilities.at_nodes,
            reserves.reshape(-1, *reserves.shape[2:]),
            corrections.reshape(-1, *corrections.shape[2:]),
            np.array([*held.values()]), np.array([*map(block.by_model_point, held.values())]),
            block.model_points, sampled.groups.group, total, base,
        )  # fmt: skip
    return total, base


def _as_one_array(arrays: Sequence[Floats]) -> tuple[Floats, Sequence[int]]:
    """Give an array that has these along its first axis, and their positions in it.

    The solver's results are usually parts of such an array already, and are then not copied.
    """
    whole = arrays[0].base if arrays else None
    if not isinstance(whole, np.ndarray) or not all(
        own.base is whole and own.shape == whole.shape[1:] for own in arrays
    ):
        return np.array(arrays), range(len(arrays))
    return whole, [(own.ctypes.data - whole.ctypes.data) // own.nbytes for own in arrays]


@inlined
def _read(values: Floats, used: Ints, steps: Ints, scale: float, out: Floats) -> None:
    """Copy the ``used`` rows of ``values``, [row, step, model point], at each one's step, or 0."""
    for row in used:
        for i in range(len(steps)):
            out[row, i] = scale * values[row, np.uint64(steps[i]), i] if steps[i] >= 0 else 0.0


@kernel
def _add_reserves(
    terms: _Terms,
    nodes: Ints,
    to_market: Floats,
    probabilities: Floats,
    reserves: Floats,
    corrections: Floats,
    amounts: Floats,
    by_model_point: Floats,
    model_points: Ints,
    groups: Ints,
    total: Floats,
    base: Floats,
) -> None:
    """Fill ``total`` and ``base`` as ``reserve_and_base`` describes, one node at a time.

    ``probabilities`` and ``reserves`` are on the block's grid, and ``corrections`` on the timeline.
    The ``amounts`` are [driver, policy], and their sums are ``by_model_point``.
    """
    width, policies = nodes.shape[1], amounts.shape[1]
    p, v = np.empty((len(probabilities), width)), np.empty((len(reserves), width))
    term, sums, own = np.empty(width), np.empty(width), np.empty(policies)
    used_p, used_v = np.unique(terms.probability), np.unique(terms.reserve)
    for n in range(len(nodes)):
        _read(probabilities, used_p, nodes[n], 1.0, p)
        _read(reserves, used_v, nodes[n], to_market[n], v)
        sums[:] = 0.0
        for j in range(len(terms.target)):
            own[:] = 0.0
            for k in range(terms.starts[j], terms.starts[j + 1]):
                weight, value = p[terms.probability[k]], v[terms.reserve[k]]
                together, held = by_model_point[terms.driver[k]], amounts[terms.driver[k]]
                for i in range(width):
                    term[i] = weight[i] * value[i]
                    sums[i] += term[i] * together[i]
                if not len(base):
                    continue
                if terms.correction[k] >= 0:
                    change = corrections[terms.correction[k], n]
                    for i in range(width):
                        term[i] += weight[i] * change[i]
                if policies == width:
                    for i in range(width):
                        own[i] += term[i] * held[i]
                else:
                    for policy in range(policies):
                        own[policy] += term[np.uint64(model_points[policy])] * held[policy]
            for policy in range(policies if len(base) else 0):
                base[terms.target[j], n, np.uint64(groups[policy])] += max(own[policy], 0.0)
        total[n] = sums.sum()
