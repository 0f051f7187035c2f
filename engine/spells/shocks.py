"""Shocks to the yearly probability of a transition, applied to each cohort's own intensity."""

import math

from ultimo.engine.numerics.arrays import Floats
from ultimo.engine.numerics.compiling import subroutine
from ultimo.engine.numerics.simd import SIMD_WIDTH
from ultimo.engine.rates.base import CERTAIN

_SURE = 30.0  # the yearly hazard from which a transition counts as certain


@subroutine
def shock_values(terms: Floats, inputs: Floats, places: tuple[float, float], out: Floats) -> None:
    """Replace a cohort's values in ``out``, [point, lane], by its shocked intensities.

    Its mean intensity is shocked as ``ProbabilityShock.hazard`` does, and keeps its shape.
    ``terms`` are the factor, the addition, the largest change and the factor on staying, which is
    negative if there is none. ``inputs`` [6, lane] are those of a ``CohortShock``. ``places`` say
    where the two points lie between the Gauss points of the whole step.
    """
    for i in range(SIMD_WIDTH):
        for g in range(2):
            rest = inputs[0, i] + (inputs[1, i] - inputs[0, i]) * places[g]
            factor = inputs[2, i] + (inputs[3, i] - inputs[2, i]) * places[g]
            out[g, i] = rest + factor * out[g, i]
        mean = 0.5 * (out[0, i] + out[1, i]) * inputs[5, i]
        if inputs[4, i] == 0.0 or mean >= _SURE:
            continue
        staying = math.exp(-mean)
        change = min(max((1 - staying) * (terms[0] - 1), -terms[2]), terms[2])
        if terms[3] >= 0.0 and staying <= 0.5:
            change = staying * (1 - terms[3])
        staying -= change + terms[1]
        shocked = -math.log(min(staying, 1.0)) if staying > 0.0 else CERTAIN
        for g in range(2):
            out[g, i] = out[g, i] * shocked / mean if mean > 0.0 else shocked / inputs[5, i]
