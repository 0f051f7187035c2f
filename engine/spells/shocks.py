"""Shocks to the yearly probability of a transition, applied to each cohort's own intensity."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ultimo.engine.numerics.arrays import Floats, Ints
from ultimo.engine.numerics.compiling import subroutine
from ultimo.engine.rates.base import CERTAIN
from ultimo.engine.spells.parts import CohortShock

_SURE = 30.0  # the yearly hazard from which a transition counts as certain


class Shocks(NamedTuple):
    """Some ``CohortShock`` as the kernels take them, each on a ``profile`` and in order.

    ``terms`` is [shock, 4]: the factor, the addition, the largest change and the factor on staying,
    which is negative if there is none. ``inputs`` is [model point, step, shock, 6].
    """

    profile: Ints
    terms: Floats
    inputs: Floats

    @classmethod
    def of(cls, shocks: Sequence[tuple[int, CohortShock]], shape: tuple[int, ...]) -> "Shocks":
        """Put shocks, each with its profile's number, on a grid of this ``shape`` into arrays."""
        terms = [
            (s.factor, s.add, s.max_change, -1.0 if s.staying_factor is None else s.staying_factor)
            for s in (own.shock for _, own in shocks)
        ]
        inputs = np.array([own.inputs for _, own in shocks]).reshape(-1, 6, *shape)
        return cls(
            np.array([profile for profile, _ in shocks], dtype=np.int64),
            np.array(terms, dtype=np.float64).reshape(-1, 4),
            inputs.transpose(3, 2, 0, 1).copy(),
        )


@subroutine
def shock_cohorts(
    terms: Floats, inputs: Floats, places: tuple[float, float], first: int, last: int, out: Floats
) -> None:
    """Replace the values in ``out``, [point, cohort], by the shocked intensities.

    A cohort's mean intensity is shocked as ``ProbabilityShock.hazard`` does, and keeps its shape.
    ``places`` say where the two points lie between the Gauss points of the whole step.
    """
    rest, factor = inputs[1] - inputs[0], inputs[3] - inputs[2]
    known, shocked = -1.0, 0.0
    for i in range(first, last):
        for g in range(2):
            own = (inputs[2] + factor * places[g]) * out[g, i]
            out[g, i] = inputs[0] + rest * places[g] + own
        mean = 0.5 * (out[0, i] + out[1, i]) * inputs[5]
        if inputs[4] == 0.0 or mean >= _SURE:
            continue
        if mean != known:
            known, staying = mean, math.exp(-mean)
            change = min(max((1 - staying) * (terms[0] - 1), -terms[2]), terms[2])
            if terms[3] >= 0.0 and staying <= 0.5:
                change = staying * (1 - terms[3])
            staying -= change + terms[1]
            shocked = -math.log(min(staying, 1.0)) if staying > 0.0 else CERTAIN
        for g in range(2):
            out[g, i] = out[g, i] * shocked / mean if mean > 0.0 else shocked / inputs[5]
