"""The last year of life, for a policyholder who is known to be in it or about to reach it.

A probability of death of 1 has no constant force: taken literally, it is death on the birthday.
That is harmless for a life that is far from it, but it would make a living annuitant worthless. So
for a life that is in such a year, or has no whole period between two annuity instalments left
before it, deaths are uniform over the year: at the fraction s of it the force is 1 / (1 - s).
"""

import math
from dataclasses import replace
from functools import reduce

import numpy as np

from ultimo.engine.grid.time_grid import Steps
from ultimo.engine.numerics.arrays import Flags, Floats
from ultimo.engine.numerics.tolerances import NUDGE, TOLERANCE
from ultimo.engine.products.dates import Dates, Moment
from ultimo.engine.products.payments import Annuity
from ultimo.engine.products.policies import Policies
from ultimo.engine.products.product import LIMITING_AGE, Product
from ultimo.engine.rates.base import CERTAIN, SUDDEN, Derived, Rate

_AS_GOOD_AS_CERTAIN = 0.01 * CERTAIN  # improvements may lower the intensity that stands for it


def _certain_moments(mortality: Rate) -> list[Moment]:
    """The earliest age of certain death that all lives share, and those that age shifts move."""
    moments = mortality.certain_moments
    shared = min([LIMITING_AGE, *(own.years for own in moments if type(own) is Moment)])
    return [Moment("age", shared), *(own for own in moments if type(own) is not Moment)]


def _certain_from(mortality: Rate, policies: Policies) -> Floats:
    """The duration at which each life's first year of certain death starts."""
    return reduce(np.minimum, (own.duration(policies) for own in _certain_moments(mortality)))


def _lead(product: Product) -> float:
    """For how long before its certain death a life might get no further instalment."""
    annuities = (p for p in product.payments if isinstance(p, Annuity) and p.category == "benefit")
    periods = (1 / p.frequency for p in annuities if p.frequency != "continuous")
    return max(periods, default=0.0) + NUDGE


def is_near_the_end(product: Product, mortality: Rate, policies: Policies) -> Flags:
    """Which lives are in a year of certain death, or within one instalment of it."""
    now, lead = policies.duration - TOLERANCE, _lead(product)
    is_near = now > _certain_from(mortality, policies) - lead
    if mortality.uses_calendar and is_near.any():
        # An age may be certain only in other calendar years, as where improvements are taken back.
        is_too_old = now + policies.issue_age > LIMITING_AGE - lead
        is_near &= is_too_old | _meets_certainty(mortality, policies, lead)
    return np.asarray(is_near)


def _meets_certainty(mortality: Rate, policies: Policies, lead: float) -> Flags:
    """Which lives are certain to die in this year of age, or in one that starts within ``lead``.

    Each year is tried as a whole and at its start, as it has parts in two calendar years.
    """
    now, certain = policies.duration, _certain_from(mortality, policies)
    birthday = certain + np.floor(now - certain + TOLERANCE) + 1
    start = np.array([now, now, birthday, birthday])
    end = np.array([birthday, np.minimum(now + SUDDEN, birthday), birthday + 1, birthday + SUDDEN])
    steps = Steps(policies, start, end, start - TOLERANCE < now + lead)
    while (intensity := mortality.intensity(steps)) is None and isinstance(mortality, Derived):
        mortality = mortality.rate
    if intensity is None:
        return np.ones(len(policies), dtype=bool)
    return np.asarray((intensity.min(axis=0) > _AS_GOOD_AS_CERTAIN).any(axis=0))


def closing_dates(product: Product, mortality: Rate) -> list[Dates]:
    """Dates that crowd towards each birthday of those lives, as their force has a pole there."""
    lead = _lead(product)
    return [
        Dates(replace(start, years=start.years + 1 - 0.5**k), 1, older_than=start.years - lead)
        for start in _certain_moments(mortality)
        for k in range(9)
    ]


def with_uniform_closing(
    mortality: Rate, steps: Steps, intensity: Floats, is_near: Flags | None
) -> Floats:
    """Make certain deaths uniform over their year, in ``intensity``: [point, step, model point].

    That is done in place, for the model points that are near the end. The two Gauss points
    reproduce the integrals of 1 / (1 - s) and of s / (1 - s) over each step. In the step that
    reaches the birthday death stays certain.
    """
    if is_near is None or not is_near.any():
        return intensity
    since = steps.middle - _certain_from(mortality, steps.policies)
    share = steps.length / (np.floor(since) + 1 - since)  # of the time left at the step's middle
    is_uniform = is_near & (intensity.min(axis=0) > _AS_GOOD_AS_CERTAIN) & (share < 2 - 1e-6)
    share, length = share[is_uniform], steps.length[is_uniform]
    hazard = 2 * np.arctanh(share / 2)
    mean, slope = hazard / length, math.sqrt(12) * (hazard / share - 1) / length
    intensity[:, is_uniform] = mean - slope, mean + slope
    return intensity
