"""The forward equation of the semi-Markov model, solved for the mean of each profile.

With f_j(s) the rate of entry into state j, the lives in it at time t that entered at s have the
density f_j(s) exp(-∫ μ_j(r, r - s) dr), the integral running from s to t. Those who leave make up
the rates of entry of the other states. That is a Volterra equation, which is solved step by step
for the entries at the Gauss points, with those who enter and leave within one step included.
"""

from ultimo.engine.numerics.arrays import Floats
from ultimo.engine.numerics.compiling import lean_kernel, subroutine
from ultimo.engine.numerics.simd import (
    SIMD_WIDTH,
    any_of,
    filled,
    multiply_add,
    smaller,
    vectors,
    where,
)
from ultimo.engine.spells.cohorts import (
    begin_step,
    begin_vector,
    is_within_horizon,
    next_segment,
    take_cohort,
)
from ultimo.engine.spells.layout import OLD, Space, System
from ultimo.engine.spells.profiles import Profiles
from ultimo.engine.spells.runs import next_instalments
from ultimo.engine.spells.survival import magnitude

TRACE = 1e-120
"""A probability that enters every state in every step, so that each mean is defined."""

ROUNDS, SETTLED = 500, 1e-12
"""The most rounds for the entries within one step, and the relative change at which they stop."""


@lean_kernel
def follow_cohorts(
    s: System,
    f: Profiles,
    w: Space,
    span: tuple[int, int],
    means: Floats,
    kept_at: Floats,
    kept: Floats,
) -> int:
    """Write each profile's mean over the lives in its state, for a ``span`` of model points.

    ``means`` is [row, point, step, model point], and a state's own row gets its exposure. The mean
    of an instalment's profile is at point 0, for the node that starts the step. At a node at which
    ``kept_at`` is not 0 for some lane, the probabilities of the cohorts are appended to ``kept``,
    [place, lane]. Returns the number of those places.
    """
    held, used = vectors(w.held, 0), 0
    for c in range(span[0], span[1], SIMD_WIDTH):
        last = begin_vector(s, f, w, c)
        for j in range(len(s.horizon)):
            held[j, 0] = where(vectors(s.start, c)[0] != float(j), TRACE, 1.0)
        for n in range(last + 1):
            _pool_and_pay(s, f, w, c, n, means)
            for j in range(len(s.horizon) if any_of(vectors(kept_at, c)[n] != 0.0) else 0):
                for i in range(w.pooled[n, j], 2 * n + 1):
                    vectors(kept, 0)[used] = held[j, i]
                    used += 1
            if n < last:
                begin_step(s, f, w, c, n)
                _expose_old(s, f, w, c, n)
                _enter(s, f, w, c, n, means)
                _jump(s, w, c, n)
    return used


@subroutine
def _pool_and_pay(s: System, f: Profiles, w: Space, c: int, n: int, means: Floats) -> None:
    """Pool the cohorts that have passed the horizon, and write the instalments' means at a node."""
    held, factor = vectors(w.held, 0), vectors(w.factor, 0)
    for j in range(len(s.horizon) if n else 0):
        for i in range(w.pooled[n - 1, j], 2 * n):
            is_kept = is_within_horizon(s, w, c, n, j, i + 1)
            if not any_of(where(is_kept, 0.0, 1.0) > 0.0):
                break
            held[j, i + 1] = held[j, i + 1] + where(is_kept, 0.0, held[j, i])
            held[j, i] = where(is_kept, held[j, i], 0.0)
    for p in range(len(f.state)):
        if f.lean[p] == 0.0:
            continue
        j, first, paid, lives = f.state[p], w.pooled[n, f.state[p]], filled(0.0), filled(0.0)
        while first <= 2 * n:
            end = next_instalments(s, f, w, c, n, p, first)
            for i in range(first, end):
                paid, lives = multiply_add(held[j, i], factor[p, i & 1], paid), lives + held[j, i]
            first = end
        vectors(means, c)[len(s.horizon) + p, 0, n] = paid / where(lives != 0.0, lives, 1.0)


@subroutine
def _expose_old(s: System, f: Profiles, w: Space, c: int, n: int) -> None:
    """Add up the exposures of the cohorts of earlier steps, and keep those who stay."""
    held, exposure = vectors(w.held, 0), vectors(w.exposure, 0)
    step, shape, states = vectors(w.step, 0), vectors(w.shape, 0), len(s.horizon)
    for row in range(len(s.state_of)):
        exposure[OLD, row, 0] = exposure[OLD, row, 1] = filled(0.0)
    for j in range(states):
        first = w.pooled[n, j]
        while first <= 2 * n:
            end, count, varies = next_segment(s, f, w, c, n, j, first)
            for i in range(first, end):
                if varies or i == first:
                    take_cohort(s, f, w, c, n, j, count, i)
                early, late = held[j, i] * step[0], held[j, i] * step[1]
                held[j, i] = held[j, i] * step[2]
                exposure[OLD, j, 0] = exposure[OLD, j, 0] + early
                exposure[OLD, j, 1] = exposure[OLD, j, 1] + late
                for k in range(count):
                    p = f.running[j, k]
                    row = states + p
                    exposure[OLD, row, 0] = multiply_add(early, shape[p, 0], exposure[OLD, row, 0])
                    exposure[OLD, row, 1] = multiply_add(late, shape[p, 1], exposure[OLD, row, 1])
            first = end


@subroutine
def _enter(s: System, f: Profiles, w: Space, c: int, n: int, means: Floats) -> None:
    """Solve for the step's entrants, and divide the profiles' whole exposures by their states'.

    Where nearly all of a state's exposure is at one Gauss point, both get the step's mean.
    """
    states, exposure, room = len(s.horizon), vectors(w.exposure, 0), vectors(w.entering, 0)
    whole, entrants, found, going = 0, 1, 2, filled(1.0)
    for row in range(len(s.state_of)):
        for g in range(2):
            room[whole, row, g], room[entrants, row, g] = exposure[OLD, row, g], filled(0.0)
    for _ in range(ROUNDS):
        for j in range(states):
            room[found, j, 0] = room[found, j, 1] = filled(TRACE)
        for link in range(len(s.links)):
            row, j = s.links[link, 0], s.links[link, 1]
            for g in range(2 if j >= 0 else 0):
                rate = vectors(s.rates, c)[link, g, n]
                room[found, j, g] = multiply_add(rate, room[whole, row, g], room[found, j, g])
        moved = filled(0.0)
        for j in range(states):
            allowed = SETTLED * (magnitude(room[found, j, 0]) + magnitude(room[found, j, 1]))
            for g in range(2):
                change = magnitude(room[found, j, g] - room[entrants, j, g])
                moved = where(change > allowed, going, moved)
                room[entrants, j, g] = where(going > 0.0, room[found, j, g], room[entrants, j, g])
        for row in range(len(s.state_of)):
            early, late = room[entrants, s.state_of[row], 0], room[entrants, s.state_of[row], 1]
            for g in range(2):
                own = multiply_add(early, exposure[0, row, g], exposure[OLD, row, g])
                room[whole, row, g] = multiply_add(late, exposure[1, row, g], own)
        going = moved
        if not any_of(going > 0.0):
            break
    out = vectors(means, c)
    for j in range(states):
        for g in range(2):
            vectors(w.held, 0)[j, 2 * n + 1 + g] = room[entrants, j, g] * vectors(w.stays, 0)[j, g]
            out[j, g, n] = room[whole, j, g]
    for row in range(states, len(s.state_of)):
        early, late = room[whole, s.state_of[row], 0], room[whole, s.state_of[row], 1]
        total, paid = early + late, room[whole, row, 0] + room[whole, row, 1]
        is_even = smaller(early, late) > 0.02 * magnitude(total)
        for g in range(2 if f.lean[row - states] == 0.0 else 0):
            lives = where(is_even, late if g else early, where(total > 0.0, total, 1.0))
            out[row, g, n] = where(is_even, room[whole, row, g], paid) / lives


@subroutine
def _jump(s: System, w: Space, c: int, n: int) -> None:
    """Apply the probabilities at the end of a step. Their targets have no horizon."""
    held, change, count = vectors(w.held, 0), vectors(w.entering, 0), 2 * n + 3
    is_due = False
    for k in range(len(s.jumps)):
        is_due |= any_of(vectors(s.masses, c)[k, n] != 0.0)
    if not is_due:
        return
    for j in range(len(s.horizon)):
        change[0, j, 0], change[0, j, 1] = filled(1.0), filled(0.0)
    for k in range(len(s.jumps)):
        source, target, mass = s.jumps[k, 0], s.jumps[k, 1], vectors(s.masses, c)[k, n]
        change[0, source, 0] = change[0, source, 0] - mass
        for i in range(w.pooled[n, source], count if target >= 0 else 0):
            change[0, target, 1] = multiply_add(mass, held[source, i], change[0, target, 1])
    for j in range(len(s.horizon)):
        for i in range(w.pooled[n, j], count):
            held[j, i] = held[j, i] * change[0, j, 0]
        held[j, count - 1] = held[j, count - 1] + change[0, j, 1]
