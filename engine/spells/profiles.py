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
from ultimo.engine.numerics.simd import padded
from ultimo.engine.rates.time_in_state import ByTimeInState

_STEEPEST = 5.0  # the slope up to which exp(c s) cannot overflow within a lifetime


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

    ``state``, ``lean``, ``by_age`` and ``first`` are by profile, and so are the rows of
    ``issue_age`` and ``position``, [profile, model point]; the second is that age on the columns of
    ``cells``. ``running`` [state, ...] lists a state's profiles without a lean, and then has -1.

    The other arrays are by period: a profile has those from its ``first`` on, and then one that
    never starts. The first column of ``cells`` is for ages before the table. ``row`` is where
    ``Space.by_cohort`` has the period's factor for each cohort: 0 if that is 1, and -1 if the
    period is too steep to have one.
    """

    state: Ints
    lean: Floats
    by_age: Flags
    first: Ints
    issue_age: Floats
    position: Floats
    running: Ints
    start: Floats
    cells: Floats
    by_onset: Flags
    per_age: Floats
    per_year: Floats
    row: Ints

    @classmethod
    def of(cls, profiles: Sequence[Profile], states: int, model_points: int) -> "Profiles":
        """Put profiles into common arrays. A gap becomes 0."""
        shapes = [own.shape for own in profiles]
        first = np.cumsum([0, *(len(shape.starts) + 1 for shape in shapes)])
        ages = np.arange(1 + max((len(shape.values) for shape in shapes), default=0))
        start, cells = np.full(first[-1], np.inf), np.zeros((first[-1], len(ages)))
        by_onset, slopes = np.zeros(first[-1], dtype=bool), np.zeros((2, first[-1]))
        row, running = np.zeros(first[-1], dtype=np.int64), np.full((states, len(shapes) + 1), -1)
        for p, (profile, shape) in enumerate(zip(profiles, shapes, strict=True)):
            own = slice(first[p], first[p + 1] - 1)
            start[own] = shape.starts
            cells[own] = shape.values[np.clip(ages - 1, 0, len(shape.values) - 1)].T
            by_onset[own] = np.arange(len(shape.starts)) < shape.select_periods
            slopes[0, own], slopes[1, own] = shape.per_age or 0.0, shape.per_year or 0.0
            row[own] = by_onset[own] * (1 + p)
            if not profile.lean:
                running[profile.state, np.argmax(running[profile.state] < 0)] = p
        sloped = np.flatnonzero(slopes[1])
        row[sloped] = 1 + len(shapes) + np.arange(len(sloped))
        row[np.abs(slopes[1]) > _STEEPEST] = -1
        issue_age = np.array([own.issue_ages for own in profiles]).reshape(-1, model_points)
        first_age = np.array([shape.first_age or 0 for shape in shapes]).reshape(-1, 1)
        return cls(
            np.array([own.state for own in profiles], dtype=np.int64),
            np.array([own.lean for own in profiles], dtype=np.float64),
            np.array([shape.first_age is not None for shape in shapes], dtype=bool),
            first,
            padded(issue_age),
            padded(issue_age - first_age + 1),
            running,
            start,
            np.nan_to_num(cells),
            by_onset,
            slopes[0],
            slopes[1],
            row,
        )
