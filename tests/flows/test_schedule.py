"""Which quarter a run values, when, and which quarters an outage has left."""

import asyncio
from datetime import UTC, date, datetime

import pytest

from harness import DATE, cli, value
from support.books import book
from ultimo.tasks.schedule import Calendar


def calendar(folder, keys):
    return Calendar.of(book(folder, append=f"[schedule]\n{keys}"))


@pytest.mark.parametrize("zone", ["Pacific/Auckland", "Europe/Copenhagen", "America/Los_Angeles"])
@pytest.mark.parametrize(("lag", "time"), [(0, "00:30"), (0, "23:30"), (1, "00:00"), (30, "23:59")])
def test_prefects_schedule_meets_each_quarter_once(tmp_path, zone, lag, time):
    from prefect.server.schemas.schedules import CronSchedule

    own = calendar(tmp_path, f'time_zone = "{zone}"\nlag_days = {lag}\ntime = "{time}"')
    schedule = CronSchedule(cron=own.cron, timezone=zone)
    moments = asyncio.run(schedule.get_dates(n=5, start=datetime(2023, 12, 1, tzinfo=UTC)))
    ends = ["2023-12-31", "2024-03-31", "2024-06-30", "2024-09-30", "2024-12-31"]
    quarters = [own.quarter_at(moment.astimezone(UTC)) for moment in moments]
    assert [str(quarter) for quarter in quarters] == ends
    assert [own.due(q).timestamp() for q in quarters] == [moment.timestamp() for moment in moments]


def test_an_outage_owes_every_due_quarter_without_an_official_version(tmp_path):
    own, file = calendar(tmp_path, "lag_days = 5"), tmp_path / "valuation.toml"
    value(file, "2026-03-31")
    value(file, "2026-06-30", stress="mortality_up")
    since = datetime(2026, 1, 2, tzinfo=UTC)

    def owed(*now):
        return own.owed(tmp_path / "store", since, datetime(*now, tzinfo=UTC))

    assert owed(2026, 1, 3) == []
    assert owed(2026, 10, 5, 5, 59) == [date(2025, 12, 31), date(2026, 6, 30)]
    assert owed(2026, 10, 5, 6, 0) == [date(2025, 12, 31), date(2026, 6, 30), date(2026, 9, 30)]


def test_first_date_reaches_back_before_serving_began(tmp_path):
    own, now = calendar(tmp_path, "first_date = 2026-06-30"), datetime(2026, 12, 1, tzinfo=UTC)
    assert own.owed(tmp_path / "store", now, now) == [date(2026, 6, 30), date(2026, 9, 30)]


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ('time_zone = "Europe/Copenhagn"', "did you mean 'Europe/Copenhagen'?"),
        ('time_zone = "Europe"', "is no time zone"),
        ("time = 18", 'must be a time of day such as "18:00"'),
        ('time = "18:00+01:00"', "the zone is time_zone"),
        ("lag_days = 31", "schedule.lag_days, value '31': must be less than or equal to 30"),
    ],
)
def test_a_bad_schedule_is_refused(tmp_path, keys, message):
    ran = cli("validate", book(tmp_path, append=f"[schedule]\n{keys}"), "--date", DATE)
    assert ran.code == 2
    assert message in ran.err
