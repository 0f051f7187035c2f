"""The calendar of contracts."""

from calendar import monthrange
from dataclasses import dataclass
from datetime import date, timedelta

DAY = timedelta(days=1)


@dataclass(frozen=True, order=True)
class Due:
    """A day of a month as a contract names it, such as the 31st, which the month may lack."""

    month: int
    day: int

    @classmethod
    def on(cls, day):
        """Name a date of the calendar."""
        return cls(12 * day.year + day.month - 1, day.day)

    def later(self, *, years=0, months=0):
        """Give the same day of a later month."""
        return Due(self.month + 12 * years + months, self.day)

    @property
    def date(self):
        """The date in the calendar, which is the month's last if the month is too short."""
        year, month = self.month // 12, self.month % 12 + 1
        return date(year, month, min(self.day, monthrange(year, month)[1]))

    @property
    def clock(self):
        """The start of the day in years, for what accrues: a day is 1/31 of a month."""
        return (self.month + (self.day - 1) / 31) / 12

    def years_to(self, day):
        """Count the anniversaries up to and including a date."""
        years = (Due.on(day).month - self.month) // 12
        return years - (self.later(years=years).date > day)


def days(first, last):
    """List the dates from the first to the last, both included."""
    return [first + DAY * n for n in range((last - first).days + 1)]
