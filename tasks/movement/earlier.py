"""Choosing the version that a movement starts from."""

import datetime
from dataclasses import replace
from pathlib import Path

import polars as pl

from ultimo.data.files import sha256
from ultimo.data.store.pointers import pointers_to
from ultimo.data.store.reading import Store
from ultimo.data.store.version import Version
from ultimo.schemas.faults import InputError, fault
from ultimo.schemas.results.movement import MOVEMENT
from ultimo.schemas.results.reserves import POLICY_VALUES
from ultimo.schemas.settings.movement import MovementSettings
from ultimo.schemas.settings.valuation import ValuationSettings
from ultimo.tasks.builders.policies import DAYS_A_YEAR, end_of
from ultimo.tasks.runtime.task_io import Output, Setup, write_warnings


def earlier_version(store: Path, settings: ValuationSettings, date: datetime.date) -> Output | None:
    """Return the version that the movement starts from, or None for a first valuation.

    It is the one named in the settings, or else one of the latest earlier date. It must contain the
    whole book's unstressed policy values. The approved version is preferred, then an official one,
    then the highest number. The result's key is the hash of the version's manifest.
    """
    own = settings.movement or MovementSettings()
    if own.since is not None and own.since >= date:
        rule = f"must be before the valuation date {date}"
        raise InputError(fault("the valuation file", rule, "movement.since", own.since))
    versions = Store(store).versions(settings.name, own.since)
    # Date by date, so that damage to an old version cannot hold up today's run.
    for since in sorted({v.date for v in versions if v.date < date}, reverse=True):
        chosen = (v for v in versions if v.date == since and own.version in (None, v.number))
        if usable := [version for version in chosen if _values_whole_book(version)]:
            return _as_output(max(usable, key=_rank))
    if own.since is None:
        return None
    which = f"version {own.version}" if own.version else "version"
    rule = (
        f"holds no unstressed {which} of '{settings.name}' at {own.since} with all policy values; "
        "run that date first, or change movement.since"
    )
    raise InputError(fault(store, rule))


def version_used_by(published: Path) -> Output | None:
    """Return the version that a published version's movement started from, if it has a movement."""
    version = Version(published)
    if MOVEMENT.name not in version.tables:
        return None
    since, number = version.table(MOVEMENT.name).select("since", "since_version").row(0)
    return _as_output(Store(published.parents[2]).version(version.name, since, number))


def _values_whole_book(version: Version) -> bool:
    departs = any(version.manifest["run"].get(key) for key in ("stress", "funds", "products"))
    return POLICY_VALUES.name in version.tables and not departs


def _rank(version: Version) -> tuple[bool, bool, int]:
    return "approved" in pointers_to(version), version.official, version.number


def _as_output(version: Version) -> Output:
    return Output(version.path, sha256(version.path / "manifest.json"))


def earlier_setup(earlier: Output, today: Setup) -> Setup:
    """Return the earlier version's stored setup, with today's setting of ``due_next_day``."""
    setup = Setup.stored_in(earlier.folder)
    convention = {"due_next_day": today.settings.due_next_day}
    return replace(setup, settings=setup.settings.model_copy(update=convention))


def published_values(earlier: Output) -> pl.DataFrame:
    """Return each policy's count, market value and technical reserve in the earlier version."""
    columns = ("policy_id", "count", "market_value", "technical_reserve")
    return Version(earlier.folder).table(POLICY_VALUES.name).select(columns)


def years_between(earlier: datetime.date, later: datetime.date) -> float:
    """Return the time in years between the ends of two valuation dates."""
    return (end_of(later) - end_of(earlier)) / DAYS_A_YEAR


def note_first_valuation(folder: Path, date: datetime.date) -> None:
    """Write the warning that there is no earlier version, and so no movement."""
    message = f"the store holds no policy values before {date}, so there is no movement to analyse"
    write_warnings(folder, [("movement", message)])
