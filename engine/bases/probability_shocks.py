"""Shocks to the yearly probability of a transition, whatever kind of rate gives it.

A constant force μ has the yearly probability q = 1 - exp(-μ), so a table is shocked cell by cell. A
force that changes within a step, as a law's does, has the probability of its mean over each year
from the valuation date, and keeps its shape within that year. A probability m that acts f times a
year has q = 1 - (1 - m)^f.
"""

import math
from dataclasses import dataclass

import numpy as np

from ultimo.engine.errors import require
from ultimo.engine.grid.time_grid import Grid, Steps
from ultimo.engine.numerics.arrays import Flags, Floats
from ultimo.engine.numerics.vector_math import exp
from ultimo.engine.products.dates import Dates, Moment
from ultimo.engine.rates.base import CERTAIN, Derived, Rate, Sum
from ultimo.engine.rates.masses import AtDates

_SURE = 30.0
"""The yearly hazard from which a transition counts as certain, so that no shock changes it."""


@dataclass(frozen=True)
class ProbabilityShock:
    """A yearly probability q becomes ``factor`` × q + ``add``, between 0 and 1.

    The factor moves it by at most ``max_change``. Where q is a half or more and ``staying_factor``
    is given, that multiplies 1 - q instead. A certain transition stays certain. The shock lasts
    from ``since`` to ``until``, in years from the valuation date.
    """

    factor: float = 1.0
    add: float = 0.0
    max_change: float = 1.0
    staying_factor: float | None = None
    since: float = -math.inf
    until: float = math.inf

    def __post_init__(self) -> None:
        """Refuse a negative factor, and changes that no probability can have."""
        require("a shock's factor", self.factor, 0)
        require("a shock's addition", self.add, -1, 1)
        require("a shock's largest change", self.max_change, 0, 1)

    def hazard(self, hazard: Floats) -> Floats:
        """The yearly hazards, -log(1 - q), that these ones become."""
        staying = exp(hazard, -1.0)
        change = (1 - staying) * (self.factor - 1)
        if self.max_change < 1:
            np.clip(change, -self.max_change, self.max_change, out=change)
        if self.staying_factor is not None:
            change = np.where(staying > 0.5, change, staying * (1 - self.staying_factor))
        staying -= change + self.add if self.add else change
        is_made_certain = staying <= 0
        shocked = -np.log(np.clip(staying, 1e-300, 1.0, out=staying), out=staying)
        shocked[is_made_certain] = CERTAIN
        np.copyto(shocked, hazard, where=hazard >= _SURE)
        return shocked

    def intensity(self, steps: Steps, intensity: Floats) -> Floats:
        """The shocked intensities in the open ``steps``, [point, step, model point]."""
        acts = self._acts(steps)
        early, late = intensity
        varies = early != late
        if not varies.any():
            return np.where(acts, self.hazard(early), intensity)
        mean = np.where(varies, _yearly_mean(steps, 0.5 * (early + late)), early)
        shocked = self.hazard(mean)
        ratio = np.divide(shocked, mean, out=np.zeros_like(mean), where=mean > 0)
        return np.where(acts, np.where(varies, intensity * ratio, shocked), intensity)

    def mass(self, steps: Steps, mass: Floats, frequency: int) -> Floats:
        """The shocked probabilities at the steps' ends, of a rate with so many dates a year."""
        acts = self._acts(steps) & (mass > 0) & (mass < 1)
        shocked = mass.copy()
        shocked[acts] = -np.expm1(-self.hazard(-frequency * np.log1p(-mass[acts])) / frequency)
        return shocked

    def _acts(self, steps: Steps) -> Flags:
        """Which steps are open and lie within the time that the shock lasts."""
        if (self.since, self.until) == (-math.inf, math.inf):
            return steps.open
        now = steps.policies.duration
        return steps.between(now + self.since, now + self.until).open

    @property
    def dates(self) -> tuple[Dates, ...]:
        """The dates after the valuation date on which the shock starts and ends."""
        times = (time for time in (self.since, self.until) if 0 < time < math.inf)
        return tuple(Dates(Moment("valuation", time)) for time in times)


def _yearly_mean(steps: Steps, intensity: Floats) -> Floats:
    """For each step, the mean intensity where it acts in that year from the valuation date."""
    year = np.floor(steps.middle - steps.policies.duration).astype(np.int64)
    cell = (year - year.min()) * year.shape[1] + np.arange(year.shape[1])
    counts = (intensity > 0) & (intensity < _SURE)
    length = steps.length * counts
    years = np.bincount(cell.ravel(), length.ravel())
    hazard = np.bincount(cell.ravel(), np.where(counts, intensity * length, 0.0).ravel())
    mean = np.divide(hazard, years, out=np.zeros_like(hazard), where=years > 0)
    return np.where(counts, mean[cell], intensity)


def dates_a_year(rate: Rate) -> int:
    """How many times a year a rate's probabilities at fixed dates act; 1 for a single date."""
    if isinstance(rate, AtDates):
        return rate.frequency
    if isinstance(rate, Sum):
        return max(dates_a_year(rate.first), dates_a_year(rate.second))
    return dates_a_year(rate.rate) if isinstance(rate, Derived) else 1


@dataclass(frozen=True)
class Shocked(Derived):
    """A rate under a ``shock`` to its yearly probability.

    If the rate ``is_loaded`` by each policy's mortality loading, the shock is on the probability
    after that loading.
    """

    shock: ProbabilityShock
    is_loaded: bool = False

    def intensity(self, steps: Steps) -> Floats | None:
        """The underlying intensities under the shock."""
        intensity, loading = self.rate.intensity(steps), self._loading(steps)
        if intensity is None:
            return None
        return self.shock.intensity(steps, intensity * loading) / loading

    def mass(self, grid: Grid) -> Floats | None:
        """The underlying masses under the shock."""
        mass, loading = self.rate.mass(grid), self._loading(grid)
        if mass is None:
            return None
        shocked = self.shock.mass(grid, 1 - (1 - mass) ** loading, dates_a_year(self.rate))
        return np.asarray(1 - (1 - shocked) ** (1 / loading))

    def _loading(self, steps: Steps) -> Floats | float:
        loading = steps.policies.mortality_loading
        return np.where(loading > 0, loading, 1.0) if self.is_loaded else 1.0

    @property
    def dates(self) -> tuple[Dates, ...]:
        """The underlying rate's dates, and those on which the shock starts and ends."""
        return (*self.rate.dates, *self.shock.dates)
