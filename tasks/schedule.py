"""When each quarter falls due, and whether its inputs and its result are there."""

import datetime
from dataclasses import dataclass
from pathlib import Path
from zoneinfo import ZoneInfo

from ultimo.data.readers.valuation_file import read_settings
from ultimo.data.store.reading import Store
from ultimo.schemas.faults import all_faults, refuse
from ultimo.schemas.settings.schedule import ScheduleSettings
from ultimo.schemas.settings.sources import Source
from ultimo.schemas.settings.valuation import ValuationSettings
from ultimo.tasks.inputs.ingest import input_files
from ultimo.tasks.runtime.request import Request
from ultimo.tasks.versions.provenance import run_of

_DAY = datetime.timedelta(days=1)


def last_quarter_end(day: datetime.date) -> datetime.date:
    """The last quarter end on or before a day."""
    after = day + _DAY
    return datetime.date(after.year, after.month - (after.month - 1) % 3, 1) - _DAY


@dataclass(frozen=True)
class Calendar:
    """The quarterly schedule of a valuation file: when each run is due, and which are overdue."""

    settings: ValuationSettings

    @classmethod
    def of(cls, file: str | Path) -> "Calendar":
        """Read a valuation file's calendar."""
        return cls(read_settings(Path(file)))

    @property
    def schedule(self) -> ScheduleSettings:
        """The file's ``[schedule]``, or the defaults if it has none."""
        return self.settings.schedule or ScheduleSettings()

    @property
    def cron(self) -> str:
        """The times at which quarters fall due, as a cron expression in the schedule's zone."""
        time, lag = self.schedule.time, self.schedule.lag_days
        days = f"{lag} 1,4,7,10" if lag else "L 3,6,9,12"
        return f"{time.minute} {time.hour} {days} *"

    def quarter_at(self, time: datetime.datetime) -> datetime.date:
        """The quarter end that a run scheduled for ``time`` values, whenever it starts."""
        return last_quarter_end(time.astimezone(ZoneInfo(self.schedule.time_zone)).date())

    def due(self, quarter_end: datetime.date) -> datetime.datetime:
        """Return the time at which this quarter's valuation is scheduled to start."""
        day = quarter_end + self.schedule.lag_days * _DAY
        return datetime.datetime.combine(day, self.schedule.time, ZoneInfo(self.schedule.time_zone))

    def owed(
        self, store: Path, since: datetime.datetime, now: datetime.datetime
    ) -> list[datetime.date]:
        """List the quarter ends that have fallen due and have no official version, oldest first.

        They start at the schedule's ``first_date`` or, without one, with those due after ``since``.
        """
        first, quarter, found = self.schedule.first_date, self.quarter_at(now), []
        while quarter >= first if first else self.due(quarter) >= since:
            versions = Store(store).versions(self.settings.name, quarter)
            if self.due(quarter) <= now and not any(run_of(v).get("official") for v in versions):
                found.append(quarter)
            quarter = last_quarter_end(quarter - _DAY)
        return found[::-1]


def check_arrived(request: Request) -> None:
    """Raise ``InputError`` for each input file that is not there. Nothing is read."""
    files = input_files(request.settings, request.file, request.date, request.portfolio)
    sources = (source for _, source in request.settings.find(Source))
    needed = dict.fromkeys(files[s.input_name] for s in sources if not s.may_be_absent)
    lacking = all_faults(found for own in needed for found in own.lacking("has not arrived"))
    refuse([lacking.unique(maintain_order=True)])
