"""The arrays that the semi-Markov kernels read and work in.

Cohort 0 is the spell in progress at the first node. Cohorts 2 n + 1 and 2 n + 2 enter at the two
Gauss points of step n, so that a sum over cohorts is Gauss's rule for an integral over the time of
entry. Each cohort's intensities are those of its own exact time in the state. Cohorts that are past
a state's *horizon*, after which nothing depends on that time, are pooled in the youngest of them.
A state of a Markov model has a horizon of 0.

A *row* is a state, or after the states a profile. A row's *exposure* is the time spent in the
state, weighted by the profile, as quadrature weights at the step's Gauss points.

The kernels take one SIMD vector of model points at a time. Whatever a lane's neighbours need, the
lane gets its own figures by the same arithmetic, so no result depends on the rest of the block.
"""

from typing import NamedTuple

import numpy as np

from ultimo.engine.numerics.arrays import Floats, Ints
from ultimo.engine.numerics.simd import SIMD_WIDTH, scratch
from ultimo.engine.spells.profiles import Profiles

ENTRY, OLDEST, YOUNGEST = range(3)
"""The rows of ``Space.times``: when a cohort enters, and just inside the ends of its step."""

OLD = 2
"""Beside the step's two cohorts of entrants, 0 and 1: all that entered in earlier steps."""

PERIOD, RUN_END, ROW = range(3)
"""The rows of ``Space.runs``."""

FAR = 1e6
"""A time, in years, beyond any spell."""


class System(NamedTuple):
    """A semi-Markov model on a grid. The last axis of an array of floats is the padded model point.

    A model point is followed over its ``nodes`` up to the number ``last``, from the state ``start``
    that it entered at the duration ``onset``. Steps that it takes no part in have no length.
    ``horizon`` is by state, and ``state_of`` by row.

    A *link* takes lives from the row ``links[l, 0]`` to the state ``links[l, 1]``, or out of the
    model if that is negative, at ``rates`` [link, point, step] times the row's profile. ``jumps``
    and ``masses`` [jump, step] are the same for the probabilities at the steps' ends.

    Shock k acts on the profile ``shocked[k]``, with the ``shock_terms`` [shock, 4] and
    ``shock_inputs`` [shock, 6, step] that ``shock_values`` describes.
    """

    nodes: Floats
    last: Floats
    start: Floats
    onset: Floats
    horizon: Floats
    state_of: Ints
    links: Ints
    rates: Floats
    jumps: Ints
    masses: Floats
    shocked: Ints
    shock_terms: Floats
    shock_inputs: Floats


class Space(NamedTuple):
    """The working arrays for one vector of model points, which is the last axis of the floats.

    Attributes:
        times: [3, cohort], by ``ENTRY`` and the rest.
        column: [profile, cohort], the column of a table at the age of entry; the last cohort's
            place is for the age in the present step.
        by_cohort: [row, cohort], the factors that ``Profiles.row`` refers to.
        held: [state, cohort], the probabilities or the reserves.
        pooled: [node, state], the oldest cohort that some lane has not pooled.
        level: [period, 3], the Gauss values in the present step before the cohort's own factor, and
            the cell at the attained age.
        runs: [3, profile], the present period, the cohort at which its run ends, and its row.
        factor: [profile, point], the Gauss values of that run before the cohort's own factor.
        shape: [profile, point], those of one cohort.
        step: [3], one cohort's time in the state by Gauss point, and its probability of staying.
        stays: [state, 2], the probability that each cohort of entrants stays to the step's end.
        leaving: [row, point], the total rate of a row's links.
        exposure: [entrants or ``OLD``, row, point].
        entering: [3, row, point], room for solving for the entrants.
        cell: [1], the cells that were last looked up.
    """

    times: Floats
    column: Floats
    by_cohort: Floats
    held: Floats
    pooled: Ints
    level: Floats
    runs: Ints
    factor: Floats
    shape: Floats
    step: Floats
    stays: Floats
    leaving: Floats
    exposure: Floats
    entering: Floats
    cell: Floats

    @classmethod
    def of(cls, system: System, profiles: Profiles) -> "Space":
        """Allocate the arrays for any vector of a system's model points."""
        nodes, states, count = len(system.nodes), len(system.horizon), len(profiles.state)
        cohorts, rows = 2 * nodes, states + count

        def room(*shape: int) -> Floats:
            return scratch(*shape, SIMD_WIDTH)

        by_cohort = room(max(profiles.row.max(initial=0), count) + 1, cohorts)
        by_cohort[0, 0] = 1.0
        return cls(
            room(3, cohorts),
            room(count if profiles.by_age.any() else 0, cohorts),
            by_cohort,
            room(states, cohorts),
            np.zeros((nodes, states), dtype=np.int64),
            room(len(profiles.start), 3),
            np.zeros((3, count), dtype=np.int64),
            room(count, 2),
            room(count, 2),
            room(3),
            room(states, 2),
            room(rows, 2),
            room(3, rows, 2),
            room(3, rows, 2),
            room(1),
        )
