"""The quarter-end schedule."""

import datetime
import zoneinfo
from typing import Annotated

from pydantic import Field, field_validator

from ultimo.schemas.faults import nearest
from ultimo.schemas.settings.section import Section


class ScheduleSettings(Section):
    """Each quarter is valued at ``time`` in ``time_zone``, ``lag_days`` after its last day.

    A missing input is looked for again ``retries`` times, ``retry_minutes`` apart. ``first_date``
    is the first quarter end to value; left out, it is the first to fall due once serving has begun.
    """

    time_zone: str = "UTC"
    time: datetime.time = datetime.time(6)
    lag_days: Annotated[int, Field(strict=True, ge=0, le=30)] = 1
    retries: Annotated[int, Field(strict=True, ge=0, le=1000)] = 24
    retry_minutes: Annotated[float, Field(strict=True, gt=0, le=1440)] = 60
    first_date: Annotated[datetime.date, Field(ge=datetime.date(1900, 1, 1))] | None = None

    @field_validator("time_zone")
    @classmethod
    def _known_zone(cls, name: str) -> str:
        try:
            zoneinfo.ZoneInfo(name)
        except (KeyError, ValueError, OSError):
            hint = nearest(name, zoneinfo.available_timezones())
            remedy = hint if hint.endswith("?") else "give one such as 'Europe/Copenhagen'"
            raise ValueError(f"is no time zone; {remedy}") from None
        return name

    @field_validator("time", mode="before")
    @classmethod
    def _not_a_number(cls, time: object) -> object:
        if isinstance(time, int | float):
            raise ValueError('must be a time of day such as "18:00"')
        return time

    @field_validator("time")
    @classmethod
    def _whole_local_minute(cls, time: datetime.time) -> datetime.time:
        if time != datetime.time(time.hour, time.minute):
            raise ValueError('must be hours and minutes, such as "18:00"; the zone is time_zone')
        return time
