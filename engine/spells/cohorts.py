"""One step of the lives in a state, by time of entry: what both directions of the solver share.

``c`` is the first model point of the vector, ``n`` the step or node, and ``j`` the state.
"""

from ultimo.engine.numerics.arrays import Flags
from ultimo.engine.numerics.compiling import inlined, subroutine
from ultimo.engine.numerics.simd import any_of, filled, least, multiply_add, smaller, vectors, where
from ultimo.engine.numerics.tolerances import NUDGE
from ultimo.engine.spells.layout import ENTRY, FAR, OLDEST, ROW, RUN_END, YOUNGEST, Space, System
from ultimo.engine.spells.profiles import Profiles
from ultimo.engine.spells.runs import apply_shocks, column_at, next_run, one_cohort, set_levels
from ultimo.engine.spells.survival import POINTS, ROOT_3, exp_of, survive


@inlined
def is_within_horizon(s: System, w: Space, c: int, n: int, j: int, i: int) -> Flags:
    """The lanes in which the time of a cohort's entry still matters at a node."""
    now = where(float(n) > vectors(s.last, c)[0], FAR, vectors(s.nodes, c)[n])
    matters: Flags = vectors(w.times, 0)[YOUNGEST, i] > now - s.horizon[j]
    return matters


@subroutine
def begin_vector(s: System, f: Profiles, w: Space, c: int) -> int:
    """Work out a vector's times of entry and its pooling, and return its last node's number."""
    nodes, times = vectors(s.nodes, c), vectors(w.times, 0)
    last, origin = int(-least(0.0 - vectors(s.last, c)[0])), 0.5 * nodes[len(s.nodes) - 1]
    times[ENTRY, 0] = times[OLDEST, 0] = times[YOUNGEST, 0] = vectors(s.onset, c)[0]
    for i in range(1, 2 * last + 1):
        begin, end = nodes[(i - 1) // 2], nodes[(i + 1) // 2]
        times[ENTRY, i] = begin + POINTS[(i + 1) % 2] * (end - begin)
        times[YOUNGEST, i], times[OLDEST, i] = end - NUDGE, smaller(begin + NUDGE, end - NUDGE)
    for p in range(len(f.state)):
        for i in range(2 * last + 1 if f.by_age[p] else 0):
            vectors(w.column, 0)[p, i] = column_at(f, p, c, times[ENTRY, i])
    for k in range(len(f.row)):
        for i in range(2 * last + 1 if f.row[k] > len(f.state) else 0):
            own = exp_of(f.per_year[k] * (origin - times[ENTRY, i]))
            vectors(w.by_cohort, 0)[f.row[k], i] = own
    for j in range(len(s.horizon)):
        past = 0
        for n in range(last + 1):
            while past < 2 * n and not any_of(is_within_horizon(s, w, c, n, j, past + 2)):
                past += 2
            w.pooled[n, j] = past
    return last


@subroutine
def begin_step(s: System, f: Profiles, w: Space, c: int, n: int) -> None:
    """Add up a step's rates by row, and find the ``exposure`` and ``stays`` of its entrants."""
    states, nodes, leaving = len(s.horizon), vectors(s.nodes, c), vectors(w.leaving, 0)
    factor, step, exposure = vectors(w.factor, 0), vectors(w.step, 0), vectors(w.exposure, 0)
    for row in range(len(w.leaving)):
        leaving[row, 0] = leaving[row, 1] = filled(0.0)
    for link in range(len(s.links)):
        for g in range(2):
            row = s.links[link, 0]
            leaving[row, g] = leaving[row, g] + vectors(s.rates, c)[link, g, n]
    for p in range(len(f.state)):
        if f.lean[p] == 0.0:
            set_levels(s, f, w, c, n, p)
    for new in range(2):
        # Where the Gauss points of the rest of the step lie between those of the whole step.
        lead = POINTS[new]
        early = (lead + (1 - lead) * POINTS[0] - POINTS[0]) * ROOT_3
        late = (lead + (1 - lead) * POINTS[1] - POINTS[0]) * ROOT_3
        for j in range(states):
            rise = leaving[j, 1] - leaving[j, 0]
            first, second = leaving[j, 0] + early * rise, leaving[j, 0] + late * rise
            for p in f.running[j]:
                if p >= 0:
                    one_cohort(s, f, w, c, n, p, 2 * n + 1 + new)
                    apply_shocks(s, w, c, n, p, (early, late))
                    low, rise = (
                        leaving[states + p, 0],
                        leaving[states + p, 1] - leaving[states + p, 0],
                    )
                    first = multiply_add(low + early * rise, factor[p, 0], first)
                    second = multiply_add(low + late * rise, factor[p, 1], second)
            survive(first, second, (1 - lead) * (nodes[n + 1] - nodes[n]), step)
            vectors(w.stays, 0)[j, new] = step[2]
            for p in f.running[j]:
                row, first, second = j, step[0], step[1]
                if p >= 0:
                    row, first, second = states + p, first * factor[p, 0], second * factor[p, 1]
                exposure[new, row, 1] = early * first + late * second
                exposure[new, row, 0] = first + second - exposure[new, row, 1]
                if p < 0:
                    break


@inlined
def next_segment(
    s: System, f: Profiles, w: Space, c: int, n: int, j: int, i: int
) -> tuple[int, int, bool]:
    """Find the cohorts from i on that are in one run of each of a state's profiles.

    Returns where they end, the number of those profiles, and whether the cohorts differ.
    """
    end, count, varies = 2 * n + 1, 0, False
    for p in f.running[j]:
        if p < 0:
            break
        if w.runs[RUN_END, p] <= i:
            next_run(s, f, w, c, n, p, i)
        end, count, varies = min(end, w.runs[RUN_END, p]), count + 1, varies or w.runs[ROW, p] > 0
    return end, count, varies


@inlined
def take_cohort(
    s: System, f: Profiles, w: Space, c: int, n: int, j: int, count: int, i: int
) -> None:
    """Fill ``Space.shape`` and ``Space.step`` for a cohort of the present segment."""
    leaving, factor, shape = vectors(w.leaving, 0), vectors(w.factor, 0), vectors(w.shape, 0)
    early, late, nodes = leaving[j, 0], leaving[j, 1], vectors(s.nodes, c)
    for k in range(count):
        p = f.running[j, k]
        own = vectors(w.by_cohort, 0)[w.runs[ROW, p], i if w.runs[ROW, p] else 0]
        first, second = factor[p, 0] * own, factor[p, 1] * own
        early = multiply_add(leaving[len(s.horizon) + p, 0], first, early)
        late = multiply_add(leaving[len(s.horizon) + p, 1], second, late)
        shape[p, 0], shape[p, 1] = first, second
    survive(early, late, nodes[n + 1] - nodes[n], vectors(w.step, 0))
