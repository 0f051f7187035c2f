"""The values of profiles for runs of cohorts.

Cohorts are sorted by entry, so those that spend a whole step in one period of a profile are a
*run*, whose values differ only by a factor that was worked out beforehand. A cohort that changes
period within the step, in some lane, is a run of its own. In all of this ``c`` is the first model
point of the vector, and ``n`` the step.
"""

from ultimo.engine.numerics.arrays import Floats
from ultimo.engine.numerics.compiling import inlined, subroutine
from ultimo.engine.numerics.simd import (
    SIMD_WIDTH,
    any_of,
    filled,
    larger,
    multiply_add,
    smaller,
    vectors,
    where,
)
from ultimo.engine.numerics.tolerances import NUDGE
from ultimo.engine.spells.layout import (
    ENTRY,
    FAR,
    OLDEST,
    PERIOD,
    ROW,
    RUN_END,
    YOUNGEST,
    Space,
    System,
)
from ultimo.engine.spells.profiles import Profiles
from ultimo.engine.spells.shocks import shock_values
from ultimo.engine.spells.survival import ROOT_3, exponential


@inlined
def column_at(f: Profiles, p: int, c: int, time: Floats) -> Floats:
    """The column of ``cells`` for the age at a duration, before it is rounded down."""
    position = vectors(f.position, c)[p] + time + NUDGE
    return smaller(larger(position, 0.0), f.cells.shape[1] - 1.0)


@inlined
def _look_up(f: Profiles, w: Space, p: int, k: int, cohort: int) -> Floats:
    """The cells of period ``k`` in the columns of a cohort."""
    if not f.by_age[p]:
        return filled(f.cells[k, 0])
    for lane in range(SIMD_WIDTH):
        w.cell[0, lane] = f.cells[k, int(w.column[p, cohort, lane])]
    cells: Floats = vectors(w.cell, 0)[0]
    return cells


@inlined
def _inside(begin: Floats, end: Floats) -> tuple[Floats, Floats]:
    """Times just inside an interval. If it has no length, they pass for being in any period."""
    return where(end > begin, begin + NUDGE, FAR), where(
        end > begin, larger(end - NUDGE, begin + NUDGE), -FAR
    )


@subroutine
def set_levels(s: System, f: Profiles, w: Space, c: int, n: int, p: int) -> None:
    """Fill ``Space.level`` for the periods that a profile's cohorts reach, and start its runs."""
    nodes, level = vectors(s.nodes, c), vectors(w.level, 0)
    middle, length = 0.5 * (nodes[n] + nodes[n + 1]), nodes[n + 1] - nodes[n]
    longest = nodes[n + 1] + NUDGE - vectors(w.times, 0)[ENTRY, w.pooled[n, f.state[p]]]
    age, origin = vectors(f.issue_age, c)[p] + middle, 0.5 * nodes[len(s.nodes) - 1]
    k, present = f.first[p], w.times.shape[1] - 1
    if f.by_age[p]:
        vectors(w.column, 0)[p, present] = column_at(f, p, c, middle)
    while k == f.first[p] or any_of(longest > f.start[k]):
        cell = filled(1.0) if f.by_onset[k] else _look_up(f, w, p, k, present)
        level[k, 0] = level[k, 1] = level[k, 2] = cell
        if f.row[k] >= 0 and (f.per_age[k] != 0.0 or f.per_year[k] != 0.0):
            exponent = f.per_age[k] * age + f.per_year[k] * (middle - origin)
            mean, tilt = exponential(exponent, (f.per_age[k] + f.per_year[k]) * length)
            level[k, 0], level[k, 1] = cell * (mean - tilt), cell * (mean + tilt)
        k += 1
    w.runs[PERIOD, p], w.runs[RUN_END, p] = k - 1, 0


@subroutine
def one_cohort(s: System, f: Profiles, w: Space, c: int, n: int, p: int, i: int) -> None:
    """Write a cohort's Gauss values to ``Space.factor``, adding up its pieces period by period.

    They are for the part of the step after the cohort's entry.
    """
    nodes, level, entry = vectors(s.nodes, c), vectors(w.level, 0), vectors(w.times, 0)[ENTRY, i]
    begin, end, is_new = larger(nodes[n], entry), nodes[n + 1], i > 2 * n
    (early, late), k = _inside(begin, end), f.first[p] if is_new else w.runs[PERIOD, p]
    while k > f.first[p] and any_of(entry > early - f.start[k]):
        k -= 1
    inverse, centre = 1.0 / larger(end - begin, 1e-30), 0.5 * (begin + end)
    first = second = filled(0.0)
    while k == f.first[p] or any_of(late - f.start[k] + NUDGE > entry):
        since, until = larger(begin, entry + f.start[k]), smaller(end, entry + f.start[k + 1])
        length, middle = larger(until - since, 0.0), 0.5 * (since + until)
        cell = _look_up(f, w, p, k, i) if f.by_onset[k] else level[k, 2]
        mean, tilt, share = filled(1.0), filled(0.0), length * inverse
        if f.per_age[k] != 0.0 or f.per_year[k] != 0.0:
            age = vectors(f.issue_age, c)[p] + middle
            exponent = smaller(f.per_age[k] * age + f.per_year[k] * (middle - entry), 200.0)
            mean, tilt = exponential(exponent, (f.per_age[k] + f.per_year[k]) * length)
        tilt = multiply_add(tilt, share, mean * (middle - centre) * inverse * (2 * ROOT_3))
        one, two = cell * share * (mean - tilt), cell * share * (mean + tilt)
        if not is_new and f.row[k] >= 0:
            # A lane that spends the step in one period gets just what it would get in a run.
            own = vectors(w.by_cohort, 0)[f.row[k], i if f.row[k] else 0]
            own = cell if f.by_onset[k] else own
            is_cut = larger(entry - (early - f.start[k]), (late - f.start[k + 1]) - entry) > 0.0
            one, two = where(is_cut, one, level[k, 0] * own), where(is_cut, two, level[k, 1] * own)
        is_outside = larger(entry - (late - f.start[k]), (early - f.start[k + 1]) - entry) > 0.0
        first, second = first + where(is_outside, 0.0, one), second + where(is_outside, 0.0, two)
        k += 1
    vectors(w.factor, 0)[p, 0], vectors(w.factor, 0)[p, 1] = first, second


@inlined
def apply_shocks(s: System, w: Space, c: int, n: int, p: int, places: tuple[float, float]) -> None:
    """Apply a profile's shocks to its ``Space.factor``."""
    for k in range(len(s.shocked)):
        if s.shocked[k] == p:
            shock_values(s.shock_terms[k], s.shock_inputs[k, :, n, c:], places, w.factor[p])


@subroutine
def next_run(s: System, f: Profiles, w: Space, c: int, n: int, p: int, i: int) -> None:
    """Set a profile's ``Space.runs`` and ``Space.factor`` for the run that starts at cohort i."""
    nodes, times, factor = vectors(s.nodes, c), vectors(w.times, 0), vectors(w.factor, 0)
    (early, late), k, end, row = _inside(nodes[n], nodes[n + 1]), w.runs[PERIOD, p], i + 1, 0
    while k > f.first[p] and any_of(times[ENTRY, i] > early - f.start[k]):
        k -= 1
    w.runs[PERIOD, p], is_shocked = k, False
    for own in s.shocked:
        is_shocked |= own == p
    is_cut = any_of(late - f.start[k + 1] > times[ENTRY, i])
    if is_cut or f.row[k] < 0:
        one_cohort(s, f, w, c, n, p, i)
    else:
        row, latest = f.row[k], early - f.start[k]
        stop = end if is_shocked and row else 2 * n + 1
        while end + 8 < stop and not any_of(times[ENTRY, end + 8] > latest):
            end += 8
        while end < stop and not any_of(times[ENTRY, end] > latest):
            end += 1
        for m in range(i, end if f.by_onset[k] else i):
            vectors(w.by_cohort, 0)[row, m] = _look_up(f, w, p, k, m)
        for g in range(2):
            factor[p, g] = vectors(w.level, 0)[k, g]
            if end == i + 1 and row:
                factor[p, g] = factor[p, g] * vectors(w.by_cohort, 0)[row, i]
    apply_shocks(s, w, c, n, p, (0.0, 1.0))
    w.runs[RUN_END, p], w.runs[ROW, p] = end, row if end > i + 1 else 0


@subroutine
def next_instalments(s: System, f: Profiles, w: Space, c: int, n: int, p: int, i: int) -> int:
    """Find the factor of an instalment at node n for the run from cohort i, and return its end.

    ``Space.factor`` gets it for the even and the odd cohorts. Where a change of the factor divides
    the entries of a step, its two cohorts get the factor's Gauss values over their times of entry.
    """
    nodes, times, factor = vectors(s.nodes, c), vectors(w.times, 0), vectors(w.factor, 0)
    has_ended, lean = float(n) > vectors(s.last, c)[0], f.lean[p] if i == 0 else 0.0
    early, late = where(has_ended, FAR, nodes[n] + lean), where(has_ended, -FAR, nodes[n] + lean)
    k = f.first[p] if i == w.pooled[n, f.state[p]] else w.runs[PERIOD, p]
    while any_of(late - f.start[k + 1] > times[YOUNGEST, i]):
        k += 1
    while k > f.first[p] and any_of(times[YOUNGEST, i] > early - f.start[k]):
        k -= 1
    w.runs[PERIOD, p], end = k, i + 1 + i % 2
    factor[p, 0] = factor[p, 1] = filled(f.cells[k, 0])
    if not any_of(late - f.start[k + 1] > times[OLDEST, i]):
        stop, latest = 2 * n + 1 if i else 1, early - f.start[k]
        while end + 8 < stop and not any_of(times[YOUNGEST, end + 7] > latest):
            end += 8
        while end < stop and not any_of(times[YOUNGEST, end] > latest):
            end += 2
        return end
    step = max(i - 1, 0) // 2
    inverse = 1.0 / larger(nodes[step + 1] - nodes[step], 1e-30)
    while any_of(late - f.start[k + 1] > times[OLDEST, i]):
        k += 1
        latest = late - f.start[k]
        share = where(times[YOUNGEST, i] > latest, (latest - nodes[step]) * inverse, 1.0)
        share = where(latest > times[OLDEST, i], share, 0.0)  # of the entries, that reach period k
        rise, tilt = f.cells[k, 0] - f.cells[k - 1, 0], ROOT_3 * share * (1.0 - share)
        for parity in range(2):
            part = factor[p, parity] + rise * (share + (2.0 * parity - 1.0) * tilt)
            factor[p, parity] = where(share != 1.0, part, f.cells[k, 0])
    return end
