"""Thiele's equation of the semi-Markov model, solved along each cohort.

The discounted reserve U_j(t, s) of a life that entered state j at s follows

    ∂U_j/∂t = -v b_j(t, t - s) - Σ_k μ_jk(t, t - s) (v b_jk + U_k(t, t) - U_j(t, s)).

The recursion is the transpose of the forward one, so the two give the same value.
"""

from typing import NamedTuple

import numpy as np

from ultimo.engine.numerics.arrays import Flags, Floats
from ultimo.engine.numerics.compiling import inlined, lean_kernel
from ultimo.engine.spells.cohorts import STAYS, Space, System, begin_model_point, take_step
from ultimo.engine.spells.forward import ROUNDS, SETTLED
from ultimo.engine.spells.profiles import Profiles, on_node

AFTER, BEFORE, AT_END = 2, 3, 4
"""After the Gauss points: the costs at a node after and before the value, and at a step's end."""


class Values(NamedTuple):
    """Discounted reserves at the nodes, [model point, node, ...].

    ``oldest`` is by state, for the spell that was in progress at the first node. ``weighted`` is by
    state too: the sum over cohorts of the reserve times the probability that was kept, and of that
    probability alone.
    """

    oldest: Floats
    weighted: Floats


@lean_kernel
def value_cohorts(
    s: System, f: Profiles, w: Space, costs: Floats, kept_at: Flags, kept: Floats, out: Values
) -> None:
    """Value the discounted ``costs``, [model point, step, row, 5], for every cohort.

    ``kept_at`` and ``kept`` are from ``follow_cohorts``, on any system with the same horizons.
    """
    states = len(s.horizon)
    for point in range(len(s.start)):
        nodes = s.nodes[point, s.span[point, 0] : s.span[point, 1] + 1]
        begin_model_point(s, f, w, point, nodes)
        used = int(kept[point, 0])
        for j in range(states):
            w.held[j, :] = 0.0
        for n in range(len(nodes) - 1, -1, -1):
            node, count = s.span[point, 0] + n, 2 * n + 1
            due = costs[point, node]
            if n + 1 < len(nodes):
                for j in range(states):
                    for i in range(w.pooled[n, j], w.pooled[n + 1, j]):
                        w.held[j, i] = w.held[j, w.pooled[n + 1, j]]
                _before_jumps(s, w, s.masses[point, node], due, n)
                take_step(s, f, w, point, nodes, n)
                _value_entrants(s, w, s.rates[point, node], due, n)
                _value_old(f, w, n)
            for timing in (AFTER, BEFORE):
                _add_due(s, f, w, due[:, timing], nodes, n)
                for j in range(states - 1 if timing == AFTER else -1, -1, -1):
                    first = w.pooled[n, j]
                    out.oldest[point, node, j] = w.held[j, first]
                    for i in range(count - 1 if kept_at[point, node] else -1, first - 1, -1):
                        used -= 1
                        out.weighted[point, node, j, 0] += kept[point, used] * w.held[j, i]
                        out.weighted[point, node, j, 1] += kept[point, used]


@inlined
def _add_due(s: System, f: Profiles, w: Space, due: Floats, nodes: Floats, n: int) -> None:
    """Add to each cohort's reserve what is ``due`` on a node, which is given by row."""
    for row in range(len(due)):
        j, p, amount = s.state_of[row], row - len(w.held), due[row]
        if amount == 0.0:
            continue
        cohorts = range(np.uint64(w.pooled[n, j]), np.uint64(2 * n + 1))
        if p < 0:
            for i in cohorts:
                w.held[j, i] += amount
            continue
        on_node(f, p, (w.pooled[n, j], 2 * n + 1), w.entry, nodes, w.shape)
        for i in cohorts:
            w.held[j, i] += amount * w.shape[p, 0, i]


@inlined
def _before_jumps(s: System, w: Space, masses: Floats, due: Floats, n: int) -> None:
    """Take the reserves back over the probabilities at the end of a step."""
    count, change = 2 * n + 3, w.entering[2]
    for j in range(len(w.held)):
        change[j, 0], change[j, 1] = 1.0, due[j, AT_END]
    for k in range(len(s.jumps)):
        source, target = s.jumps[k, 0], s.jumps[k, 1]
        change[source, 0] -= masses[k]
        change[source, 1] += masses[k] * w.held[target, count - 1] if target >= 0 else 0.0
    for j in range(len(w.held)):
        if change[j, 0] != 1.0 or change[j, 1] != 0.0:
            for i in range(w.pooled[n, j], count):
                w.held[j, i] = w.held[j, i] * change[j, 0] + change[j, 1]


@inlined
def _value_entrants(s: System, w: Space, rates: Floats, due: Floats, n: int) -> None:
    """Solve for the entrants' reserves; leave the cost of a row's exposure in ``entering[0]``."""
    states, cost, value, before = len(w.held), w.entering[0], w.entering[1], w.entering[2]
    for j in range(states):
        for g in range(2):
            value[j, g] = w.held[j, 2 * n + 1 + g]
    for _ in range(ROUNDS):
        for row in range(len(cost)):
            cost[row, 0], cost[row, 1] = due[row, 0], due[row, 1]
        for link in range(len(s.links)):
            row, target = s.links[link, 0], s.links[link, 1]
            for g in range(2 if target >= 0 else 0):
                cost[row, g] += rates[link, g] * value[target, g]
        for j in range(states):
            for g in range(2):
                new = 2 * n + 1 + g
                before[j, g], value[j, g] = value[j, g], w.held[j, new] * w.step[j, STAYS, new]
        for row in range(len(cost)):
            for g in range(2):
                own = w.exposure[g, row, 0] * cost[row, 0] + w.exposure[g, row, 1] * cost[row, 1]
                value[s.state_of[row], g] += own
        change = size = 0.0
        for j in range(states):
            change += abs(value[j, 0] - before[j, 0]) + abs(value[j, 1] - before[j, 1])
            size += abs(value[j, 0]) + abs(value[j, 1])
        if change <= SETTLED * size:
            break


@inlined
def _value_old(f: Profiles, w: Space, n: int) -> None:
    """Take the reserves of the cohorts of earlier steps back to the start of this one."""
    states, cost = len(w.held), w.entering[0]
    for j in range(states):
        own, held = w.step[j], w.held[j]
        cohorts = range(np.uint64(w.pooled[n, j]), np.uint64(2 * n + 1))
        early, late = cost[j, 0], cost[j, 1]
        for i in cohorts:
            held[i] = held[i] * own[STAYS, i] + early * own[0, i] + late * own[1, i]
        for p in range(len(f.state)):
            early, late = cost[states + p, 0], cost[states + p, 1]
            if f.state[p] == j and (early != 0.0 or late != 0.0):
                for i in cohorts:
                    held[i] += early * own[0, i] * w.shape[p, 0, i]
                    held[i] += late * own[1, i] * w.shape[p, 1, i]
