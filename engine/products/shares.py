"""The share of a transition's rate that leads to one of several states, by the insured's age."""

from dataclasses import dataclass

import numpy as np

from ultimo.engine.numerics.arrays import Floats
from ultimo.engine.products.dates import Dates, Moment


@dataclass(frozen=True)
class ShareByAge:
    """Shares at rising ``ages`` of the first life: linear between them, and level outside.

    Several transitions out of one state divide one rate between them. ``values`` are this
    transition's shares, and ``earlier`` the total of those that the product lists before it.
    """

    ages: tuple[float, ...]
    values: tuple[float, ...]
    earlier: tuple[float, ...]

    @property
    def dates(self) -> list[Dates]:
        """The birthdays, or other ages, at which the share bends."""
        return [Dates(Moment("age", age)) for age in self.ages] if len(self.ages) > 1 else []

    def of_intensity(self, intensity: Floats, age: Floats) -> Floats:
        """Return this transition's part of the whole ``intensity``, at the same shape's ages."""
        return np.asarray(intensity * np.interp(age, self.ages, self.values))

    def of_mass(self, mass: Floats, age: Floats) -> Floats:
        """Return its part of the whole ``mass``, for a life that the earlier parts have left."""
        left = 1 - mass * np.interp(age, self.ages, self.earlier)
        own = mass * np.interp(age, self.ages, self.values)
        return np.asarray(np.minimum(own / np.maximum(left, 1e-300), 1.0))
