"""The kinds of payment that a contract makes while it is in force.

Each gives the dates and amounts of one policy from a first to a last date, both included.
"""

from collections.abc import Callable
from dataclasses import dataclass
from datetime import date

from support.ledger.days import DAY, Due, days


class Payment:
    """A payment of some ``kind``: a ``premium``, a ``benefit`` or a ``maturity``."""

    def until(self, day):
        """Give all that has fallen due by the end of a date."""
        return sum(amount for _, amount in self.between(date.min, day))


@dataclass(frozen=True)
class Once(Payment):
    """A premium, a survival benefit or a maturity benefit on one day."""

    kind: str
    due: Due
    amount: float

    def between(self, first, last):
        """Give the payment if it falls due between the dates."""
        if first <= self.due.date <= last:
            yield self.due.date, self.amount


@dataclass(frozen=True)
class Instalments(Payment):
    """A yearly amount in equal parts. ``yearly`` gives it from the start of a part's period."""

    kind: str
    start: Due
    stop: Due
    yearly: Callable[[Due], float]
    frequency: int
    in_advance: bool

    def between(self, first, last):
        """Give the instalments that fall due between the dates."""
        begins = self.start
        while begins < self.stop and begins.date <= last:
            ends = begins.later(months=12 // self.frequency)
            day = (begins if self.in_advance else ends).date
            if first <= day <= last:
                yield day, self.yearly(begins) / self.frequency
            begins = ends


@dataclass(frozen=True)
class Accrual(Payment):
    """A yearly amount that is paid continuously, and changes only on its anniversaries."""

    kind: str
    start: Due
    stop: Due
    yearly: Callable[[Due], float]

    def between(self, first, last):
        """Give what accrues on each day between the dates."""
        begins = self.start
        while begins < self.stop and begins.date <= last:
            ends, yearly = min(begins.later(years=1), self.stop), self.yearly(begins)
            for day in days(max(first, begins.date), min(last, ends.date)):
                since = max(Due.on(day).clock, begins.clock)
                until = min(Due.on(day + DAY).clock, ends.clock)
                yield day, yearly * (until - since)
            begins = ends

    def until(self, day):
        """Give all that has accrued by the end of a date."""
        now, total, begins = min(Due.on(day + DAY), self.stop), 0.0, self.start
        while begins < now:
            ends = min(begins.later(years=1), now)
            total += self.yearly(begins) * (ends.clock - begins.clock)
            begins = ends
        return total


def regular(kind, start, stop, yearly, frequency, in_advance):
    """Choose between instalments and accrual by the frequency of the valuation file."""
    if frequency == "continuous":
        return Accrual(kind, start, stop, yearly)
    return Instalments(kind, start, stop, yearly, frequency, in_advance)
