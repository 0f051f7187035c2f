"""Thiele's equation of the semi-Markov model, solved along each cohort.

The discounted reserve U_j(t, s) of a life that entered state j at s follows

    ∂U_j/∂t = -v b_j(t, t - s) - Σ_k μ_jk(t, t - s) (v b_jk + U_k(t, t) - U_j(t, s)).

The recursion is the transpose of the forward one, so the two give the same value.
"""

from ultimo.engine.numerics.arrays import Floats
from ultimo.engine.numerics.compiling import lean_kernel, subroutine
from ultimo.engine.numerics.simd import SIMD_WIDTH, any_of, filled, multiply_add, vectors, where
from ultimo.engine.spells.cohorts import (
    begin_step,
    begin_vector,
    is_within_horizon,
    next_segment,
    take_cohort,
)
from ultimo.engine.spells.forward import ROUNDS, SETTLED
from ultimo.engine.spells.layout import Space, System
from ultimo.engine.spells.profiles import Profiles
from ultimo.engine.spells.runs import next_instalments
from ultimo.engine.spells.survival import magnitude

AFTER, BEFORE, AT_END = 2, 3, 4
"""After the Gauss points: the costs at a node after and before the value, and at a step's end."""

UNBROKEN, MEAN = range(2)
"""The reserve of the spell in progress at the first node, and the mean over the kept lives."""


@lean_kernel
def value_cohorts(
    s: System,
    f: Profiles,
    w: Space,
    span: tuple[int, int],
    costs: Floats,
    kept_at: Floats,
    kept: Floats,
    out: Floats,
) -> None:
    """Value the discounted ``costs``, [row, 5, step, model point], for every cohort.

    ``out`` is [2, state, node, model point]. ``kept_at`` and ``kept`` are as ``follow_cohorts``
    took and filled them for this ``span``, on any system with the same nodes and horizons.
    """
    states, held, used = len(s.horizon), vectors(w.held, 0), len(kept)
    for c in range(span[1] - SIMD_WIDTH, span[0] - 1, -SIMD_WIDTH):
        last = begin_vector(s, f, w, c)
        for j in range(states):
            for i in range(2 * last + 1):
                held[j, i] = filled(0.0)
        for n in range(last, -1, -1):
            if n < last:
                _back_to_end(s, w, c, n, costs)
                begin_step(s, f, w, c, n)
                _value_entrants(s, w, c, n, costs)
                _value_old(s, f, w, c, n)
            for timing in range(AFTER, BEFORE + 1):
                _add_due(s, f, w, c, n, costs, timing)
                for j in range(states - 1 if timing == AFTER else -1, -1, -1):
                    vectors(out, c)[UNBROKEN, j, n] = held[j, w.pooled[n, j]]
                    if not any_of(vectors(kept_at, c)[n] != 0.0):
                        continue
                    total = lives = filled(0.0)
                    for i in range(2 * n, w.pooled[n, j] - 1, -1):
                        used -= 1
                        own = vectors(kept, 0)[used]
                        total, lives = multiply_add(own, held[j, i], total), lives + own
                    vectors(out, c)[MEAN, j, n] = total / where(lives != 0.0, lives, 1.0)


@subroutine
def _add_due(s: System, f: Profiles, w: Space, c: int, n: int, costs: Floats, timing: int) -> None:
    """Add to each cohort's reserve what is due on a node with one of the two timings."""
    held, factor = vectors(w.held, 0), vectors(w.factor, 0)
    for row in range(len(s.state_of)):
        j, p, amount = s.state_of[row], row - len(s.horizon), vectors(costs, c)[row, timing, n]
        first = w.pooled[n, j] if any_of(amount != 0.0) else 2 * n + 1
        for i in range(first, 2 * n + 1 if p < 0 else 0):
            held[j, i] = held[j, i] + amount
        while p >= 0 and first <= 2 * n:
            end = next_instalments(s, f, w, c, n, p, first)
            for i in range(first, end):
                held[j, i] = multiply_add(amount, factor[p, i & 1], held[j, i])
            first = end


@subroutine
def _back_to_end(s: System, w: Space, c: int, n: int, costs: Floats) -> None:
    """Undo the next node's pooling, and take the reserves back over the step's probabilities."""
    held, change, count = vectors(w.held, 0), vectors(w.entering, 0), 2 * n + 3
    for j in range(len(s.horizon)):
        past = w.pooled[n + 1, j]
        while past + 1 < count and any_of(
            where(is_within_horizon(s, w, c, n + 1, j, past + 1), 0.0, 1.0) > 0.0
        ):
            past += 1
        for i in range(past, w.pooled[n, j], -1):
            is_kept = is_within_horizon(s, w, c, n + 1, j, i)
            held[j, i - 1] = where(is_kept, held[j, i - 1], held[j, i])
        change[0, j, 0], change[0, j, 1] = filled(1.0), vectors(costs, c)[j, AT_END, n]
    for k in range(len(s.jumps)):
        source, target, mass = s.jumps[k, 0], s.jumps[k, 1], vectors(s.masses, c)[k, n]
        change[0, source, 0] = change[0, source, 0] - mass
        if target >= 0:
            change[0, source, 1] = multiply_add(mass, held[target, count - 1], change[0, source, 1])
    for j in range(len(s.horizon)):
        if any_of(change[0, j, 0] != 1.0) or any_of(change[0, j, 1] != 0.0):
            for i in range(w.pooled[n, j], count):
                held[j, i] = multiply_add(held[j, i], change[0, j, 0], change[0, j, 1])


@subroutine
def _value_entrants(s: System, w: Space, c: int, n: int, costs: Floats) -> None:
    """Solve for the entrants' reserves; leave the cost of a row's exposure in ``entering[0]``."""
    states, exposure, room = len(s.horizon), vectors(w.exposure, 0), vectors(w.entering, 0)
    held, cost, value, found, going = vectors(w.held, 0), 0, 1, 2, filled(1.0)
    for j in range(states):
        room[value, j, 0], room[value, j, 1] = held[j, 2 * n + 1], held[j, 2 * n + 2]
    for rounds in range(ROUNDS + 1):
        for row in range(len(s.state_of)):
            for g in range(2):
                room[cost, row, g] = vectors(costs, c)[row, g, n]
        for link in range(len(s.links)):
            row, j = s.links[link, 0], s.links[link, 1]
            for g in range(2 if j >= 0 else 0):
                rate = vectors(s.rates, c)[link, g, n]
                room[cost, row, g] = multiply_add(rate, room[value, j, g], room[cost, row, g])
        if rounds == ROUNDS or not any_of(going > 0.0):
            break
        for g in range(2):
            for j in range(states):
                room[found, j, g] = held[j, 2 * n + 1 + g] * vectors(w.stays, 0)[j, g]
            for row in range(len(s.state_of)):
                j = s.state_of[row]
                own = multiply_add(exposure[g, row, 0], room[cost, row, 0], room[found, j, g])
                room[found, j, g] = multiply_add(exposure[g, row, 1], room[cost, row, 1], own)
        change = size = filled(0.0)
        for j in range(states):
            for g in range(2):
                change = change + magnitude(room[found, j, g] - room[value, j, g])
                size = size + magnitude(room[found, j, g])
                room[value, j, g] = where(going > 0.0, room[found, j, g], room[value, j, g])
        going = where(change > SETTLED * size, going, 0.0)


@subroutine
def _value_old(s: System, f: Profiles, w: Space, c: int, n: int) -> None:
    """Take the reserves of the cohorts of earlier steps back to the start of this one."""
    held, cost = vectors(w.held, 0), vectors(w.entering, 0)
    step, shape, states = vectors(w.step, 0), vectors(w.shape, 0), len(s.horizon)
    for j in range(states):
        first, paid = w.pooled[n, j], filled(0.0)
        while first <= 2 * n:
            end, count, varies = next_segment(s, f, w, c, n, j, first)
            for i in range(first, end):
                if varies or i == first:
                    take_cohort(s, f, w, c, n, j, count, i)
                    early, late = cost[0, j, 0], cost[0, j, 1]
                    for k in range(count):
                        p = f.running[j, k]
                        early = multiply_add(cost[0, states + p, 0], shape[p, 0], early)
                        late = multiply_add(cost[0, states + p, 1], shape[p, 1], late)
                    paid = multiply_add(early, step[0], late * step[1])
                held[j, i] = multiply_add(held[j, i], step[2], paid)
            first = end
