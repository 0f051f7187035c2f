"""Profiles: the functions of the time in a state that rates and payments are proportional to.

A profile is cells[k, age] exp(b_k x + c_k u) in period k of a spell, at age x after u years in the
state. Over an interval it is replaced by the straight line with the same integral and first moment,
which is given by its values at the two Gauss points. So a jump inside a step is weighed exactly.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ultimo.engine.numerics.arrays import Flags, Floats, Ints
from ultimo.engine.numerics.compiling import inlined
from ultimo.engine.numerics.tolerances import NUDGE
from ultimo.engine.rates.time_in_state import ByTimeInState

ROOT_3 = math.sqrt(3)
_STEEPEST = 8.0  # the slope up to which exp(c s) cannot overflow within a lifetime


@dataclass(frozen=True, eq=False)
class Profile:
    """The ``shape`` of a rate or payment in a ``state``, for lives with these ``issue_ages``.

    The profile of instalments is read on the nodes, and has a ``lean``: the years that are added to
    a spell's length, to settle on which side of a change an instalment falls. Others have 0.
    """

    state: int
    shape: ByTimeInState
    issue_ages: Floats
    lean: float = 0.0

    @property
    def horizon(self) -> float:
        """The years in the state after which the time of entry no longer matters."""
        shape = self.shape
        is_select = shape.select_periods >= len(shape.starts) or any(shape.per_year[-1:])
        return math.inf if is_select else shape.starts[-1]


class Profiles(NamedTuple):
    """Some profiles as the kernels take them.

    ``state``, ``lean``, ``first_age`` and ``first`` are by profile, and ``issue_age`` is [model
    point, profile]. The other arrays are by period: a profile has those from its ``first`` on, and
    then one that starts at infinity. The first column of ``cells`` is for ages before the table.
    """

    state: Ints
    lean: Floats
    first_age: Floats
    first: Ints
    issue_age: Floats
    start: Floats
    cells: Floats
    by_onset: Flags
    per_age: Floats
    per_year: Floats

    @classmethod
    def of(cls, profiles: Sequence[Profile], model_points: int) -> "Profiles":
        """Put profiles into common arrays. A gap becomes 0."""
        shapes = [own.shape for own in profiles]
        first = np.cumsum([0, *(len(shape.starts) + 1 for shape in shapes)])
        ages = np.arange(1 + max((len(shape.values) for shape in shapes), default=0))
        start, cells = np.full(first[-1], np.inf), np.zeros((first[-1], len(ages)))
        by_onset, slopes = np.zeros(first[-1], dtype=bool), np.zeros((2, first[-1]))
        for shape, begin in zip(shapes, first, strict=False):
            own = slice(begin, begin + len(shape.starts))
            start[own] = shape.starts
            cells[own] = shape.values[np.clip(ages - 1, 0, len(shape.values) - 1)].T
            by_onset[own] = np.arange(len(shape.starts)) < shape.select_periods
            slopes[0, own], slopes[1, own] = shape.per_age or 0.0, shape.per_year or 0.0
        return cls(
            np.array([own.state for own in profiles], dtype=np.int64),
            np.array([own.lean for own in profiles], dtype=np.float64),
            np.array([shape.first_age or 0 for shape in shapes], dtype=np.float64),
            first,
            np.array([own.issue_ages for own in profiles]).reshape(-1, model_points).T.copy(),
            start,
            np.nan_to_num(cells),
            by_onset,
            slopes[0],
            slopes[1],
        )


@inlined
def _column(f: Profiles, p: int, age: float) -> int:
    """The column of ``cells`` for an age."""
    return int(min(max(age + NUDGE - f.first_age[p] + 1.0, 0.0), f.cells.shape[1] - 1.0))


@inlined
def _exponential(middle: float, rise: float) -> tuple[float, float]:
    """The mean of exp(middle + rise y) over y in [-1/2, 1/2], and its tilt to the Gauss points."""
    if middle == 0.0 and rise == 0.0:
        return 1.0, 0.0
    x, level = 0.5 * rise, math.exp(min(middle, 500.0))
    xx = x * x
    if xx > 0.1:
        mean = math.sinh(x) / x
        return level * mean, level * ROOT_3 * (math.cosh(x) - mean) / x
    mean = 1 + xx * (1 / 6 + xx * (1 / 120 + xx * (1 / 5040)))
    return level * mean, level * x * (1 + xx * (1 / 10 + xx * (1 / 280))) * (1 / ROOT_3)


@inlined
def _across(
    f: Profiles, p: int, k: int, onset_age: float, since: float, until: float
) -> tuple[float, float]:
    """The Gauss values of a profile between two lengths of a spell, the first in period ``k``."""
    mean = tilt = 0.0
    inverse, centre, begin = 1 / (until - since), 0.5 * (since + until), since
    while begin < until:
        end = min(f.start[k + 1], until)
        middle, share = 0.5 * (begin + end), (end - begin) * inverse
        age = onset_age + middle
        cell = share * f.cells[k, _column(f, p, onset_age if f.by_onset[k] else age)]
        exponent = f.per_age[k] * age + f.per_year[k] * middle
        level, own = _exponential(exponent, (f.per_age[k] + f.per_year[k]) * (end - begin))
        mean += cell * level
        tilt += cell * (own * share + level * (middle - centre) * inverse * 2 * ROOT_3)
        begin, k = end, k + 1
    return mean - tilt, mean + tilt


@inlined
def prepare_slopes(f: Profiles, entry: Floats, count: int, by_entry: Floats) -> None:
    """Write exp(-c_k s) to ``by_entry``, [period, cohort], for the first ``count`` entries s."""
    for k in range(len(f.per_year)):
        if 0.0 < abs(f.per_year[k]) <= _STEEPEST:
            for i in range(count):
                by_entry[k, i] = math.exp(f.per_year[k] * (entry[count - 1] * 0.5 - entry[i]))


@inlined
def within_step(
    f: Profiles,
    p: int,
    issue_age: float,
    cohorts: tuple[int, int],
    times: tuple[float, float, float],
    entry: Floats,
    by_entry: Floats,
    out: Floats,
) -> None:
    """Write a profile's Gauss values over an interval to ``out``, [profile, point, cohort].

    ``times`` are the interval's ends, and the time from which ``prepare_slopes`` counted. The range
    of ``cohorts`` is sorted by ``entry``, so those that spend the interval in one period are a run.
    """
    (i, stop), (begin, end, origin), k = cohorts, times, f.first[p]
    while f.start[k + 1] <= begin - entry[i] + NUDGE:
        k += 1
    while i < stop:
        while k > f.first[p] and f.start[k] > begin - entry[i] + NUDGE:
            k -= 1
        is_cut = end - entry[i] > f.start[k + 1] + NUDGE
        if is_cut or (abs(f.per_year[k]) > _STEEPEST and end - begin > NUDGE):
            spell = begin - entry[i], end - entry[i]
            out[p, 0, i], out[p, 1, i] = _across(f, p, k, issue_age + entry[i], *spell)
            i += 1
            continue
        last, latest = i + 1, begin - f.start[k] + NUDGE
        while last + 8 < stop and entry[last + 8] <= latest:
            last += 8
        while last < stop and entry[last] <= latest:
            last += 1
        middle, c = 0.5 * (begin + end), f.per_year[k] * (abs(f.per_year[k]) <= _STEEPEST)
        exponent = f.per_age[k] * (issue_age + middle) + c * (middle - origin)
        mean, tilt = _exponential(exponent, (f.per_age[k] + c) * (end - begin))
        cell = f.cells[k, _column(f, p, issue_age + middle)]
        early, late = cell * (mean - tilt), cell * (mean + tilt)
        if f.by_onset[k]:
            for m in range(np.uint64(i), np.uint64(last)):
                out[p, 0, m] = out[p, 1, m] = f.cells[k, _column(f, p, issue_age + entry[m])]
        elif c != 0.0:
            for m in range(np.uint64(i), np.uint64(last)):
                out[p, 0, m], out[p, 1, m] = early * by_entry[k, m], late * by_entry[k, m]
        else:
            for m in range(np.uint64(i), np.uint64(last)):
                out[p, 0, m], out[p, 1, m] = early, late
        i = last


@inlined
def on_node(
    f: Profiles, p: int, cohorts: tuple[int, int], entry: Floats, nodes: Floats, out: Floats
) -> None:
    """Write the factor of an instalment to ``out[p, 0]``, for a range of ``cohorts``.

    Cohorts 2 n + 1 and 2 n + 2 stand for the entries between ``nodes`` n and n + 1, and the
    instalment is due when the last of them ends. Where a change of the factor divides those
    entries, the two get the Gauss values of the factor over their times of entry.
    """
    (i, stop), k = cohorts, f.first[p]
    now = nodes[stop // 2]
    while f.start[k + 1] <= now - entry[i] + f.lean[p]:
        k += 1
    if i % 2 == 0:  # the spell at the start, or all that are past the horizon
        out[p, 0, i] = f.cells[k, 0]
    n, steps = (i + 1) // 2, stop // 2
    while f.start[k + 1] <= now - nodes[min(n + 1, steps)] + NUDGE:
        k += 1
    while n < steps:
        while f.start[k] > now - nodes[n + 1] + NUDGE:
            k -= 1
        if now - nodes[n] > f.start[k + 1] + NUDGE:
            late, early = _across(f, p, k, 0.0, now - nodes[n + 1], now - nodes[n])
            out[p, 0, 2 * n + 1], out[p, 0, 2 * n + 2] = early, late
            n += 1
            continue
        last, latest, cell = n + 1, now - f.start[k] + NUDGE, f.cells[k, 0]
        while last + 8 < steps and nodes[last + 9] <= latest:
            last += 8
        while last < steps and nodes[last + 1] <= latest:
            last += 1
        for m in range(np.uint64(2 * n + 1), np.uint64(2 * last + 1)):
            out[p, 0, m] = cell
        n = last
