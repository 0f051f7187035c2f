"""Paths of returns: interest as it was earned, or as accounts are assumed to earn it."""

from dataclasses import dataclass

import numpy as np

from ultimo.engine.errors import ModelError, require
from ultimo.engine.interest.curves import Interest
from ultimo.engine.numerics.arrays import Floats


@dataclass(frozen=True)
class Returns(Interest):
    """The ``effective`` returns of consecutive years, the first of which begins at ``start``.

    The first return also applies before its year, and the last one after. If there is a ``future``,
    that is the interest from time 0 on. With a ``frequency``, the returns are those of so many
    periods a year, each over its own period.
    """

    effective: tuple[float, ...]
    start: float = 0.0
    future: Interest | None = None
    frequency: int = 1

    def __post_init__(self) -> None:
        """Refuse an empty series, and returns that are out of range."""
        if not len(self.effective):
            raise ModelError("give the return of at least one year")
        for rate in self.effective:
            require("a year's return", rate, -0.99, 1)
        require("start", self.start)
        require("frequency", self.frequency, 1, 365)

    def discount(self, time: Floats) -> Floats:
        """The value at time 0 of 1 at each ``time``, with a constant force in each period."""
        forces, far = np.log1p(self.effective), 1000.0 * self.frequency
        earned = np.r_[0.0, np.cumsum(forces)]
        years = self.start + np.r_[-far, np.arange(len(earned)), len(forces) + far] / self.frequency
        logs = np.r_[-far * forces[0], earned, earned[-1] + far * forces[-1]]
        own: Floats = np.exp(np.interp(0.0, years, logs) - np.interp(time, years, logs))
        if self.future is None:
            return own
        return np.where(time > 0, self.future.discount(np.maximum(time, 0.0)), own)

    @property
    def knots(self) -> tuple[float, ...]:
        """The times at which one period's return gives way to the next, and the future's knots."""
        own = [self.start + k / self.frequency for k in range(1, len(self.effective))]
        if self.future is None:
            return tuple(own)
        return (*(time for time in own if time < 0), *self.future.knots)


@dataclass(frozen=True)
class MovedReturns(Interest):
    """A ``path`` of returns that moves as the forward rates do from ``before`` to ``after``."""

    path: Interest
    before: Interest
    after: Interest

    def discount(self, time: Floats) -> Floats:
        """The path's discount factors, times the change in those of the curve."""
        return self.path.discount(time) * self.after.discount(time) / self.before.discount(time)
