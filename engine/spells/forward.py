"""The forward equation of the semi-Markov model, solved for the mean of each profile.

With f_j(s) the rate of entry into state j, the lives in it at time t that entered at s have the
density f_j(s) exp(-∫ μ_j(r, r - s) dr), the integral running from s to t. Those who leave make up
the rates of entry of the other states. That is a Volterra equation, which is solved step by step
for the entries at the Gauss points, with those who enter and leave within one step included.
"""

import numpy as np

from ultimo.engine.numerics.arrays import Flags, Floats
from ultimo.engine.numerics.compiling import inlined, lean_kernel
from ultimo.engine.spells.cohorts import (
    OLD,
    STAYS,
    Space,
    System,
    begin_model_point,
    dot,
    take_step,
    total_of,
)
from ultimo.engine.spells.profiles import Profiles, on_node

TRACE = 1e-120
"""A probability that enters every state in every step, so that each mean is defined."""

ROUNDS, SETTLED = 500, 1e-13
"""The most rounds for the entries within one step, and the relative change at which they stop."""


@lean_kernel
def follow_cohorts(
    s: System, f: Profiles, w: Space, means: Floats, kept_at: Flags, kept: Floats
) -> None:
    """Write each profile's mean over the lives in its state to ``means``.

    That is [model point, step, row, point], and a state's own row gets its exposure. The mean of an
    instalment's profile is at point 0, for the node that starts the step. At the nodes ``kept_at``
    [model point, node], the probabilities of all cohorts are appended to the model point's row of
    ``kept``, whose first element counts what is in use.
    """
    states = len(s.horizon)
    for point in range(len(s.start)):
        nodes = s.nodes[point, s.span[point, 0] : s.span[point, 1] + 1]
        begin_model_point(s, f, w, point, nodes)
        used = 1
        for j in range(states):
            w.held[j, 0] = 1.0 if j == s.start[point] else TRACE
        for n in range(len(nodes)):
            node, count = s.span[point, 0] + n, 2 * n + 1
            for j in range(states if n else 0):
                w.held[j, w.pooled[n, j]] += total_of(w.held[j], w.pooled[n - 1, j], w.pooled[n, j])
            for p in range(len(f.state)):
                if f.lean[p] != 0.0:
                    held, first = w.held[f.state[p]], w.pooled[n, f.state[p]]
                    on_node(f, p, (first, count), w.entry, nodes, w.shape)
                    paid, lives = (
                        dot(held, w.shape[p, 0], first, count),
                        total_of(held, first, count),
                    )
                    means[point, node, states + p, 0] = paid / lives if lives != 0.0 else 0.0
            for j in range(states if kept_at[point, node] else 0):
                for i in range(w.pooled[n, j], count):
                    kept[point, used] = w.held[j, i]
                    used += 1
            if n + 1 < len(nodes):
                take_step(s, f, w, point, nodes, n)
                _expose_old(f, w, n)
                _enter(s, w, s.rates[point, node], n)
                _write_means(f, w, means[point, node])
                _jump(s, w, s.masses[point, node], n)
        kept[point, 0] = used


@inlined
def _expose_old(f: Profiles, w: Space, n: int) -> None:
    """Add up the exposures of the cohorts of earlier steps, and keep those who stay."""
    states, count = len(w.held), 2 * n + 1
    for j in range(states):
        own, held, first = w.step[j], w.held[j], w.pooled[n, j]
        for g in range(2):
            for i in range(np.uint64(first), np.uint64(count)):
                own[g, i] *= held[i]
            w.exposure[OLD, j, g] = total_of(own[g], first, count)
            for p in range(len(f.state)):
                if f.state[p] == j and f.lean[p] == 0.0:
                    w.exposure[OLD, states + p, g] = dot(own[g], w.shape[p, g], first, count)
        for i in range(np.uint64(first), np.uint64(count)):
            held[i] *= own[STAYS, i]


@inlined
def _enter(s: System, w: Space, rates: Floats, n: int) -> None:
    """Solve for the step's entrants, and leave each row's whole exposure in ``entering[0]``."""
    states, whole, entrants, before = len(w.held), w.entering[0], w.entering[1], w.entering[2]
    for row in range(len(whole)):
        for g in range(2):
            whole[row, g], entrants[row, g] = w.exposure[OLD, row, g], 0.0
    for _ in range(ROUNDS):
        for j in range(states):
            for g in range(2):
                before[j, g], entrants[j, g] = entrants[j, g], TRACE
        for link in range(len(s.links)):
            row, target = s.links[link, 0], s.links[link, 1]
            for g in range(2 if target >= 0 else 0):
                entrants[target, g] += rates[link, g] * whole[row, g]
        for row in range(len(whole)):
            early, late = entrants[s.state_of[row], 0], entrants[s.state_of[row], 1]
            for g in range(2):
                new = early * w.exposure[0, row, g] + late * w.exposure[1, row, g]
                whole[row, g] = w.exposure[OLD, row, g] + new
        is_settled = True
        for j in range(states):
            change = abs(entrants[j, 0] - before[j, 0]) + abs(entrants[j, 1] - before[j, 1])
            is_settled &= change <= SETTLED * (abs(entrants[j, 0]) + abs(entrants[j, 1]))
        if is_settled:
            break
    for j in range(states):
        for g in range(2):
            w.held[j, 2 * n + 1 + g] = entrants[j, g] * w.step[j, STAYS, 2 * n + 1 + g]


@inlined
def _write_means(f: Profiles, w: Space, out: Floats) -> None:
    """Divide the profiles' exposures by their states'.

    Where nearly all of a state's exposure is at one Gauss point, both get the step's mean.
    """
    states, whole = len(w.held), w.entering[0]
    for j in range(states):
        out[j, 0], out[j, 1] = whole[j, 0], whole[j, 1]
    for p in range(len(f.state)):
        early, late, row = whole[f.state[p], 0], whole[f.state[p], 1], states + p
        if f.lean[p] != 0.0 or not early + late > 0.0:
            continue
        if min(early, late) > 0.02 * (early + late):
            out[row, 0], out[row, 1] = whole[row, 0] / early, whole[row, 1] / late
        else:
            out[row, 0] = out[row, 1] = (whole[row, 0] + whole[row, 1]) / (early + late)


@inlined
def _jump(s: System, w: Space, masses: Floats, n: int) -> None:
    """Apply the probabilities at the end of a step. Their targets have no horizon."""
    states, count, change = len(w.held), 2 * n + 3, w.entering[2]
    if not len(s.jumps):
        return
    for j in range(states):
        change[j, 0], change[j, 1] = 1.0, 0.0
    for k in range(len(s.jumps)):
        source, target = s.jumps[k, 0], s.jumps[k, 1]
        change[source, 0] -= masses[k]
        if target >= 0:
            change[target, 1] += masses[k] * total_of(w.held[source], w.pooled[n, source], count)
    for j in range(states):
        for i in range(w.pooled[n, j], count if change[j, 0] != 1.0 else 0):
            w.held[j, i] *= change[j, 0]
        w.held[j, count - 1] += change[j, 1]
