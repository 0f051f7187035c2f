"""Reporting as one cohort the parts that were projected apart, as their technical rates differ."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ultimo.engine.bonus.outcomes import BASE, RATE, ScenarioOutcomes


def merged(outcomes: ScenarioOutcomes, sizes: Sequence[int]) -> ScenarioOutcomes:
    """The outcomes of cohorts that each consist of so many consecutive parts.

    Amounts add up. The second-order rate is the mean over the reserves that earn dividends, and the
    lowest of the parts' rates where there are none.
    """
    if max(sizes) == 1:
        return outcomes
    starts = np.cumsum([0, *sizes[:-1]])
    parts = outcomes.cohorts.copy()  # [year, part, quantity, scenario]
    lowest = np.minimum.reduceat(parts[:, :, RATE], starts, axis=1)
    parts[:, :, RATE] *= parts[:, :, BASE]
    sums = np.add.reduceat(parts, starts, axis=1)
    base = sums[:, :, BASE]
    sums[:, :, RATE] = np.divide(sums[:, :, RATE], base, out=lowest, where=base > 0)
    return replace(outcomes, bonus=np.add.reduceat(outcomes.bonus, starts), cohorts=sums)
