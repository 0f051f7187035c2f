"""Times in a policy's life, and series of dates that a time grid must contain."""

import math
from collections.abc import Iterable
from dataclasses import dataclass, field, replace

import numpy as np

from ultimo.engine.errors import ModelError
from ultimo.engine.numerics.arrays import Floats
from ultimo.engine.numerics.tolerances import TOLERANCE
from ultimo.engine.products.policies import PerPolicy, Policies


@dataclass(frozen=True)
class Moment:
    """A time in a policy's life: ``years`` on one of its clocks.

    The clock is ``issue``, ``age``, ``year`` (the calendar), ``valuation``, ``term``, or the name
    of a further duration of the policy, such as ``premium_years``. The engine adds ``own_years``,
    a period that each policy has of its own.
    """

    clock: str
    years: float = 0.0
    own_years: PerPolicy | None = field(default=None, kw_only=True)

    def later(self, years: float | PerPolicy) -> "Moment":
        """The moment that is so many years after this one."""
        if isinstance(years, PerPolicy):
            return replace(self, own_years=years)
        return replace(self, years=self.years + years)

    def duration(self, policies: Policies) -> Floats:
        """The moment as time since issue, for each policy."""
        if self.own_years is not None:
            return Moment(self.clock, self.years).duration(policies) + policies.number(
                self.own_years
            )
        if self.clock == "issue":
            return np.full(len(policies), float(self.years))
        if self.clock == "age":
            return self.years - policies.issue_age
        if self.clock == "year":
            return self.years - policies.year + policies.duration
        if self.clock == "valuation":
            return self.years + policies.duration
        if self.clock == "term":
            return self.years + policies.term
        if self.clock == ONSET and ONSET not in policies.parameters:
            return self.years + policies.term
        if self.clock not in policies.parameters:
            raise ModelError(f"a payment refers to '{self.clock}', but the policy has no such time")
        return self.years + np.fmin(policies.parameters[self.clock], policies.term)


ISSUE, TERM, VALUATION = Moment("issue"), Moment("term"), Moment("valuation")
PREMIUM_END = Moment("premium_years")

ONSET = "onset of the present state"
"""The policies' parameter for when the present state was entered, in years since issue."""


@dataclass(frozen=True)
class Window:
    """The part of each policy's life from ``opens`` to ``closes``, which may be empty."""

    opens: Moment
    closes: Moment

    def widened(self, years: float) -> "Window":
        """The window that opens so many years earlier and closes as many later."""
        return Window(self.opens.later(-years), self.closes.later(years))


@dataclass(frozen=True)
class Dates:
    """Dates that a grid must contain: ``first``, then one ``every`` so many years to ``last``.

    With ``from_issue`` the series starts at issue where ``first`` is earlier. A single date
    ``with_eve`` also gets a node just before it, for the end of the previous day. Lives that are
    no older than ``older_than`` at the valuation date, on the clock of ``first``, do not need it.
    With a ``window``, only the dates that lie in it are needed.
    """

    first: Moment
    every: float = math.inf
    last: Moment = TERM
    from_issue: bool = False
    with_eve: bool = False
    older_than: float = -math.inf
    window: Window | None = None

    @property
    def by_age(self) -> bool:
        """Whether the dates depend on the age at issue."""
        return "age" in (self.first.clock, self.last.clock)


NEW_YEARS = Dates(Moment("year"), 1)


def is_among(dates: Dates, others: Iterable[Dates]) -> bool:
    """Whether one of ``others`` starts with ``dates``, lasts to the term and contains them all."""
    coarse = _plain(dates)

    def contains(fine: Dates) -> bool:
        if math.isinf(fine.every) or fine.last != TERM or fine.window:
            return False
        if (fine.first, fine.from_issue) != (coarse.first, coarse.from_issue):
            return False
        if coarse.with_eve or fine.older_than > coarse.older_than:
            return False
        ratio = coarse.every / fine.every
        return math.isinf(ratio) or (ratio > 0.5 and abs(ratio - round(ratio)) < TOLERANCE)

    return any(contains(_plain(other)) for other in others)


def without_repeats(dates: Iterable[Dates]) -> tuple[Dates, ...]:
    """Drop each series of dates that is contained in another."""
    unique = list(dict.fromkeys(map(_plain, dates)))
    lasting: dict[Moment, list[Dates]] = {}
    for date in unique:
        if math.isfinite(date.every) and date.last == TERM and not date.window:
            lasting.setdefault(date.first, []).append(date)
    return tuple(
        date
        for date in unique
        if not is_among(date, (own for own in lasting.get(date.first, ()) if own is not date))
    )


def _plain(dates: Dates) -> Dates:
    """The same dates, without ``from_issue`` where that says nothing."""
    return replace(dates, from_issue=False) if dates.from_issue and dates.first == ISSUE else dates
