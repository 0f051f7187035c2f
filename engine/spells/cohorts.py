"""One step of the lives in a state, by time of entry: what both directions of the solver share.

Cohort 0 is the spell in progress at the first node. Cohorts 2 n + 1 and 2 n + 2 enter at the two
Gauss points of step n, so that a sum over cohorts is Gauss's rule for an integral over the time of
entry. Each cohort's intensities are those of its own exact time in the state. Cohorts that are past
a state's *horizon*, after which nothing depends on that time, are pooled in the youngest of them.
A state of a Markov model has a horizon of 0.

A *row* is a state, or after the states a profile. A row's *exposure* is the time spent in the
state, weighted by the profile, as quadrature weights at the step's Gauss points.
"""

import math
from typing import NamedTuple

import numba
import numpy as np

from ultimo.engine.numerics.arrays import Floats, Ints
from ultimo.engine.numerics.compiling import inlined
from ultimo.engine.numerics.tolerances import NUDGE
from ultimo.engine.spells.profiles import ROOT_3, Profiles, prepare_slopes, within_step
from ultimo.engine.spells.shocks import Shocks, shock_cohorts

POINTS = (0.5 - ROOT_3 / 6, 0.5 + ROOT_3 / 6)
EARLY, LATE, STAYS = range(3)
OLD = 2
"""Beside the step's two cohorts of entrants, 0 and 1: all that entered in earlier steps."""

_SERIES_LIMIT = 0.5


class System(NamedTuple):
    """A semi-Markov model on a grid, with the model point as the first axis.

    A *link* takes lives from the row ``links[l, 0]`` to the state ``links[l, 1]``, or out of the
    model if that is negative, at ``rates`` [model point, step, link, point] times the row's
    profile. ``jumps`` and ``masses`` [model point, step, jump] are the same for the probabilities
    at the steps' ends. A model point is followed between the two nodes of its ``span``, from the
    state ``start`` that it entered at the duration ``onset``. ``horizon`` is by state, and
    ``state_of`` by row.
    """

    nodes: Floats
    span: Ints
    start: Ints
    onset: Floats
    horizon: Floats
    state_of: Ints
    links: Ints
    rates: Floats
    jumps: Ints
    masses: Floats
    shocks: Shocks


class Space(NamedTuple):
    """The kernels' working arrays for one model point, most with the cohort as their last axis.

    ``held`` has each state's probabilities or reserves, and ``pooled`` [node, state] its oldest
    cohort. ``shape`` has the profiles' Gauss values, and ``step`` [state, 3, cohort] a life's time
    in the state by Gauss point and its probability of staying. ``leaving`` [row, point] is the
    total rate of a row's links, and ``exposure`` [entrants or OLD, row, point] as in the module.
    """

    entry: Floats
    by_entry: Floats
    held: Floats
    pooled: Ints
    shape: Floats
    step: Floats
    leaving: Floats
    exposure: Floats
    entering: Floats

    @classmethod
    def of(cls, system: System, profiles: Profiles) -> "Space":
        """Allocate the arrays for any model point of a system."""
        nodes, states = system.nodes.shape[1], len(system.horizon)
        cohorts, rows = 2 * nodes + 1, states + len(profiles.state)
        return cls(
            np.zeros(cohorts),
            np.zeros((len(profiles.start), cohorts)),
            np.zeros((states, cohorts)),
            np.zeros((nodes, states), dtype=np.int64),
            np.zeros((len(profiles.state), 2, cohorts)),
            np.zeros((states, 3, cohorts)),
            np.zeros((rows, 2)),
            np.zeros((3, rows, 2)),
            np.zeros((3, rows, 2)),
        )


@numba.njit(fastmath={"reassoc", "contract"}, forceinline=True, no_cpython_wrapper=True)
def dot(first: Floats, second: Floats, begin: int, end: int) -> float:
    """The sum of products over a range, in an order that depends on nothing but its length."""
    total = 0.0
    for i in range(np.uint64(begin), np.uint64(end)):
        total += first[i] * second[i]
    return total


@numba.njit(fastmath={"reassoc", "contract"}, forceinline=True, no_cpython_wrapper=True)
def total_of(values: Floats, begin: int, end: int) -> float:
    """The sum over a range, in an order that depends on nothing but its length."""
    total = 0.0
    for i in range(np.uint64(begin), np.uint64(end)):
        total += values[i]
    return total


@inlined
def begin_model_point(s: System, f: Profiles, w: Space, point: int, nodes: Floats) -> None:
    """Work out a model point's times of entry and its pooling, from the ``nodes`` of its span."""
    w.entry[0] = s.onset[point]
    for n in range(len(nodes) - 1):
        for g in range(2):
            w.entry[2 * n + 1 + g] = nodes[n] + POINTS[g] * (nodes[n + 1] - nodes[n])
    prepare_slopes(f, w.entry, 2 * len(nodes) - 1, w.by_entry)
    for j in range(len(s.horizon)):
        past = 0
        for n in range(len(nodes)):
            while past < n and nodes[past + 1] <= nodes[n] - s.horizon[j] + NUDGE:
                past += 1
            w.pooled[n, j] = 2 * past


@inlined
def take_step(s: System, f: Profiles, w: Space, point: int, nodes: Floats, n: int) -> None:
    """Fill ``shape`` and ``step`` for step ``n`` of the span, and the entrants' ``exposure``."""
    states, rates = len(s.horizon), s.rates[point, s.span[point, 0] + n]
    for row in range(len(w.leaving)):
        w.leaving[row, 0] = w.leaving[row, 1] = 0.0
    for link in range(len(s.links)):
        for g in range(2):
            w.leaving[s.links[link, 0], g] += rates[link, g]
    end, origin = nodes[n + 1], 0.5 * w.entry[2 * len(nodes) - 2]
    for group in range(3):
        new, lead = 2 * n + 1 + group, 0.0 if group == OLD else POINTS[group]
        begin = nodes[n] + lead * (end - nodes[n])
        # Where the Gauss points of the rest of the step lie between those of the whole step.
        early = (lead + (1 - lead) * POINTS[0] - POINTS[0]) * ROOT_3
        late = (lead + (1 - lead) * POINTS[1] - POINTS[0]) * ROOT_3
        for j in range(states):
            first, last = (w.pooled[n, j], 2 * n + 1) if group == OLD else (new, new + 1)
            own, cohorts = w.step[j], range(np.uint64(first), np.uint64(last))
            low, rise = w.leaving[j, 0], w.leaving[j, 1] - w.leaving[j, 0]
            for i in cohorts:
                own[EARLY, i], own[LATE, i] = low + rise * early, low + rise * late
            for p in range(len(f.state)):
                if f.state[p] != j or f.lean[p] != 0.0:
                    continue
                age, times = f.issue_age[point, p], (begin, end, origin)
                within_step(f, p, age, (first, last), times, w.entry, w.by_entry, w.shape)
                for k in range(len(s.shocks.profile)):
                    if s.shocks.profile[k] == p:
                        shock = s.shocks.terms[k], s.shocks.inputs[point, s.span[point, 0] + n, k]
                        shock_cohorts(*shock, (early, late), first, last, w.shape[p])
                low = w.leaving[states + p, 0]
                rise = w.leaving[states + p, 1] - low
                for g in range(2):
                    factor = low + rise * (late if g else early)
                    for i in cohorts:
                        own[g, i] += factor * w.shape[p, g, i]
            _survive(own, first, last, end - begin)
            for row in range(0 if group == OLD else len(w.leaving)):
                p, a, b = row - states, own[EARLY, new], own[LATE, new]
                if row != j and (p < 0 or f.state[p] != j or f.lean[p] != 0.0):
                    continue
                if p >= 0:
                    a, b = a * w.shape[p, 0, new], b * w.shape[p, 1, new]
                w.exposure[group, row, 1] = a * early + b * late
                w.exposure[group, row, 0] = a + b - w.exposure[group, row, 1]


@inlined
def _survive(own: Floats, first: int, last: int, length: float) -> None:
    """Turn the cohorts' intensities at the Gauss points into their three rows of ``Space.step``.

    With the hazard z of the interval and its tilt y, the share left at the fraction τ of it is
    exp(-z τ + y τ (1 - τ) / 2). Its integral and first moment come from series where z is small.
    """
    cohorts, steep = range(np.uint64(first), np.uint64(last)), 0
    for i in cohorts:
        steep += (own[EARLY, i] + own[LATE, i]) * length > 2 * _SERIES_LIMIT
    if not steep:
        for i in cohorts:
            own[EARLY, i], own[LATE, i], own[STAYS, i] = _gently(own[0, i], own[1, i], length)
        return
    for i in cohorts:
        z = 0.5 * length * (own[EARLY, i] + own[LATE, i])
        if z <= _SERIES_LIMIT:
            own[EARLY, i], own[LATE, i], own[STAYS, i] = _gently(own[0, i], own[1, i], length)
            continue
        y, stays = ROOT_3 * length * (own[LATE, i] - own[EARLY, i]), math.exp(-z)
        m0 = (1 - stays) / z
        m1 = (m0 - stays) / z
        m2 = (2 * m1 - stays) / z
        m3 = (3 * m2 - stays) / z
        moment = m1 - 0.5 * m0 + 0.5 * y * (1.5 * m2 - 0.5 * m1 - m3)
        mean = m0 - y * moment / z  # so that those who leave and those who stay add up to 1
        own[EARLY, i] = length * (0.5 * mean - ROOT_3 * moment)
        own[LATE, i], own[STAYS, i] = length * (0.5 * mean + ROOT_3 * moment), stays


@inlined
def _gently(early: float, late: float, length: float) -> tuple[float, float, float]:
    """The series of ``_survive``, in x = -z / 2."""
    x, y = -0.25 * length * (early + late), ROOT_3 * length * (late - early)
    xx = x * x
    odd = 1 + xx * (1 / 6 + xx * (1 / 120 + xx * (1 / 5040)))
    half = 1 + xx * (1 / 2 + xx * (1 / 24 + xx * (1 / 720 + xx * (1 / 40320)))) + x * odd
    shared = 1 + xx * 0.1 + y * 0.05
    mean, tilt = 0.5 * odd + y * shared * (1 / 24), x * shared * (ROOT_3 / 6)
    return length * half * (mean - tilt), length * half * (mean + tilt), half * half
