"""Terms of a payment that depend on how long the present spell in a state has lasted."""

import math
from collections.abc import Iterable
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np

from ultimo.engine.errors import ModelError, require
from ultimo.engine.numerics.arrays import Floats
from ultimo.engine.products.dates import ONSET, Dates, Moment

_LONGEST = 131  # years, which no spell outlasts


@dataclass(frozen=True)
class TimeInState:
    """When, within each spell in its state, an annuity is paid and how it grows.

    It is paid once the spell has lasted ``after`` years (the deferred period), for at most
    ``years`` from then, and rises by ``growth`` on each anniversary of the end of the deferred
    period. All three start afresh in every spell. If ``states`` are given, the annuity's other
    states are free of these terms.
    """

    after: float = 0.0
    years: float = math.inf
    growth: float = 0.0
    states: tuple[str, ...] = ()

    def __post_init__(self) -> None:
        """Refuse a negative period, a limit of 0 and a growth that is out of range."""
        require("the deferred period", self.after, 0, _LONGEST)
        require("the growth in a state", self.growth, -0.99, 1)
        if not self.years > 0:
            raise ModelError(f"the limit of a payment in a state must be above 0, not {self.years}")

    def applies_in(self, state: str) -> bool:
        """Whether the terms hold in one of the annuity's states."""
        return not self.states or state in self.states

    @property
    def level(self) -> "TimeInState":
        """The same periods without growth."""
        return replace(self, growth=0.0)

    @property
    def steps(self) -> tuple[Floats, Floats]:
        """The years in the state at which the factor changes, from 0 on, and the factor then."""
        count = math.ceil(min(self.years, _LONGEST) - 1e-9) if self.growth else 1
        rises = np.arange(count, dtype=np.float64)
        starts, factors = self.after + rises, (1 + self.growth) ** rises
        if self.years < math.inf:
            starts, factors = np.append(starts, self.after + self.years), np.append(factors, 0.0)
        if self.after:
            starts, factors = np.append(0.0, starts), np.append(0.0, factors)
        return starts, factors

    def factor(self, years: Floats) -> Floats:
        """The factor of the payment after so many ``years`` in the state."""
        starts, factors = self.steps
        return np.asarray(factors[np.maximum(np.searchsorted(starts, years, "right") - 1, 0)])

    @property
    def dates(self) -> tuple[Dates, ...]:
        """When the present spell's factor changes, and the last onsets that reach each change."""
        ends = [own for own in (self.after, self.after + self.years) if 0 < own < math.inf]
        dates = [Dates(at) for own in ends for at in (Moment(ONSET, own), Moment("term", -own))]
        return (*dates, *([Dates(Moment(ONSET, self.after), 1)] if self.growth else []))


def common_periods(
    own: TimeInState | None, others: Iterable[TimeInState | None], state: str
) -> list[TimeInState | None]:
    """Cut the time for which some terms pay in a state, wherever ``others`` start or stop there."""

    def ends(terms: TimeInState | None) -> tuple[float, float]:
        applies = terms is not None and terms.applies_in(state)
        return (terms.after, terms.after + terms.years) if terms and applies else (0.0, math.inf)

    first, last = ends(own)
    cuts = sorted({first, last, *(cut for terms in others for cut in ends(terms))})
    periods = [TimeInState(a, b - a) for a, b in pairwise(cuts) if first <= a and b <= last]
    return [None if period == TimeInState() else period for period in periods]
